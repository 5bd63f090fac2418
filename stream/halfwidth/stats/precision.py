"""The rules that stop on the variance of the estimate, and never read the estimate.

Nordin and Schultzberg, "Precision-based designs for sequential randomized experiments".
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from halfwidth.stats.arrays import Flags, Floats, finite
from halfwidth.stats.boundaries import always_valid, power_distance, z
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.inference import Hypothesis, Inference, ordinary
from halfwidth.stats.rule import Rule
from halfwidth.stats.sequential import AlwaysValidTest

Mode = Literal["naive", "conservative", "always_valid"]


@dataclass(frozen=True)
class PrecisionRule(Rule):
    mode: Mode
    alpha_variance: float

    @property
    @abstractmethod
    def target(self) -> float:
        """The variance to reach."""

    def met(self, contrast: Contrast, n_star: float, final: Flags) -> Flags:
        return self.watched(contrast, n_star) <= self.target

    def watched(self, contrast: Contrast, n_star: float) -> Floats:
        """The variance that is held against the target. It is never below V_max."""
        if self.mode == "naive":
            return contrast.floored_variance
        return self._watched_at(contrast.n, contrast.unit_variance, contrast, n_star)

    def half_width(self, contrast: Contrast, n_star: float) -> Floats:
        return z(self.alpha, 2) * np.sqrt(self.watched(contrast, n_star))

    @property
    def target_half_width(self) -> float:
        return z(self.alpha, 2) * float(np.sqrt(self.target))

    def forecast(self, contrast: Contrast, n_star: float) -> Floats:
        """The pair's n at the stop."""
        unit_variance = contrast.unit_variance
        n = np.maximum(unit_variance / self.target, 1)
        for _ in range(100):
            ratio = self._watched_at(n, unit_variance, contrast, n_star) / self.target
            # The watched variance falls like 1/n to 1/n², and this power converges for all of those.
            n, previous = np.maximum(n * ratio ** (2 / 3), 1), n
            if not np.abs(n / previous - 1).max() > 1e-7:
                break
        return n

    def needs_more_than(self, n: Floats, contrast: Contrast, n_star: float) -> Flags:
        """Even if n V is at the low end of its 95% interval."""
        error = contrast.unit_variance_spread / np.sqrt(contrast.n)
        hopeful = np.maximum(contrast.unit_variance - z(0.05, 2) * error, 0)
        return self._watched_at(n, hopeful, contrast, n_star) > self.target

    def _watched_at(self, n: Floats, unit_variance: Floats, contrast: Contrast, n_star: float) -> Floats:
        pooled = contrast.n * np.maximum(contrast.pooled_variance, contrast.unseen_variance * contrast.n / n)
        if self.mode == "always_valid":
            widening = (always_valid(n, n_star, self.alpha, 2) / z(self.alpha, 2)) ** 2
            return (np.maximum(unit_variance, pooled) + contrast.surplus) * widening
        if self.mode == "conservative":
            margin = contrast.unit_variance_spread * always_valid(n, n_star, self.alpha_variance, 1)
            unit_variance = unit_variance + margin
        return np.maximum(unit_variance, pooled) / n


@dataclass(frozen=True)
class FixedWidth(PrecisionRule):
    reason = "precision_reached"

    wanted_half_width: float
    as_published: bool = False
    may_overshoot: bool = False  # whether something else can hold the stop after this comparison has met the rule

    @property
    def target(self) -> float:
        return (self.wanted_half_width / z(self.alpha, 2)) ** 2

    def infer(self, contrast: Contrast, n_star: float, reached: bool) -> Inference:
        if self.mode == "always_valid" and not self.as_published:
            sequence = AlwaysValidTest(self.alpha, Hypothesis(self.hypothesis.null))
            return replace(sequence.infer(contrast, n_star, reached), reject=None)
        inference = ordinary(contrast, self.alpha, self.hypothesis)
        if not reached:
            return inference
        is_own = self.may_overshoot and not self.as_published
        return replace(
            inference, half_width=finite(self.half_width(contrast, n_star)) if is_own else self.wanted_half_width
        )


@dataclass(frozen=True)
class FixedPower(PrecisionRule):
    reason = "power_reached"

    effect: float
    power: float

    @property
    def target(self) -> float:
        distance = power_distance(self.power, self.alpha, self.hypothesis.sides)
        return ((self.effect - self.hypothesis.null) / distance) ** 2

    def infer(self, contrast: Contrast, n_star: float, reached: bool) -> Inference:
        variance = self.watched(contrast, n_star) if reached else contrast.floored_variance
        p_value = self.hypothesis.p_value(contrast.estimate, variance)
        reject = None if p_value is None else p_value < self.alpha
        width = finite(z(self.alpha) * np.sqrt(variance)) if self.hypothesis.sides == 1 else None
        inference = ordinary(contrast, self.alpha, self.hypothesis)
        return replace(inference, p_value=p_value, reject=reject, one_sided_width=width)
