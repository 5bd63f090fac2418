"""Reads the event log's sorted rows, as far as a replay has got."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model.events import Assignment, Outcome
from halfwidth.offline.files.chunks import listed
from halfwidth.stages.ingest.readers import Events

_unpack = msgspec.msgpack.Decoder().decode


class EventsInOrder:
    def __init__(self, batches: Iterator[Any], unit_column: str) -> None:
        self._batches, self._unit_column = batches, unit_column
        self._unread: list[Any] = []

    def take(self, count: int) -> tuple[Events, int, int]:
        """With the times at which the first and the last are read."""
        while sum(map(len, self._unread)) < count:
            self._unread.append(next(self._batches))
        table = pa.Table.from_batches(self._unread)
        rows, self._unread = table.slice(0, count), table.slice(count).to_batches()
        is_outcome = rows["kind"].cast(pa.bool_())
        events = Events(self._assignments(rows.filter(pc.invert(is_outcome))), self._outcomes(rows.filter(is_outcome)))
        return events, rows["read_at"][0].as_py(), rows["read_at"][count - 1].as_py()

    def _assignments(self, rows: Any) -> list[Assignment]:
        labels, variants, times, rest = (listed(rows[name]) for name in ("name", "variant", "time", "rest"))
        maps = zip(*(_unpack(each) if each else (None,) * 3 for each in rest), strict=True) if any(rest) else ()
        return list(map(Assignment, labels, self._units(rows), variants, times, *maps))

    def _outcomes(self, rows: Any) -> list[Outcome]:
        *fields, rest = (listed(rows[name]) for name in ("name", "value", "time", "event_id", "experiment_id", "rest"))
        return list(map(Outcome, self._units(rows), *fields, [each and _unpack(each) for each in rest]))

    def _units(self, rows: Any) -> list[str]:
        return listed(rows[self._unit_column].fill_null(""))


class FinishedUnits:
    def __init__(self, batches: Iterator[Any], prefix: bytes) -> None:
        self._batches, self._prefix = batches, prefix
        self._ids: list[bytes] = []
        self._times: list[int] = []

    def take_before(self, time: int) -> list[bytes]:
        """Their keys in join."""
        while (not self._times or self._times[-1] < time) and (batch := next(self._batches, None)) is not None:
            self._ids += listed(batch["id"])
            self._times += listed(batch["time"])
        cut = bisect_left(self._times, time)
        keys = [self._prefix + each for each in self._ids[:cut]]
        del self._ids[:cut], self._times[:cut]
        return keys
