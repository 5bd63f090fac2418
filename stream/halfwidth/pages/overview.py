"""Where an experiment stands, in a few words: for its row in the list, and the top of its page."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import moment
from halfwidth.model.results import Status
from halfwidth.pages.cures import CURES
from halfwidth.stages.monitor.conclusion import Conclusion
from halfwidth.stages.monitor.findings import Badge
from halfwidth.stats.rule import Reason

Statuses = Mapping[str, Status | None]  # by id; None until a worker takes it up

_LONGEST_FORECAST = timedelta(days=3650).total_seconds()
_ENDS: dict[Reason, Badge] = {
    "precision_reached": Badge("Finished", "plain"),
    "power_reached": Badge("Finished", "plain"),
    "significant": Badge("Finished", "plain"),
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
        if self.status.unread_since:
            return Badge("Not watched", "bad")
        return _ENDS[self.status.stop.reason] if self.status.stop else Badge("Running", "notable")

    @cached_property
    def conclusion(self) -> Conclusion | None:
        with suppress(InputError):  # as from a worker of a later release
            if self.status and self.status.stop:
                return Conclusion(Experiment.parse(self.status.definition), self.status)
        return None

    @property
    def decision(self) -> Badge | None:
        lead = self.conclusion.lead if self.conclusion else None
        return Badge(lead.headline.removesuffix("."), lead.tone) if lead else None

    @property
    def units(self) -> int:
        return self.conclusion.units if self.conclusion else self.status.n if self.status else 0

    @property
    def result(self) -> list[str]:
        """The reason for the decision, the main result where that does not give it, and what to do."""
        if self.conclusion is None:
            return []
        lead, main = self.conclusion.lead, self.conclusion.main
        has_figure = self.conclusion.status.decision_reason in ("no_difference", "guardrail_undecided")
        return [lead.reason, *[f"{main.label}: {main.change}"] * has_figure, lead.action]

    @property
    def health(self) -> Badge | None:
        """Once it has ended, the decision says whether all is well."""
        if self.status is None:
            return None
        if count := len(self.status.warnings):
            return Badge(f"{count} warning{'s' * (count > 1)}", "bad")
        if self.status.stop or self.status.unread_since:
            return None
        return Badge("Needs a look", "notable") if self.concerns else Badge("No warnings", "good")

    @cached_property
    def concerns(self) -> list[str]:
        """Of a running experiment: what is no warning, and yet keeps it from being called well."""
        if (status := self.status) is None or status.stop:
            return []
        found = [CURES[kind].title for kind in status.advice]
        if status.recount_progress is None and not any(each.enrolled for each in status.variants):
            found.append(CURES["no_assignments"].title)
        elif status.tallies.events and not any(each.read for each in status.tallies.events.values()):
            found += [CURES["no_outcomes"].title] * (status.recount_progress is None)
        if status.quiet_since:
            found.append(f"No assignment since {moment(status.quiet_since)}")
        return list(dict.fromkeys(found))

    @property
    def is_in_trouble(self) -> bool:
        return self.status is not None and (bool(self.status.warnings) or self.state.tone == "bad")

    def matches(self, search: str) -> bool:
        labels = self.status.definition.get("labels", {}) if self.status else {}
        texts = [self.id, *(f"{name}{joint}{value}" for name, value in labels.items() for joint in ("=", ": "))]
        return any(search.casefold() in text.casefold() for text in texts)

    @property
    def ends_at(self) -> datetime | None:
        """When it stopped, or is expected to."""
        if self.status is None:
            return None
        if self.status.stop:
            return self.status.stop.stopped_at
        if self.status.unread_since:
            return None
        left = self.status.forecast.seconds_left if self.status.forecast else None
        ends = [] if left is None or left > _LONGEST_FORECAST else [self.status.updated_at + timedelta(seconds=left)]
        if deadline := self.status.definition.get("deadline"):
            ends.append(times.to_datetime(times.parse_time(deadline)))
        return min(ends, default=None)


def unread(statuses: Iterable[Status | None]) -> str:
    """What to say first, if no worker is at work on some of these."""
    if not (since := [each.unread_since for each in statuses if each and each.unread_since]):
        return ""
    which = f" for {len(since):,} experiments" * (len(since) > 1)
    text = f"Nothing has been read since {min(since):%Y-%m-%d %H:%M:%S} UTC, so no guardrail is watched{which}."
    return f"{text} Check that a worker is running."


def ranked(statuses: Statuses) -> list[Overview]:
    """Trouble first, then what needs a look, what still runs and the latest to stop. By id, so that rows stay put."""

    def rank(each: Overview) -> tuple[bool, bool, bool, float, str]:
        stop = each.status.stop if each.status else None
        ended = -stop.stopped_at.timestamp() if stop else 0
        return not each.is_in_trouble, not each.concerns, stop is not None, ended, each.id

    return sorted((Overview(*item) for item in statuses.items()), key=rank)
