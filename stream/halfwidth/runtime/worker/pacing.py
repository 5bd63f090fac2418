"""When one worker's join tasks take their steps, each of which blocks the event loop. No result depends on this."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

_LONGEST_WAIT_SECONDS = 5
_POLL_SECONDS = 0.01


@dataclass
class Pacing:
    in_backlog: Callable[[], bool]
    ingest_has_work: Callable[[], bool]  # enough in the second process to last through a step
    tick_is_due: Callable[[], bool]
    _pause_ends_at: float = 0

    def note_step(self, seconds: float) -> None:
        self._pause_ends_at = time.monotonic() + seconds

    async def wait(self, has_full_round: Callable[[], bool]) -> None:
        patience = time.monotonic() + _LONGEST_WAIT_SECONDS
        while time.monotonic() < patience and not self._may_step(has_full_round()):
            await asyncio.sleep(_POLL_SECONDS)

    def _may_step(self, has_full_round: bool) -> bool:
        has_paused = time.monotonic() >= self._pause_ends_at
        if self.in_backlog():  # results are late anyway, and in a larger round more of a unit's events share a write
            return has_full_round and (has_paused or self.ingest_has_work())
        return has_paused or not self.tick_is_due()  # a late tick looks like an outage, which holds windows for a grace
