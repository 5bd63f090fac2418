"""Where an experiment stands, in a few words: for its row in the list, and the top of its page."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from halfwidth.model import times
from halfwidth.model.results import Status
from halfwidth.pages.effects import Badge
from halfwidth.stats.rule import Reason

Statuses = Mapping[str, Status | None]  # by id; None until a worker takes it up

_LONGEST_FORECAST = timedelta(days=3650).total_seconds()
_ENDS: dict[Reason, Badge] = {
    "precision_reached": Badge("Finished", "good"),
    "power_reached": Badge("Finished", "good"),
    "significant": Badge("Finished", "good"),
    "max_units": Badge("Reached its size limit", "plain"),
    "deadline": Badge("Reached its deadline", "plain"),
    "forecast_exceeded": Badge("Ended as too slow", "plain"),
    "aborted": Badge("Aborted", "plain"),
    "guardrail": Badge("Stopped by a guardrail", "bad"),
    "sample_ratio_mismatch": Badge("Stopped by an uneven split", "bad"),
}


@dataclass(frozen=True)
class Overview:
    id: str
    status: Status | None

    @property
    def state(self) -> Badge:
        if self.status is None:
            return Badge("Waiting for a worker", "plain")
        return _ENDS[self.status.stop.reason] if self.status.stop else Badge("Running", "notable")

    @property
    def health(self) -> Badge | None:
        if self.status is None:
            return None
        count = len(self.status.warnings)
        return Badge(f"{count} warning{'s' * (count > 1)}", "bad") if count else Badge("No warnings", "good")

    @property
    def is_in_trouble(self) -> bool:
        return self.status is not None and (bool(self.status.warnings) or self.state.tone == "bad")

    @property
    def ends_at(self) -> datetime | None:
        """When it stopped, or is expected to."""
        if self.status is None:
            return None
        if self.status.stop:
            return self.status.stop.stopped_at
        left = self.status.forecast.seconds_left if self.status.forecast else None
        ends = [] if left is None or left > _LONGEST_FORECAST else [self.status.updated_at + timedelta(seconds=left)]
        if deadline := self.status.definition.get("deadline"):
            ends.append(times.to_datetime(times.parse_time(deadline)))
        return min(ends, default=None)


def ranked(statuses: Statuses) -> list[Overview]:
    """Trouble first, then what still runs, by id so that rows stay put, and then the latest to stop."""

    def rank(each: Overview) -> tuple[bool, bool, float, str]:
        stop = each.status.stop if each.status else None
        return not each.is_in_trouble, stop is not None, -stop.stopped_at.timestamp() if stop else 0, each.id

    return sorted((Overview(*item) for item in statuses.items()), key=rank)
