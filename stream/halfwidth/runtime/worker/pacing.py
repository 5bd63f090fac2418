"""When one worker's tasks take their steps. No result depends on this.

A round costs about as much as a thousand events, so a task waits for a larger one wherever that delays no stop.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from aiokafka import TopicPartition

from halfwidth.runtime.internals.batches import RecordBatch
from halfwidth.runtime.worker.inbox import Inbox
from halfwidth.runtime.worker.ticker import Ticker

_BACKLOG_RECORDS = 50_000
_POLL_SECONDS = 0.02
_LONGEST_ALIGNMENT_SECONDS = 0.5  # so that odd timestamps or a stuck task starve no one
_COMMITS_A_PAUSE = 2.5
_LONGEST_COMMIT_SECONDS = 0.2  # a slower one says more of a backlog or an outage than of the load
_SHARE_BETWEEN_STEPS = 0.25
_STEPPING_SECONDS = 0.05  # for which short steps run back to back, as a pause after each would delay a stop
_STARTING_AT_ONCE = 20
_LONGEST_START_SECONDS = 10  # so that a long restore holds no other task back


@dataclass
class Pacing:
    ticker: Ticker
    counts_on_arrival: Callable[[], bool]  # whether an experiment has no window. Windows close only at a tick
    _mean_commit: float = 0
    _next_round_at: float = 0
    _reached: dict[TopicPartition, tuple[int, float]] = field(default_factory=dict)  # a record time, and when

    async def ingest(self, source: TopicPartition, inbox: Inbox) -> None:
        """Tasks that have caught up start together: when the next tick needs them, or after a few commits' time.

        Out of step, they would all commit without a pause, and a stop would wait in a queue at each stage.
        """
        ends = self.ticker.ends.get(source)
        if ends is None or ends.committed > inbox.position or inbox.has_full_round:
            await self._align(source, inbox.backlog())
        elif self.counts_on_arrival():
            await asyncio.sleep(self._next_round_at - time.monotonic())
        else:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.ticker.next_look.wait(), 1.5)

    async def _align(self, source: TopicPartition, batches: list[RecordBatch]) -> None:
        """In a backlog, wait for tasks that are a round behind in record time, so a unit's events stay close."""
        if not batches:
            return
        since = time.monotonic()
        self._reached[source] = batches[-1].time, since
        while (now := time.monotonic()) < since + _LONGEST_ALIGNMENT_SECONDS:
            if not any(at < batches[0].time and now < seen + 2 for at, seen in self._reached.values()):
                return
            await asyncio.sleep(_POLL_SECONDS)

    def note_ingest_commit(self, seconds: float) -> None:
        self._mean_commit += (min(seconds, _LONGEST_COMMIT_SECONDS) - self._mean_commit) / 16
        if (now := time.monotonic()) >= self._next_round_at:
            self._next_round_at = now + _COMMITS_A_PAUSE * self._mean_commit

    async def downstream(self, most_seconds: float, inbox: Inbox) -> None:
        """While ingest is behind, results are late anyway, and in a larger round more events share a write."""
        patience = time.monotonic() + most_seconds
        while time.monotonic() < patience and not inbox.has_full_round:
            if self.ticker.unread <= _BACKLOG_RECORDS * self.counts_on_arrival():
                return
            await asyncio.sleep(_POLL_SECONDS)


class Turns:
    def __init__(self) -> None:
        self._starting, self._stepping = asyncio.Semaphore(_STARTING_AT_ONCE), asyncio.Lock()
        self._stepped = 0.0  # seconds since the last pause

    @asynccontextmanager
    async def to_start(self) -> AsyncIterator[Callable[[], object]]:
        """Hundreds of tasks at once would time out, and exhaust the sockets. The block may end its turn early."""
        await self._starting.acquire()
        ended = asyncio.get_running_loop().create_future()
        ended.add_done_callback(lambda _: self._starting.release())
        asyncio.get_running_loop().call_later(_LONGEST_START_SECONDS, ended.cancel)
        try:
            yield ended.cancel
        finally:
            ended.cancel()

    @asynccontextmanager
    async def to_step(self) -> AsyncIterator[None]:
        """Steps block the event loop, so ticks, commits and routes get a share of the time between them."""
        await asyncio.sleep(0)  # or a lone task with many short steps would never yield
        await self._stepping.acquire()
        started = time.monotonic()
        try:
            yield
        finally:
            self._stepped += time.monotonic() - started
            if self._stepped < _STEPPING_SECONDS:
                self._stepping.release()
            else:
                asyncio.get_running_loop().call_later(_SHARE_BETWEEN_STEPS * self._stepped, self._stepping.release)
                self._stepped = 0
