"""What is stored for each unit, and the units that one round has touched."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import msgspec

from halfwidth.model.times import EventTime
from halfwidth.stages.join.timers import Serial
from halfwidth.stages.packing import Packed, pack, pack_in_parts, unpacker
from halfwidth.stages.stage import RESERVED, Store, Writes

_INLINE_BYTES = 1000  # a unit whose record outgrows this appends its outcomes as pages
_MOST_PAGED = 50_000  # outcomes from pages that a round keeps in memory, for their unit's next window
# No text starts with this byte, so an event that strays into the changelog, keyed by its unit, replaces no unit.
UNIT_PREFIX = b"\xfd"
_EVERY_BATCH = range(2**62)
UNOBSERVED = -1  # in place of `Enrolment.counted`


class StoredOutcome(msgspec.Struct, array_like=True, gc=False, omit_defaults=True):
    batch: int  # the serial number of the batch that it came in
    metric: str
    value: float
    time: EventTime
    event_id: str | None
    experiment: str | None  # the one that it names
    is_repeat: bool = False  # and tallied as one
    recount: int = 0  # the one that read it from the log, if any did


class Enrolment(msgspec.Struct, array_like=True, gc=False, omit_defaults=True):
    """A unit's part in one experiment."""

    variant: int
    start: EventTime
    counted: int = 0  # a bit for each of the experiment's closings; without a window, 1
    in_two_variants: bool = False
    firsts: list[float | None] | None = None  # without a window: the values that have come so far
    covariates: list[float] | None = None  # until it is counted
    lost_until: EventTime | None = None  # the latest outcome that had left the hold when it enrolled
    segments: bytes = b""  # packed
    before: list[int] | None = None  # the places of the names of which it has an outcome just before its start
    assigned_at: EventTime | None = None  # under a `trigger`; until that comes, `start` is NEVER


class Unit(Packed, tag=2):
    enrolments: dict[str, Enrolment]
    outcomes: list[StoredOutcome]  # in order of arrival
    has_pages: bool = False
    used_ids: bytes = b""  # digests of the outcomes that its closed windows used and that are freed
    forgotten_until: EventTime | None = None  # the latest time on one for which there was no room


class Page(Packed, tag="page.2"):
    outcomes: Sequence[StoredOutcome]


IsNeeded = Callable[[Unit, StoredOutcome], bool]

_unpack_unit = msgspec.msgpack.Decoder(Unit).decode
_unpack_page = unpacker(Page)
_EMPTY = pack(Unit({}, []))


def page_key(unit: bytes, last_batch: int, serial: int) -> bytes:
    return unit + RESERVED + last_batch.to_bytes(8) + serial.to_bytes(8)


class Units:
    """Reads each unit once a round and writes it once, however many of the round's events are its own."""

    def __init__(self, store: Store, serial: Serial) -> None:
        self._store, self._serial = store, serial
        self._units: dict[bytes, Unit] = {}
        self._stored: list[bytes | None] = []  # in the order of `_units`
        self._to_prune: dict[bytes, range] = {}  # each with the batches whose pages are to be read
        self._paged: dict[bytes, list[StoredOutcome]] = {}  # as read in this round
        self._room = _MOST_PAGED

    def __len__(self) -> int:
        return len(self._units)

    def load(self, keys: Sequence[bytes]) -> Iterator[Unit]:
        units = self._units
        new = [key for key in dict.fromkeys(keys) if key not in units]
        stored = self._store.get_many([UNIT_PREFIX + key for key in new]) if new else []
        self._stored += stored
        units.update(zip(new, [_unpack_unit(raw) if raw else Unit({}, []) for raw in stored], strict=True))
        return map(units.__getitem__, keys)

    def outcomes(self, key: bytes, unit: Unit) -> list[StoredOutcome]:
        return self.paged(key) + unit.outcomes if unit.has_pages else unit.outcomes

    def paged(self, key: bytes) -> list[StoredOutcome]:
        if (paged := self._paged.get(key)) is None:
            pages = self._store.scan(key + RESERVED)
            paged = [outcome for _, page in pages for outcome in _unpack_page(page).outcomes]
            if len(paged) <= self._room:
                self._paged[key], self._room = paged, self._room - len(paged)
        return paged

    def prune_pages(self, key: bytes, batches: range = _EVERY_BATCH) -> None:
        """Have `save` look through a loaded unit's pages too."""
        other = self._to_prune.get(key, batches)
        self._to_prune[key] = range(min(batches.start, other.start), max(batches.stop, other.stop))

    def save(self, writes: Writes, expired: int, is_needed: IsNeeded) -> None:
        """Write what changed, less the outcomes up to the batch `expired` that are not needed."""
        for key, wanted in self._to_prune.items():
            if batches := range(wanted.start, min(wanted.stop, expired + 1)):
                unit = self._units[key]
                unit.has_pages = self._prune(writes, key, batches, partial(is_needed, unit))
        for stored in reversed(self._stored):
            key, unit = self._units.popitem()  # so that it is freed while it is still in the processor's cache
            if expired and unit.outcomes and unit.outcomes[0].batch <= expired:
                unit.outcomes = [each for each in unit.outcomes if each.batch > expired or is_needed(unit, each)]
            packed = pack(unit)
            if (unit.has_pages or len(packed) > _INLINE_BYTES) and unit.outcomes:
                self._append_pages(writes, key, unit)
                packed = pack(unit)
            if packed != (stored or _EMPTY):
                writes[UNIT_PREFIX + key] = None if packed == _EMPTY else packed
        self._units, self._stored, self._to_prune, self._paged, self._room = {}, [], {}, {}, _MOST_PAGED

    def _append_pages(self, writes: Writes, key: bytes, unit: Unit) -> None:
        for page in pack_in_parts(unit.outcomes, Page):
            writes[page_key(key, unit.outcomes[-1].batch, self._serial.next())] = page
        unit.outcomes, unit.has_pages = [], True

    def _prune(self, writes: Writes, key: bytes, batches: range, is_needed: Callable[[StoredOutcome], bool]) -> bool:
        """Return whether the unit has any page left."""
        end = page_key(key, batches.stop, 0)
        for place, page in self._store.scan(key + RESERVED, batches.start.to_bytes(8)):
            if place >= end:
                return True
            outcomes = _unpack_page(page).outcomes
            if len(needed := list(filter(is_needed, outcomes))) < len(outcomes):
                writes[place] = pack(Page(needed)) if needed else None
        return any(writes.get(place, page) for place, page in self._store.scan(key + RESERVED))
