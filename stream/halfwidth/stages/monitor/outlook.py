"""How far an experiment has to go: in units, in dates, and as advice on when enrolment may end.

It reads only readouts, which may be blinded, and the enrolments. So it tells nothing of the effect.
"""

from datetime import datetime
from functools import cached_property
from math import ceil, inf, isinf
from typing import Literal

import numpy as np

from halfwidth.model.results import AlertKind, Forecast
from halfwidth.model.times import DAY, SECOND, format_time, to_datetime
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.timeline import Series
from halfwidth.stats.blinding import rounded, rounded_forecast
from halfwidth.stats.forecast import Band, Enrolment, likely_units, units_for
from halfwidth.stats.readout import MOST_UNITS, Need, Readout, pacing, slowest

_FURTHEST = 3650 * DAY
_FEWEST = 20  # units with a value
_ENDS_WITH_ENOUGH = "precision_reached", "power_reached", "significant", "max_units"


class Outlook:
    def __init__(self, tracker: Tracker, readouts: list[Readout], now: int, hidden: bool) -> None:
        self._tracker, self._experiment, self._progress = tracker, tracker.experiment, tracker.progress
        self._pacing, self._now, self._hidden = pacing(readouts), now, hidden
        self.guard = next((each.guard for each in self._pacing if each.guard), None)

    @cached_property
    def waits_for_cycle(self) -> bool:
        """That a sequential test has crossed tells of the effect, so a blind status does not say it."""
        met = [each.is_met for each in self._pacing]
        if not self._experiment.cycle or self._tracker.reason:
            return False
        return not self._hidden and any(met) if self._experiment.design.reads_the_estimate else all(met)

    @property
    def waits_for_windows(self) -> bool:
        """Whether too few units have counted only because their windows are open."""
        tracker, counts = self._tracker, self._progress.enrolled.counts
        if tracker.reason or not (self._experiment.windows and tracker.waiting and self.guard == "min_units"):
            return False
        fewest = min(counts[variant] for each in self._pacing for variant in (0, each.pair.variant))
        return not self._progress.counted or fewest >= tracker.design.guards.min_units

    # Units

    @cached_property
    def measured(self) -> Need | None:
        """What the closed windows say."""
        return slowest([each.forecast and self._with_later_phases(each, each.forecast) for each in self._pacing])

    def _with_later_phases(self, readout: Readout, need: Need) -> Need:
        """A readout takes the split to stay as it is where counting has come to."""
        allocation, variant, phase = self._tracker.allocation, readout.pair.variant, self._progress.analysis.phase
        if phase + 1 == allocation.phases or need.units <= max(self._tracker.n, self._edges[phase + 1]):
            return need
        information = (need.units - self._edges[phase]) * allocation.information_rates(variant, phase)[0]
        units = units_for(information, allocation, variant, phase, self._edges)
        return need._replace(units=max(units, self._tracker.n))

    @property
    def _planned(self) -> float | None:
        """What the baselines say, or else the design."""
        needs = {each.pair.variant: 0.0 for each in self._pacing}
        for pair in (each.pair for each in self._pacing):
            needs[pair.variant] = max(needs[pair.variant], self._tracker.planned.get(pair) or inf)
        if not needs or inf in needs.values():
            guarded = self._tracker.design.guards.min_units / min(filter(None, self._tracker.allocation.shares[-1]))
            return (expected := self._experiment.design.expected_units) and max(expected, guarded)
        return max(units_for(need, self._tracker.allocation, each, 0, self._edges) for each, need in needs.items())

    @cached_property
    def _edges(self) -> list[float]:
        """The units with a value before each phase, and after the last."""
        changes = self._tracker.allocation.changes
        enrolment = self.enrolment if changes else None
        return [0, *(enrolment.units_by(time) / self._each if enrolment else inf for time in changes), inf]

    @cached_property
    def _needed(self) -> Band | None:
        """By the rule."""
        n, band = self._tracker.n, likely_units(self._tracker.n, self.measured, self._planned)
        if band is None:
            return None
        ends = (min(each, MOST_UNITS) for each in band)
        return Band(*(rounded_forecast(each, n) if self._hidden else max(ceil(each), n) for each in ends))

    @cached_property
    def _limit(self) -> Band | None:
        return Band(limit, limit, limit) if (limit := self._experiment.max_units) else None

    @property
    def progress(self) -> float | None:
        tracker = self._tracker
        if tracker.reason in _ENDS_WITH_ENOUGH:
            return 1.0
        if not (
            ends := [each.expected for each in (self._needed if tracker.design.stops else None, self._limit) if each]
        ):
            return None
        return min(rounded(tracker.n / min(ends)), 0.99) if self._hidden else min(tracker.n / min(ends), 1)

    @property
    def _each(self) -> float:
        """Enrolled units for each that gets a value."""
        units = self._progress.counted if self._experiment.windows else self._tracker.enrolled
        return units / self._tracker.n if self._tracker.n else 1

    @property
    def _knows_each(self) -> bool:
        """Where only buyers have a value, nothing says how many to enrol until some have counted."""
        experiment, closing = self._experiment, self._experiment.counting_closing
        may_lack = all(each.may_lack_values for each in experiment.metrics if experiment.closing_of(each) == closing)
        return not (experiment.windows and may_lack) or self._tracker.n >= min(_FEWEST, experiment.max_units or inf)

    @cached_property
    def _useful(self) -> int:
        """Of the enrolled units. Those that will be left out, or whose variant a guardrail has retired, are not."""
        progress, harmful = self._progress, self._progress.analysis.harmful
        uncounted = sum(progress.enrolled.counts[each] - progress.counted_by_variant[each] for each in harmful)
        waiting = self._tracker.waiting - (uncounted - progress.retired_units)
        return progress.counted + max(waiting - self._to_be_excluded(), 0)

    def _to_be_excluded(self) -> int:
        """The units whose open windows overlap an excluded period."""
        experiment = self._experiment
        if not (experiment.exclude.periods and (enrolment := self.enrolment)):
            return 0
        spans = np.array([(each.start - experiment.primary_end, each.until) for each in experiment.exclude.periods])
        spans = np.clip(spans, enrolment.today - experiment.counts_after, enrolment.today)
        return round(sum(enrolment.units_by(until) - enrolment.units_by(start) for start, until in spans))

    def _to_enrol(self, units: float) -> float:
        """In all, for so many with a value."""
        return units * self._each + self._tracker.enrolled - self._useful

    # Dates

    @cached_property
    def enrolment(self) -> Enrolment | None:
        """Today is the latest start and the time since that was read, so a backlog or a slow producer bends nothing."""
        tracker, pauses = self._tracker, self._progress.pauses
        starts, (quarters, counts) = tracker.starts(Series.enrolled), tracker.timeline.of_units(Series.enrolled)
        if not starts.is_known or not len(counts):
            return None
        latest = max(min(starts.last, self._now), starts.first)
        totals = counts.cumsum() + tracker.enrolled - counts.sum()  # the timeline may have begun later
        times = np.clip(np.column_stack([quarters, quarters + 1]).ravel() * QUARTER_HOUR, starts.first, latest)
        units = np.column_stack([totals - counts, totals]).ravel()
        today = latest + max(min(self._progress.read_until - pauses.since, self._now - latest), 0) * bool(pauses.since)
        return Enrolment(np.append(float(starts.first), times), np.append(0.0, units), today, pauses.is_quiet)

    @cached_property
    def forecast(self) -> Forecast | None:
        tracker, band = self._tracker, self._needed or self._limit
        if tracker.reason or not tracker.design.stops or not tracker.enrolled or band is None:
            return None
        forecast = Forecast(int(band.expected), int(band.low), int(band.high), None)
        if self.enrolment and self._knows_each and not self._progress.recounted:
            self._date(forecast, self.enrolment)
        return forecast

    def _date(self, forecast: Forecast, enrolment: Enrolment) -> None:
        def dated(time: float) -> datetime | None:
            return to_datetime(round(time / SECOND) * SECOND) if time < enrolment.today + _FURTHEST else None

        ends, forecast.limit = self._last_starts(enrolment)
        stop = max(ends.expected + self._experiment.counts_after, enrolment.today)
        if forecast.limit == "deadline":
            stop = self._last_useful_start + self._experiment.primary_end
        low, at, high = (dated(min(max(each, enrolment.times[-1]), self._last_useful_start)) for each in ends)
        forecast.enrolment_ends_low, forecast.enrolment_ends_at, forecast.enrolment_ends_high = low, at, high
        if stops_at := dated(stop):
            forecast.stops_at, forecast.seconds_left = stops_at, round(max(stop - self._now, 0) / SECOND, 1)

    def _last_starts(self, enrolment: Enrolment) -> tuple[Band, Literal["deadline", "max_units"] | None]:
        """When the last unit that is needed starts, and the limit that comes before the rule's end."""

        def times_of(units: Band | None) -> Band:
            return enrolment.likely_times(Band(*map(self._to_enrol, units))) if units else Band(inf, inf, inf)

        needed = Band(*[self._tracker.n] * 3) if self._is_precise else self._needed
        by_rule, by_size = Band(*map(self._whole, times_of(needed))), times_of(self._limit)
        ends = Band(*map(min, by_rule, by_size))
        if ends.expected > self._last_useful_start:
            return ends, "deadline"
        return ends, "max_units" if by_size.expected < by_rule.expected else None

    @property
    def _last_useful_start(self) -> float:
        return (self._experiment.deadline or inf) - self._experiment.primary_end

    def _whole(self, start: float) -> float:
        """The first end of a cycle that is still to be checked, and lies after this start."""
        if not (cycle := self._experiment.cycle) or isinf(start):
            return start
        launch = self._experiment.starts_at or (self.enrolment.times[0] if self.enrolment else start)
        end = self._progress.analysis.next_check(self._tracker.design) or launch + cycle
        return float(end + max((start - end) // cycle + 1, 0) * cycle)

    @property
    def _is_precise(self) -> bool:
        """Whether only a cycle holds the stop. Once all were checked, a blind status has merely taken them for that."""
        end, cycle = self._progress.analysis.next_check(self._tracker.design), self._experiment.cycle
        return self.waits_for_cycle and not (cycle and end and end - cycle > self._progress.enrolled_starts.last)

    # Advice

    @property
    def advice(self) -> dict[AlertKind, str]:
        """With a window, units enrolled today count only later. No figure is enough for a sequential test."""
        tracker, enrolled = self._tracker, self._useful
        is_past_deadline = (self.enrolment.today if self.enrolment else self._now) > self._last_useful_start
        if tracker.reason or not (self._experiment.windows and tracker.design.stops) or is_past_deadline:
            return {}
        needed = None if self._experiment.design.reads_the_estimate else self._needed
        bands = [each for each in (needed, self._limit) if each and self._knows_each]
        least, most = (min((ceil(each[end] * self._each) for each in bands), default=inf) for end in (0, 2))
        if enrolled >= most or self._is_precise:
            return {"enough_enrolled": self._enough(int(min(most, enrolled)))}
        are_too_few = enrolled == self._progress.counted or enrolled < least < inf
        if "enough_enrolled" in self._progress.alerted and are_too_few:
            more = "more" if isinf(most) else f"about {most - enrolled:,} more"
            return {"more_units_needed": f"The {enrolled:,} enrolled units prove too few: enrol {more}."}
        return {}

    def _enough(self, needed: int) -> str:
        latest, when = self._tracker.latest_start(self._now), "now"
        if self.enrolment and not (self._limit and self._useful >= self._limit.expected * self._each):
            last_needed = self._tracker.n if self._is_precise else needed / self._each
            if (whole := int(self._whole(min(self.enrolment.time_of(self._to_enrol(last_needed)), latest)))) > latest:
                latest, when = whole, f"with its cycle, at {format_time(whole)}"
        last_end = latest + max(each.end for each in self._experiment.windows)
        return (
            f"{self._useful:,} units are enrolled, and at most about {needed:,} are needed, so you can stop adding "
            f"units {when}. Keep the variants on for the units that have them until "
            f"{format_time(last_end + -last_end % SECOND)}, when their windows end. The result follows."
        )
