"""How large a task's rounds are, and how long their transactions may take. A produce quota changes both."""

USUAL_TIMEOUT_SECONDS = 20  # while a transaction is open, readers of its topics wait

_LONGEST_TIMEOUT_SECONDS = 900  # Kafka's default limit
_LEAST_BYTES = 16 << 10
_THROTTLED_SECONDS = 2  # what a round may cost


class RoundLimits:
    def __init__(self, most_bytes: int) -> None:
        self.bytes = self._most_bytes = most_bytes
        self.timeout_seconds = USUAL_TIMEOUT_SECONDS

    @property
    def is_reduced(self) -> bool:
        return self.bytes < self._most_bytes

    def note_commit(self, throttled_seconds: float) -> None:
        factor = max(0.25, _THROTTLED_SECONDS / throttled_seconds) if throttled_seconds > _THROTTLED_SECONDS else 1.25
        self.bytes = min(max(int(self.bytes * factor), _LEAST_BYTES), self._most_bytes)

    def note_expiry_by_quota(self) -> None:
        """Some rounds can't be made smaller, such as one that closes windows, so they get more time too."""
        self.bytes = max(self.bytes // 8, _LEAST_BYTES)
        self.timeout_seconds = min(self.timeout_seconds * 4, _LONGEST_TIMEOUT_SECONDS)
