"""One experiment's progress: who is enrolled, who is counted, and whether it has stopped.

The worker, `replay` and the Python API all feed this one class.
"""

import numpy as np
from msgspec import field

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import AlertKind
from halfwidth.stages.monitor.translation import design_of
from halfwidth.stages.rows import COUNTED, Packed, Tally
from halfwidth.stats.analysis import State, add_units
from halfwidth.stats.arrays import Floats, Indexes
from halfwidth.stats.rule import Reason


class Progress(Packed, tag="progress.1"):
    analysis: State
    enrolled: list[int]  # by variant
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
        self.progress = progress or Progress(State.empty(self.design), [0] * len(experiment.variants))
        if experiment.max_units is not None and self.n >= experiment.max_units:
            self.end("max_units")  # the limit was lowered

    @property
    def n(self) -> int:
        return self.progress.analysis.n

    @property
    def reason(self) -> Reason | None:
        return self.progress.analysis.reason

    def end(self, reason: Reason) -> None:
        self.progress.analysis.reason = self.reason or reason

    def feed(self, steps: Indexes, values: Floats, now: int) -> None:
        """Take enrolments and counted units in order, as in `Report`. Nothing after the stop enters."""
        if self.reason is not None:
            return
        progress = self.progress
        counted = (steps >= COUNTED).nonzero()[0]
        taken = add_units(self.design, progress.analysis, steps[counted] - np.uint8(COUNTED), values)
        if self.reason is not None:
            steps = steps[: counted[taken - 1]]
        enrolled = np.bincount(steps)[: len(progress.enrolled)].tolist()
        for variant, count in enumerate(enrolled):
            progress.enrolled[variant] += count
        if taken:
            progress.counted += taken
            progress.first_counted_at = progress.first_counted_at or now
            progress.last_counted_at = now

    def feed_units(self, variants: Indexes, values: Floats, now: int) -> None:
        """Take units that are enrolled and counted at once, such as the rows of a table."""
        self.feed(np.column_stack([variants, variants + np.uint8(COUNTED)]).ravel(), values, now)

    def pass_deadline(self, deadline: int, partition: int, partitions: int) -> None:
        """A join partition is past this deadline, which may since have been moved."""
        passed = self.progress.deadlines_passed
        passed[partition] = deadline
        if all(passed.get(each) == self.experiment.deadline for each in range(partitions)):
            self.end("deadline")
