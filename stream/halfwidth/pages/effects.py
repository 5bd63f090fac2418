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
    None: Badge("Did not fire", "plain"),  # all that an earlier release's stop says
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
    def label(self) -> str:
        return f"{self.finding.subject} in {self.comparison.variant}"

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
        text = f"{control} to {variant}, a change of {self.change}"
        if each.ci_low is not None:
            text += f"; the {self.confidence} interval is {self.scale.range(each.ci_low, each.ci_high)}"
        if each.one_sided_bound is not None:
            text += f", and by the one-sided test it {self._bounded(each.one_sided_bound)}"
        return text

    def _bounded(self, bound: float) -> str:
        """A fall of "at most −0.1" would read as a small one."""
        if bound * self.finding.pair.rule.hypothesis.direction > 0:
            return f"{'rises' if bound > 0 else 'falls'} by at least {self.scale.size(abs(bound))}"
        return f"is {self.finding.at_least_or_most} {self.scale.change(bound)}"

    @property
    def is_contrary(self) -> bool:
        """Whether its whole interval lies on the side where a one-sided test does not look."""
        hypothesis, (_, low, high) = self.finding.pair.rule.hypothesis, self.interval
        if not self.finding.is_one_sided or low is None or high is None:
            return False
        return high < hypothesis.null if hypothesis.direction > 0 else low > hypothesis.null

    @property
    def side(self) -> int:
        """1 or -1 where the change is shown to be above or below the null, and otherwise 0."""
        return (1 if self._is_above else -1) if self.finding.is_clear or self.is_contrary else 0

    @property
    def is_setback(self) -> bool:
        """Unless the metric says otherwise, higher is taken to be better."""
        return self.is_contrary or self._is_above == (self.finding.better == "lower")

    @property
    def _is_above(self) -> bool:
        return (self.comparison.estimate or 0) > self.finding.pair.rule.hypothesis.null

    @property
    def badge(self) -> Badge:
        each, null = self.comparison, self.finding.pair.rule.hypothesis.null
        if each.estimate is None or each.ci_low is None:
            return Badge("Too little data", "plain")
        if each.role == "guardrail":
            return Badge("Harm", "bad") if self.finding.is_clear else _HARM[each.harm]
        if not self.finding.is_clear:
            return self._unclear_badge
        if null:
            return Badge(f"Clearly {'above' if self._is_above else 'below'} {self.scale.change(null)}", "notable")
        if self.finding.better:
            return Badge("Clearly worse", "bad") if self.is_setback else Badge("Clearly better", "good")
        return Badge("Clear increase" if self._is_above else "Clear decrease", "notable")

    @property
    def _unclear_badge(self) -> Badge:
        hypothesis = self.finding.pair.rule.hypothesis
        null = self.scale.change(hypothesis.null) if hypothesis.null else "0"
        if self.is_contrary:
            return Badge(f"{'Above' if self._is_above else 'Below'} {null}, against the test", "bad")
        if self.finding.is_one_sided:
            return Badge(f"Not clearly {'above' if hypothesis.direction > 0 else 'below'} {null}", "plain")
        return Badge(f"Not clearly different from {null}" if hypothesis.null else "No clear difference", "plain")


def effects_of(experiment: Experiment, comparisons: list[Comparison]) -> list[Effect]:
    return list(map(Effect, findings_of(experiment, comparisons)))
