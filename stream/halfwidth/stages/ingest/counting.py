"""Counts a round's events by name."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import cast

from halfwidth.model.events import Assignment, Outcome, are_defaults
from halfwidth.model.ids import UNIT_ID, shape_of
from halfwidth.stages.event_counts import AHEAD, QUARTER_HOUR, IdCounts, NameCounts, add_reason, by_quarter
from halfwidth.stages.ingest.readers import Events, Item
from halfwidth.stages.rows import Latest, latest_of

_SAMPLED = 16  # of each name in a round, for what is too slow to learn of every event

_Name = tuple[str, str | None]  # with the experiment that an outcome names


def count_assignments(events: Events, read_at: int) -> list[NameCounts]:
    groups: defaultdict[str, list[Assignment]] = defaultdict(list)
    for event in events.assignments:
        groups[event.experiment_id].append(event)
    counts: dict[_Name, NameCounts] = {}
    for name, group in groups.items():
        times = cast("list[int]", [each.timestamp for each in group])
        own = counts[name, None] = NameCounts(name, None, len(group), _by_kind(group))
        own.quarters = by_quarter(times, min(times), latest := max(times))
        own.ahead = sum(time > read_at + AHEAD for time in times) if latest > read_at + AHEAD else 0
    return _with_rejected(counts, events, of_assignments=True)


def count_outcomes(events: Events, read_at: int) -> tuple[list[NameCounts], list[Latest]]:
    groups: defaultdict[_Name, list[Outcome]] = defaultdict(list)
    for event in events.outcomes:
        groups[event.metric, event.experiment_id].append(event)
    counts, latest = {}, {}
    for name, group in groups.items():
        values, times = [each.value for each in group], cast("list[int]", [each.timestamp for each in group])
        zeros, latest[name] = values.count(0.0), max(times)
        amounts = len(values) - zeros - values.count(1.0)
        bare_dates = 0
        if not all(time % QUARTER_HOUR for time in _sample(times)):
            bare_dates = sum(not time % QUARTER_HOUR for time in times)
        own = counts[name] = NameCounts(
            *name, len(group), _by_kind(group), {}, zeros, amounts, bare_dates, [min(times), *_sample(times)]
        )
        own.quarters = by_quarter(times, own.times[0], latest[name])
        own.negatives = sum(value < 0 for value in values) if amounts and min(values) < 0 else 0
        own.without_value = sum(are_defaults(values))
    return _with_rejected(counts, events, of_assignments=False), latest_of(latest, read_at)


def _by_kind(events: Sequence[Assignment | Outcome]) -> dict[str, IdCounts]:
    further = [event for event in events if event.ids]
    if not further:
        return {UNIT_ID: _id_counts([event.unit_id for event in _sample(events)], len(events))}
    ids: defaultdict[str, list[str]] = defaultdict(list, {UNIT_ID: [each.unit_id for each in events if each.unit_id]})
    for kind, unit in (pair for event in further for pair in (event.ids or {}).items()):
        ids[kind].append(unit)
    return {kind: _id_counts(_sample(units), len(units)) for kind, units in ids.items() if units}


def _id_counts(sample: Sequence[str], events: int) -> IdCounts:
    shapes = Counter(map(shape_of, sample))
    return IdCounts(events, {shape: count * events // len(sample) for shape, count in shapes.items()})


def _sample(items: Sequence[Item]) -> Sequence[Item]:
    return items[:: 1 + len(items) // _SAMPLED]


def _with_rejected(counts: dict[_Name, NameCounts], events: Events, of_assignments: bool) -> list[NameCounts]:
    for each in events.unusable:
        if each.subject and each.subject.is_assignment == of_assignments:
            name = each.subject.name, each.subject.experiment
            add_reason(counts.setdefault(name, NameCounts(*name)).rejected, each.reason)
    return list(counts.values())
