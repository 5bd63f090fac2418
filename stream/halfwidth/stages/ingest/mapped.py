"""Reads events of another shape than halfwidth's own, by a source's paths and filters."""

import json
from collections.abc import Sequence
from functools import partial
from hashlib import sha256
from typing import Any

from halfwidth.model.errors import InputError, shown
from halfwidth.model.events import MAX_NAME_LENGTH, MAX_RECORD_BYTES, assignment_from, outcome_from
from halfwidth.model.sources import AssignmentPaths, EventPaths, OutcomePaths, Source
from halfwidth.stages.ingest.envelopes import Fields, cloud_headers, flatten_opentelemetry, unwrap
from halfwidth.stages.ingest.framing import Schemas, is_framed
from halfwidth.stages.ingest.json_text import decode_object
from halfwidth.stages.ingest.paths import ABSENT, find, first_of, holds
from halfwidth.stages.ingest.readers import (
    AssignmentReader,
    Events,
    OutcomeReader,
    Reader,
    Unusable,
    dated,
    micros_of,
    read_each,
)
from halfwidth.stages.memory import MemoryRecord
from halfwidth.stages.stage import Record


class MappedReader:
    def __init__(self, source: Source, schemas: Schemas | None = None, dates_events: bool = True) -> None:
        """Without `dates_events`, an event that has no time keeps None, since a file's line has none to give."""
        self._source, self._schemas, self._dates_events = source, schemas or Schemas(), dates_events

    def read(self, records: Sequence[Record], now: int) -> Events:
        events = Events()
        for record in records:
            for index, event in enumerate(found := self._events_in(record, events.unusable)):
                try:
                    self._take(event, record, now, events)
                except InputError as error:
                    original = record.value if len(found) == 1 else _text_of(event)
                    events.unusable.append(
                        Unusable(record.offset, index if len(found) > 1 else None, original, str(error))
                    )
        return events

    def _events_in(self, record: Record, unusable: list[Unusable]) -> list[Any]:
        opened = partial(self._opened, cloud_headers(record))
        value = record.value
        if value and is_framed(value) and len(value) <= MAX_RECORD_BYTES:
            try:
                if not isinstance(payload := self._schemas.payload(value), bytes):
                    return opened(payload)
            except InputError as error:
                unusable.append(Unusable(record.offset, None, value, str(error)))
                return []
            record = MemoryRecord(payload, record.offset)
        return [
            event for some in read_each(record, unusable, lambda text: opened(decode_object(text))) for event in some
        ]

    def _opened(self, cloud: Fields, fields: Any) -> list[Any]:
        if not isinstance(fields, dict):
            raise InputError("not a record with fields")
        found = unwrap(fields, cloud, self._source.batches)
        if self._source.preset == "opentelemetry":
            found = [flat for event in found if isinstance(event, dict) for flat in flatten_opentelemetry(event)]
        if len(found) > 1:  # so that the events of one CloudEvent don't pass for repeats of each other
            for index, event in enumerate(found):
                if isinstance(event, dict) and "cloudevent" in event:
                    event["cloudevent.part"] = index
        return found

    def _take(self, event: Any, record: Record, now: int, events: Events) -> None:
        if not isinstance(event, dict):
            raise InputError("not a JSON object")
        assignments, outcomes = self._source.assignments, self._source.outcomes
        not_assignment = _mismatch(event, assignments) if assignments else None
        not_outcome = _mismatch(event, outcomes) if outcomes else None
        if assignments and not not_assignment:
            fields = _assignment_fields(event, assignments)
            if absent := [name for name in ("experiment_id", "variant") if fields[name] is None]:
                events.skipped.append(f"not randomized: it has no {absent[0]}")
                return
            built = assignment_from(fields)
            events.assignments.append(dated(built, micros_of(built), record, now) if self._dates_events else built)
        elif outcomes and not not_outcome:
            outcome = outcome_from(_outcome_fields(event, outcomes, self._source.preset))
            events.outcomes.append(dated(outcome, micros_of(outcome), record, now) if self._dates_events else outcome)
        else:
            reasons = ("an assignment", not_assignment), ("an outcome", not_outcome)
            events.skipped.append("; ".join(f"not {kind}, as {why}" for kind, why in reasons if why))


def readers_for(assignments: str, outcomes: str, sources: Sequence[Source], schemas: Schemas) -> dict[str, Reader]:
    """By topic. A source may name one of the two default topics, to read it in another way."""
    native: dict[str, Reader] = {assignments: AssignmentReader(), outcomes: OutcomeReader()}
    return native | {source.topic: MappedReader(source, schemas) for source in sources}


def _mismatch(event: Fields, paths: EventPaths) -> str | None:
    """Why the filter leaves this event out."""
    for path in paths.has:
        if find(event, path) is ABSENT:
            return f"it has no {path}"
    for wanted, filters in (True, paths.where), (False, paths.unless):
        for path, values in filters.items():
            if holds(event, path, values) != wanted:
                found = first_of(event, [path])
                return f"it has no {path}" if found is None else f"{path} is {shown(found)}"
    return None


def _common_fields(event: Fields, paths: AssignmentPaths | OutcomePaths) -> Fields:
    return {
        "unit_id": first_of(event, paths.unit_id),
        "experiment_id": first_of(event, paths.experiment_id),
        "timestamp": first_of(event, [*paths.timestamp, "cloudevent.time"]),
    }


def _assignment_fields(event: Fields, paths: AssignmentPaths) -> Fields:
    if isinstance(paths.covariates, dict):
        covariates = {name: first_of(event, each) for name, each in paths.covariates.items()}
    else:
        covariates = first_of(event, paths.covariates)
    return _common_fields(event, paths) | {"variant": first_of(event, paths.variant), "covariates": covariates}


def _outcome_fields(event: Fields, paths: OutcomePaths, preset: str | None) -> Fields:
    fields = _common_fields(event, paths) | {"metric": first_of(event, paths.metric)}
    fields["event_id"] = first_of(event, paths.event_id)
    if fields["event_id"] is None and (cloud_id := first_of(event, ["cloudevent.id"])) is not None:
        identity = ascii((first_of(event, ["cloudevent.source"]), cloud_id, event.get("cloudevent.part")))
        fields["event_id"] = identity if len(identity) <= MAX_NAME_LENGTH else sha256(identity.encode()).hexdigest()
    value = first_of(event, paths.value)
    if preset == "halfwidth" and "value" in event:
        fields["value"] = value  # null is refused here, as on the default topics
    elif value is not None and not (preset == "statsig" and _is_label(value)):
        fields["value"] = value
    return fields


def _is_label(value: object) -> bool:
    """Statsig's value may be text such as a product's name. The event then counts as 1."""
    try:
        float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return isinstance(value, str)
    except OverflowError:
        pass
    return False


def _text_of(event: Any) -> bytes:
    return json.dumps(event, default=str).encode()
