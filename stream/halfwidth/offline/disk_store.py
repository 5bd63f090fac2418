"""A replay's state, which may have more units than fit in memory.

A replay never restarts, so a unit need not be saved after each step. It stays an object while it is recent, is packed
later, and goes to disk last.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from halfwidth.model.errors import UnavailableError
from halfwidth.stages.join.units import UNIT_PREFIX, IsNeeded, Unit, Units
from halfwidth.stages.stage import Writes

_MOST_LOADS = 100_000  # each of which may add a unit or an outcome
_MOST_PACKED_BYTES, _ENTRY_BYTES = 100 << 20, 140
_CACHE_KIB = 24_000
_KEYS_AT_ONCE = 500


class SeldomSavedUnits(Units):
    _loads = 0

    def load(self, keys: Sequence[bytes]) -> Iterator[Unit]:
        self._loads += len(keys)
        return super().load(keys)

    def save(self, writes: Writes, expired: int, is_needed: IsNeeded) -> None:
        if self._loads > _MOST_LOADS:
            self._loads = 0
            super().save(writes, expired, is_needed)


class DiskStore:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._units: Writes = {}  # not yet in the database; no scan needs them
        self._unit_bytes, self._has_spilled = 0, False
        database.executescript(
            f"PRAGMA cache_size = -{_CACHE_KIB}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
            "CREATE TABLE store (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;"
        )

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        found, absent = dict[bytes, bytes](), [key for key in keys if key not in self._units]
        absent = sorted(absent if self._has_spilled else [key for key in absent if key[:1] != UNIT_PREFIX])
        for start in range(0, len(absent), _KEYS_AT_ONCE):
            some = absent[start : start + _KEYS_AT_ONCE]
            found.update(self._database.execute(f"SELECT * FROM store WHERE key IN ({'?,' * (len(some) - 1)}?)", some))
        return list(map(self._units.get, keys, map(found.get, keys)))

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, value in self._database.execute("SELECT * FROM store WHERE key >= ? ORDER BY key", [prefix + start]):
            if not key.startswith(prefix):
                return
            yield key, value

    def write(self, writes: Writes) -> None:
        units = {key: value for key, value in writes.items() if key[:1] == UNIT_PREFIX}
        self._put({key: value for key, value in writes.items() if key not in units})
        self._units |= units
        self._unit_bytes += _ENTRY_BYTES * len(units) + sum(map(len, filter(None, units.values())))
        if self._unit_bytes > _MOST_PACKED_BYTES:
            self._put(self._units)
            self._units, self._unit_bytes, self._has_spilled = {}, 0, True

    def _put(self, writes: Writes) -> None:
        """In order of key, so that each page of the database is visited once."""
        keys, run = sorted(writes), self._database.executemany
        run("DELETE FROM store WHERE key = ?", ([key] for key in keys if writes[key] is None))
        run(
            "INSERT OR REPLACE INTO store VALUES (?, ?)",
            ((key, writes[key]) for key in keys if writes[key] is not None),
        )


@contextmanager
def disk_store() -> Iterator[DiskStore]:
    """A database without a name stays in memory until it outgrows its cache, and its file goes when it is closed."""
    try:
        with closing(sqlite3.connect("")) as database:
            yield DiskStore(database)
    except sqlite3.OperationalError as error:
        raise UnavailableError(f"can't keep the units in the temporary folder (set TMPDIR): {error}") from None
