"""One experiment's progress: who is enrolled, who is counted, and whether it has stopped.

The worker, `replay` and the Python API all feed this one class.
"""

import numpy as np
from msgspec import field
from numpy.typing import NDArray

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import AlertKind
from halfwidth.stages.monitor.balance import Balance
from halfwidth.stages.monitor.translation import design_of
from halfwidth.stages.rows import COUNTED, Packed, Tally
from halfwidth.stats.analysis import State, add_units
from halfwidth.stats.arrays import Floats, Indexes
from halfwidth.stats.rule import Reason


class Progress(Packed, tag="progress.1"):
    analysis: State
    enrolled: Balance
    complete: Balance  # counted units with a value for every metric that can stop the experiment
    counted: int = 0  # with a value or without
    tally: Tally = field(default_factory=Tally)
    first_counted_at: int | None = None
    last_counted_at: int | None = None
    deadlines_passed: dict[int, int] = field(default_factory=dict)  # by join partition
    standing: dict[AlertKind, str] = field(default_factory=dict)  # warnings that the numbers can't give again
    alerted: list[AlertKind] = field(default_factory=list)


class Tracker:
    def __init__(self, experiment: Experiment, progress: Progress | None = None) -> None:
        self.experiment = experiment
        self.design = design_of(experiment)
        deciding = [self.design.estimands[pair.metric] for _, pair in self.design.deciding]
        denominators = {each.partner for each in deciding if each.is_ratio and each.partner is not None}
        self._deciding_columns = sorted({each.column for each in deciding} | denominators)
        none = [0] * len(experiment.variants)
        self.progress = progress or Progress(State.empty(self.design), Balance([*none]), Balance([*none]))
        if experiment.max_units is not None and self.n >= experiment.max_units:
            self.end("max_units")  # the limit was lowered

    @property
    def n(self) -> int:
        return self.progress.analysis.n

    @property
    def enrolled(self) -> int:
        return sum(self.progress.enrolled.counts)

    @property
    def reason(self) -> Reason | None:
        return self.progress.analysis.reason

    def end(self, reason: Reason) -> None:
        self.progress.analysis.reason = self.reason or reason

    def feed(self, steps: Indexes, values: Floats, now: int, read_at: int | None = None) -> None:
        """Take enrolments and counted units, as in `Report`. Nothing after the stop enters.

        `read_at` is for steps that may not be in their true order: it is when the latest was read.
        """
        counted, enrolments = (steps >= COUNTED).nonzero()[0], (steps < COUNTED).nonzero()[0]
        self._take(
            steps[enrolments],
            steps[counted] - np.uint8(COUNTED),
            counted - np.arange(len(counted)),
            values,
            now,
            read_at,
        )

    def feed_units(self, variants: Indexes, values: Floats, now: int) -> None:
        """Take units that are enrolled and counted at once, such as the rows of a table."""
        self._take(variants, variants, None, values, now, None)

    def _take(
        self,
        enrolled: Indexes,
        counted: Indexes,
        after: NDArray[np.intp] | None,
        values: Floats,
        now: int,
        read_at: int | None,
    ) -> None:
        """`after` gives the number of enrolments before each counted unit, unless the two are the same units."""
        if self.reason is not None:
            return
        progress, shares = self.progress, self.design.shares
        crossing = progress.enrolled.crossing(shares, enrolled)
        if crossing is not None and read_at is None and self.experiment.on_mismatch == "stop":
            enrolled = enrolled[: crossing + 1]
            counted = counted[: crossing + 1 if after is None else int(np.searchsorted(after, crossing + 1))]
        taken = add_units(self.design, progress.analysis, counted, values[: len(counted)])
        if self.reason is not None:
            enrolled = enrolled[: taken if after is None else after[taken - 1]]
        progress.enrolled.add(enrolled, crossing, read_at)
        if taken:
            complete = counted[:taken][~np.isnan(values[:taken, self._deciding_columns]).any(axis=1)]
            progress.complete.add(complete, progress.complete.crossing(shares, complete), read_at)
            progress.counted += taken
            progress.first_counted_at = progress.first_counted_at or now
            progress.last_counted_at = now
        self._end_on_mismatch()

    def waits_for(self, clock: int) -> bool:
        """Whether anything is decided once every join partition has reached this reading clock."""
        return self.progress.enrolled.is_decidable(clock) or self.progress.complete.is_decidable(clock)

    def pass_time(self, clock: int) -> None:
        for balance in (self.progress.enrolled, self.progress.complete):
            if balance.is_decidable(clock):
                balance.decide(self.design.shares)
        self._end_on_mismatch()

    def pass_deadline(self, deadline: int, partition: int, partitions: int) -> None:
        """A join partition is past this deadline, which may since have been moved."""
        passed = self.progress.deadlines_passed
        passed[partition] = deadline
        if all(passed.get(each) == self.experiment.deadline for each in range(partitions)):
            self.end("deadline")

    def _end_on_mismatch(self) -> None:
        if self.progress.enrolled.fired and self.experiment.on_mismatch == "stop":
            self.end("sample_ratio_mismatch")
