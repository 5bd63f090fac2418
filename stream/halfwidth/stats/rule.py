"""What every stopping rule can say of one comparison."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from halfwidth.stats.arrays import Flags, Floats
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.inference import Hypothesis, Inference

Reason = Literal[
    "precision_reached",
    "power_reached",
    "significant",
    "max_units",
    "deadline",
    "forecast_exceeded",
    "guardrail",
    "sample_ratio_mismatch",
    "aborted",
]


@dataclass(frozen=True)
class Rule(ABC):
    reason: ClassVar[Reason]

    alpha: float
    hypothesis: Hypothesis

    @property
    @abstractmethod
    def target(self) -> float | None:
        """The variance that the experiment is expected to reach, from which n* is estimated."""

    @abstractmethod
    def met(self, contrast: Contrast, n_star: float, final: Flags) -> Flags:
        """After each row. `final` flags the one that reaches `max_units`."""

    @abstractmethod
    def half_width(self, contrast: Contrast, n_star: float) -> Floats:
        """As the rule sees it."""

    @abstractmethod
    def infer(self, contrast: Contrast, n_star: float, reached: bool) -> Inference:
        """The result, where `reached` says that this comparison met its rule at the stop."""
