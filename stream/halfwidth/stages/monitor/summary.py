"""The sentences in a status and a stop event."""

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Comparison, Forecast, Tallies
from halfwidth.stats.guards import Guard
from halfwidth.stats.rule import Reason

_WHY: dict[Reason, str] = {
    "precision_reached": "reached its target precision",
    "power_reached": "reached its target power",
    "significant": "crossed its significance boundary",
    "max_units": "reached max_units",
    "deadline": "reached its deadline",
    "forecast_exceeded": "was ended because it would need more than max_forecast_units",
    "guardrail": "was stopped by a guardrail",
    "sample_ratio_mismatch": "was stopped by a sample-ratio mismatch",
    "aborted": "was aborted",
}
_GUARDS: dict[Guard, str] = {
    "min_units": "there is too little data until every variant has min_units units",
    "min_events": "there is too little data until there are min_events events",
    "zero_variance": "every value so far is the same",
}


def of_running(experiment: Experiment, n: int, guard: Guard | None, forecast: Forecast | None) -> str:
    opening = f"{experiment.id} has counted {n:,} units"
    if guard:
        return f"{opening}; {_GUARDS[guard]}."
    if forecast:
        return f"{opening} of about {forecast.units:,} ({forecast.low:,} to {forecast.high:,})."
    return f"{opening}."


def of_stop(
    experiment: Experiment, reason: Reason, n: int, comparisons: list[Comparison], tallies: Tallies, warnings: list[str]
) -> str:
    findings = "; ".join(_finding(experiment, comparison) for comparison in comparisons)
    sentences = [f"{experiment.id} {_WHY[reason]} at {n:,} units: {findings}."]
    if any(comparison.estimate_biased for comparison in comparisons):
        sentences.append("The stop depended on the estimates, so they are biased, and may overstate the effect.")
    if experiment.window and tallies.waiting_units:
        sentences.append(f"It leaves out {tallies.waiting_units:,} units whose windows were still open.")
    return " ".join(sentences + [f"Warning: {warning}" for warning in warnings])


def _finding(experiment: Experiment, comparison: Comparison) -> str:
    variant, metric, control = comparison.variant, comparison.metric, experiment.variant_names[0]
    estimate, low, high = comparison.estimate, comparison.ci_low, comparison.ci_high
    if estimate is None or low is None or high is None:
        return f"there is too little data to compare {metric} in {variant} with {control}"
    interval = f"{comparison.confidence * 100:.4g}% interval {number(low)} to {number(high)}"
    null = experiment.design.null_effect
    clear = not low <= null <= high if comparison.reject is None else comparison.reject
    verdict = f"{'clearly' if clear else 'not clearly'} {'above' if estimate > null else 'below'} {null:g}"
    return f"{variant} changes {metric} by {number(estimate)} against {control} ({interval}), which is {verdict}"


def number(value: float) -> str:
    return f"{value:+,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:+.3g}"
