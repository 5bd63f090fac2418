"""CUPED, ratio metrics and relative lift, as one mechanism.

To first order, each makes the estimate a difference in the means of a y + b x, with its own a and b
in each variant. The joint moments of (y, x) give that value's v and q, so every rule works unchanged.
"""

from functools import cached_property
from math import comb
from typing import Literal

import numpy as np

from halfwidth.stats.arrays import Flags, Floats
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.sample import Trace

Partner = Literal["covariate", "denominator"]
Weights = tuple[Floats | float, Floats | None]  # a, and b if there is an x

_CLEAR_OF_ZERO = 10  # standard errors; any nearer, and dividing by the control's mean is far from linear
_ROUNDING = 1e-10  # of y's own variance: what is left where x explains y wholly


class LinearizedContrast(Contrast):
    def __init__(self, control: Trace, treatment: Trace, partner: Partner | None, relative: bool) -> None:
        super().__init__(control, treatment)
        self._partner, self._relative = partner, relative

    @cached_property
    def means(self) -> tuple[Floats, Floats]:
        y0, y1 = self.control.mean_y, self.treatment.mean_y
        if self._partner == "denominator":
            return y0 / self.control.mean_x, y1 / self.treatment.mean_x
        if self._partner == "covariate":  # each as if its x had the pair's mean
            return y0 + self.p * self._explained, y1 - (1 - self.p) * self._explained
        return y0, y1

    @cached_property
    def estimate(self) -> Floats:
        if self._partner == "denominator":
            difference = self.means[1] - self.means[0]
        else:
            difference = self.difference - (self._explained if self._partner else 0)
        return difference / np.abs(self.means[0]) if self._relative else difference

    @cached_property
    def v(self) -> tuple[Floats, Floats]:
        v0, v1 = (_variance(trace, weights) for trace, weights in self._sides)
        return v0, v1

    @cached_property
    def q(self) -> tuple[Floats, Floats]:
        q0, q1 = (_central(trace, weights, 4) for trace, weights in self._sides)
        return q0, q1

    @cached_property
    def well_defined(self) -> Flags:
        """The denominator's mean is not 0, and a relative lift's base is clear of 0."""
        defined = np.isfinite(self.means[0]) & np.isfinite(self.means[1])
        if not self._relative:
            return defined
        weights = self._of_ratio(self.control, self.means[0], 1.0) if self._partner == "denominator" else (1.0, None)
        return defined & (self.means[0] ** 2 > _CLEAR_OF_ZERO**2 * _variance(self.control, weights) / self.n0)

    @cached_property
    def _theta(self) -> Floats:
        """The slope that minimises V."""
        covariance, variance = (
            self.control.central(*ij) / self.n0 + self.treatment.central(*ij) / self.n1 for ij in ((1, 1), (0, 2))
        )
        return np.where(variance > 0, covariance / variance, 0.0)

    @cached_property
    def _explained(self) -> Floats:
        """The part of the difference in y that the difference in x accounts for."""
        control, treatment = self.control, self.treatment
        return self._theta * ((treatment.centre_x - control.centre_x) + (treatment.offset_x - control.offset_x))

    @cached_property
    def _sides(self) -> list[tuple[Trace, Weights]]:
        (m0, m1), traces = self.means, (self.control, self.treatment)
        scales: tuple[Floats | float, Floats | float] = (
            (m1 / (m0 * np.abs(m0)), 1 / np.abs(m0)) if self._relative else (1.0, 1.0)
        )
        if self._partner == "denominator":
            sides = zip(traces, self.means, scales, strict=True)
            return [(trace, self._of_ratio(trace, ratio, scale)) for trace, ratio, scale in sides]
        b = -self._theta * (scales[0] * self.p + scales[1] * (1 - self.p)) if self._partner else None
        return [(trace, (scale, b)) for trace, scale in zip(traces, scales, strict=True)]

    @staticmethod
    def _of_ratio(trace: Trace, ratio: Floats, scale: Floats | float) -> Weights:
        return scale / trace.mean_x, -scale * ratio / trace.mean_x


def _central(trace: Trace, weights: Weights, order: int) -> Floats:
    """A central moment of a y + b x."""
    a, b = weights
    moment = a**order * trace.central(order)
    if b is not None:
        for j in range(1, order + 1):
            moment = moment + comb(order, j) * a ** (order - j) * b**j * trace.central(order - j, j)
    return moment


def _variance(trace: Trace, weights: Weights) -> Floats:
    variance = _central(trace, weights, 2)
    return np.where(variance < _ROUNDING * weights[0] ** 2 * np.abs(trace.central(2)), 0.0, variance)
