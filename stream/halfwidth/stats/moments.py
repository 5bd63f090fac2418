"""Mergeable central moments of a value y, or of a pair (y, x), up to the fourth order.

The sums are taken about a centre that is within rounding of the mean, and keep their first-order
term. So values near 1e9 lose no digits, and equal values have a variance of exactly 0. Moving the
sums to a new centre is the binomial expansion in Pébay (2008), Sandia report SAND2008-6212.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import TypeVar

import numpy as np

from halfwidth.stats.arrays import Floats

# The powers of y and x in each sum. A value without a partner keeps the first five.
POWERS = [(i, j) for j in range(5) for i in range(5 - j)]
_POSITION = {powers: position for position, powers in enumerate(POWERS)}

Number = TypeVar("Number", float, Floats)


def moved(total: Callable[[int, int], Number], i: int, j: int, dy: Number, dx: Number) -> Number:
    """Σ (y − dy)^i (x − dx)^j, given total(a, b) = Σ y^a x^b."""

    def along_y(b: int) -> Number:
        result = total(0, b)
        for a in range(1, i + 1):
            result = comb(i, a) * total(a, b) - result * dy
        return result

    result = along_y(0)
    for b in range(1, j + 1):
        result = comb(j, b) * along_y(b) - result * dx
    return result


@dataclass(frozen=True, slots=True)
class Moments:
    centre_y: float = 0.0
    centre_x: float = 0.0
    sums: tuple[float, ...] = ()  # in the order of POWERS; empty without values

    @classmethod
    def of(cls, y: Floats, x: Floats | None = None) -> "Moments":
        if not len(y):
            return cls()
        centre_y, ys = _powers(y)
        sums = [float(len(y)), *(float(power.sum()) for power in ys)]
        if x is None:
            return cls(centre_y, 0.0, tuple(sums))
        centre_x, xs = _powers(x)
        sums += [float((ys[i - 1] * xs[j - 1] if i else xs[j - 1]).sum()) for i, j in POWERS[5:]]
        return cls(centre_y, centre_x, tuple(sums))

    @property
    def n(self) -> int:
        return int(self.total(0, 0))

    @property
    def mean(self) -> float:
        return self.centre_y + self.total(1, 0) / self.n

    @property
    def variance(self) -> float:
        return self.total(2, 0) / self.n - (self.total(1, 0) / self.n) ** 2

    @property
    def kurtosis(self) -> float:
        return self.total(4, 0) / self.n / self.variance**2

    def total(self, i: int, j: int) -> float:
        """Σ (y − centre_y)^i (x − centre_x)^j."""
        return self.sums[_POSITION[i, j]] if self.sums else 0.0

    def merge(self, other: "Moments") -> "Moments":
        if not self.sums or not other.sums:
            return self if self.sums else other
        weight = other.n / (self.n + other.n)
        y = self.centre_y + (other.centre_y - self.centre_y) * weight
        x = self.centre_x + (other.centre_x - self.centre_x) * weight
        return Moments(y, x, tuple(a + b for a, b in zip(self._about(y, x), other._about(y, x), strict=True)))

    def _about(self, y: float, x: float) -> list[float]:
        dy, dx = y - self.centre_y, x - self.centre_x
        return [moved(self.total, i, j, dy, dx) for i, j in POWERS[: len(self.sums)]]


def _powers(values: Floats) -> tuple[float, list[Floats]]:
    """A centre, and the first four powers of the distances from it."""
    centre = float(values[0] + np.subtract(values, values[0]).sum() / len(values))
    distance = values - centre
    square = distance * distance
    return centre, [distance, square, square * distance, square * square]
