"""The sentences in a status and a stop event."""

from collections.abc import Iterator
from datetime import timedelta
from typing import get_args

from halfwidth.model.errors import quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import AlertKind, Comparison, Segment, Status, Stop, Tallies
from halfwidth.model.times import SECOND
from halfwidth.stages.monitor.findings import Finding, amount, findings_of
from halfwidth.stats.guards import Guard
from halfwidth.stats.rule import Reason
from halfwidth.stats.sequential import Harm

WHY: dict[Reason, str] = {
    "precision_reached": "reached its target precision",
    "power_reached": "reached the size that detects its planned effect",
    "significant": "found a clear difference",
    "max_units": "reached its size limit (max_units)",
    "deadline": "reached its deadline",
    "forecast_exceeded": "was ended because it would need more than max_forecast_units",
    "guardrail": "was stopped by a guardrail",
    "sample_ratio_mismatch": "was stopped by a sample-ratio mismatch (units were not split as planned)",
    "aborted": "was aborted",
}
_MOST_FINDINGS = 4
_MOST_HISTORY = 0.95  # of a lookback
GUARDS: dict[Guard, str] = {
    "min_units": "there is too little data, as some variant has too few units (min_units)",
    "min_events": "there is too little data, as too few units have had the outcome, or too few have not (min_events)",
    "mean_near_zero": "a mean that it divides by is still too near 0",
    "zero_variance": "the values don't vary, so their precision can't be measured",
}
_BIASES: dict[Reason, str] = {
    "sample_ratio_mismatch": "The variants may not be alike, so the estimates may be biased.",
    "aborted": "It was not blind: whoever aborted it could see the estimates, so they may be biased.",
}


def of_running(experiment: Experiment, status: Status) -> str:
    methods = _methods(experiment, status.history_seconds)
    return " ".join(
        [_progress(experiment, status), *slowest(experiment, status), *methods, *_past_data(status.tallies)]
    )


def slowest(experiment: Experiment, status: Status) -> Iterator[str]:
    """Which of several metrics the stop waits for, and a likely slip in its target."""
    retired = {each.name for each in status.variants if each.retired}
    primaries = [each for each in status.precision if each.role == "primary" and each.variant not in retired]
    if not status.forecast or len(experiment.primaries) < 2:
        return
    last = max(primaries, key=lambda each: (each.half_width or 0) / (each.target_half_width or 1))
    yield f"Of its metrics, {last.metric} is furthest from its target."
    sharing = {each.name for each in experiment.primaries if not (each.half_width or each.effect or each.relative)}
    rates = [each.metric for each in primaries if each.is_rate and each.metric in sharing]
    if rates and last.metric in sharing and not last.is_rate:
        yield (
            f"That target is also the one for the rate {rates[0]}; "
            f"give {last.metric} one in its own units, or make it secondary."
        )


def _progress(experiment: Experiment, status: Status) -> str:
    opening = f"{status.experiment_id} has counted {units(status.n)}"
    if experiment.windows and not status.n and status.first_due_at and status.first_due_at > status.updated_at:
        enrolled, due = sum(each.enrolled for each in status.variants), f"{status.first_due_at:%Y-%m-%d %H:%M:%S} UTC"
        return f"{status.experiment_id} has enrolled {units(enrolled)}. The first counts at {due}, after its window."
    if status.waits_for_cycle and status.cycle_ends_at:
        end = f"{status.cycle_ends_at:%Y-%m-%d %H:%M:%S} UTC"
        return f"{opening}, which is enough; it stops with its cycle, once all who start before {end} are counted."
    if status.guard:
        return f"{opening}; {GUARDS[status.guard]}."
    if forecast := status.forecast:
        return f"{opening} of about {forecast.units:,} needed ({forecast.low:,} to {forecast.high:,})."
    return f"{opening}."


def of_stop(experiment: Experiment, stop: Stop, doubts: list[AlertKind]) -> str:
    """`doubts` are the warnings of wiring."""
    findings, unequal = findings_of(experiment, stop.comparisons), [each for each in stop.segments if each.differs]
    return " ".join(
        [
            *([f"This result is in doubt ({', '.join(doubts)})."] if doubts else []),
            *_result(stop, findings),
            *_guardrails([each for each in findings if each.role == "guardrail" and not each.is_clear]),
            *_secondaries([each for each in findings if each.role == "secondary"]),
            *(_difference(experiment, each) for each in unequal[:_MOST_FINDINGS]),
            *caveats(experiment, stop),
            *(f"Warning: {text}" for text in stop.warnings),
            *(f"Note: {text}" for text in stop.advice),
        ]
    )


def caveats(experiment: Experiment, result: Stop | Status) -> list[str]:
    """What to keep in mind when reading the result, other than warnings."""
    return [
        *_correction(experiment, result.comparisons),
        *(_limits(experiment, result) if isinstance(result, Stop) else ()),
        *_methods(experiment, result.history_seconds),
        *_past_data(result.tallies),
    ]


def _correction(experiment: Experiment, comparisons: list[Comparison]) -> Iterator[str]:
    count = sum(each.role == "primary" for each in comparisons)
    if count > 1 and experiment.design.correction == "bonferroni":
        yield (
            f"The primary intervals are corrected for {count} comparisons, "
            f"so a p-value shows a difference only below {experiment.design.alpha / count:.2g}."
        )


def units_seen(n: int, findings: list[Finding]) -> int:
    """More than `n` if a guardrail with a shorter window has fired."""
    return max([n, *(each.units for each in findings if each.role == "guardrail" and each.is_clear)])


def _result(stop: Stop, findings: list[Finding]) -> Iterator[str]:
    harms = [each for each in findings if each.role == "guardrail" and each.is_clear]
    primaries = sorted((each for each in findings if each.role == "primary"), key=lambda each: not each.is_clear)
    ranked = harms + primaries if stop.reason == "guardrail" else primaries + harms
    told, others = ranked[:_MOST_FINDINGS], ranked[_MOST_FINDINGS:]
    seen = units_seen(stop.n, findings)
    yield f"{stop.experiment_id} {WHY[stop.reason]} at {units(seen)}: {'; '.join(each.text for each in told)}."
    if others:
        clear = sum(each.is_clear for each in others)
        verb = "show" if clear > 1 else "shows"
        yield f"Of {len(others)} more such comparisons, {clear or 'none'} {verb} a difference."


def _guardrails(findings: list[Finding]) -> Iterator[str]:
    """Those that did not fire."""
    for harm in sorted(get_args(Harm)):
        if names := [each.name for each in findings if each.comparison.harm == harm]:
            yield f"Harm beyond the guardrail's margin is {harm} for {_listed(names)}."
    if held := [f"{each.name} ({each.comparison.guard})" for each in findings if each.comparison.guard]:
        yield f"There is too little data to judge the guardrail on {_listed(held)}."


def _secondaries(findings: list[Finding]) -> Iterator[str]:
    if clear := [each.text for each in findings if each.is_clear]:
        more = f"; and {len(clear) - _MOST_FINDINGS} more show a difference" if len(clear) > _MOST_FINDINGS else ""
        yield f"Among the secondary metrics, {'; '.join(clear[:_MOST_FINDINGS])}{more}."


def _difference(experiment: Experiment, segment: Segment) -> str:
    relative = next(each.relative for each in experiment.metrics if each.name == segment.metric)
    low, *_, high = (
        f"{amount(each.estimate, relative)} in {quoted(each.value, 80)}"
        for each in sorted(segment.values, key=lambda each: each.estimate)
    )
    return f"The effect of {segment.variant} on {segment.metric} differs by {segment.name}, from {low} to {high}."


def _methods(experiment: Experiment, history: dict[str, float]) -> Iterator[str]:
    """Where the analysis is less than what the definition asks for."""
    if experiment.design.mode == "conservative" and (names := [m.name for m in experiment.primaries if m.quantile]):
        yield f"A quantile has no conservative mode, so the naive one is used for {_listed(names)}."
    short = [
        f"{_length(timedelta(seconds=history[metric.name]))} for {metric.name}"
        for metric in experiment.metrics
        if metric.name in history and history[metric.name] * SECOND < _MOST_HISTORY * (metric.lookback or 0)
    ]
    if short:
        yield f"The first unit had less history than the lookback asks for ({_listed(short)}), which biases nothing."


def units(count: int) -> str:
    return "1 unit" if count == 1 else f"{count:,} units"


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_FINDINGS
    return ", ".join(names[:_MOST_FINDINGS]) + (f" and {rest} more" if rest > 0 else "")


def _limits(experiment: Experiment, stop: Stop) -> Iterator[str]:
    if all(each.estimate_biased for each in stop.comparisons):
        depended = "The stop depended on the estimates, so they are biased, and may overstate the effect."
        yield _BIASES.get(stop.reason, depended) if not experiment.design.reads_the_estimate else depended
    elif stop.reason == "aborted" and not stop.blind and any(each.role == "secondary" for each in stop.comparisons):
        yield "It was not blind: whoever aborted it could see the secondary metrics, so those may be biased."
    for name in (variant.name for variant in stop.variants if variant.retired):
        is_biased = all(each.estimate_biased for each in stop.comparisons if each.variant == name)
        yield f"{name} was retired, and is reported on the units it had{', with a bias' if is_biased else ''}."
    if stop.first_unit_at and stop.last_unit_at and (span := stop.last_unit_at - stop.first_unit_at).days < 7:
        yield f"It covers {_length(span)} of traffic."
    if experiment.windows and stop.tallies.waiting_units:
        subject = "It leaves" if len(experiment.closings) == 1 else "Its last primary metric leaves"
        yield f"{subject} out {units(stop.tallies.waiting_units)} whose windows were still open."
    elif experiment.cycle and stop.tallies.waiting_units:
        yield f"It leaves out {units(stop.tallies.waiting_units)} that started later, or had no outcome yet."


def _length(span: timedelta) -> str:
    hours = span / timedelta(hours=1)
    return "under 0.1 hours" if hours < 0.1 else f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.1f} days"


def _past_data(tallies: Tallies) -> list[str]:
    if not tallies.windows_past_data:
        return []
    return [f"{tallies.windows_past_data:,} of the counted windows end after the last event, and may lack outcomes."]
