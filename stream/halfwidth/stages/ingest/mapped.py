"""Reads events of another shape than halfwidth's own, by a source's paths and filters."""

import json
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_EVENTS_IN_RECORD, MAX_RECORD_BYTES, Outcome, assignment_from, outcome_from
from halfwidth.model.sources import AssignmentPaths, OutcomePaths, Source
from halfwidth.stages.ingest.aliases import AliasSample
from halfwidth.stages.ingest.compiled import compile_source
from halfwidth.stages.ingest.envelopes import Fields, cloud_headers, flatten_opentelemetry, identity_of, unbatch, unwrap
from halfwidth.stages.ingest.filters import Condition, conditions_of, mismatch
from halfwidth.stages.ingest.framing import Schemas, unframed
from halfwidth.stages.ingest.json_text import decode_object, events_in
from halfwidth.stages.ingest.mappings import fields_of, paths_among, randomized_by, scaled
from halfwidth.stages.ingest.paths import find
from halfwidth.stages.ingest.readers import (
    AssignmentReader,
    Event,
    EventError,
    Events,
    OutcomeReader,
    Reader,
    Unusable,
    dated,
    micros_of,
)
from halfwidth.stages.stage import Record

_AT_ONCE = 1024  # records; their text and columns stay in the processor's cache
_FEWEST = 8  # records; columns cost more than they save on fewer, and `check` needs one record's own skip reason
_ALIASES = 16  # of each outcome name in a round

_Mapping = tuple[AssignmentPaths | OutcomePaths, list[Condition]]
_Finish = Callable[[Any, float], Any]  # scales and dates an event


class _Found(NamedTuple):
    event: Any  # or the text of one that can't be opened
    cloud: Fields
    identity: str | None
    problem: str | None = None

    def fields(self) -> Fields:
        fields: Fields = self.event | {"cloudevent": self.cloud} if self.cloud else self.event
        return fields


class MappedReader:
    """The general path, here, can read any record. The compiled source takes those it can, to the same result."""

    def __init__(
        self, source: Source, schemas: Schemas | None = None, from_file: bool = False, aliases_of: Collection[str] = ()
    ) -> None:
        """`from_file` leaves None for an event with no time, since a line has none to give, and takes every alias.

        `aliases_of` narrows those to some outcome names.
        """
        self.source, self._schemas, self._dates_events = source, schemas or Schemas(), not from_file
        self._aliases = sys.maxsize if from_file else _ALIASES, source.spelling, aliases_of
        self._assignments = [(paths, conditions_of(paths)) for paths in source.assignments]
        self._outcomes = [(paths, conditions_of(paths)) for paths in source.outcomes]
        self._spelling = source.spelling
        self._compiled = compile_source(source, self._dates_events)

    def read(self, records: Sequence[Record], now: int) -> Events:
        events, sample = Events(), AliasSample(*self._aliases)
        for start in range(0, len(records), _AT_ONCE):
            some = records[start : start + _AT_ONCE]
            compiled = self._compiled if len(some) >= _FEWEST else None
            for record in compiled.read_into(events, some, now, sample) if compiled else some:
                self._read_general(record, now, events, sample)
        events.aliases = sample.aliases
        return events

    def opened(self, records: Sequence[Record]) -> Iterator[Fields]:
        """Each event as the filters see it."""
        for record in records:
            with suppress(InputError):
                yield from (each.fields() for each in self._events_in(record) if isinstance(each.event, dict))

    def _read_general(self, record: Record, now: int, events: Events, sample: AliasSample) -> None:
        try:
            found = self._events_in(record)
        except InputError as error:
            events.unusable.append(Unusable(record.offset, None, record.value, str(error)))
            return
        for index, each in enumerate(found):
            for problem in self._take(each, partial(self._finished, record=record, now=now), events, sample):
                item, original = (None, record.value) if len(found) == 1 else (index, _text_of(each.event))
                events.unusable.append(Unusable.of(record.offset, item, original, problem))

    def _events_in(self, record: Record) -> list[_Found]:
        headers = cloud_headers(record)
        found: list[_Found] = []
        is_bare = headers and not record.value  # a CloudEvent needs no data
        for payload in [b"{}"] if is_bare else self._payloads(record):
            try:
                items, cloud = unwrap(payload if isinstance(payload, dict) else decode_object(payload), headers)
            except InputError as error:
                found.append(_Found(payload, {}, None, str(error)))
                continue
            # The events of one CloudEvent are numbered, so that they don't pass for repeats of each other.
            identity, first = identity_of(cloud), len(found) if cloud is headers else 0
            inside = enumerate(self._inside(items), first)
            found += [_Found(event, cloud, identity and f"{identity}-{place}") for place, event in inside]
        if len(found) > MAX_EVENTS_IN_RECORD:
            raise InputError(
                f"too large: {len(found):,} events in one record, and the limit is {MAX_EVENTS_IN_RECORD:,}"
            )
        return found

    def _payloads(self, record: Record) -> Sequence[bytes | Fields]:
        """The text of each item of JSON, or the fields of an Avro or Protobuf record."""
        value = record.value
        if value and len(value) <= MAX_RECORD_BYTES and (framed := unframed(record, self.source.topic)):
            if isinstance(value := self._schemas.decoded(*framed), dict):
                return [value]
            if not isinstance(value, bytes):
                raise InputError("not a record with fields")
        return [text for _, text in events_in(value)]

    def _inside(self, items: list[Any]) -> list[Any]:
        found = [event for item in items for event in unbatch(item, self.source.batches)]
        if self.source.preset != "opentelemetry":
            return found
        return [flat for each in found for flat in (flatten_opentelemetry(each) if isinstance(each, dict) else [each])]

    def _take(self, found: _Found, finish: _Finish, events: Events, sample: AliasSample) -> list[InputError]:
        """Add what each mapping makes of an event. Return the error of each that can't use it."""
        if found.problem or not isinstance(found.event, dict):
            return [InputError(found.problem or "not a JSON object")]
        event, errors, reasons = found.fields(), list[InputError](), list[str]()
        before = len(events.assignments) + len(events.outcomes)
        passed = self._passed(event, self._assignments, reasons, errors)
        for paths in passed or self._passed(event, self._outcomes, reasons, errors):
            fields = fields_of(event, paths, self.source)
            try:
                if isinstance(paths, OutcomePaths):
                    events.outcomes.append(outcome := finish(outcome_from(fields, self._spelling), paths.scale))
                    outcome.event_id = outcome.event_id or found.identity
                    if len(units := paths_among(paths.unit_id)) > 1 and list(sample.choose([outcome.metric])):
                        sample.add(outcome, ((path, find(event, path)) for path in units))
                elif absent := [name for name in randomized_by(self.source.preset) if fields[name] is None]:
                    reasons = [f"not randomized: it has no {absent[0]}"]
                else:
                    events.assignments.append(finish(assignment_from(fields, self._spelling), 1))
            except InputError as error:
                errors.append(EventError(error, fields, isinstance(paths, AssignmentPaths)))
        if not errors and len(events.assignments) + len(events.outcomes) == before:
            events.skipped.append("; ".join(dict.fromkeys(reasons)))
        return errors

    def _passed(
        self, event: Fields, mappings: Sequence[_Mapping], reasons: list[str], errors: list[InputError]
    ) -> list[AssignmentPaths | OutcomePaths]:
        """The mappings whose filters it passes. Each other one adds a reason or an error."""
        passed = []
        for paths, conditions in mappings:
            is_assignment = isinstance(paths, AssignmentPaths)
            try:
                if why := mismatch(event, conditions):
                    reasons.append(f"not an {'assignment' if is_assignment else 'outcome'}, as {why}")
                else:
                    passed.append(paths)
            except InputError as error:
                errors.append(EventError(error, fields_of(event, paths, self.source), is_assignment))
        return passed

    def _finished(self, event: Event, scale: float, record: Record, now: int) -> Event:
        if isinstance(event, Outcome) and scale != 1:
            event.value = scaled(event.value, scale)
        micros = micros_of(event)
        return dated(event, micros, record, now) if self._dates_events or micros is not None else event


def readers_for(assignments: str, outcomes: str, sources: Sequence[Source], schemas: Schemas) -> dict[str, Reader]:
    """By topic. A source may name one of the two default topics, to read it in another way."""
    native: dict[str, Reader] = {assignments: AssignmentReader(), outcomes: OutcomeReader()}
    return native | {source.topic: MappedReader(source, schemas) for source in sources}


def _text_of(event: Any) -> bytes:
    return event if isinstance(event, bytes) else json.dumps(event, default=str).encode()
