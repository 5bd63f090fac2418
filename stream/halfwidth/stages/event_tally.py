"""One experiment's counts of the outcomes of one name, or of its assignments. All variants are pooled."""

from heapq import nlargest
from operator import itemgetter
from typing import TypeVar

from msgspec import field

from halfwidth.model.times import DAY, NEVER
from halfwidth.stages.event_counts import MOST_DAYS, IdCounts, NameCounts, add_reason
from halfwidth.stages.packing import Packed

Key = TypeVar("Key")

MANY_SHARING = 20  # units, whose repeats have one id

_NEAREST = 3
_MOST_KEYS = 16
_QUIET_DAY = 0.05  # of the busiest
_COUNTS = (
    *("read", "without_id", "repeated", "conflicting", "used", "early", "after_window", "late"),
    *("zeros", "amounts", "bare_dates", "ahead", "negatives", "without_value", "searched", "copies"),
)


class EventTally(Packed):
    """Join sends changes, which may be negative, and monitor sums them."""

    read: int = 0
    without_id: int = 0
    repeated: int = 0
    conflicting: int = 0  # repeats with another value
    used: int = 0
    early: int = 0
    after_window: int = 0
    late: int = 0
    zeros: int = 0
    amounts: int = 0
    bare_dates: int = 0
    rejected: dict[str, int] = field(default_factory=dict)  # by reason
    ages: dict[int, int] = field(default_factory=dict)  # of enrolled units' outcomes, by bin
    shapes: dict[str, int] = field(default_factory=dict)  # of ids, from a sample
    aliases: dict[tuple[str, str], int] = field(default_factory=dict)  # that are enrolled, by `Alias.paths`
    nearest: dict[str, float] = field(default_factory=dict)  # other names, with their similarity
    misspelled: dict[str, int] = field(default_factory=dict)  # outcomes whose names differ only in case or punctuation
    days: dict[int, tuple[float, int]] = field(default_factory=dict)  # under a lookback: a count and the earliest time
    ahead: int = 0
    negatives: int = 0
    without_value: int = 0
    searched: int = 0  # for copies, as their windows closed
    copies: int = 0
    sharing: dict[int, list[int]] = field(default_factory=dict)  # the units that repeat an id, both as digests

    @property
    def matched(self) -> int:
        """Outcomes of enrolled units."""
        return sum(self.ages.values())

    @property
    def history_begins(self) -> int:
        """On the first day with real traffic, so that a few outcomes from wrong clocks are no history."""
        least = _QUIET_DAY * max((count for count, _ in self.days.values()), default=0)
        return min((time for count, time in self.days.values() if count >= least), default=NEVER)

    def count_days(self, counts: NameCounts) -> None:
        for place, time in enumerate(counts.times):
            self._add_day(counts.accepted / (len(counts.times) - 1) if place else 0, time)

    def _add_day(self, count: float, time: int) -> None:
        before, earliest = self.days.get(time // DAY, (0, time))
        self.days[time // DAY] = before + count, min(earliest, time)
        if len(self.days) > MOST_DAYS:
            del self.days[min(self.days, key=self.days.__getitem__)]

    def count(self, name: str, change: int = 1) -> None:
        setattr(self, name, getattr(self, name) + change)

    def count_age(self, age_bin: int, change: int = 1) -> None:
        self.ages[age_bin] = self.ages.get(age_bin, 0) + change

    def count_alias(self, paths: tuple[str, str]) -> None:
        _add_bounded(self.aliases, {paths: 1})

    def count_misspelled(self, name: str, count: int) -> None:
        _add_bounded(self.misspelled, {name: count})

    def note_repeat(self, event_id: int, unit: int) -> None:
        """The ids that most units repeat are kept, and of the others the latest."""
        units = self.sharing.setdefault(event_id, [])
        if unit not in units and len(units) < MANY_SHARING:
            units.append(unit)
        if len(self.sharing) > _MOST_KEYS:
            del self.sharing[min(self.sharing, key=lambda each: len(self.sharing[each]))]

    def add_near(self, names: dict[str, float]) -> None:
        self.nearest = dict(nlargest(_NEAREST, (self.nearest | names).items(), itemgetter(1, 0)))

    def add_counts(self, counts: NameCounts, kind: str) -> None:
        own = counts.by_kind.get(kind) or IdCounts()
        self.read += counts.accepted + sum(counts.rejected.values())
        self.without_id += counts.accepted - own.events
        self.repeated += own.repeated
        self.conflicting += own.conflicting
        self.zeros += counts.zeros
        self.amounts += counts.amounts
        self.bare_dates += counts.bare_dates
        self.ahead += counts.ahead
        self.negatives += counts.negatives
        self.without_value += counts.without_value
        for repeat in own.repeats:
            self.note_repeat(*repeat)
        self._add_reasons(counts.rejected)
        _add_bounded(self.shapes, own.shapes)

    def add(self, other: "EventTally") -> None:
        if other == _NOTHING:  # as are the assignments of most experiments in most rounds
            return
        for name in _COUNTS:
            if change := getattr(other, name):
                self.count(name, change)
        for age_bin, change in other.ages.items():
            self.count_age(age_bin, change)
        for count, time in other.days.values():
            self._add_day(count, time)
        for event_id, units in other.sharing.items():
            for unit in units:
                self.note_repeat(event_id, unit)
        self._add_reasons(other.rejected)
        _add_bounded(self.shapes, other.shapes)
        _add_bounded(self.aliases, other.aliases)
        _add_bounded(self.misspelled, other.misspelled)
        if other.nearest:
            self.add_near(other.nearest)

    def _add_reasons(self, reasons: dict[str, int]) -> None:
        for reason, count in reasons.items():
            add_reason(self.rejected, reason, count)


_NOTHING = EventTally()


def _add_bounded(counts: dict[Key, int], more: dict[Key, int]) -> None:
    for key, count in more.items():
        if key in counts or len(counts) < _MOST_KEYS:
            counts[key] = counts.get(key, 0) + count
