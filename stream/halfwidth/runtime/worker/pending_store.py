"""Lets a step read the writes of earlier steps that are not yet committed."""

from collections.abc import Iterator
from heapq import merge

from sortedcontainers import SortedDict

from halfwidth.stages.stage import Store


class PendingStore:
    """A store as it will be once the round is committed."""

    def __init__(self, committed: Store) -> None:
        self._committed = committed
        self.writes: SortedDict[bytes, bytes | None] = SortedDict()

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        values = self._committed.get_many(keys)
        return list(map(self.writes.get, keys, values)) if self.writes else values

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        committed = self._committed.scan(prefix, start)
        if not self.writes:
            return committed
        return merge((item for item in committed if item[0] not in self.writes), self._scan_pending(prefix, start))

    def _scan_pending(self, prefix: bytes, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        for key in self.writes.irange(prefix + start):
            if not key.startswith(prefix):
                return
            if (value := self.writes[key]) is not None:
                yield key, value
