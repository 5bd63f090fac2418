"""Turns the records of an input topic into checked events, and reasons for those it can't use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import msgspec

from halfwidth.model import times
from halfwidth.model.dates import parse_timestamp
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES, Assignment, Outcome, assignment_from, outcome_from, parse_name
from halfwidth.model.ids import PLACEHOLDERS
from halfwidth.stages.event_counts import Alias
from halfwidth.stages.ingest.json_text import check_text, decode_object, events_in
from halfwidth.stages.stage import Record

Event = TypeVar("Event", Assignment, Outcome)
Item = TypeVar("Item")

_AT_ONCE = 256  # records; one unusual event sends only these down the slower path


class Subject(NamedTuple):
    """What an event that can't be used was meant to be."""

    is_assignment: bool
    name: str  # of its experiment, or of the outcome
    experiment: str | None  # the one that an outcome names


class EventError(InputError):
    def __init__(self, error: InputError, fields: Mapping[str, Any], is_assignment: bool) -> None:
        super().__init__(str(error))
        experiment, metric = _name(fields.get("experiment_id")), _name(fields.get("metric"))
        name, scope = (experiment, None) if is_assignment else (metric, experiment)
        self.subject = Subject(is_assignment, name, scope) if name else None


def _name(found: object) -> str | None:
    try:
        return parse_name(found)
    except InputError:
        return None


class Unusable(NamedTuple):
    offset: int
    item: int | None  # its index in the record's array
    original: bytes | None
    reason: str
    subject: Subject | None = None

    @classmethod
    def of(cls, offset: int, item: int | None, original: bytes | None, error: InputError) -> "Unusable":
        return cls(offset, item, original, str(error), error.subject if isinstance(error, EventError) else None)


@dataclass
class Events:
    """Every event's timestamp here is in microseconds."""

    assignments: list[Assignment] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    unusable: list[Unusable] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # why each event of another kind was left out
    aliases: list[Alias] = field(default_factory=list)
    rows: Sequence[int] = ()  # where each assignment or outcome stood in its file, if that is known


class Reader(Protocol):
    def read(self, records: Sequence[Record], now: int) -> Events: ...


def dated(event: Event, micros: int | None, record: Record, now: int) -> Event:
    event.timestamp = event_time(micros, record, now)
    return event


def event_time(micros: int | None, record: Record, now: int) -> int:
    """An event's own time, or failing that its record's."""
    if micros is None:
        micros = record.timestamp * 1000 if record.timestamp and record.timestamp > 0 else now
    if micros > latest_time(now):
        raise InputError("timestamp: more than a day in the future")
    return micros


def latest_time(now: int) -> int:
    return now + times.DAY


def read_each(record: Record, unusable: list[Unusable], read: Callable[[bytes], Item]) -> list[Item]:
    """Read the text of each event in a record, and note those that can't be read."""
    items = []
    try:
        for index, text in events_in(record.value):
            try:
                items.append(read(text))
            except InputError as error:
                unusable.append(Unusable.of(record.offset, index, record.value if index is None else text, error))
    except InputError as error:
        unusable.append(Unusable(record.offset, None, record.value, str(error)))
    return items


class _NativeReader(Generic[Event]):
    """Reads halfwidth's own shape. The plainest spelling is decoded and checked in one call."""

    def __init__(self, kind: type[Event], build: Callable[[Mapping[str, Any]], Event]) -> None:
        # With no unknown field, nothing can nest or hide bad UTF-8, so such an event needs no other check.
        bare: Any = msgspec.defstruct(kind.__name__, [], bases=(kind,), forbid_unknown_fields=True, gc=False)
        self._decode_bare: Callable[[Any], Event] = msgspec.json.Decoder(bare).decode
        self._decode: Callable[[bytes], Event] = msgspec.json.Decoder(kind).decode
        self._build: Callable[[Mapping[str, Any]], Event] = build

    def _read(self, records: Sequence[Record], now: int) -> tuple[list[Event], list[Unusable]]:
        events: list[Event] = []
        unusable: list[Unusable] = []
        for start in range(0, len(records), _AT_ONCE):
            some = records[start : start + _AT_ONCE]
            try:
                events += self._read_bare(some, now)
            except (msgspec.DecodeError, ValueError, TypeError):
                for record in some:
                    events += read_each(record, unusable, partial(self._event, record=record, now=now))
        return events, unusable

    def _read_bare(self, records: Sequence[Record], now: int) -> list[Event]:
        """Raises unless every record is one usable event in the plainest spelling."""
        values: list[Any] = [record.value for record in records]
        if max(map(len, values)) > MAX_RECORD_BYTES:
            raise InputError("too large")
        events = list(map(self._decode_bare, values))
        earliest, latest = times.MILLISECONDS_FROM, latest_time(now) // 1000
        for event, record in zip(events, records, strict=True):
            if event.unit_id in PLACEHOLDERS or (event.ids and not PLACEHOLDERS.isdisjoint(event.ids.values())):
                raise InputError("a placeholder")
            stamp = event.timestamp
            if type(stamp) is int and earliest <= stamp <= latest:
                event.timestamp = stamp * 1000
            else:
                dated(event, None if stamp is None else parse_timestamp(stamp), record, now)
        return events

    def _event(self, text: bytes, record: Record, now: int) -> Event:
        try:
            check_text(text)
            event: Event = self._decode(text)
            if PLACEHOLDERS.isdisjoint([event.unit_id, *(event.ids or {}).values()]):
                return dated(event, None if event.timestamp is None else parse_timestamp(event.timestamp), record, now)
        except (msgspec.DecodeError, InputError):
            pass
        fields = decode_object(text)
        try:
            event = self._build(fields)
            return dated(event, micros_of(event), record, now)
        except InputError as error:
            raise EventError(error, fields, self._build is assignment_from) from None


def micros_of(event: Assignment | Outcome) -> int | None:
    """The time of an event that `assignment_from` or `outcome_from` has built."""
    return event.timestamp if isinstance(event.timestamp, int) else None


class AssignmentReader(_NativeReader[Assignment]):
    def __init__(self) -> None:
        super().__init__(Assignment, assignment_from)

    def read(self, records: Sequence[Record], now: int) -> Events:
        events, unusable = self._read(records, now)
        return Events(assignments=events, unusable=unusable)


class OutcomeReader(_NativeReader[Outcome]):
    def __init__(self) -> None:
        super().__init__(Outcome, outcome_from)

    def read(self, records: Sequence[Record], now: int) -> Events:
        events, unusable = self._read(records, now)
        return Events(outcomes=events, unusable=unusable)
