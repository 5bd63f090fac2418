"""A replay's state, which may have more units than fit in memory.

A replay never restarts, so a unit need not be saved after each step. It stays an object while there is room, is packed
later, and goes to disk last. A replay also knows when a unit has had its last event, so most are forgotten before that.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager

from halfwidth.model.errors import UnavailableError
from halfwidth.stages.join.timers import Serial
from halfwidth.stages.join.units import UNIT_PREFIX, IsNeeded, Unit, Units
from halfwidth.stages.stage import Writes

_MOST_OBJECTS = 100_000  # units and outcomes
_MOST_PACKED_BYTES, _ENTRY_BYTES = 100 << 20, 140
_CACHE_KIB = 24_000
_KEYS_AT_ONCE = 500


class DiskStore:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._units: Writes = {}  # not yet in the database; no scan needs them
        self._unit_bytes, self._has_spilled = 0, False
        # A search of a table without row ids reads whole rows, so that suits only the units, which are small.
        database.executescript(
            f"PRAGMA cache_size = -{_CACHE_KIB}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
            "CREATE TABLE units (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;"
            "CREATE TABLE others (key BLOB PRIMARY KEY, value BLOB);"
        )

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        found = self._get("others", [key for key in keys if key[:1] != UNIT_PREFIX])
        if self._has_spilled:
            found |= self._get("units", sorted(key for key in keys if key not in self._units))
        return list(map(self._units.get, keys, map(found.get, keys)))

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, value in self._database.execute("SELECT * FROM others WHERE key >= ? ORDER BY key", [prefix + start]):
            if not key.startswith(prefix):
                return
            yield key, value

    def write(self, writes: Writes) -> None:
        others = {key: value for key, value in writes.items() if key[:1] != UNIT_PREFIX}
        self._put("others", others)
        units = {key: value for key, value in writes.items() if key not in others}
        self._unit_bytes += _bytes_of(units.values()) - _bytes_of(map(self._units.get, units))
        self._units |= units
        if self._unit_bytes > _MOST_PACKED_BYTES:
            self._put("units", self._units)
            self._units, self._unit_bytes, self._has_spilled = {}, 0, True

    def forget(self, units: Sequence[bytes]) -> None:
        """Free the memory of units that will not be read again."""
        if self._units:
            self._unit_bytes -= _bytes_of([self._units.pop(UNIT_PREFIX + unit, None) for unit in units])

    def _get(self, table: str, keys: list[bytes]) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = keys[start : start + _KEYS_AT_ONCE]
            query = f"SELECT * FROM {table} WHERE key IN ({'?,' * (len(some) - 1)}?)"
            found.update(self._database.execute(query, some))
        return found

    def _put(self, table: str, writes: Writes) -> None:
        """In order of key, so that each page of the database is visited once."""
        keys, run = sorted(writes), self._database.executemany
        run(f"DELETE FROM {table} WHERE key = ?", ([key] for key in keys if writes[key] is None))
        run(
            f"INSERT OR REPLACE INTO {table} VALUES (?, ?)",
            ((key, writes[key]) for key in keys if writes[key] is not None),
        )


def _bytes_of(units: Iterable[bytes | None]) -> int:
    sizes = list(map(len, filter(None, units)))
    return _ENTRY_BYTES * len(sizes) + sum(sizes)


class ReplayUnits(Units):
    def __init__(self, store: DiskStore) -> None:
        super().__init__(store, Serial())
        self._disk, self._loads = store, 0

    def load(self, keys: Sequence[bytes]) -> Iterator[Unit]:
        self._loads += len(keys)  # each may add a unit or an outcome
        return super().load(keys)

    def forget(self, keys: Sequence[bytes]) -> None:
        for key in keys:
            self._units.pop(key, None)
        self._disk.forget(keys)

    def prune_pages(self, key: bytes, batches: range = range(0)) -> None:
        """Nothing expires in a replay."""

    def save(self, writes: Writes, expired: int, is_needed: IsNeeded) -> None:
        self._stored = []
        if self._loads > _MOST_OBJECTS // 2:
            self._loads = 0
            if len(self._units) + sum(len(unit.outcomes) for unit in self._units.values()) > _MOST_OBJECTS:
                self._stored = [None] * len(self._units)  # so each is written, changed or not
                super().save(writes, expired, is_needed)


@contextmanager
def disk_store() -> Iterator[DiskStore]:
    """A database without a name stays in memory until it outgrows its cache, and its file goes when it is closed."""
    try:
        with closing(sqlite3.connect("")) as database:
            yield DiskStore(database)
    except sqlite3.OperationalError as error:
        raise UnavailableError(f"can't keep the units in the temporary folder (set TMPDIR): {error}") from None
