"""One treatment against the control: the estimate, and the variances that the rules read.

Symbols follow docs/statistics.md: 0 is the control, v a variance and q a fourth central moment.
"""

from functools import cached_property

import numpy as np

from halfwidth.stats.arrays import Flags, Floats
from halfwidth.stats.sample import Trace


class Contrast:
    """A difference in means, after every row of a batch."""

    def __init__(self, control: Trace, treatment: Trace) -> None:
        self.control, self.treatment = control, treatment
        self.n0, self.n1 = control.n, treatment.n

    @cached_property
    def means(self) -> tuple[Floats, Floats]:
        return self.control.mean_y, self.treatment.mean_y

    @cached_property
    def difference(self) -> Floats:
        """In the means of y. The centres go first, so that means near 1e9 lose no digits."""
        control, treatment = self.control, self.treatment
        return (treatment.centre_y - control.centre_y) + (treatment.offset_y - control.offset_y)

    @cached_property
    def estimate(self) -> Floats:
        return self.difference

    @cached_property
    def well_defined(self) -> Flags:
        return np.ones(len(self.n0), np.bool_)

    @property
    def surplus(self) -> Floats | float:
        """What the always-valid rules add to n V."""
        return 0.0

    @cached_property
    def v(self) -> tuple[Floats, Floats]:
        return np.maximum(self.control.central(2), 0), np.maximum(self.treatment.central(2), 0)

    @cached_property
    def q(self) -> tuple[Floats, Floats]:
        return self.control.central(4), self.treatment.central(4)

    @cached_property
    def n(self) -> Floats:
        return self.n0 + self.n1

    @cached_property
    def p(self) -> Floats:
        return self.n1 / self.n

    @cached_property
    def smaller_n(self) -> Floats:
        return np.minimum(self.n0, self.n1)

    @cached_property
    def variance(self) -> Floats:
        """V, the variance of the estimate."""
        v0, v1 = self.v
        return np.where(self.smaller_n < 2, np.inf, v0 / self.n0 + v1 / self.n1)

    @cached_property
    def unit_variance(self) -> Floats:
        """n V, which settles to a constant as n grows."""
        return self.n * self.variance

    @cached_property
    def unit_variance_spread(self) -> Floats:
        """sqrt(VZ) n kappa: the standard error of n V is this over sqrt(n)."""
        (v0, v1), p = self.v, self.p
        return np.sqrt(np.maximum(self._vz((1 - p) * v1 + p * v0), 0)) / (p * (1 - p))

    def _vz(self, s2: Floats) -> Floats:
        (q0, q1), p = self.q, self.p
        return (1 - p) ** 2 / p * q1 + p**2 / (1 - p) * q0 - s2**2


class PublishedContrast(Contrast):
    """With the paper's own two formulas, for reproducing it."""

    @property
    def surplus(self) -> Floats:
        """The paper takes second moments about 0, not about each variant's mean."""
        (m0, m1), p = self.means, self.p
        return m1**2 / p + m0**2 / (1 - p) - self.estimate**2

    def _vz(self, s2: Floats) -> Floats:
        (v0, v1), (q0, q1), p = self.v, self.q, self.p
        return p * q1 + (1 - p) * q0 - 2 * s2 * (p * v1 + (1 - p) * v0) + s2**2
