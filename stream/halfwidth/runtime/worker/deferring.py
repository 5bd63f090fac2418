"""Keeps a stage's writes back until it has something to publish, which saves a transaction for each silent round.

Most of monitor's rounds only move its moments and tallies. Its position is stored with them, so after a crash it reads
those rounds again, and nobody has seen anything of them.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from halfwidth.model.times import BrokerTime
from halfwidth.runtime.worker.pending_store import PendingStore
from halfwidth.stages.stage import Record, Round, Stage, Store, Writes

_MOST_BYTES = 1 << 20  # written since the last commit


class Deferring:
    def __init__(self, make_stage: Callable[[Store], Stage], store: Store, may_defer: Callable[[], bool]) -> None:
        self._may_defer = may_defer
        self._store, self._bytes, self._counts = PendingStore(store), 0, Counter[str]()
        self._stage = make_stage(self._store)

    @property
    def wake_at(self) -> int | None:
        return self._stage.wake_at

    def checkpoint(self) -> Writes:
        """Every commit asks for this, so no position is stored without the writes that led to it."""
        return self._release() | self._stage.checkpoint()

    def step(self, records: Sequence[Record], now: BrokerTime) -> Round:
        done = self._stage.step(records, now)
        self._bytes += done.size
        self._counts += done.counts
        if done.outputs or self._bytes >= _MOST_BYTES or not self._may_defer():
            done.writes, done.counts, self._counts = self._release() | done.writes, self._counts, Counter()
        else:
            self._store.writes.update(done.writes)
            done.writes, done.counts = {}, Counter()
        return done

    def _release(self) -> Writes:
        writes, self._bytes = dict(self._store.writes), 0
        self._store.writes.clear()
        return writes
