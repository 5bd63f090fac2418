"""Alerts that events don't reach an experiment as its owner thinks they do."""

from collections.abc import Callable, Iterator

from msgspec.structs import replace

from halfwidth.model.errors import quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.ids import normalized_shape, of_two_kinds
from halfwidth.model.results import AlertKind
from halfwidth.stages.ages import SAME_DAY
from halfwidth.stages.event_tally import MANY_SHARING, EventTally
from halfwidth.stages.monitor import data_checks
from halfwidth.stages.monitor.pending_alerts import WiringAlert
from halfwidth.stages.monitor.timing import misplaced
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.names import is_near

TOLERATED, FEWEST = 0.01, 5  # of events that are rejected, and of assignments to unknown variants
UNITS_WITHOUT_OUTCOMES = 100
WITHOUT_VALUES = 20  # outcomes
UNMATCHED = 20  # outcomes, and units, where the ids differ in shape
UNMATCHED_ALIKE, UNITS_ALIKE = 200, 1000  # where they don't, and the experiment may just have a small share of traffic
PARTLY = 0.05  # of the outcomes, where others do match; and of the events that are copies, or dated ahead
MOSTLY = 0.9  # of the outcomes
MIXED = 0.0001  # of the used outcomes; in a backlog only a sample is looked up

TWO_KINDS = (
    "These are two kinds of id, such as a device's and a user's: name the one that both have in the source's `ids`, "
    "and set `unit` to it."
)

_MOST_SENTENCES = 3  # of one kind


def standing(tracker: Tracker) -> list[WiringAlert]:
    """A stop can't wait for a pending alert, so it gives all that hold for its own events."""
    confirmed = tracker.progress.pending_alerts.confirmed
    if tracker.reason not in (None, "aborted"):
        return active_alerts(tracker)
    return [alert for alert in active_alerts(tracker) if alert.key in confirmed] if confirmed else []


def active_alerts(tracker: Tracker) -> list[WiringAlert]:
    """At most one of each kind, and a warning rather than advice."""
    found = [*_of_assignments(tracker), *data_checks.latest(tracker).alerts]
    if tracker.progress.tally.assignments.read:
        for name in tracker.experiment.events:
            event = tracker.progress.tally.events.get(name) or EventTally()
            found += filter(None, (check(tracker, name, event) for check in _OUTCOME_CHECKS))
    by_kind: dict[AlertKind, list[WiringAlert]] = {}
    for alert in sorted(found, key=lambda alert: alert.is_advice):
        by_kind.setdefault(alert.kind, []).append(alert)
    return [
        each[0]._replace(text=" ".join(alert.text for alert in each[:_MOST_SENTENCES])) for each in by_kind.values()
    ]


def _of_assignments(tracker: Tracker) -> Iterator[WiringAlert]:
    experiment, tally = tracker.experiment, tracker.progress.tally
    event, label = tally.assignments, quoted(experiment.label)
    if not event.read and not tracker.enrolled:
        yield _unseen("no_assignments", f"assignment to {label}", experiment.label, event, "`assigned_as`")
    elif event.without_id and not event.shapes and not tracker.enrolled:
        text = f"None of the {event.without_id:,} assignments to {label} has {_its_id(experiment)}"
        yield WiringAlert("no_assignments", f"{text}; mend `unit`, or the source's `ids`.")
    if alert := _rejected(f"assignments to {label}", event):
        yield alert
    if event.ahead >= max(UNMATCHED, PARTLY * event.read):
        yield WiringAlert(
            "future_assignments",
            f"{event.ahead / event.read:.0%} of the assignments to {label} are dated over 30 minutes after they were "
            "read, so their windows begin too late; mend the producer's clock, or if it writes local time as text "
            "without a zone, set `timezone` on its source.",
        )
    if (unknown := sum(tally.unknown_variants.values())) >= FEWEST and unknown > TOLERATED * event.used > 0:
        commonest = sorted(tally.unknown_variants.items(), key=lambda each: -each[1])[:5]
        shares = ", ".join(f"{quoted(name)} ({min(count / event.used, 1):.0%})" for name, count in commonest)
        yield WiringAlert(
            "unknown_variants",
            f"Some assignments name a variant that is not defined, and enrol nobody: {shares}; "
            "mend `variants`, or list it there with a share of 0 if it is meant to be left out.",
        )


def _unseen(kind: AlertKind, what: str, wanted: str, event: EventTally, key: str) -> WiringAlert:
    nearest = f"; the nearest names that came are {', '.join(map(quoted, event.nearest))}" if event.nearest else ""
    if any(is_near(wanted, name) for name in event.nearest):
        return WiringAlert(kind, f"No {what} was seen{nearest}. If one is meant, set {key} to it.")
    return WiringAlert(kind, f"No {what} was seen{nearest}. That may be right; if not, check {key}.", is_advice=True)


def _its_id(experiment: Experiment) -> str:
    return f"an id of the kind {quoted(experiment.unit)}" if experiment.unit else "a unit_id"


def _rejected(what: str, event: EventTally) -> WiringAlert | None:
    if not _are_many(count := sum(event.rejected.values()), event):
        return None
    return WiringAlert(
        "rejected_events",
        f"{count / event.read:.0%} of the {what} are rejected ({count:,} of {event.read:,}), most often for "
        f"{_commonest(event.rejected)}; mend the producer, or that field's path in the source.",
    )


def _are_many(count: int, event: EventTally) -> bool:
    return count >= FEWEST and count > TOLERATED * event.read


def _commonest(counts: dict[str, int]) -> str:
    return max(counts, key=counts.__getitem__)


def _no_outcomes(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    if event.read and _are_many(count := sum(event.misspelled.values()), event):
        text = f"{count:,} outcomes are named {quoted(_commonest(event.misspelled))}, and only {quoted(name)} is read"
        return WiringAlert("no_outcomes", f"{text}; mend the producer, or give both one `metric` in the source.")
    if event.read or event.matched or _units(tracker, name) < UNITS_WITHOUT_OUTCOMES:
        return None
    key = "`trigger`" if name == tracker.experiment.trigger else "the metric's `event`"
    return _unseen("no_outcomes", f"outcome {quoted(name)}", name, event, key)


def _units(tracker: Tracker, name: str) -> int:
    """Those that such an outcome could match."""
    return tracker.enrolled + tracker.progress.tally.untriggered_units * (name == tracker.experiment.trigger)


def _unmatched_outcomes(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    experiment, tally = tracker.experiment, tracker.progress.tally
    count, ours = event.read - sum(event.rejected.values()), tally.assignments.shapes
    if min(count, units := _units(tracker, name)) < UNMATCHED or not ours:
        return None
    if event.matched:
        return _partly_unmatched(tracker, name, event)
    opening = f"{count:,} outcomes {quoted(name)} were read, and none matched one of the {units:,} units"
    opening += " at or after its assignment" * (name == experiment.trigger)
    if not event.shapes:
        return WiringAlert("unmatched_outcomes", f"{opening}: none has {_its_id(experiment)}; mend `unit`, or `ids`.")
    if alike := bool(ours.keys() & event.shapes.keys()):
        readers = [metric for metric in experiment.metrics if metric.measure.event == name]
        may_be_rare = all(metric.role == "guardrail" or metric.delay > 0 for metric in readers)
        others_match = any(each.matched for each in tally.events.values())
        if count < UNMATCHED_ALIKE or units < UNITS_ALIKE or (may_be_rare and others_match):
            return None
    cure = "If only their spelling differs, set `normalize_ids` on the sources; otherwise mend `unit_id` or `unit`."
    return WiringAlert(
        "unmatched_outcomes",
        f"{opening}. The assignments' ids are {_commonest(ours)}, and the outcomes' {_commonest(event.shapes)}. "
        + (TWO_KINDS if of_two_kinds(ours, event.shapes) else cure),
        is_advice=alike and not tracker.progress.counted,  # its units may just not have had the time
    )


def _partly_unmatched(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    """As when one producer of several spells its ids in another way, or leaves them out."""
    ours = tracker.progress.tally.assignments.shapes
    spelled = {normalized_shape(shape) for shape in ours}
    odd = {shape: n for shape, n in event.shapes.items() if shape not in ours and normalized_shape(shape) in spelled}
    if (count := sum(odd.values())) >= max(UNMATCHED, PARTLY * event.read):
        return WiringAlert(
            "unmatched_outcomes",
            f"About {count / event.read:.0%} of the {event.read:,} outcomes {quoted(name)} have ids that are "
            f"{_commonest(odd)}, where the assignments' are {_commonest(ours)}; set `normalize_ids` on the sources.",
        )
    if event.without_id >= max(UNMATCHED, PARTLY * event.read):
        return WiringAlert(
            "unmatched_outcomes",
            f"{event.without_id:,} of the {event.read:,} outcomes {quoted(name)} lack {_its_id(tracker.experiment)}, "
            "as they have only another kind of id, and one variant may lose more of them. Mend the producer, `ids` or "
            "`unit`; or if their units are all outside the experiment, leave them out in the source.",
        )
    return None


def _mixed_ids(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    if (count := sum(event.aliases.values())) <= MIXED * max(event.used, 0):
        return None
    taken, enrolled = map(quoted, max(event.aliases, key=event.aliases.__getitem__))
    return WiringAlert(
        "mixed_ids",
        f"At least {count:,} outcomes {quoted(name)} went by their {taken}, and so missed the unit that was enrolled "
        f"by their {enrolled}, as when a visitor logs in. Name that id in the source's `ids`, and set `unit` to it.",
    )


def _outcomes_outside_window(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    experiment, tally = tracker.experiment, tracker.progress.tally
    windows = [experiment.windows[column] for column in experiment.events[name]] if experiment.windows else []
    if experiment.lookbacks.keys() & experiment.events[name]:  # which uses the outcomes that a wrong clock moves back
        recent, first = {age: n for age, n in event.ages.items() if age >= SAME_DAY}, min(w.delay for w in windows)
        event = replace(event, ages=recent, early=sum(count for age, count in recent.items() if age < first))
    where = misplaced(event, windows, tally.last_start - tally.first_start)
    text = f"Many of the enrolled units' outcomes {quoted(name)} don't count: {where}."
    return WiringAlert("outcomes_outside_window", text) if where else None


def _rejected_events(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    return _rejected(f"outcomes {quoted(name)}", event)


def _conflicting_repeats(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    text = (
        f"{event.conflicting:,} outcomes {quoted(name)} have the id of an earlier one but another value, as a refund "
        "may have its order's, and only one of each pair counts; take `event_id` from a field that tells them apart."
    )
    return WiringAlert("conflicting_repeats", text) if event.conflicting > 0 else None


def _shared_event_id(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    text = (
        f"At least {MANY_SHARING} units have several outcomes {quoted(name)} with one and the same `event_id`, so "
        f"it tells none apart, and {event.repeated:,} are dropped as repeats; take it from another field, or from none."
    )
    is_shared = any(len(units) >= MANY_SHARING for units in event.sharing.values())
    return WiringAlert("shared_event_id", text) if is_shared else None


def _duplicate_outcomes(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    if event.copies < FEWEST or event.copies <= PARTLY * event.searched:
        return None
    return WiringAlert(
        "duplicate_outcomes",
        f"{event.copies / event.searched:.0%} of the outcomes {quoted(name)} equal another in unit, time and value, "
        "as when exports overlap, and each counts again; remove the copies, or give every outcome an `event_id`.",
    )


def _negative_values(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    """Where most are negative, as when the name is a refund's, they are what is meant to be counted."""
    counts = any(each.event == name and each.aggregate in ("any", "count") for each in tracker.experiment.measures)
    if not (counts and _are_many(event.negatives, event) and event.negatives < MOSTLY * event.read):
        return None
    return WiringAlert(
        "negative_values",
        f"{event.negatives:,} of the {event.read:,} outcomes {quoted(name)} have a negative value, as a refund may, "
        "and `any` and `count` take them like the others; give them another name, or leave them out in the source.",
    )


def _zero_values(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    """Where most values are 0, the producer means them as no conversion."""
    is_any = any(each.event == name and each.aggregate == "any" for each in tracker.experiment.measures)
    if not is_any or not 0 < event.zeros < event.amounts:
        return None
    return WiringAlert(
        "zero_values",
        f"{event.zeros:,} outcomes {quoted(name)} have the value 0 where others have amounts, and under `any` that is "
        "no conversion; `aggregate: count` with `cap: 1` makes it one.",
    )


def _no_values(tracker: Tracker, name: str, event: EventTally) -> WiringAlert | None:
    """An outcome without a value has the value 1. That is as meant in a denominator, or under a cap of 1."""
    count = event.read - sum(event.rejected.values())
    if count >= WITHOUT_VALUES and not (event.zeros or event.amounts):
        opening = f"None of the {count:,} outcomes {quoted(name)} has a value other than the default of 1"
    elif event.without_value >= max(FEWEST, TOLERATED * count):
        opening = f"{event.without_value:,} of the {count:,} outcomes {quoted(name)} have no value, and get the default"
    else:
        return None
    for metric in tracker.experiment.metrics:
        if metric.measure.event == name and metric.is_of_amounts:
            return WiringAlert(
                "no_values",
                f"{opening}, so {quoted(metric.name)} misses their amounts. Send the amount as `value`, or name its "
                "field as the source's `value`; to count outcomes, use `aggregate: count`.",
            )
    return None


_OUTCOME_CHECKS: list[Callable[[Tracker, str, EventTally], WiringAlert | None]] = [
    _no_outcomes,
    _unmatched_outcomes,
    _mixed_ids,
    _outcomes_outside_window,
    _rejected_events,
    _conflicting_repeats,
    _shared_event_id,
    _duplicate_outcomes,
    _negative_values,
    _zero_values,
    _no_values,
]
