"""Warnings of wiring come soon, leave when they are no longer true, and raise no false alarm."""

from functools import partial

import numpy as np
import pytest

from halfwidth.model.times import SECOND
from halfwidth.stages.in_memory import INPUT
from halfwidth.stages.names import is_near
from halfwidth.stages.rows import InputTopic, ReadProgress, Tick
from harness.events import Bench, assignment, outcome, windowed
from tests.support.miswired import CASES, CRASH, changed, stream, uuid

WEEK = {"window": "7d", "grace": "1h"}
Later = partial(Bench, at=4 * 3600)  # than the events of a `stream`


def produce(bench, events):
    bench.assign(*(event for event in events if "variant" in event))
    bench.observe(*(event for event in events if "variant" not in event))


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"login", "east"}))
def test_a_warning_comes_within_two_minutes_whatever_the_window(name):
    bench = Later(CASES[name].definition | WEEK, partitions=2)
    produce(bench, CASES[name].events)
    bench.restart()
    bench.wait(80)
    assert bench.alert_kinds() == list(bench.status(name).warnings) == [CASES[name].kind]
    assert bench.abort(name).summary.startswith(f"{name}: Don't rely on this result. It is in doubt")


def test_a_warning_leaves_the_status_when_it_is_no_longer_true():
    bench = Later(CASES["guarded"].definition)
    produce(bench, CASES["guarded"].events)
    bench.wait(80)
    bench.observe(outcome(7, metric="app_crash"))
    assert (bench.alert_kinds(), bench.status("guarded").warnings) == (["no_outcomes"], {})
    assert "doubt" not in bench.abort("guarded").summary


def test_without_a_near_name_it_is_advice_which_the_stop_repeats():
    bench = Later(
        windowed("any", metrics=[{"name": "e", "aggregate": "any"}, CRASH], **WEEK), windowed("any", id="later")
    )
    produce(bench, [event for some in stream("e") for event in some] + [outcome(1, metric="app_open")])
    bench.wait(80)
    assert sorted(bench.alert_kinds()) == ["no_assignments", "no_outcomes"]
    assert (bench.status().warnings, list(bench.status("later").advice)) == ({}, ["no_assignments"])
    stop = bench.abort()
    assert (stop.warnings, stop.decision_reason != "in_doubt", stop.advice[0] in stop.summary) == ([], True, True)
    assert "'app_open'" in stop.advice[0]


def test_advice_becomes_a_warning_when_a_near_name_comes():
    bench = Bench(windowed("any", id="checkout"))
    bench.wait(80)
    bench.assign(assignment(1, experiment_id="checkout-v2"))
    bench.wait(80)
    assert (bench.alert_kinds(), list(bench.status("checkout").warnings)) == (
        ["no_assignments"] * 2,
        ["no_assignments"],
    )


def test_a_kind_of_id_that_no_event_has_is_named():
    bench = Bench(windowed("any", unit="devise"))
    bench.assign(assignment(1, ids={"device": 1}))
    bench.wait(80)
    assert "'devise'" in bench.status().warnings["no_assignments"]


@pytest.mark.parametrize(
    ("wanted", "seen", "near"),
    [
        ("order_completed", "Completed Order", True),
        ("purchase", "purhcase", True),
        ("addToCart", "add_to_cart", True),
        ("unsubscribe", "subscribe", False),
        ("checkout-v2", "checkout-v1", False),
        ("Order Refunded", "Order Completed", False),
        ("Product Removed", "Product Viewed", False),
        ("Subscription Cancelled", "Subscription Created", False),
        ("checkout", "checkout-allocation-7", True),
        ("checkout_error", "checkout", False),
    ],
)
def test_near_names(wanted, seen, near):
    assert is_near(wanted, seen) == near


@pytest.mark.parametrize("behind", ["assignments", "outcomes"])
def test_a_backlog_in_which_one_topic_is_behind_raises_none(behind):
    bench = Later(windowed("any", metrics=[{"name": "e", "aggregate": "any"}], **WEEK), partitions=2)
    starts, orders = stream("e", units=2000)
    strangers = [assignment(f"x{n}", "old" if n < 9 else "ab"[n % 2]) for n in range(100)]
    first = [*strangers, *orders] if behind == "assignments" else [*starts, *stream("e", units=100, lag=-1)[1]]
    produce(bench, first)
    stuck = ReadProgress(bench.now, bench.now)
    for _ in range(300):
        bench.now += SECOND
        bench.tell_join(Tick(bench.now, {INPUT: InputTopic(INPUT, 1, {0: stuck})}))
    assert bench.status().tallies.events["e"].unassigned == 0
    produce(bench, starts if behind == "assignments" else orders)
    bench.wait(80)
    assert (bench.alert_kinds(), bench.status().warnings) == ([], {})


@pytest.mark.parametrize("window", ["10s", "7d"])
def test_a_launch_among_visitors_who_were_already_active_raises_none(window):
    """For an hour before the launch and ten minutes after, visits of any length have a click every 20 s or so."""
    random, launch = np.random.default_rng(1), 3600
    begins = random.uniform(0, launch + 600, 1200)
    ends = begins + random.lognormal(5, 1.5, len(begins))
    bench, enrolled = Bench(windowed("count", window=window)), set()
    for second in range(0, launch + 600, 2):
        active = np.flatnonzero((begins <= second) & (second < ends) & (random.random(len(begins)) < 0.1)).tolist()
        new = [unit for unit in active if second >= launch and unit not in enrolled]
        enrolled.update(new)
        bench.assign(*(assignment(unit, "ab"[unit % 2], second) for unit in new))
        bench.observe(*(outcome(unit, at=second - 0.1) for unit in active))
        bench.tick(bench.now + 2 * SECOND)
    assert bench.status().tallies.events["m"].early > 1000
    assert [alert.kind for alert in bench.alerts] == ["no_assignments"]  # as advice, before the launch


def advice_and_warnings(defined, events):
    bench = Later(defined)
    produce(bench, events)
    bench.wait(120)
    return bench.status().advice, bench.status().warnings


def test_one_producer_of_several_that_spells_ids_or_the_name_in_its_own_way_is_noticed():
    defined = windowed("any", metrics=[{"name": "e", "aggregate": "any"}], **WEEK)
    starts, orders = stream("e", uuid, uuid)
    shouted = [order | {"unit_id": order["unit_id"].upper()} for order in orders[:100]]
    assert "upper-case UUIDs" in advice_and_warnings(defined, starts + orders[100:] + shouted)[1]["unmatched_outcomes"]
    renamed = changed(orders, 2, metric="E")
    assert "100 outcomes are named 'E'" in advice_and_warnings(defined, starts + renamed)[1]["no_outcomes"]


def test_what_may_well_be_right_is_advice():
    defined = windowed("any", metrics=[{"name": "e", "aggregate": "any"}], **WEEK)
    starts, orders = stream("e", buyers=lambda unit: 10**6 + unit, units=1000)
    advice, warnings = advice_and_warnings(defined, starts + orders)
    assert (list(advice), warnings) == (["unmatched_outcomes"], {})
    assert list(advice_and_warnings(defined | {"window": "40s", "grace": "1s"}, starts + orders)[1]) == list(advice)


def test_ids_of_two_kinds_are_not_blamed_on_their_spelling():
    defined = windowed("any", metrics=[{"name": "e", "aggregate": "any"}], **WEEK)
    starts, orders = stream("e", ids=uuid)
    text = advice_and_warnings(defined, starts + orders)[1]["unmatched_outcomes"]
    assert ("two kinds of id" in text, "spelling" in text, "normalize_ids" in text) == (True, False, False)


def test_the_share_of_late_outcomes_is_that_of_their_own_name():
    metrics = [{"name": "m", "aggregate": "any"}, {"name": "view", "aggregate": "count", "role": "secondary"}]
    bench = Bench(windowed("any", metrics=metrics))
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(200)))
    bench.observe(*(outcome(unit) for unit in range(40)))
    bench.observe(*(outcome(unit, at=at, metric="view") for unit in range(200) for at in range(20)))
    bench.wait(106)
    bench.observe(*(outcome(unit) for unit in range(40, 50)))
    stop = bench.abort()
    assert (stop.doubts, "10 of 50 outcomes 'm' came after" in stop.warnings[0]) == (["late_outcomes"], True)


@pytest.mark.parametrize(("ahead", "warns"), [(23 * 3600, True), (3600, True), (600, False)])
def test_assignments_that_are_dated_well_after_they_were_read(ahead, warns):
    bench = Bench(windowed("any"))
    bench.assign(*(assignment(unit, "ab"[unit % 2], ahead * (unit % 4 < 2)) for unit in range(80)))
    bench.wait(15)
    assert ("50% of the assignments" in bench.status().warnings.get("future_assignments", "")) == warns
