"""Each comparison's result, both in the metric's units and as a share of the control's mean."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Comparison
from halfwidth.pages.figures import NONE, PERCENT, Scale, number
from halfwidth.stages.monitor.findings import Finding, findings_of

Tone = Literal["good", "bad", "notable", "plain"]


class Badge(NamedTuple):
    text: str
    tone: Tone


class Interval(NamedTuple):
    estimate: float | None
    low: float | None
    high: float | None

    def times(self, factor: float) -> "Interval":
        return Interval(*(None if each is None else each * factor for each in self))


_HARM = {
    "ruled out": Badge("Within its margin", "good"),
    "likely": Badge("Harm likely", "bad"),
    "undecided": Badge("Harm not ruled out", "plain"),
}


@dataclass(frozen=True)
class Effect:
    finding: Finding

    @property
    def comparison(self) -> Comparison:
        return self.finding.comparison

    @property
    def scale(self) -> Scale:
        """Of the estimate as it was measured."""
        return Scale.of(self.comparison.relative, self.comparison.is_rate)

    @property
    def interval(self) -> Interval:
        return Interval(self.comparison.estimate, self.comparison.ci_low, self.comparison.ci_high)

    @property
    def converted(self) -> tuple[Scale, float] | None:
        """The other way to state it, and the factor that leads there. A share of a mean below 0 would mislead."""
        mean = self.comparison.control_mean
        if mean is None or mean <= 0:
            return None
        return (Scale.of(False, self.comparison.is_rate), mean) if self.comparison.relative else (PERCENT, 1 / mean)

    @property
    def spellings(self) -> list[tuple[Scale, Interval]]:
        others = [(self.converted[0], self.interval.times(self.converted[1]))] if self.converted else []
        return [(self.scale, self.interval), *others]

    @property
    def means(self) -> tuple[str, str]:
        """The control's and the variant's, with as many digits as tell them apart."""
        factor, unit = (100, "%") if self.comparison.is_rate else (1, "")
        means = self.comparison.control_mean, self.comparison.variant_mean
        for digits in range(3, 7):
            control, variant = (NONE if each is None else number(each * factor, digits=digits) + unit for each in means)
            if control != variant or means[0] == means[1]:
                break
        return control, variant

    @property
    def change(self) -> str:
        """Such as `−0.726 points (−3.82%)`."""
        own, *other = (scale.change(interval.estimate) for scale, interval in self.spellings)
        return f"{own} ({other[0]})" if other else own

    @property
    def confidence(self) -> str:
        return f"{self.comparison.confidence * 100:.4g}%"

    @property
    def sentence(self) -> str:
        each, (control, variant) = self.comparison, self.means
        interval = self.scale.range(each.ci_low, each.ci_high)
        return f"{control} to {variant}, a change of {self.change}" + (
            "" if interval == NONE else f"; the {self.confidence} interval is {interval}"
        )

    @property
    def badge(self) -> Badge:
        finding, each = self.finding, self.comparison
        if each.estimate is None or each.ci_low is None:
            return Badge("Too little data", "plain")
        if each.role == "guardrail":
            return Badge("Harm", "bad") if finding.is_clear else _HARM[each.harm or "undecided"]
        null, better = finding.pair.rule.hypothesis.null, finding.experiment.metrics[finding.pair.metric].better
        if not finding.is_clear:
            return Badge(f"Not clear of {self.scale.change(null)}" if null else "No clear difference", "plain")
        above = each.estimate > null
        if null:
            return Badge(f"Clearly {'above' if above else 'below'} {self.scale.change(null)}", "notable")
        if better:
            return Badge("Clearly better", "good") if above == (better == "higher") else Badge("Clearly worse", "bad")
        return Badge("Clear increase" if above else "Clear decrease", "notable")


def effects_of(experiment: Experiment, comparisons: list[Comparison]) -> list[Effect]:
    return list(map(Effect, findings_of(experiment, comparisons)))


def leading(effects: list[Effect]) -> Effect | None:
    """The one that a verdict names: a guardrail that fired, or else a primary comparison, a clear one first."""
    deciding = [
        e for e in effects if e.finding.role == "primary" or (e.finding.role == "guardrail" and e.finding.is_clear)
    ]
    return min(deciding, key=lambda each: (each.finding.role == "primary", not each.finding.is_clear), default=None)
