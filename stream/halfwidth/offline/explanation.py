"""Why one unit has the values that it has."""

from bisect import bisect_right
from datetime import datetime

import numpy as np
import pyarrow.compute as pc
from msgspec import Struct

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.times import NEVER, to_datetime
from halfwidth.offline.evaluated import Evaluated
from halfwidth.offline.event_replay import EventReplay
from halfwidth.offline.selection import Kind, Origin
from halfwidth.offline.unit_table import unit_rows
from halfwidth.stages.evaluator import NONE, Fate


class Event(Struct):
    time: datetime
    kind: str  # assignment or outcome
    name: str | None  # of the variant, unless it is blind, or of the outcome
    value: float | None
    event_id: str | None
    tally: str
    file: str | None = None
    row: int | None = None
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None


class Value(Struct):
    name: str  # of its column in the table of units
    begins: datetime | None  # its window, if it has one
    ends: datetime | None
    value: float | None


class Explanation(Struct):
    unit_id: str
    events: list[Event]
    variant: str | None = None
    start: datetime | None = None
    counted: bool = False
    reason: str | None = "not enrolled"
    values: list[Value] = []


def explain(replay: EventReplay, unit: str) -> Explanation:
    """Of a replay that has run, and whose selection knew of this unit."""
    owns = (table.filter(pc.equal(table["unit"], unit)).sort_by("position") for table in replay.log.parts())
    if (table := next(filter(len, owns), None)) is None:
        raise InputError(f"no assignment to the experiment, and no outcome, has the id {quoted(unit)}")
    part = Evaluated(replay.log, table, replay.read_until)
    explanation = Explanation(unit, _events(replay, part))
    if (part.result.assigned_by != part.result.enrolled_by).any():
        explanation.reason = "not triggered"
    rows = (row for table in unit_rows(replay) for row in table.filter(pc.equal(table["unit_id"], unit)).to_pylist())
    if row := next(rows, None):
        explanation.variant, explanation.start = row.get("variant"), row["start"]
        explanation.counted, explanation.reason = row["counted"], row["reason"]
        explanation.values = [Value(name, *_span(replay, name, row["start"]), row[name]) for name in _names(replay)]
    return explanation


def _names(replay: EventReplay) -> list[str]:
    return replay.log.experiment.column_names


def _span(replay: EventReplay, name: str, start: datetime | None) -> tuple[datetime | None, datetime | None]:
    experiment, column = replay.log.experiment, _names(replay).index(name)
    spans: dict[int, tuple[int, int]] = {
        place: (window.delay, window.end) for place, window in enumerate(experiment.windows)
    }
    spans |= {place: (-length, 0) for place, length in experiment.lookbacks.values()}
    if start is None or column not in spans:
        return None, None
    begin, end = (start + (to_datetime(age) - to_datetime(0)) for age in spans[column])
    return begin, end


def _events(replay: EventReplay, part: Evaluated) -> list[Event]:
    tallies = np.full(len(part.events), "not read", object)
    tallies[part.observed] = [Fate(each).name for each in part.result.fates.tolist()]
    _, variants, moments, *_ = part.assignments
    is_early, is_first = (
        moments < (part.experiment.starts_at or -NEVER),
        np.arange(len(moments)) == part.result.assigned_by,
    )
    words = "before starts_at", "unknown variant", "excluded", "assigned" if part.experiment.trigger else "start"
    tallies[part.assigned] = np.select(
        [is_early, variants == NONE, part.result.is_listed, is_first], words, "already enrolled"
    )
    events = []
    for row, tally in sorted(
        zip(part.events.to_pylist(), tallies, strict=True), key=lambda e: (e[0]["time"], e[0]["kind"])
    ):
        if row["kind"] != Kind.alias:
            is_assignment = row["kind"] == Kind.assignment
            kind, name = (
                "assignment" if is_assignment else "outcome",
                None if is_assignment and replay.blind else row["name"],
            )
            events.append(
                event := Event(to_datetime(row["time"]), kind, name, row["value"], row["event_id"], str(tally))
            )
            _place(event, replay.log.origins, row["position"], row["row"])
    return events


def _place(event: Event, origins: list[tuple[int, Origin]], position: int, row: int | None) -> None:
    origin = origins[bisect_right(origins, position, key=lambda each: each[0]) - 1][1]
    if origin.partition is None:
        event.file, event.row = origin.name, row
    else:
        event.topic, event.partition, event.offset = origin.name, origin.partition, row
