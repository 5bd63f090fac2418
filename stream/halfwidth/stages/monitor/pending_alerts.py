"""Tells faults of wiring from what only looks like one while a topic is behind.

An alert is pending until the watermark has passed the time at which it became active.
"""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import field

from halfwidth.model.results import AlertKind
from halfwidth.model.times import SECOND
from halfwidth.stages.packing import Packed

PENDING_FOR = 60 * SECOND  # beyond the watermark, for a producer that is behind
# A topic or a producer that is behind can fake these.
_MAY_BE_FAKED = (
    *("no_outcomes", "no_assignments", "unmatched_outcomes", "outcomes_outside_window"),
    *("outcomes_silent", "imbalance_before_start"),
)


class WiringAlert(NamedTuple):
    kind: AlertKind
    text: str
    is_advice: bool = False  # which puts no result in doubt

    @property
    def key(self) -> str:
        return f"{self.kind} advice" if self.is_advice else self.kind

    @property
    def pending_for(self) -> int:
        return PENDING_FOR if self.kind in _MAY_BE_FAKED else 0


class PendingAlerts(Packed, tag="suspicions.2"):
    since: dict[str, int] = field(default_factory=dict)
    confirmed: list[str] = field(default_factory=list)
    # By outcome name. One whose unit is not enrolled waits until all that came before it has been read.
    unassigned: dict[str, int] = field(default_factory=dict)
    unmatched: dict[str, int] = field(default_factory=dict)
    unmatched_at: int = 0

    def review(self, active_alerts: Mapping[str, int], unmatched: dict[str, int], now: int, watermark: int) -> bool:
        """Each comes with how much longer it must be pending. Return whether anything has changed."""
        before = self.since, self.confirmed, self.unassigned, self.unmatched
        self.since = {key: self.since.get(key, now) for key in active_alerts}
        self.confirmed = [key for key, since in self.since.items() if watermark > since + active_alerts[key]]
        if watermark > self.unmatched_at:
            self.unassigned, self.unmatched, self.unmatched_at = self.unmatched, unmatched, now
        return before != (self.since, self.confirmed, self.unassigned, self.unmatched)
