"""Puts the values from all join partitions in one order, and applies the deadline.

Values wait in the store until every partition's output watermark has passed them. Each tick brings those anew.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, BrokerTime, DueTime
from halfwidth.stages.closed_windows import ClosedWindows, times_in
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.priority_queue import PriorityQueue, sortable
from halfwidth.stages.rows import JoinOutput, Observations
from halfwidth.stages.stage import Store, Writes
from halfwidth.stats.arrays import Flags, Indexes, Times
from halfwidth.stats.rows import Rows

_BUDGET = 2_000_000  # bytes of stored values that one round reads


class _OutputWatermark(NamedTuple):
    worker_start: BrokerTime
    due: DueTime


class Merges:
    """Of all the experiments in one monitor partition, by the names of their counts."""

    def __init__(self, store: Store, partitions: int) -> None:
        self._store, self._partitions = store, partitions
        self._queues: dict[str, PriorityQueue] = {}
        self._watermarks: dict[str, dict[int, _OutputWatermark]] = {}
        self._counted_until: dict[str, int] = {}  # the due time
        self._worker_start = BrokerTime(0)
        self._budget = 0
        self.changed: dict[str, None] = {}  # those that may have values to count

    def note_worker_start(self, worker_start: BrokerTime) -> None:
        self._worker_start = max(self._worker_start, worker_start)

    def add(self, sender: JoinOutput, observations: Observations) -> None:
        self.changed[name := observations.experiment] = None
        self._queue(name).push(*observations.closed)
        if observations.output_watermark is not None:
            self._watermarks.setdefault(name, {})[sender.partition] = _OutputWatermark(
                sender.worker_start, observations.output_watermark
            )

    def to_feed(self, writes: Writes) -> Iterator[str]:
        """The experiments to `feed` in this round. What is left of their values is stored afterwards."""
        names, self._budget = list(self.changed), _BUDGET
        for name in names:
            if self._budget > 0:
                del self.changed[name]
                yield name
            if name in self._queues:
                self._queues[name].save(writes)

    def feed(self, tracker: Tracker, writes: Writes, now: int, read_at: int | None) -> bool:
        """Count the values that every partition has passed. Return whether the tracker has changed."""
        experiment, queue = tracker.experiment, self._queue(tracker.name)
        if (output_watermark := self._least_watermark(tracker.name)) is None:
            return False
        cutoff = NEVER if experiment.deadline is None else experiment.deadline
        lags = [window.due - window.end for window in experiment.windows] or [0]
        # A deadline may still be moved, so no window is passed over until all that end by it have closed.
        is_final = output_watermark >= cutoff + max(lags)
        until = min(output_watermark, cutoff + (max if is_final else min)(lags)) + 1
        if entries := queue.pop(writes, sortable(until), self._budget):
            self._budget -= sum(map(len, entries))
            _count(tracker, entries, cutoff, now, read_at)
        if (head := queue.head) is not None and head < sortable(until):
            self.changed[tracker.name] = None
            return bool(entries)
        self._counted_until[tracker.name] = output_watermark
        clock = min(until - experiment.counts_after, latest_clock(experiment, cutoff))
        cycle_ended = tracker.end_cycle(clock)
        if is_final:
            tracker.end("deadline")
        return bool(entries) or cycle_ended or tracker.reason is not None

    def counted_until(self, tracker: Tracker) -> int:
        """Every value that was due by this time is counted."""
        is_merged = tracker.experiment.windows or tracker.experiment.cycle or tracker.progress.amendments
        return self._counted_until.get(tracker.name, 0) if is_merged else NEVER

    def forget_watermarks(self, name: str) -> None:
        self._counted_until.pop(name, None)
        self._watermarks.pop(name, None)

    def forget(self, name: str, writes: Writes) -> None:
        self._queue(name).clear(writes)
        del self._queues[name]
        self.changed.pop(name, None)
        self.forget_watermarks(name)

    def _queue(self, name: str) -> PriorityQueue:
        if name not in self._queues:
            self._queues[name] = PriorityQueue(self._store, f"closed {name}")
        return self._queues[name]

    def _least_watermark(self, name: str) -> DueTime | None:
        """One from before a worker's start says nothing of the backlog that the worker found."""
        watermarks = [
            output_watermark.due
            for output_watermark in self._watermarks.get(name, {}).values()
            if output_watermark.worker_start == self._worker_start
        ]
        return min(watermarks) if len(watermarks) == self._partitions else None


def _count(tracker: Tracker, entries: list[bytes], cutoff: int, now: int, read_at: int | None) -> None:
    experiment, progress = tracker.experiment, tracker.progress
    rows, segments = ClosedWindows(experiment).read(entries)
    starts = times_in(rows, "due") - np.array(_dues(experiment))[rows["closing"]]
    units = Rows.of(rows["variant"].copy(), rows["values"].copy(), starts, segments)
    kept, units, ends = cut(experiment, rows["closing"], times_in(rows, "count_time"), units, cutoff)
    taken = tracker.feed_windows(rows["closing"][kept], units, now, read_at)
    if experiment.windows:  # in a backlog, the watermark may not have been heard of yet
        progress.read_until = int(times_in(rows, "due").max(initial=progress.read_until))
    progress.last_window_end = int(ends[:taken].max(initial=progress.last_window_end))


def cut(
    experiment: Experiment, closings: Indexes, count_times: Times, units: Rows, cutoff: int, known_until: int = NEVER
) -> tuple[Flags, Rows, Times]:
    """Leave out the windows that end after the cutoff. Return which rows are left, those, and each one's last end."""
    clock = np.minimum(count_times - experiment.counts_after, latest_clock(experiment, cutoff, known_until))
    units = replace(units, in_n=closings == experiment.counting_closing, clock=clock)
    if not experiment.windows:
        return np.ones(len(units), np.bool_), units, np.empty(0, np.int64)
    owners = {column: place for place, closing in enumerate(experiment.closings) for column in closing.columns}
    ends = units.starts[:, None] + np.array([window.end for window in experiment.windows])
    in_time = (closings[:, None] == [owners[column] for column in range(len(owners))]) & (ends <= cutoff)
    primaries = [list(experiment.measured).index(each.name) for each in experiment.primaries]
    units.values[:, : len(owners)][~in_time] = np.nan
    units.in_n[~in_time[:, primaries].any(axis=1)] = False
    kept = np.asarray(in_time.any(axis=1))
    return kept, units[kept], ends.max(axis=1, where=in_time, initial=-NEVER)[kept]


def latest_clock(experiment: Experiment, cutoff: int, known_until: int = NEVER) -> int:
    """No cycle is whole that lacks the windows after the cutoff, or the units after a replay's last event."""
    return min(cutoff - experiment.primary_end + 1, known_until)


def _dues(experiment: Experiment) -> list[int]:
    """By closing. Without a window, a unit counts by its start."""
    return [closing.due for closing in experiment.closings] or [0]
