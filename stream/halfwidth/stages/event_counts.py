"""What ingest has read, counted by name. It is in the log with the events, so a later definition is told too."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from zlib import crc32

from msgspec import field

from halfwidth.model.times import DAY, SECOND, BrokerTime
from halfwidth.stages.packing import Packed

QUARTER_HOUR = 900 * SECOND  # midnight is a multiple of this in every time zone
AHEAD = 2 * QUARTER_HOUR  # of the time at which an event is read, by which its clock is clearly wrong
MOST_DAYS = 400  # for which events are counted by their time

_MOST_REASONS = 8
_QUOTED = re.compile(r": [^:]*?['\"\d[{].* (?=is )")


class IdCounts(Packed):
    """The events that have one kind of id."""

    events: int = 0
    shapes: dict[str, int] = field(default_factory=dict)  # of their ids, scaled up from a sample
    repeated: int = 0  # join counts these two, since a repeat is known only beside its original
    conflicting: int = 0
    repeats: list[tuple[int, int]] = field(default_factory=list)  # as `digests` gives them


class NameCounts(Packed):
    """The outcomes of one name, or the assignments to one experiment."""

    name: str
    experiment: str | None = None  # the one that these outcomes name
    accepted: int = 0
    by_kind: dict[str, IdCounts] = field(default_factory=dict)
    rejected: dict[str, int] = field(default_factory=dict)  # by reason
    zeros: int = 0
    amounts: int = 0  # values other than 0 and 1
    bare_dates: int = 0  # times that may be a midnight
    times: list[int] = field(default_factory=list)  # the earliest, and then a sample
    quarters: dict[int, int] = field(default_factory=dict)  # the events in each quarter of an hour since the epoch
    ahead: int = 0  # assignments
    negatives: int = 0
    without_value: int = 0


class Alias(NamedTuple):
    """An outcome has a second id, at a later one of its mapping's `unit_id` paths."""

    unit: str  # that id
    metric: str
    experiment: str | None
    paths: tuple[str, str]  # of the id that it went by, and of this one
    time: int | None


class EventCounts(Packed, tag="census.2"):
    read_at: BrokerTime
    assignments: list[NameCounts] = field(default_factory=list)
    outcomes: list[NameCounts] = field(default_factory=list)
    aliases: list[Alias] = field(default_factory=list)  # a sample


def digests(event_id: str, unit: bytes) -> tuple[int, int]:
    """Enough to tell how many units share an event's id, and too little to tell which."""
    return crc32(event_id.encode()), crc32(unit) % 1024


def by_quarter(times: Sequence[int], earliest: int, latest: int) -> dict[int, int]:
    if earliest // QUARTER_HOUR == latest // QUARTER_HOUR:
        return {latest // QUARTER_HOUR: len(times)}
    since = latest - MOST_DAYS * DAY
    return dict(Counter([time // QUARTER_HOUR for time in times if time > since]))


def add_reason(reasons: dict[str, int], reason: str, count: int = 1) -> None:
    """Reasons that differ only in the value that they quote go under the first."""
    alike = (each for each in reasons if unquoted(each) == unquoted(reason))
    key = next(alike, reason if len(reasons) < _MOST_REASONS else "(others)")
    reasons[key] = reasons.get(key, 0) + count


@lru_cache(maxsize=1024)
def unquoted(reason: str) -> str:
    return _QUOTED.sub(": ", reason)
