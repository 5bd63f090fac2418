"""The records that a task has been handed and has not yet processed.

Faust may repeat or drop a fetch around a rebalance. The inbox skips offsets that it has seen, and
reports a hole, so its records are those of the partition, each once and in order.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from itertools import accumulate

from halfwidth.runtime.internals.batches import Fetch, RecordBatch, records_of
from halfwidth.stages.stage import Record

_ROUND_RECORDS = 16_000
_BACKLOG_BYTES = 200_000  # as fetched
_FULL_BYTES = 3 << 20  # as fetched


class Inbox:
    def __init__(self, position: int, round_bytes: int, first: Sequence[Record] = ()) -> None:
        """`round_bytes` are uncompressed, and bound a step's time and memory."""
        self.round_bytes = round_bytes
        self.expected = position  # the next offset to fetch
        self._batches: deque[tuple[RecordBatch, int]] = deque()  # each with its first new offset
        self._queued_bytes = 0
        self._fitting: float = _FULL_BYTES  # how many of those make a round, as last seen
        self._lent_until = position  # the end of what `backlog` gave out
        self._extra_room = 0
        self._records = list(first)
        self._sizes = _sizes(self._records)

    @property
    def position(self) -> int:
        """The next offset to process."""
        if self._records:
            return self._records[0].offset
        return self._batches[0][1] if self._batches else self.expected

    @property
    def is_empty(self) -> bool:
        return not self._records and not self._batches

    @property
    def is_full(self) -> bool:
        return self._queued_bytes > _FULL_BYTES + self._extra_room

    @property
    def has_full_round(self) -> bool:
        """Or what a step left over, which waiting would not add to."""
        return self.is_full or bool(self._records)

    def offer(self, fetch: Fetch) -> bool:
        """False at a hole, where the partition must be read again from `expected`."""
        if fetch.start > self.expected:
            return False
        for batch in fetch.batches:
            if batch.next_offset > self.expected:
                self._batches.append((batch, max(batch.base_offset, self.expected)))
                self._queued_bytes += len(batch.data)
        self.expected = max(self.expected, fetch.end)
        return True

    def peek(self) -> list[Record]:
        """A round's worth of records, and at least one if there is any."""
        self._extra_room = 0
        room = 0 if self._records else self.round_bytes  # what was left over goes first, and alone
        while self._batches and room > 0 and len(self._records) < _ROUND_RECORDS:
            batch, first = self._batches.popleft()
            self._queued_bytes -= len(batch.data)
            self._records += (records := records_of(batch, first))
            self._sizes += (sizes := _sizes(records))
            room -= sum(sizes)
        fitting = bisect_right(list(accumulate(self._sizes[:_ROUND_RECORDS])), self.round_bytes)
        return self._records[: fitting or 1]

    def drop(self, count: int) -> None:
        del self._records[:count], self._sizes[:count]

    def backlog(self, fetch_ahead: bool) -> list[RecordBatch]:
        """About a round of batches from `position` on, if they are many. Whoever takes them must then `skip_to`.

        With `fetch_ahead`, they count only by half towards a full inbox, so that the next round is there in time.
        """
        if self._records or self._queued_bytes < _BACKLOG_BYTES:
            return []
        batches = [batch for batch, _ in self._batches]
        batches = batches[: bisect_right(list(accumulate(len(each.data) for each in batches)), self._fitting) or 1]
        self._lent_until = batches[-1].next_offset
        self._extra_room = sum(len(each.data) for each in batches) // 2 if fetch_ahead else 0
        return batches

    def skip_to(self, position: int) -> None:
        before, self._extra_room = self._queued_bytes, 0
        while self._batches and self._batches[0][0].next_offset <= position:
            self._queued_bytes -= len(self._batches.popleft()[0].data)
        if self._batches:
            batch, first = self._batches[0]
            self._batches[0] = batch, max(first, position)
        # What is offered beyond a round is copied and decompressed in vain.
        self._fitting = (
            before - self._queued_bytes
            if position < self._lent_until
            else min(self._fitting * 1.03 + 1000, _FULL_BYTES)
        )


def _sizes(records: list[Record]) -> list[int]:
    return [len(each.value or b"") + (_extras(each) if each.key or each.headers else 0) for each in records]


def _extras(record: Record) -> int:
    return len(record.key or b"") + sum([len(name) + len(value or b"") for name, value in record.headers])
