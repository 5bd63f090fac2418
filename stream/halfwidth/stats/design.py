"""An experiment as the statistics see it: columns of numbers, variants by index, and rules."""

from dataclasses import dataclass
from typing import Literal

from halfwidth.stats.arrays import Floats
from halfwidth.stats.contrast import Contrast, PublishedContrast
from halfwidth.stats.guards import Guards
from halfwidth.stats.rule import Rule
from halfwidth.stats.sample import Trace

Role = Literal["primary"]


@dataclass(frozen=True)
class Estimand:
    """What one metric compares, and in which column of a unit's values it is found."""

    column: int
    as_published: bool = False
    partner: int | None = None
    is_ratio: bool = False
    relative: bool = False
    cap: float | None = None

    def read(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Each unit's y, which is NaN where the unit is left out, and its x."""
        return values[:, self.column], None

    def contrast(self, control: Trace, treatment: Trace) -> Contrast:
        return (PublishedContrast if self.as_published else Contrast)(control, treatment)


@dataclass(frozen=True)
class Pair:
    """One comparison: a metric in a treatment against the control, which is variant 0."""

    metric: int
    variant: int
    rule: Rule
    n_star: float | None = None  # where the boundaries are tightest; None takes it from the data
    role: Role = "primary"


@dataclass(frozen=True)
class Design:
    shares: tuple[float, ...]
    estimands: tuple[Estimand, ...]
    pairs: tuple[Pair, ...]
    guards: Guards
    max_units: int | None = None
    max_forecast_units: int | None = None

    def pair_share(self, variant: int) -> float:
        """The planned share of all units that a comparison with this treatment reads."""
        return self.shares[0] + self.shares[variant]
