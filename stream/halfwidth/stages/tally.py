"""One experiment's counts of what entered no value, and of what did. Join adds to them, and monitor sums them."""

from msgspec import field

from halfwidth.model.times import NEVER
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.packing import Packed

MAX_UNKNOWN_VARIANTS = 20
_MAX_LOSSES, _MAX_LOST = 5, 50


class Tally(Packed, tag="tally.2"):
    units: int = 0  # enrolled
    outcomes: int = 0  # only earlier releases count these
    late_outcomes: int = 0
    early_outcomes: int = 0  # dated before every window, or without one before the unit's start
    multiple_variants: int = 0  # units
    assignments_expired: bool = False  # before the definition came
    unknown_variants: dict[str, int] = field(default_factory=dict)
    unobserved_units: int = 0
    unobserved_before_counted: int = 0  # those of them that will never be in n
    losses: list[str] = field(default_factory=list)  # the causes of those that a window overlapped
    windows_past_data: int = 0
    assignments: EventTally = field(default_factory=EventTally)  # `used` are those that are dated in time
    events: dict[str, EventTally] = field(default_factory=dict)  # by outcome name
    first_start: int = NEVER
    last_start: int = -NEVER
    queued_units: int = 0  # under a cycle with no window: those that have their outcomes, counted yet or not
    excluded_units: int = 0  # those in a period are in `unobserved_before_counted` too
    lost: list[tuple[int, int]] = field(default_factory=list)  # the intervals of the losses that left units out
    untriggered_units: int = 0

    def of(self, name: str) -> EventTally:
        return self.events.get(name) or self.events.setdefault(name, EventTally())

    def add(self, other: "Tally") -> None:
        self.units += other.units
        self.excluded_units += other.excluded_units
        self.untriggered_units += other.untriggered_units
        self.queued_units += other.queued_units
        self.late_outcomes += other.late_outcomes
        self.early_outcomes += other.early_outcomes
        self.multiple_variants += other.multiple_variants
        self.assignments_expired |= other.assignments_expired
        self.unobserved_units += other.unobserved_units
        self.unobserved_before_counted += other.unobserved_before_counted
        for name, count in other.unknown_variants.items():
            self.add_unknown(name, count)
        for cause in other.losses:
            self.add_loss(cause)
        for interval in other.lost:
            self.add_lost(*interval)
        self.assignments.add(other.assignments)
        for name, event in other.events.items():
            self.of(name).add(event)
        self.first_start, self.last_start = (
            min(self.first_start, other.first_start),
            max(self.last_start, other.last_start),
        )

    def add_unknown(self, name: str, count: int = 1) -> None:
        if name not in self.unknown_variants and len(self.unknown_variants) >= MAX_UNKNOWN_VARIANTS:
            name = "(others)"
        self.unknown_variants[name] = self.unknown_variants.get(name, 0) + count

    def add_lost(self, start: int, end: int) -> None:
        self.lost = list((dict(self.lost) | {start: max(end, dict(self.lost).get(start, end))}).items())[-_MAX_LOST:]

    def add_loss(self, cause: str) -> None:
        if cause not in self.losses and len(self.losses) < _MAX_LOSSES:
            self.losses.append(cause)
