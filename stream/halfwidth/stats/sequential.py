"""The rules that stop when the estimate crosses a boundary. Their estimates are biased away from the null."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from halfwidth.stats import spending
from halfwidth.stats.arrays import Flags, Floats, finite
from halfwidth.stats.boundaries import always_valid, always_valid_p_value, z
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.inference import Hypothesis, Inference
from halfwidth.stats.rule import Reason, Rule

Harm = Literal["ruled out", "likely", "undecided"]


@dataclass(frozen=True)
class SequentialTest(Rule):
    reason: ClassVar[Reason | None] = "significant"

    @abstractmethod
    def critical(self, n: Floats, n_star: float) -> Floats:
        """The boundary at the pair's nth unit, in standard errors."""

    def half_width(self, contrast: Contrast, n_star: float) -> Floats:
        return self.critical(contrast.n, n_star) * np.sqrt(contrast.floored_variance)

    def met(self, contrast: Contrast, n_star: float, final: Flags) -> Flags:
        excess = self.hypothesis.excess(contrast.estimate)
        return (excess > 0) & (excess >= self.half_width(contrast, n_star))

    def infer(self, contrast: Contrast, n_star: float, reached: bool) -> Inference:
        """However the experiment ends, the boundary gives the interval: the ordinary one would spend alpha twice."""
        sides, half_width = self.hypothesis.sides, finite(self.half_width(contrast, n_star)) or None
        confidence = 1 - 2 * self.alpha / sides  # each end of a one-sided test's interval holds at alpha
        p_value = self._p_value(contrast, n_star)
        return Inference(half_width, confidence, p_value, reached, half_width if sides == 1 else None)

    def _p_value(self, contrast: Contrast, n_star: float) -> float | None:
        return None


@dataclass(frozen=True)
class AlwaysValidTest(SequentialTest):
    expected_variance: float | None = None  # at which a fixed-sample test would have the wanted power

    @property
    def target(self) -> float | None:
        return self.expected_variance

    def critical(self, n: Floats, n_star: float) -> Floats:
        return np.sqrt(n) * always_valid(n, n_star, self.alpha, self.hypothesis.sides)

    def half_width(self, contrast: Contrast, n_star: float) -> Floats:
        return self.critical(contrast.n, n_star) * np.sqrt(contrast.floored_variance + contrast.surplus / contrast.n)

    def _p_value(self, contrast: Contrast, n_star: float) -> float | None:
        variance = contrast.floored_variance + contrast.surplus / contrast.n
        if not 0 < variance[-1] < np.inf:
            return None
        statistic = np.maximum(self.hypothesis.excess(contrast.estimate), 0) / np.sqrt(variance)
        return finite(always_valid_p_value(statistic, contrast.n, n_star, self.alpha, self.hypothesis.sides))


def is_imbalanced(contrast: Contrast) -> Flags:
    """Whether two variants differ in something that no treatment can have changed."""
    return AlwaysValidTest(0.001, Hypothesis()).met(contrast, 10_000, np.zeros(1, np.bool_))


@dataclass(frozen=True)
class Guardrail(AlwaysValidTest):
    """Its null is the margin, and it looks on the side of harm."""

    reason = "guardrail"
    most_n_star: float = np.inf  # a boundary costs little long after its n*, but can't be crossed long before it
    guardrails: int = 1  # metrics that share the treatment's alpha

    def critical(self, n: Floats, n_star: float) -> Floats:
        return super().critical(n, min(n_star, self.most_n_star))

    def _p_value(self, contrast: Contrast, n_star: float) -> float | None:
        return super()._p_value(contrast, min(n_star, self.most_n_star))

    def bounds(self, contrast: Contrast) -> tuple[float, float]:
        """The least and the most harm, by the ordinary one-sided bounds. More is worse.

        Any one guardrail can find harm likely, so the first has this one's share of alpha. All must rule it out.
        """
        harm, error = self.hypothesis.direction * contrast.estimate[-1], np.sqrt(contrast.floored_variance[-1])
        return float(harm - z(self.alpha) * error), float(harm + z(self.alpha * self.guardrails) * error)


@dataclass(frozen=True)
class GroupSequential(SequentialTest):
    spending: spending.Spending
    looks: int | None  # None looks after every unit
    planned: float  # the pair's share of max_units

    @property
    def target(self) -> None:
        return None

    def critical(self, n: Floats, n_star: float) -> Floats:
        """Between looks it is that of the next."""
        settings = self.spending, self.alpha, self.hypothesis.sides
        if self.looks is None:
            return spending.at_every_unit(*settings, n, self.planned)
        return spending.at_looks(*settings, self.looks)[np.searchsorted(self._interim_looks(self.looks), n)]

    def met(self, contrast: Contrast, n_star: float, final: Flags) -> Flags:
        crossed = super().met(contrast, n_star, final)
        # The last look is at max_units itself, where chance may have left the pair short of its share.
        return (
            crossed if self.looks is None else crossed & (final | np.isin(contrast.n, self._interim_looks(self.looks)))
        )

    def _interim_looks(self, looks: int) -> Floats:
        return np.ceil(np.arange(1, looks) * self.planned / looks - 1e-9)
