"""One comparison's result in words."""

from dataclasses import dataclass

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Comparison
from halfwidth.stages.monitor.translation import design_of
from halfwidth.stats.design import Pair, Role


@dataclass(frozen=True)
class Finding:
    experiment: Experiment
    comparison: Comparison
    pair: Pair

    @property
    def role(self) -> Role:
        return self.comparison.role

    @property
    def name(self) -> str:
        return f"{self.comparison.metric} in {self.comparison.variant}"

    @property
    def subject(self) -> str:
        level = self.experiment.metrics[self.pair.metric].quantile
        return f"the {level:g} quantile of {self.comparison.metric}" if level else self.comparison.metric

    @property
    def units(self) -> int:
        return self.comparison.control_n + self.comparison.variant_n

    @property
    def is_clear(self) -> bool:
        comparison, rule = self.comparison, self.pair.rule
        if self.role == "secondary":
            return comparison.adjusted_p_value is not None and comparison.adjusted_p_value <= rule.alpha
        if comparison.reject is not None or comparison.ci_low is None or comparison.ci_high is None:
            return bool(comparison.reject)
        return not comparison.ci_low <= rule.hypothesis.null <= comparison.ci_high

    @property
    def is_one_sided(self) -> bool:
        return self.pair.rule.hypothesis.sides == 1 and self.comparison.reject is not None

    @property
    def better(self) -> str | None:
        return self.experiment.metrics[self.pair.metric].better

    @property
    def at_least_or_most(self) -> str:
        """Of its one-sided bound."""
        return "at least" if self.pair.rule.hypothesis.direction > 0 else "at most"

    @property
    def text(self) -> str:
        comparison, control = self.comparison, self.experiment.variant_names[0]
        estimate, low, high = comparison.estimate, comparison.ci_low, comparison.ci_high
        if comparison.guard:
            return f"there is too little data for a verdict on {self.name} ({comparison.guard})"
        if estimate is None or low is None or high is None:
            return f"there is too little data to compare {self.name} with {control}"
        interval = f"{comparison.confidence * 100:.4g}% interval {self._amount(low)} to {self._amount(high)}"
        change = f"{comparison.variant} changes {self.subject} by {self._amount(estimate)} against {control}"
        return f"{change} ({self._bound or interval}), which {self._verdict(estimate)}{self._rates}"

    @property
    def _rates(self) -> str:
        control, variant = self.comparison.control_mean, self.comparison.variant_mean
        if not self.comparison.is_rate or control is None or variant is None:
            return ""
        return f"; the rates were {control:.2%} and {variant:.2%}"

    @property
    def _bound(self) -> str | None:
        """A one-sided test may reject while the two-sided interval holds the null."""
        if (bound := self.comparison.one_sided_bound) is None:
            return None
        return f"one-sided {(1 - self.pair.rule.alpha) * 100:.4g}% bound: {self.at_least_or_most} {self._amount(bound)}"

    def _verdict(self, estimate: float) -> str:
        if self.role == "guardrail":
            return "is harm beyond its guardrail's margin"
        hypothesis, better = self.pair.rule.hypothesis, self.better
        above = hypothesis.direction > 0 if self.is_one_sided else estimate > hypothesis.null
        if hypothesis.null:
            claim = f"{'above' if above else 'below'} {self._amount(hypothesis.null)}"
        elif better:
            claim = "better" if above == (better == "higher") else "worse"
        elif self.is_clear:
            return f"is a clear {'increase' if above else 'decrease'}"
        else:
            return f"does not show {'an increase' if above else 'a decrease'}"
        return f"is clearly {claim}" if self.is_clear else f"does not show that it is {claim}"

    def _amount(self, value: float) -> str:
        return amount(value, self.comparison.relative)


def findings_of(experiment: Experiment, comparisons: list[Comparison]) -> list[Finding]:
    metrics, variants = experiment.metrics, experiment.variant_names
    pairs = {(metrics[pair.metric].name, variants[pair.variant]): pair for pair in design_of(experiment).pairs}
    return [
        Finding(experiment, each, pairs[key]) for each in comparisons if (key := (each.metric, each.variant)) in pairs
    ]


def amount(value: float, relative: bool) -> str:
    value *= 100 if relative else 1
    return (f"{value:+,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:+.3g}") + ("%" if relative else "")
