"""What is stored for each unit, and the units that one round has touched."""

from collections.abc import Callable, Iterator, Sequence

import msgspec

from halfwidth.stages.rows import Packed, pack
from halfwidth.stages.stage import RESERVED, Store, Writes

PAGE = 64  # outcomes; older ones move to pages, so a busy unit's record stays small

# The serial number of its batch, then metric, value, time, event id and experiment. A tuple, since
# this is built for every outcome.
Kept = tuple[int, str, float, int, str | None, str | None]


class Enrolment(msgspec.Struct, array_like=True, gc=False):
    """A unit's part in one experiment."""

    variant: int
    start: int
    counted: bool = False
    in_two_variants: bool = False
    closes_at: int = 0  # with a window
    firsts: list[float | None] | None = None  # without one: the values that have come so far
    covariates: list[float] | None = None  # until it is counted


class Unit(Packed, tag=1):
    enrolments: dict[str, Enrolment]
    outcomes: list[Kept]
    first_page: int = 0
    next_page: int = 0


class Page(Packed, tag="page.1"):
    outcomes: list[Kept]


_unpack_unit = msgspec.msgpack.Decoder(Unit).decode
_unpack_page = msgspec.msgpack.Decoder(Page).decode
_EMPTY = pack(Unit({}, []))


class Units:
    """Reads each unit once and writes it once, however many of the round's events are its own."""

    def __init__(self, store: Store, writes: Writes) -> None:
        self._store, self._writes = store, writes
        self._units: dict[bytes, Unit] = {}
        self._stored: list[bytes | None] = []  # in the order of `_units`

    def load(self, keys: Sequence[bytes]) -> Iterator[Unit]:
        units = self._units
        new = [key for key in dict.fromkeys(keys) if key not in units]
        stored = self._store.get_many(new)
        self._stored += stored
        units.update(zip(new, [_unpack_unit(raw) if raw else Unit({}, []) for raw in stored], strict=True))
        return map(units.__getitem__, keys)

    def turn_page(self, key: bytes, unit: Unit) -> None:
        self._writes[_page_key(key, unit.next_page)] = pack(Page(unit.outcomes[:PAGE]))
        unit.next_page += 1
        del unit.outcomes[:PAGE]

    def outcomes(self, key: bytes, unit: Unit) -> Iterator[Kept]:
        """All that are kept, in order of arrival."""
        for page in range(unit.first_page, unit.next_page):
            yield from self._page(key, page)
        yield from unit.outcomes

    def save(self, expired: int, needed: Callable[[Unit], set[str]]) -> None:
        """Write what changed, less outcomes up to the batch `expired` whose metric is not `needed`."""
        writes = self._writes
        for (key, unit), stored in zip(self._units.items(), self._stored, strict=True):
            if expired and (unit.next_page or (unit.outcomes and unit.outcomes[0][0] <= expired)):
                self._prune(key, unit, expired, needed(unit))
            packed = pack(unit)
            if packed != (stored or _EMPTY):
                writes[key] = None if packed == _EMPTY else packed

    def _prune(self, key: bytes, unit: Unit, expired: int, needed: set[str]) -> None:
        unit.outcomes = [outcome for outcome in unit.outcomes if outcome[0] > expired or outcome[1] in needed]
        # Pages go whole and only once nothing waits on them, so that no page is read again and again.
        while not needed and unit.first_page < unit.next_page:
            if self._page(key, unit.first_page)[-1][0] > expired:
                return
            self._writes[_page_key(key, unit.first_page)] = None
            unit.first_page += 1
        if unit.first_page == unit.next_page:
            unit.first_page = unit.next_page = 0

    def _page(self, key: bytes, page: int) -> list[Kept]:
        page_key = _page_key(key, page)
        return _unpack_page(self._writes.get(page_key) or self._store.get_many([page_key])[0] or b"").outcomes


def _page_key(key: bytes, page: int) -> bytes:
    return key + RESERVED + page.to_bytes(6)
