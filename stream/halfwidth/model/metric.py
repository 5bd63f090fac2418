"""One metric of an experiment's definition."""

from math import inf, isclose, sqrt
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from halfwidth.model.errors import InputError
from halfwidth.model.events import parse_value
from halfwidth.model.fields import Duration, Name, Number, Offset, Positive, Section, listed
from halfwidth.stats.design import Limits, Role

Aggregate = Literal["first", "any", "count", "sum", "mean", "max"]
Better = Literal["higher", "lower"]
Names = Annotated[list[Name], BeforeValidator(listed, json_schema_input_type=Name | list[Name])]


class Measure(NamedTuple):
    """How a unit's outcomes become one value."""

    event: str
    aggregate: Aggregate
    after: tuple[str, ...] = ()  # a funnel's steps
    trigger: str | None = None  # the experiment's, on which every window depends

    @property
    def events(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [self.event, *self.after, self.trigger])))


class Baseline(Section):
    """A unit's usual value, after any cap."""

    mean: Number
    sd: Annotated[Number, Field(ge=0)]
    kurtosis: Annotated[Number, Field(ge=1, le=1e9)] = 3.0  # a normal distribution's; heavy tails take more units

    @property
    def is_rate(self) -> bool:
        return 0 < self.mean < 1 and isclose(self.sd**2, self.mean * (1 - self.mean))


def _from_a_rate(value: Any) -> Any:
    if isinstance(value, dict | Baseline):
        return value
    if not 0 < (rate := parse_value(value)) < 1:
        raise InputError("a rate lies between 0 and 1; for anything else, write {mean: 15, sd: 27}")
    return {"mean": rate, "sd": sqrt(rate * (1 - rate))}


class Metric(Section):
    name: Name
    event: Name | None = None
    aggregate: Aggregate | None = None
    window: Duration | None = None
    delay: Offset = 0
    grace: Duration | None = None
    role: Role = "primary"
    half_width: Positive | None = None
    effect: Number | None = None
    covariate: Name | None = None
    denominator: Name | None = None
    relative: bool = False
    cap: Number | None = None
    floor: Number | None = None
    after: Annotated[Names, Field(max_length=10)] = Field([])
    lookback: Duration | None = None
    quantile: Annotated[Number, Field(ge=0.0001, le=0.9999)] | None = None
    resolution: Positive | None = None
    better: Better | None = None
    margin: Annotated[Number, Field(ge=0)] = 0.0
    baseline: Annotated[Baseline, BeforeValidator(_from_a_rate, json_schema_input_type=float | Baseline)] | None = None

    @property
    def measure(self) -> Measure:
        return Measure(self.event or self.name, self.aggregate or "first", tuple(self.after))

    @property
    def limits(self) -> Limits:
        return -inf if self.floor is None else self.floor, inf if self.cap is None else self.cap

    @property
    def direction(self) -> Better | None:
        """Which way is taken to be better."""
        return self.better or ("higher" if self.role == "guardrail" else None)

    @property
    def limits_in_words(self) -> list[str]:
        limits = {"floored at": self.floor, "capped at": self.cap}
        return [f"{words} {limit:,.12g}" for words, limit in limits.items() if limit is not None]

    @property
    def is_rate(self) -> bool:
        """As far as the definition tells."""
        is_capped_at_1 = self.aggregate == "count" and self.limits == (-inf, 1)
        is_0_or_1 = self.aggregate == "any" or is_capped_at_1 or bool(self.baseline and self.baseline.is_rate)
        return is_0_or_1 and not (self.denominator or self.quantile)

    @property
    def may_lack_values(self) -> bool:
        """Whether a unit whose window has closed may have no value."""
        return self.aggregate in ("first", "mean", "max")

    @property
    def is_of_amounts(self) -> bool:
        """Whether it means little if every outcome has the default value of 1."""
        return self.aggregate in ("sum", "mean", "max") and self.limits[1] > 1

    @model_validator(mode="after")
    def _has_a_meaning(self) -> Self:
        low, high = (0, 1) if self.aggregate == "any" else self.limits
        refused = {
            "covariate and denominator can't be combined: the variance would need the joint moments of three values": (
                self.covariate and self.denominator
            ),
            "denominator is the metric itself, so the ratio is always 1": self.denominator == self.name,
            "a floor or a cap has no meaning with aggregate any, whose values are 0 and 1": (
                self.aggregate == "any" and (self.cap, self.floor) != (None, None)
            ),
            "floor must lie below cap": self.limits[0] >= self.limits[1],
            "after needs the aggregate any, count or sum, since a funnel keeps the units that never get through it": (
                self.after and self.may_lack_values
            ),
            "lookback must be longer than 0": self.lookback == 0,
            "lookback is this metric's covariate, so it can't be combined with a covariate or a denominator": (
                self.lookback and (self.covariate or self.denominator)
            ),
            "lookback can't be combined with a negative delay, or an outcome would adjust itself": (
                self.lookback and self.delay < 0
            ),
            "quantile can't be combined with a covariate, a lookback or a denominator, which adjust a mean": (
                self.quantile and (self.covariate or self.lookback or self.denominator)
            ),
            "quantile has no meaning with aggregate any, whose values are 0 and 1": (
                self.quantile and self.aggregate == "any"
            ),
            "baseline: its mean must lie between the floor and the cap, and under any between 0 and 1": (
                self.baseline and not low <= self.baseline.mean <= high
            ),
            "resolution is for a metric with a quantile": self.resolution and not self.quantile,
            "window must be longer than 0": self.window == 0,
            "margin is for a metric with role guardrail": self.margin and self.role != "guardrail",
            "half_width has no meaning for a guardrail, which has a margin": self.half_width
            and self.role == "guardrail",
            f"effect has no meaning for a {self.role} metric": self.effect is not None and self.role != "primary",
        }
        if reason := next((reason for reason, applies in refused.items() if applies), None):
            raise InputError(reason)
        return self
