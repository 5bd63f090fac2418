"""An experiment as the statistics see it: columns of numbers, variants by index, and rules."""

from dataclasses import dataclass
from typing import Literal

from halfwidth.stats.arrays import Floats
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.guards import Guards
from halfwidth.stats.precision import PrecisionRule
from halfwidth.stats.sample import Trace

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
class Estimand:
    """What one metric compares, and in which column of a unit's values it is found."""

    column: int

    def read(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Each unit's y, which is NaN where the unit is left out, and its x."""
        return values[:, self.column], None

    def contrast(self, control: Trace, treatment: Trace) -> Contrast:
        return Contrast(control, treatment)


@dataclass(frozen=True)
class Pair:
    """One comparison: a metric in a treatment against the control, which is variant 0."""

    metric: int
    variant: int
    rule: PrecisionRule
    n_star: float | None = None  # where the boundaries are tightest; None takes it from the data


@dataclass(frozen=True)
class Design:
    shares: tuple[float, ...]
    estimands: tuple[Estimand, ...]
    pairs: tuple[Pair, ...]
    guards: Guards
    max_units: int | None = None
    max_forecast_units: int | None = None
