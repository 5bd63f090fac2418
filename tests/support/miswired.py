"""Small streams with one fault of wiring each. They share no name, so that one worker can take them all."""

from typing import NamedTuple
from uuid import UUID

import numpy as np

from harness.events import T0, assignment, outcome, windowed

HOUR = 3600


class Miswired(NamedTuple):
    kind: str
    definition: dict
    events: list  # in halfwidth's own shape, or Segment's
    says: list


def stream(name, ids=lambda unit: unit, buyers=lambda unit: unit, units=400, lag=30, **fields):
    """A unit starts every seven seconds, and every other pair of them buys."""
    starts = [assignment(ids(unit), "ab"[unit % 2], 7 * unit, experiment_id=name) for unit in range(units)]
    buying = [unit for unit in range(units) if unit % 4 < 2]
    return starts, [outcome(buyers(unit), 30, 7 * unit + lag, **{"metric": name} | fields) for unit in buying]


def case(kind, name, events, *says, aggregate="sum", more=(), **keys):
    metrics = [{"name": name, "aggregate": aggregate}, *more]
    defined = windowed("any", **{"id": name, "window": "1h", "grace": "1s", "metrics": metrics} | keys)
    return name, Miswired(kind, defined, [event for some in events for event in some], list(says))


def uuid(unit):
    return str(UUID(int=(0xABCDEF << 100) + unit))


def track(event, at, **fields):
    return {"type": "track", "event": event, "timestamp": T0 + at} | fields


def logins():
    for unit in range(400):
        seen = {"experiment_id": "login", "variation_id": "ab"[unit % 2]}
        yield track("Experiment Viewed", unit, anonymousId=f"cookie{unit}", properties=seen)
        if unit % 4 < 2:
            yield track("login", unit + 30, anonymousId=f"cookie{unit}", userId=f"user{unit}" if unit % 8 < 2 else None)


def under_another_key(name):
    starts, orders = stream(name)
    return starts, [{"amount" if key == "value" else key: field for key, field in each.items()} for each in orders]


def partly_under_another_key(name):
    (starts, orders), moved = stream(name), under_another_key(name)[1]
    return starts, changed(orders[:195], 2, value=1), moved[195:]


def with_refunds(name):
    starts, orders = stream(name)
    return starts, orders, [each | {"value": -30, "timestamp": each["timestamp"] + 60} for each in orders[:5]]


def twice(name, later=0, **fields):
    starts, orders = stream(name)
    again = [each | {"timestamp": each["timestamp"] + later} for each in orders[:40]]
    return starts, [each | fields for each in orders + again]


def by_device(name):
    """A quarter of the orders have only a user's id."""
    starts, orders = ([each | {"ids": {"device": each["unit_id"]}} for each in some] for some in stream(name))
    return starts, changed(orders, 4, ids=None)


def changed(events, every, **fields):
    return [event | fields if number % every == 0 else event for number, event in enumerate(events)]


def dated(name):
    starts, orders = stream(name)
    return starts, [order | {"timestamp": "2026-05-28"} for order in orders]


def refunded():
    starts, orders = stream("refunds")
    orders = [order | {"event_id": f"order{number}"} for number, order in enumerate(orders)]
    return (
        starts,
        orders,
        orders[:9],
        [order | {"value": -30, "timestamp": order["timestamp"] + 60} for order in orders[:3]],
    )


def third_variant():
    others = [assignment(f"other{unit}", "treatment_b", unit, experiment_id="three") for unit in range(341)]
    return *stream("three"), others


def with_some(name, every, **fields):
    starts, orders = stream(name)
    return starts, changed(orders, every, **fields)


def slow_and_west():
    """An hour behind, and they take half an hour on average."""
    starts, orders = stream("slow", units=800, lag=-HOUR)
    lags = np.random.default_rng(1).exponential(HOUR / 2, len(orders)).round().tolist()
    return starts, [order | {"timestamp": order["timestamp"] + lag} for order, lag in zip(orders, lags, strict=True)]


CRASH = {"name": "app_crash", "aggregate": "any", "role": "guardrail", "better": "lower"}
OUTSIDE, UNMATCHED = "outcomes_outside_window", "unmatched_outcomes"
CASES = dict(
    [
        case(
            "no_outcomes",
            "guarded",
            [*stream("guarded", units=1000), [outcome(7, metric="App Crashed")]],
            *("'app_crash'", "'App Crashed'", "`event`"),
            more=[CRASH],
        ),
        case("no_assignments", "checkout", stream("checkout-v2"), "'checkout-v2'", "`assigned_as`"),
        case(
            UNMATCHED,
            "cased",
            stream("cased", lambda unit: uuid(unit).upper(), uuid),
            *("200", "upper-case UUIDs", "lower-case UUIDs", "normalize_ids"),
        ),
        case(UNMATCHED, "floats", stream("floats", buyers=lambda unit: f"{unit}.0"), "numbers that end in .0"),
        case(UNMATCHED, "padded", stream("padded", buyers=lambda unit: f" {unit}"), "numbers with spaces around"),
        case("mixed_ids", "login", [logins()], "'userId'", "'anonymousId'", "`unit`", aggregate="count"),
        case(OUTSIDE, "clicks", stream("clicks", lag=-1), "100% lie up to 2s before", "`delay: -2s`"),
        case(OUTSIDE, "west", stream("west", lag=30 - 5 * HOUR), "4.5h to 5h before", "`timezone`"),
        case(OUTSIDE, "east", stream("east", lag=30 + 2 * HOUR), "2h to 2.5h after", "`timezone`"),
        case(OUTSIDE, "dates", dated("dates"), "a date and no time", "delay"),
        case(OUTSIDE, "slow", slow_and_west(), "up to 1h before", "`timezone`"),
        case(OUTSIDE, "halved", with_some("halved", 2, timestamp="2026-05-28"), "50% have a date and no time"),
        case("unknown_variants", "three", third_variant(), "'treatment_b' (46%)", "`variants`"),
        case("rejected_events", "euros", with_some("euros", 10, value="12,50 €"), "10%", "'12,50 €' is not a number"),
        case("rejected_events", "giant", with_some("giant", 10, unit_id="undefined"), "'undefined' is a placeholder"),
        case("conflicting_repeats", "refunds", refunded(), "3 outcomes", "`event_id`"),
        case("zero_values", "free", with_some("free", 1000, value=0), "1 outcomes", "`cap: 1`", aggregate="any"),
        case("no_values", "amounts", under_another_key("amounts"), "200 outcomes", "`value`", "`aggregate: count`"),
        case("no_values", "moved", partly_under_another_key("moved"), "5 of the 200 outcomes", "`value`"),
        case("negative_values", "returns", with_refunds("returns"), "5 of the 205 outcomes", aggregate="any"),
        case("shared_event_id", "lazy", twice("lazy", 60, event_id="purchase"), "40 are dropped", "`event_id`"),
        case(UNMATCHED, "devices", by_device("devices"), "50 of the 200", "another kind of id", unit="device"),
    ]
)
