"""The reading clock: the latest wall time T such that everything the input topics held at T is joined.

Windows close and waiting events expire by this clock, never by a producer's timestamp.
"""

from msgspec import field

from halfwidth.model.times import SECOND
from halfwidth.stages.rows import Packed, Tick

GAP = 3 * SECOND  # ticks come every second, so a longer step means an outage or a backlog
_GAPS_KEPT = 64
_FORGET_TOPIC_AFTER = 60 * SECOND  # a topic that no worker reads any more must not hold the clock


class ReadingClock(Packed, tag="clock.1"):
    time: int = 0
    first_read_at: int = 0
    resumed: list[tuple[int, int]] = field(default_factory=list)  # the time and steady time after each gap
    gaps: int = 0  # the length of all gaps together
    read: dict[str, dict[int, int]] = field(default_factory=dict)  # by topic and partition
    inputs: dict[str, tuple[int, int]] = field(default_factory=dict)  # partition count, and when last named

    @property
    def steady_time(self) -> int:
        """A time that stands still during outages and backlogs."""
        return self.time - self.gaps

    def closes_until(self, grace: int) -> int:
        """Windows that are due by this time may close.

        After a gap, producers get one more grace to resend what it held up. So that frequent gaps
        can't hold a window for ever, two graces of steady time in all are enough as well.
        """
        if not self.resumed or self.time >= self.resumed[-1][0] + grace:
            return self.time
        return next((time for time, steady in reversed(self.resumed) if self.steady_time >= steady + 2 * grace), 0)

    def advance(self, tick: Tick, gap: int | None) -> None:
        self._note(tick)
        slowest = min(
            self.read.get(topic, {}).get(partition, 0)
            for topic, (count, _) in self.inputs.items()
            for partition in range(count)
        )
        if slowest <= self.time:
            return
        step = slowest - (self.time or self.first_read_at or slowest)
        if gap is not None and step > gap:
            self.gaps += step
            if len(self.resumed) >= _GAPS_KEPT:
                del self.resumed[1::2]
            self.resumed.append((slowest, slowest - self.gaps))
        self.time = slowest

    def _note(self, tick: Tick) -> None:
        latest = max(time for _, _, time in tick.read)
        for topic, partition, time in tick.read:
            known = self.read.setdefault(topic, {})
            known[partition] = max(known.get(partition, 0), time)
        for topic, count in tick.inputs.items():
            known_count, named_at = self.inputs.get(topic, (0, 0))
            self.inputs[topic] = count if latest > named_at + GAP else max(count, known_count), max(latest, named_at)
        for topic, (_, named_at) in list(self.inputs.items()):
            if named_at < latest - _FORGET_TOPIC_AFTER:
                del self.inputs[topic]
                self.read.pop(topic, None)
