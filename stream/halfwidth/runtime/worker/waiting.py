"""For how long a task has had work and made no progress, and why."""

import time

LONG_SECONDS = 10


class Wait:
    def __init__(self) -> None:
        self.failed_at = -1  # the furthest position from which the task had to start over
        self._since: float | None = None
        self._doing = ""
        self._failure: str | None = None
        self._stuck_at: int | None = None  # the position from which a round of records could not be committed
        self._is_progress = False

    @property
    def seconds(self) -> float:
        return 0 if self._since is None else time.monotonic() - self._since

    @property
    def reason(self) -> str:
        return f"{self._doing}, after: {self._failure}" if self._failure else self._doing

    def go_on(self, doing: str) -> None:
        self._since, self._doing = self._since or time.monotonic(), doing

    def fail(self, cause: str, position: int) -> None:
        self.go_on("starting over")
        self._failure, self.failed_at = cause, max(self.failed_at, position)

    def begin_commit(self, start: int, end: int) -> None:
        """Of the records between these positions. An empty round is no progress where one with records has failed."""
        self.go_on("committing")
        self._is_progress = end != self._stuck_at
        if end != start:
            self._stuck_at = start  # unless the commit ends

    def end_commit(self) -> bool:
        """Return whether the wait is over."""
        if self._is_progress:
            self._since = self._failure = self._stuck_at = None
        return self._is_progress
