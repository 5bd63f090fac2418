"""One experiment's progress: who is enrolled, who is counted, and whether it has stopped.

The worker, `replay` and the Python API all feed this one class.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from halfwidth.model.changes import changed_keys, could_tell_the_result
from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric
from halfwidth.model.results import Amendment
from halfwidth.model.times import NEVER, to_datetime
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.monitor.balance import Balance
from halfwidth.stages.monitor.progress import Examination, Progress, Span
from halfwidth.stages.monitor.translation import design_of, sample_of
from halfwidth.stages.rows import COUNTED, LEFT, count_name
from halfwidth.stages.timeline import ASSIGNMENTS, Series, Timeline
from halfwidth.stats import analysis
from halfwidth.stats.arrays import Floats, Indexes, Texts, Times
from halfwidth.stats.blinding import blinded
from halfwidth.stats.design import Pair
from halfwidth.stats.forecast import information_needed
from halfwidth.stats.phases import Allocation
from halfwidth.stats.readout import Readout, read_out
from halfwidth.stats.rows import UNDATED, Rows
from halfwidth.stats.rule import Reason
from halfwidth.stats.state import State


class Steps(NamedTuple):
    """Enrolments and counted units, as in `Observations`."""

    steps: Indexes
    starts: Times
    values: Floats
    latest: int = NEVER  # a start after this is a wrong clock's, and shows no phase to have begun
    segments: Texts | None = None


class Tracker:
    def __init__(
        self, experiment: Experiment, progress: Progress | None = None, timeline: Timeline | None = None
    ) -> None:
        version = (progress or experiment).lookback_version
        self.experiment = experiment = experiment.with_lookback_version(version)
        self.timeline = timeline or Timeline()
        self.design = design_of(experiment)
        metrics = {pair.metric for _, pair in self.design.deciding}
        deciding = [
            self.design.estimands[index]
            for index in metrics
            if experiment.closing_of(experiment.metrics[index]) == experiment.counting_closing
        ]
        denominators = {each.partner for each in deciding if each.is_ratio and each.partner is not None}
        self._deciding_columns = sorted({each.column for each in deciding} | denominators)
        none, closed = [0] * len(experiment.variants), [0] * (len(experiment.closings) or 1)
        self.progress = progress or Progress(State.empty(self.design), Balance([*none]), Balance([*none]), closed)
        self.progress.lookback_version = version
        self.progress.analysis.fit_phases(self.design.allocation.phases)
        self.progress.counted_by_variant = self.progress.counted_by_variant or self._counted_so_far()
        self.examination: Examination | None = None
        self._readouts: tuple[object, list[Readout]] = None, []
        if experiment.max_units is not None and self.n >= experiment.max_units:
            self.end("max_units")  # the limit was lowered

    def _counted_so_far(self) -> list[int]:
        """Earlier releases did not keep the variants of the units without a value, so those go by the enrolment."""
        progress = self.progress
        if progress.counted == self.n:
            return progress.analysis.counts.copy()
        return [progress.counted * each // self.enrolled for each in progress.enrolled.counts]

    @property
    def n(self) -> int:
        return self.progress.analysis.n

    @property
    def enrolled(self) -> int:
        return sum(self.progress.enrolled.counts)

    @property
    def name(self) -> str:
        """By which join knows this count."""
        return count_name(self.experiment.id, self.progress.generation)

    @property
    def has_data(self) -> bool:
        return bool(self.enrolled or self.progress.amendments)

    @property
    def is_of_a_table(self) -> bool:
        """Whether its units came as rows, and not from events."""
        tally = self.progress.tally
        return self.enrolled > 0 and not (tally.units or tally.events or tally.assignments.read)

    @property
    def reason(self) -> Reason | None:
        return self.progress.analysis.reason

    @property
    def waiting(self) -> int:
        progress = self.progress
        return self.enrolled - progress.counted - progress.retired_units - progress.tally.unobserved_before_counted

    @property
    def allocation(self) -> Allocation:
        """Among the variants that no guardrail has retired."""
        harmful = self.progress.analysis.harmful
        return self.design.allocation.without(harmful) if harmful else self.design.allocation

    def latest_start(self, now: int) -> int:
        """No enrolled unit started later."""
        starts = self.progress.enrolled_starts
        return starts.last if starts.is_known or not self.enrolled else max(starts.last, now)

    def starts(self, series: Series) -> Span:
        """Of the enrolled or the counted units, but for strays."""
        progress, span = self.progress, self.timeline.span(series)
        starts, units = progress.enrolled_starts, self.enrolled
        if series == Series.counted:
            starts, units = progress.counted_starts, progress.counted
        if span is None or span.units != units:  # as after an upgrade
            return starts
        first, last = span.quarters.start * QUARTER_HOUR, span.quarters.stop * QUARTER_HOUR
        return Span(first if span.has_strays[0] else starts.first, last if span.has_strays[1] else starts.last)

    def mean_pause(self) -> float:
        """Between assignments. A backlog or a recount reads them at once, so their own times have a say."""
        progress, starts = self.progress, self.starts(Series.enrolled)
        reading = progress.pauses.since - (progress.first_enrolled_at or NEVER)
        return max(reading, starts.last - starts.first if starts.is_known else 0) / max(
            progress.tally.assignments.read, 1
        )

    @cached_property
    def planned(self) -> dict[Pair, float | None]:
        """The information that each comparison should need by its metric's baseline.

        A baseline does not say how many units will have a value, so it serves only where all of them do.
        """
        found = {}
        for pair in self.design.pairs:
            usual = sample_of(metric := self.experiment.metrics[pair.metric])
            if usual and not (metric.may_lack_values and self.experiment.windows):
                found[pair] = information_needed(self.design, pair, usual)
        return found

    def closed(self, metric: Metric) -> int:
        """The units that have been counted for this metric, with a value or without."""
        return self.progress.closed[self.experiment.closing_of(metric)]

    def without_value(self, metric: int) -> int:
        return self.closed(self.experiment.metrics[metric]) - self.progress.analysis.valued(metric)

    def read_out(self, blind: bool) -> list[Readout]:
        """Statuses are sent every second, and under a long window only enrolment has changed."""
        progress, state = self.progress, self.progress.analysis
        if self._readouts[0] != (as_of := (*progress.closed, state.reason, state.phase, blind)):
            # A metric with another window is ahead of n or behind it, and its forecast must scale by its own units.
            with_value = self.n / progress.counted if self.n else 1
            units = [self.closed(metric) * with_value for metric in self.experiment.metrics]
            readouts, gaps = read_out(self.design, state, units), [self.without_value(m) > 0 for m in range(len(units))]
            self._readouts = as_of, blinded(self.design, state, readouts, units, gaps) if blind else readouts
        return self._readouts[1]

    def anew(self, experiment: Experiment, now: int) -> "Tracker":
        """For a changed definition. If there is data, that is an amendment."""
        old, new = self.progress, (tracker := Tracker(experiment)).progress
        new.generation, new.pauses.longest = old.generation + 1, old.pauses.longest
        if self.has_data:
            keys = changed_keys(self.experiment, experiment)
            new.amendments = [*old.amendments, Amendment(to_datetime(now), keys, self.n)]
            was_told = (
                bool(old.analysis.unwatched)
                or old.was_silent_in_a_variant
                or could_tell_the_result(self.experiment, experiment)
            )
            new.was_amended_in_view, new.alerted = old.was_amended_in_view or was_told, old.alerted
            new.standing = {kind: text for kind, text in old.standing.items() if kind != "sources_changed"}
        return tracker

    def end(self, reason: Reason) -> None:
        self.progress.analysis.reason = self.reason or reason

    def feed(self, fed: Steps, now: int, read_at: int | None = None) -> None:
        """Nothing after the stop enters.

        `read_at` is for steps that may not be in their true order: it is when the latest was read.
        """
        steps, starts, values, latest, segments = fed
        if self.reason is not None or not len(steps):
            return

        def units(places: NDArray[np.intp], values: Floats | None = None) -> Rows:
            values = np.empty((len(places), 0)) if values is None else values
            own = None if segments is None else segments[places]
            return Rows.of(steps[places] % np.uint8(COUNTED), values, starts[places], own)

        left, enrols = np.flatnonzero(steps >= LEFT), steps < COUNTED
        enrols[left + 1] = False
        enrolments, counted = np.flatnonzero(enrols), np.flatnonzero((steps >= COUNTED) & (steps < LEFT))
        rows, before = units(counted, values), self.enrolled
        rows = replace(rows, clock=np.minimum(rows.starts, latest))
        self.feed_in_order(units(enrolments), None, rows, np.searchsorted(enrolments, counted), now, read_at)
        if taken := self.enrolled - before:
            self.progress.first_enrolled_at = self.progress.first_enrolled_at or now
        if self.reason is not None:
            left = left[left < (enrolments[taken - 1] if taken else 0)]
        if len(left):
            self.progress.enrolled.move(self.design.allocation, units(left), units(left + 1))
            for places, sign in (left + 1, 1), (left, -1):
                self.progress.segment_balance.add(self.design.allocation, units(places), sign)
                self._add_to_timeline(Series.enrolled, units(places), sign)

    def _add_to_timeline(self, series: Series, units: Rows, sign: int = 1) -> None:
        if len(units) and units.starts[0] != UNDATED:
            self.timeline.add_times(ASSIGNMENTS, series, units.starts, units.variants, sign)

    def feed_units(self, units: Rows, now: int) -> None:
        """Take units that are enrolled and counted at once, such as the rows of a table."""
        self.feed_in_order(units, None, units, np.arange(1, len(units) + 1), now)

    def feed_windows(self, closings: Indexes, rows: Rows, now: int, read_at: int | None) -> int:
        """Take rows of closed windows. Return how many came before the stop."""
        taken = 0
        while taken < len(rows) and self.reason is None:
            taken += self._count(closings[taken:], rows[taken:], now, read_at)
            self._retire()
        return taken

    def end_cycle(self, clock: int) -> bool:
        """Every unit that started before this time has been fed. Return whether a cycle has ended."""
        before = self.progress.analysis.cycle_end
        analysis.pass_time(self.design, self.progress.analysis, clock)
        return self.progress.analysis.cycle_end != before

    def feed_in_order(
        self,
        enrolled: Rows,
        closings: Indexes | None,
        counted: Rows,
        after: NDArray[np.intp],
        now: int,
        read_at: int | None = None,
    ) -> tuple[int, int]:
        """`after` gives the number of enrolments before each counted row. Return how many of each were taken."""
        progress, state, given = self.progress, self.progress.analysis, (len(enrolled), len(counted))
        while (len(enrolled) or len(counted)) and self.reason is None:
            crossing, harmful = progress.enrolled.crossing(self.design.allocation, enrolled), len(state.harmful)
            last, rows = len(enrolled), counted
            if crossing is not None and read_at is None and self._stops_on_mismatch:
                last, rows = crossing + 1, counted[: int(np.searchsorted(after, crossing + 1, side="right"))]
            taken = self._count(closings, rows, now, read_at)
            if self.reason is not None or len(state.harmful) > harmful:
                last = int(after[taken - 1]) if taken else 0
            progress.enrolled.add(self.design.allocation, enrolled[:last], crossing, read_at)
            progress.segment_balance.add(self.design.allocation, enrolled[:last])
            progress.enrolled_starts.add(enrolled.starts[:last])
            self._add_to_timeline(Series.enrolled, enrolled[:last])
            self._retire()
            self._end_on_mismatch()
            enrolled, counted, after = enrolled[last:], counted[taken:], after[taken:] - last
            closings = None if closings is None else closings[taken:]
        return given[0] - len(enrolled), given[1] - len(counted)

    def _count(self, closings: Indexes | None, rows: Rows, now: int, read_at: int | None) -> int:
        """Up to the stop or a retirement. Without `closings`, a row holds all of its unit's values."""
        progress, allocation = self.progress, self.design.allocation
        harmful = list(progress.analysis.harmful)
        rows = rows[: analysis.add_units(self.design, progress.analysis, rows)]
        enters = ~np.isin(rows.variants, harmful) if harmful else np.ones(len(rows), np.bool_)
        for closing in range(len(progress.closed)):
            closes = enters if closings is None else enters & (closings[: len(rows)] == closing)
            progress.closed[closing] += int(np.count_nonzero(closes))
        progress.retired_units += int(np.count_nonzero(rows.in_n & ~enters))
        if len(units := rows[rows.in_n & enters]):
            complete = units[np.asarray(~np.isnan(units.values[:, self._deciding_columns]).any(axis=1))]
            progress.complete.add(allocation, complete, progress.complete.crossing(allocation, complete), read_at)
            progress.counted += len(units)
            for variant, count in enumerate(np.bincount(units.variants).tolist()):
                progress.counted_by_variant[variant] += count
            progress.counted_starts.add(units.starts)
            self._add_to_timeline(Series.counted, units)
            progress.first_counted_at = progress.first_counted_at or now
            progress.last_counted_at = now
        return len(rows)

    def _retire(self) -> None:
        for balance in (self.progress.enrolled, self.progress.complete):
            balance.retire(self.design.allocation, self.progress.analysis.harmful)

    def waits_for(self, watermark: int) -> bool:
        """Whether anything is decided once every join partition has reached this watermark."""
        return self.progress.enrolled.is_decidable(watermark) or self.progress.complete.is_decidable(watermark)

    def pass_time(self, watermark: int) -> None:
        for balance in (self.progress.enrolled, self.progress.complete):
            if balance.is_decidable(watermark):
                balance.decide(self.design.allocation)
        self._end_on_mismatch()

    @property
    def _stops_on_mismatch(self) -> bool:
        return self.design.stops and self.experiment.on_mismatch == "stop"

    def _end_on_mismatch(self) -> None:
        if self.progress.enrolled.fired and self._stops_on_mismatch:
            self.end("sample_ratio_mismatch")
