"""When one worker's tasks take their steps. No result depends on this."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

from halfwidth.runtime.worker import allocator

_LONGEST_WAIT_SECONDS = 5
_POLL_SECONDS = 0.02
_COMMITS_A_PAUSE = 2.5
_LONGEST_COMMIT_SECONDS = 0.2  # a slower one says more of a backlog or an outage than of the load


class IngestPacing:
    """Tasks that have caught up start their next rounds together.

    Join and monitor then get one batch from all of them, and the time between to pass it on. Out of step, they would
    all commit without a pause, and a stop would wait in a queue at each stage.
    """

    def __init__(self) -> None:
        self._mean_commit = self._next_round_at = 0.0

    def linger(self, step: float, commit: float) -> float:
        now = time.monotonic()
        self._mean_commit += (min(commit, _LONGEST_COMMIT_SECONDS) - self._mean_commit) / 16
        if now >= self._next_round_at:
            self._next_round_at = now + _COMMITS_A_PAUSE * self._mean_commit
        return self._next_round_at - now


@dataclass
class JoinPacing:
    """Each of join's steps blocks the event loop, so it first lets others have their turn."""

    in_backlog: Callable[[], bool]
    ingest_has_work: Callable[[], bool]  # enough in the second process to last through a step
    tick_is_due: Callable[[], bool]
    _pause_ends_at: float = 0
    _was_in_backlog: bool = False

    def note_step(self, seconds: float) -> None:
        self._pause_ends_at = time.monotonic() + seconds

    async def wait(self, has_full_round: Callable[[], bool]) -> None:
        patience = time.monotonic() + _LONGEST_WAIT_SECONDS
        while time.monotonic() < patience and not self._may_step(has_full_round()):
            pause = self._pause_ends_at - time.monotonic()
            await asyncio.sleep(pause if 0 < pause < _POLL_SECONDS else _POLL_SECONDS)
        was_in_backlog, self._was_in_backlog = self._was_in_backlog, self.in_backlog()
        if was_in_backlog and not self._was_in_backlog:  # its windows close next, which is when the worker is largest
            allocator.release_freed_memory()

    def _may_step(self, has_full_round: bool) -> bool:
        has_paused = time.monotonic() >= self._pause_ends_at
        if self.in_backlog():  # results are late anyway, and in a larger round more of a unit's events share a write
            return has_full_round and (has_paused or self.ingest_has_work())
        return has_paused or not self.tick_is_due()  # a late tick looks like an outage, which holds windows for a grace
