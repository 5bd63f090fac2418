"""A priority queue in a store, of byte strings that are all different. It may be far larger than memory."""

from bisect import bisect_left
from heapq import heappush

from halfwidth.stages.packing import Packed, pack, unpacker
from halfwidth.stages.stage import RESERVED, Store, Writes

_CHUNK_BYTES = 8000
BIAS = 2**63  # added to a time, so that those before 1970 sort first
END = b"\xff" * 8  # after every entry


class _Chunk(Packed, tag="chunk.2"):
    entries: list[bytes]


_unpack_chunk = unpacker(_Chunk)


def sortable(time: int) -> bytes:
    """Entries start with a time in this form."""
    return (time + BIAS).to_bytes(8)


def time_in(entry: bytes, place: int = 0) -> int:
    return int.from_bytes(entry[8 * place : 8 * place + 8]) - BIAS


class PriorityQueue:
    """Sorted chunks, which may overlap, each stored under its first entry. A round ends with `save`."""

    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._prefix = RESERVED + name.encode() + RESERVED
        self._stored_head = next((key.removeprefix(self._prefix) for key, _ in store.scan(self._prefix)), END)
        self._unsaved: list[bytes] = []  # as a heap

    @property
    def head(self) -> bytes | None:
        head = min([self._stored_head, *self._unsaved[:1]])
        return None if head == END else head

    def push(self, *entries: bytes) -> None:
        for entry in entries:
            heappush(self._unsaved, entry)

    def pop(self, writes: Writes, below: bytes, budget: int) -> list[bytes]:
        """The first entries in order, from about `budget` bytes of chunks. It may leave some that are below."""
        entries = self._unsaved
        if self._stored_head < below:
            start, self._stored_head = self._stored_head, END
            for key, value in self._store.scan(self._prefix, start):
                first = key.removeprefix(self._prefix)
                if first >= below or budget <= 0:
                    self._stored_head = first
                    break
                writes[key] = None
                entries += _unpack_chunk(value).entries
                budget -= len(value)
        entries.sort()
        cut = bisect_left(entries, min(below, self._stored_head))  # an unread chunk may come before the rest
        self._unsaved = entries[cut:]
        return entries[:cut]

    def save(self, writes: Writes) -> None:
        entries, self._unsaved = sorted(self._unsaved), []
        if entries:
            self._stored_head = min(self._stored_head, entries[0])
            size = max(1, _CHUNK_BYTES * len(entries) // sum(map(len, entries)))
            for start in range(0, len(entries), size):
                writes[self._prefix + entries[start]] = pack(_Chunk(entries[start : start + size]))

    def clear(self, writes: Writes) -> None:
        writes.update({key: None for key, _ in self._store.scan(self._prefix, self._stored_head)})
        self._stored_head, self._unsaved = END, []
