"""What is kept of one metric in one variant, and how that would look after each unit of a batch."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf

import numpy as np

from halfwidth.stats.arrays import Flags, Floats
from halfwidth.stats.moments import Moments, moved


@dataclass(frozen=True, slots=True)
class Sample:
    moments: Moments = field(default_factory=Moments)
    not_zero: int = 0
    not_one: int = 0
    low: float = inf
    high: float = -inf
    capped: int = 0

    def added(self, y: Floats, x: Floats | None = None, capped: int = 0) -> "Sample":
        if not len(y):
            return self
        return Sample(
            self.moments.merge(Moments.of(y, x)),
            self.not_zero + int(np.count_nonzero(y != 0)),
            self.not_one + int(np.count_nonzero(y != 1)),
            min(self.low, float(y.min())),
            max(self.high, float(y.max())),
            self.capped + capped,
        )


class Trace:
    """A sample's statistics after every row of a batch, of which the rows flagged `own` belong to it.

    Each is computed when first asked for: the naive rule never pays for fourth moments.
    """

    def __init__(self, before: Sample, own: Flags, y: Floats, x: Floats | None = None) -> None:
        self._before, self._own, self._y = before, own, y
        start = int(own.argmax())
        moments = before.moments
        if not moments.n and own[start]:
            moments = Moments(float(y[start]), 0.0 if x is None else float(x[start]))
        self.centre_y, self.centre_x = moments.centre_y, moments.centre_x
        self._terms = {(0, 0): own.astype(np.float64), (1, 0): np.where(own, y - self.centre_y, 0.0)}
        if x is not None:
            self._terms[0, 1] = np.where(own, x - self.centre_x, 0.0)
        self._totals: dict[tuple[int, int], Floats] = {}
        self._centrals: dict[tuple[int, int], Floats] = {}

    @classmethod
    def at(cls, sample: Sample, paired: bool) -> "Trace":
        """The sample as it stands, as a trace of length one."""
        return cls(sample, np.zeros(1, np.bool_), np.zeros(1), np.zeros(1) if paired else None)

    @property
    def n(self) -> Floats:
        return self._total(0, 0)

    @cached_property
    def offset_y(self) -> Floats:
        """The mean of y, less `centre_y`."""
        return self._total(1, 0) / self.n

    @cached_property
    def offset_x(self) -> Floats:
        return self._total(0, 1) / self.n

    @property
    def mean_y(self) -> Floats:
        return self.centre_y + self.offset_y

    @property
    def mean_x(self) -> Floats:
        return self.centre_x + self.offset_x

    @cached_property
    def not_zero(self) -> Floats:
        return np.cumsum(self._own & (self._y != 0), dtype=np.float64) + self._before.not_zero

    @cached_property
    def not_one(self) -> Floats:
        return np.cumsum(self._own & (self._y != 1), dtype=np.float64) + self._before.not_one

    def central(self, i: int, j: int = 0) -> Floats:
        """The mean of (y − mean y)^i (x − mean x)^j."""
        if (i, j) not in self._centrals:
            dx = self.offset_x if j else self.offset_y  # unused without x
            self._centrals[i, j] = moved(self._total, i, j, self.offset_y, dx) / self.n
        return self._centrals[i, j]

    def _total(self, i: int, j: int) -> Floats:
        if (i, j) not in self._totals:
            self._totals[i, j] = np.cumsum(self._term(i, j)) + self._before.moments.total(i, j)
        return self._totals[i, j]

    def _term(self, i: int, j: int) -> Floats:
        if (i, j) not in self._terms:
            lower, factor = ((i - 1, j), (1, 0)) if i else ((0, j - 1), (0, 1))
            self._terms[i, j] = self._term(*lower) * self._terms[factor]
        return self._terms[i, j]
