"""A steady flow of units, which gives a plan or a simulation its calendar."""

from dataclasses import dataclass

import numpy as np

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.stats.arrays import Times

A_MONDAY = times.parse_time("2024-01-01")


@dataclass(frozen=True)
class Traffic:
    start: int
    units_a_day: float

    @classmethod
    def of(cls, experiment: Experiment, units_a_day: float | None, start: int | None) -> "Traffic | None":
        start = experiment.starts_at if start is None else start
        if experiment.needs_times and units_a_day is None:
            raise InputError(f"{'phases' if experiment.phases else 'cycle'}: goes by dates, so give --units-per-day")
        if experiment.phases and start is None:
            raise InputError("phases: go by dates, so give --start, or starts_at in the definition")
        if start is not None and start < (experiment.starts_at or start):
            raise InputError("--start: lies before the experiment's starts_at")
        return None if units_a_day is None else cls(A_MONDAY if start is None else start, units_a_day)

    def starts(self, first: int, count: int) -> Times:
        """Of the units with these numbers."""
        ages = np.arange(first, first + count) * float(times.DAY) / self.units_a_day
        return self.start + np.minimum(ages, times.NEVER // 2).astype(np.int64)

    def units_before(self, time: int) -> float:
        return max(time - self.start, 0) / times.DAY * self.units_a_day
