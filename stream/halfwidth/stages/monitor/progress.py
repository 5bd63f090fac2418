"""What monitor keeps of one running experiment."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec import field

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import AlertKind, Amendment, MetricValues
from halfwidth.model.times import DAY, NEVER, SECOND
from halfwidth.stages.monitor.balance import Balance
from halfwidth.stages.monitor.history import History
from halfwidth.stages.monitor.pending_alerts import PendingAlerts, WiringAlert
from halfwidth.stages.monitor.segment_balance import SegmentBalance
from halfwidth.stages.packing import Packed
from halfwidth.stages.tally import Tally
from halfwidth.stats.arrays import Times
from halfwidth.stats.rows import UNDATED
from halfwidth.stats.state import State


class Span(Packed, tag="span.2"):
    """The earliest and the latest of some units' starts."""

    first: int = NEVER
    last: int = -NEVER

    @property
    def is_known(self) -> bool:
        return UNDATED < self.first <= self.last

    def add(self, starts: Times) -> None:
        if len(starts):
            self.first, self.last = min(self.first, int(starts.min())), max(self.last, int(starts.max()))


class Pauses(Packed):
    """Between the reads of assignments."""

    since: int = 0  # the last read
    longest: int = 0
    is_quiet: bool = False  # for unusually long

    def note_read(self, now: int, assignments: int) -> None:
        if assignments >= 100 and self.since:  # the first may be testers', days before the launch
            self.longest = max(self.longest, now - self.since)
        self.since, self.is_quiet = now, False

    def review(self, watermark: int, mean: Callable[[], float]) -> bool:
        """Return whether it has just become quiet."""
        pause = watermark - self.since
        if self.is_quiet or not self.since or pause <= min(max(60 * SECOND, 2 * self.longest), 4 * DAY):
            return False
        self.is_quiet = pause > min(20 * mean(), 4 * DAY)
        return self.is_quiet


class Silent(NamedTuple):
    event: str
    quarters: range
    variants: frozenset[int] = frozenset()  # none if all the outcomes of that name are missing
    excuse: str = ""  # why it may well be right, which makes it advice

    def tells_of(self, experiment: Experiment) -> bool:
        """Whether it shows that one variant has fewer outcomes than another."""
        return 0 < len(self.variants) <= len(experiment.treatments)


class Examination(NamedTuple):
    """What the timeline last showed. It is not stored, as it can be worked out again."""

    as_of: tuple[int, ...]
    at: int
    silences: list[Silent]
    alerts: list[WiringAlert]


class Progress(Packed, tag="progress.2"):
    analysis: State
    enrolled: Balance
    complete: Balance  # counted units with a value for every metric that can stop the experiment
    closed: list[int]  # units, by the experiment's closings
    counted: int = 0  # with a value or without
    tally: Tally = field(default_factory=Tally)
    first_counted_at: int | None = None
    last_counted_at: int | None = None
    standing: dict[AlertKind, str] = field(default_factory=dict)  # warnings that the numbers can't give again
    alerted: list[str] = field(default_factory=list)
    pending_alerts: PendingAlerts = field(default_factory=PendingAlerts)
    first_enrolled_at: int | None = None
    enrolled_starts: Span = field(default_factory=Span)
    counted_starts: Span = field(default_factory=Span)
    retired_units: int = 0  # not counted, as a guardrail had retired their variant
    segment_balance: SegmentBalance = field(default_factory=SegmentBalance)
    history: History = field(default_factory=list)
    last_window_end: int = -NEVER  # of those that have counted
    counted_by_variant: list[int] = field(default_factory=list)  # `counted` again; empty as earlier releases left it
    generation: int = 0  # how often it has been counted anew
    amendments: list[Amendment] = field(default_factory=list)
    was_amended_in_view: bool = False  # of the result
    recounted: dict[int, float] = field(default_factory=dict)  # by join partition, until all have read their logs
    waits_for: str = ""
    read_until: int = 0  # all that was in the topics by then has been read
    was_silent_in_a_variant: bool = False
    pauses: Pauses = field(default_factory=Pauses)
    shown_values: dict[str, MetricValues] = field(default_factory=dict)  # by metric, in the last blind status
    lookback_version: int = 1
