"""Packs a round's events for the join partitions of their units, in the order in which they came."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, cast
from zlib import crc32

from halfwidth.model.events import Assignment, Outcome
from halfwidth.model.ids import UNIT_ID
from halfwidth.model.times import BrokerTime, EventTime
from halfwidth.stages.event_counts import Alias, EventCounts, NameCounts
from halfwidth.stages.ingest.counting import count_assignments, count_outcomes
from halfwidth.stages.ingest.readers import Event, Events
from halfwidth.stages.packing import pack_in_parts, partition_of
from halfwidth.stages.rows import Assignments, Latest, Outcomes, unit_key
from halfwidth.stages.stage import Output

_Keyed = list[tuple[bytes, Any]]  # events, each beside its unit's key


def route(events: Events, partitions: int, read_at: BrokerTime) -> list[Output]:
    """An event goes once for each of its ids."""
    outputs = [
        Output("units", packed, partition=partition)
        for kind, partition, group in _groups(events.assignments, partitions)
        if group
        for packed in pack_in_parts(group, partial(_assignments, read_at, kind))
    ]
    counts, latest = count_outcomes(events, read_at)
    # Counts cost join something for every experiment, so the partitions take turns.
    homes = [each.partition or 0 for each in outputs] or range(partitions)
    home = homes[crc32(read_at.to_bytes(8)) % len(homes)]
    event_counts = _event_counts(count_assignments(events, read_at), counts, events.aliases, partitions, home)
    for partition, rows in event_counts.items():
        outputs += [Output("units", part, partition=partition) for part in pack_in_parts(rows, partial(_rows, read_at))]
    # Every partition gets `latest`, with outcomes or without, so that all agree on what the hold has lost.
    return outputs + [
        Output("units", packed, partition=partition)
        for kind, partition, group in _groups(events.outcomes, partitions)
        if group or (latest and kind == UNIT_ID)
        for packed in pack_in_parts(group, partial(_outcomes, read_at, kind, latest if kind == UNIT_ID else []))
    ]


def _groups(events: list[Event], partitions: int) -> Iterator[tuple[str, int, _Keyed]]:
    """By kind of id and partition."""
    by_kind: defaultdict[str, list[_Keyed]] = defaultdict(lambda: [[] for _ in range(partitions)])
    plain = by_kind[UNIT_ID]
    for event in events:
        if key := event.unit_id.encode():
            plain[crc32(key) % partitions].append((key, event))  # `partition_of`, less a call
        if event.ids:
            for kind, unit in event.ids.items():
                key = unit_key(kind, unit)
                by_kind[kind][crc32(key) % partitions].append((key, event))
    return ((kind, partition, group) for kind, groups in by_kind.items() for partition, group in enumerate(groups))


def _event_counts(
    assignments: list[NameCounts], outcomes: list[NameCounts], aliases: list[Alias], partitions: int, home: int
) -> dict[int, list[tuple[str, Any]]]:
    """Each partition's rows, beside their field's name. Any one partition can take the counts."""
    rows: dict[int, list[tuple[str, Any]]] = defaultdict(list)
    for name, counts in ("assignments", assignments), ("outcomes", outcomes):
        for each in counts:
            rows[home].append((name, each))
    for alias in aliases:
        rows[partition_of(alias.unit, partitions)].append(("aliases", alias))
    return rows


def _rows(read_at: BrokerTime, rows: Sequence[tuple[str, Any]]) -> EventCounts:
    event_counts = EventCounts(read_at)
    for name, row in rows:
        getattr(event_counts, name).append(row)
    return event_counts


def _times(events: Sequence[Event]) -> list[EventTime]:
    return cast("list[EventTime]", [event.timestamp for event in events])


def _assignments(read_at: BrokerTime, kind: str, rows: Sequence[tuple[bytes, Assignment]]) -> Assignments:
    events = [event for _, event in rows]
    attributes = [event.attributes for event in events]
    return Assignments(
        read_at,
        [key for key, _ in rows],
        [event.experiment_id for event in events],
        [event.variant for event in events],
        _times(events),
        [event.covariates for event in events],
        kind,
        attributes if any(attributes) else [],
    )


def _outcomes(read_at: BrokerTime, kind: str, latest: list[Latest], rows: Sequence[tuple[bytes, Outcome]]) -> Outcomes:
    events = [event for _, event in rows]
    return Outcomes(
        read_at,
        [key for key, _ in rows],
        [event.metric for event in events],
        [event.value for event in events],
        _times(events),
        [event.event_id for event in events],
        [event.experiment_id for event in events],
        latest,
        kind,
    )
