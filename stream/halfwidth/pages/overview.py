"""Where an experiment stands, in a few words: for its row in the list, and the top of its page."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from math import inf
from typing import NamedTuple

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import moment
from halfwidth.model.results import Forecast, Status
from halfwidth.pages.cures import CURES
from halfwidth.stages.monitor.conclusion import Conclusion
from halfwidth.stages.monitor.findings import Badge
from halfwidth.stages.monitor.summary import likely_range
from halfwidth.stats.rule import Reason

Statuses = Mapping[str, Status | None]  # by id; None until a worker takes it up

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


class Date(NamedTuple):
    name: str
    at: datetime | None
    note: str = ""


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
        if status.recount_progress is None and not self.enrolled:
            found.append("No unit has triggered" if status.tallies.untriggered_units else CURES["no_assignments"].title)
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
    def enrolled(self) -> int:
        return sum(each.enrolled for each in self.status.variants) if self.status else 0

    @cached_property
    def end(self) -> Date | None:
        """When it stopped or is expected to, or else what is known of that."""
        if (status := self.status) is None or status.unread_since:
            return None
        if status.stop:
            return Date("Result", status.stop.stopped_at, self.state.text)
        if (forecast := status.forecast) and forecast.stops_at and forecast.limit != "deadline":
            return Date("Result", forecast.stops_at, "Expected, at its size limit" if forecast.limit else "Expected")
        if deadline := status.definition.get("deadline"):
            return Date("Result", times.to_datetime(times.parse_time(deadline)), "Deadline")
        due = status.first_due_at
        return Date("Result", due, "Not before") if due and due > status.updated_at else None

    @property
    def dates(self) -> list[Date]:
        """Of a running experiment, in order. One that is not known has no time."""
        if (status := self.status) is None or status.stop or status.unread_since or not status.launched_at:
            return []
        forecast = status.forecast or Forecast(0, 0, 0, None)
        dates = [
            Date("Launch", status.launched_at),
            Date("Today", status.updated_at),
            Date("Stop enrolling", forecast.enrolment_ends_at, "".join(likely_range(forecast))),
            self.end or Date("Result", None),
        ]
        return sorted(dates, key=lambda each: each.at.timestamp() if each.at else inf) if dates[2].at else dates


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
