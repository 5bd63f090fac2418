"""Replays assignments and outcomes: the evaluator gives each unit's values, and the worker's tracker counts them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from halfwidth.model import times
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.ids import of_two_kinds, shape_of
from halfwidth.model.results import Status, Stop
from halfwidth.model.times import NEVER
from halfwidth.offline.evaluated import Evaluated, rows_of
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_tallies import AsOf, add_other_events, tally_of
from halfwidth.offline.files.chunks import misspelled
from halfwidth.offline.files.streams import OnProgress
from halfwidth.offline.sorting import Spool
from halfwidth.stages.monitor.history import remember
from halfwidth.stages.monitor.merge import cut, latest_clock
from halfwidth.stages.monitor.reporting import status_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.monitor.wiring import TWO_KINDS
from halfwidth.stages.names import similarity
from halfwidth.stats.rows import UNDATED, Rows


@dataclass
class EventReplay:
    log: EventLog
    until: int = NEVER  # later events are not read, and windows that end later are open
    now: int = NEVER  # of topics that are still written to: a window is open until it has had its grace
    blind: bool = False  # then it never stops, since even where it stops would tell of the result
    ended_as: Stop | None = None  # one that the events don't decide, such as an abort; it counts as far as that had
    with_history: bool = False
    is_of_files: bool = False  # which hold all that they ever will, so that what a worker only warns of is refused
    history: list[Status] = field(default_factory=list)  # the status as it went, and then the last
    as_of: AsOf = field(default_factory=AsOf)  # the last step that was taken

    @cached_property
    def tracker(self) -> Tracker:
        tracker = Tracker(self.log.experiment)
        tracker.design = replace(tracker.design, stops=not self.blind)
        if self.ended_as:
            tracker.design = replace(tracker.design, max_units=None)
        return tracker

    @cached_property
    def _to_count(self) -> dict[tuple[int, int], int]:
        """By metric and variant, the units with a value that `ended_as` has and the tracker has yet to take."""
        experiment, counts = self.log.experiment, {}
        metrics = [each.name for each in experiment.metrics]
        for each in self.ended_as.comparisons if self.ended_as else ():
            counts[metrics.index(each.metric), 0] = each.control_n
            counts[metrics.index(each.metric), experiment.variant_names.index(each.variant)] = each.variant_n
        return counts

    @property
    def cutoff(self) -> int:
        """No window that ends later counts."""
        return min(self.until, self.now, self.log.experiment.deadline or NEVER)

    @property
    def _is_past_deadline(self) -> bool:
        """And past the grace of each window that ends by it."""
        return self.cutoff == self.log.experiment.deadline and self.cutoff + max(self._lags) <= self.now

    @property
    def due_until(self) -> int:
        """No window that is due later counts. As on a worker, none is passed over for a deadline that is not past."""
        experiment = self.log.experiment
        if not experiment.windows or self._is_past_deadline:
            return NEVER
        return min(self.now, experiment.deadline + min(self._lags) if self.cutoff == experiment.deadline else NEVER)

    @property
    def _lags(self) -> list[int]:
        return [window.due - window.end for window in self.log.experiment.windows] or [0]

    @property
    def read_until(self) -> int:
        """Without a window, a deadline is one for the events."""
        experiment = self.log.experiment
        return min(self.until, NEVER if experiment.windows else experiment.deadline or NEVER)

    def parts(self) -> Iterator[Evaluated]:
        return iter(self._only_part) if self.log.fits_in_memory else self._evaluated()

    @cached_property
    def _only_part(self) -> list[Evaluated]:
        return list(self._evaluated())

    def _evaluated(self) -> Iterator[Evaluated]:
        return (Evaluated(self.log, table, self.read_until) for table in self.log.parts())

    def count(self, on_progress: OnProgress = lambda *_: None) -> None:
        """Up to the stop."""
        log, tracker, done, has_a_match = self.log, self.tracker, 0, False
        if self.is_of_files:
            _check(log, self.until)
        with Spool() as steps:
            for part in self.parts():
                steps.add(part.steps(), is_one_of_many=not log.fits_in_memory)
                has_a_match |= bool(np.isin(part.outcomes.units, part.assignments.units, kind="table").any())
                on_progress(done := done + len(part.events), 2 * log.size)
            if self.is_of_files and not has_a_match and self.read_until >= log.last:
                raise _no_match(log)
            for table in steps.in_order("count_time", "counts", "place", "closing"):
                if tracker.reason is None:
                    self._feed_in_steps(self._as_far_as_ended(table) if self.ended_as else table)
        if tracker.reason is None:
            self._end()

    def run(self, on_progress: OnProgress = lambda *_: None) -> Status:
        self.count(on_progress)
        log, tracker, done = self.log, self.tracker, self.log.size
        for part in self.parts():
            tracker.progress.tally.add(tally_of(log, part, self.as_of, tracker.timeline))
            on_progress(done := done + len(part.events), 2 * log.size)
        tracker.progress.read_until = self.now if self.now < NEVER else self._last + max(self._lags)
        add_other_events(tracker.progress.tally, log)
        if log.left_out:
            tracker.progress.standing["input_lost"] = log.left_out
        self.history.append(self._status(is_last=True))
        return self.history[-1]

    def _as_far_as_ended(self, table: Any) -> Any:
        values, variants, size = rows_of(table, "value", self.log.experiment.row_length), table["variant"].to_numpy(), 0
        for (metric, variant), left in self._to_count.items():
            has_value = ~np.isnan(self.tracker.design.estimands[metric].read(values)[0])
            rows = np.flatnonzero(has_value & (variants == variant))[:left]
            self._to_count[metric, variant] -= len(rows)
            size = max(size, int(rows.max(initial=-1)) + 1)
        return table if any(self._to_count.values()) else table.slice(0, size)

    def _feed_in_steps(self, table: Any) -> None:
        """For a history, steps grow with the data, so that a plot has points early on."""
        while len(table) and self.tracker.reason is None:
            size = 50 + self.tracker.enrolled // 15 if self.with_history else len(table)
            self._feed(table.slice(0, size))
            table = table.slice(size)
            if self.with_history and self.tracker.reason is None:
                self.history.append(self._status(is_last=False))
                remember(self.tracker.progress.history, self.history[-1])

    def _feed(self, table: Any) -> None:
        experiment, progress = self.log.experiment, self.tracker.progress
        count_times, closings, starts = (table[name].to_numpy() for name in ("count_time", "closing", "start"))
        starts = np.full_like(starts, UNDATED) if self.log.assignments.first_undated else starts
        values, labels = (
            rows_of(table, "value", experiment.row_length),
            rows_of(table, "label", len(experiment.segments)),
        )
        rows = Rows.of(table["variant"].to_numpy(), values, starts, labels)
        enrols = np.flatnonzero((closings < 0) & (count_times <= (experiment.deadline or NEVER)))
        counts = np.flatnonzero((closings >= 0) & (count_times <= self.due_until))
        counted, ends = rows[counts], np.empty(0, np.int64)
        if experiment.windows or experiment.cycle:
            kept, counted, ends = cut(
                experiment, closings[counts], count_times[counts], counted, self.cutoff, self._last
            )
            counts = counts[kept]
        after, now = np.searchsorted(enrols, counts), max(int(count_times[0]), 1)
        enrolled, taken = self.tracker.feed_in_order(
            rows[enrols], closings[counts].astype(np.uint8), counted, after, now
        )
        progress.last_window_end = int(ends[:taken].max(initial=progress.last_window_end))
        progress.tally.windows_past_data += int(np.count_nonzero(ends[:taken] > self._last))
        if (last := max([*enrols[:enrolled][-1:], *counts[:taken][-1:]], default=None)) is not None:
            by_arrival = closings[last] >= 0 and not (experiment.windows or experiment.cycle)
            self.as_of = AsOf(int(count_times[last]), table["place"][int(last)].as_py() if by_arrival else NEVER)

    @property
    def _last(self) -> int:
        """Up to when the events are known."""
        return max([self.log.last, *(each for each in (self.until, self.now) if each < NEVER)])

    def _end(self) -> None:
        experiment, tracker = self.log.experiment, self.tracker
        if self.ended_as:
            tracker.end(self.ended_as.reason)
            return
        clock = latest_clock(experiment, self.cutoff, self._last)
        tracker.end_cycle(min(clock, self.due_until + 1 - experiment.counts_after))
        if self._is_past_deadline and not self.blind:
            tracker.end("deadline")
        self.as_of = AsOf(self.cutoff if tracker.reason == "deadline" else NEVER)

    def _status(self, is_last: bool) -> Status:
        balance = self.tracker.progress.segment_balance
        balance.fired = list(balance.mismatched(self.tracker.allocation))
        now = max(self.as_of.time if self.as_of.time < NEVER else self._last, 1)
        status = status_of(self.tracker, "replay", now, self.blind, is_last)
        if status.forecast:
            status.forecast.seconds_left = None
        return status


def _check(log: EventLog, until: int) -> None:
    experiment = log.experiment
    require(log, "assignment to the experiment", [experiment.label], list(log.assignments.names))
    planned = [name for name, share in experiment.variants.items() if share]
    require(log, "assignment to the variant", planned, list(log.variants))
    require(log, "outcome of the metric", list(experiment.events), list(log.outcomes.names))
    assigned, observed = log.assignments.first_id, log.outcomes.first_id
    if not (assigned and observed):
        lacking, wanted = "outcome" if assigned else "assignment", experiment.unit or "unit_id"
        raise InputError(f"no {lacking} has the id {quoted(wanted)}; mend `unit`, or `ids`")
    _date(log)
    if until < log.first:
        raise InputError(f"--until: no event is dated by {times.format_time(until)}")


def _no_match(log: EventLog) -> InputError:
    assigned, observed = (shape_of(each.first_id or "") for each in (log.assignments, log.outcomes))
    cure = "If only their spelling differs, give --normalize-ids, or set `normalize_ids` on the sources."
    cure = TWO_KINDS if of_two_kinds([assigned], [observed]) else cure
    return InputError(
        f"no outcome is of an assigned unit: {log.outcomes.count:,} were read, and none matched. The assignments' "
        f"ids are {assigned}, and the outcomes' {observed}. {cure}"
    )


def require(log: EventLog, what: str, wanted: list[str], found: list[str]) -> None:
    for name in wanted:
        if name not in found:
            nearest = sorted(found[:2000], key=partial(similarity, name), reverse=True)
            raise InputError(
                f"there is no {what} {quoted(name)}; found {quoted(nearest[:20], 300)}. {log.left_out or ''}".strip()
            )
    if wrong := misspelled(found, wanted):
        raise InputError(f"some events have {quoted(wrong[0])} where the experiment has {quoted(wrong[1])}")


def _date(log: EventLog) -> None:
    assigned = log.assignments.first_undated
    if (undated := assigned or log.outcomes.first_undated) and log.experiment.windows:
        raise InputError(f"an event of the unit {quoted(undated)} has no timestamp, which a window needs")
    if log.experiment.needs_times and assigned:
        raise InputError(f"an assignment of {quoted(assigned)} has no timestamp, which a cycle or a phase needs")
    # Without a window a time only says what came first, so these go where they cost no outcome.
    log.first, log.last = (log.first, log.last) if log.first < NEVER else (times.now(),) * 2
    log.assignments.undated_at, log.outcomes.undated_at = log.first, log.last
