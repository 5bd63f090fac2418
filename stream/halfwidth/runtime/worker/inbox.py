"""The records that a task has been handed and has not yet processed.

Faust may repeat or drop a fetch around a rebalance. The inbox skips offsets that it has seen, and
reports a hole, so its records are those of the partition, each once and in order.
"""

from collections import deque

from halfwidth.runtime.internals.kafka import Fetch, RecordBatch, records_of
from halfwidth.stages.stage import Record

ROUND_BYTES = 1 << 20  # uncompressed; it bounds a step's time and memory
_FULL_BYTES = 1 << 20  # as fetched


class Inbox:
    def __init__(self, position: int) -> None:
        self.expected = position  # the next offset to fetch
        self._batches: deque[tuple[RecordBatch, int, float]] = deque()  # with its first new offset, and its size
        self._queued_bytes = 0.0
        self._records: list[Record] = []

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
        return self._queued_bytes > _FULL_BYTES

    def offer(self, fetch: Fetch) -> bool:
        """False at a hole, where the partition must be read again from `expected`."""
        if fetch.start > self.expected:
            return False
        for batch in fetch.batches:
            if batch.next_offset > self.expected:
                size = fetch.size / len(fetch.batches)
                self._batches.append((batch, max(batch.base_offset, self.expected), size))
                self._queued_bytes += size
        self.expected = max(self.expected, fetch.end)
        return True

    def peek(self) -> list[Record]:
        """A round's worth of records."""
        room = ROUND_BYTES - _size(self._records)
        while self._batches and room > 0:
            batch, first, size = self._batches.popleft()
            self._queued_bytes -= size
            records = records_of(batch, first)
            self._records += records
            room -= _size(records)
        return self._records

    def drop(self, count: int) -> None:
        del self._records[:count]


def _size(records: list[Record]) -> int:
    return len(records) + sum([len(record.value or b"") for record in records])
