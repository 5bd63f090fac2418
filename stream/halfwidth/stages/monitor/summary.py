"""The sentences in a status and a stop event."""

from collections.abc import Iterator
from datetime import timedelta

from halfwidth.model.errors import quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import listed, moment, units
from halfwidth.model.results import Comparison, Forecast, Precision, Status, Stop, Tallies
from halfwidth.model.times import HOUR, SECOND
from halfwidth.stages.monitor.conclusion import GUARDS, Conclusion
from halfwidth.stats.rule import Reason

_MOST_SEGMENTS = 4
_MOST_HISTORY = 0.95  # of a lookback
_SLOW_GUARDRAIL = HOUR
_BIASES: dict[Reason, str] = {
    "sample_ratio_mismatch": "The variants may not be alike, so the estimates may be biased.",
    "aborted": "It was not blind: whoever aborted it could see the estimates, so they may be biased.",
}


def of_running(experiment: Experiment, status: Status) -> str:
    methods = _methods(experiment, status)
    opening = _progress(experiment, status), *_dates(status), *no_date(experiment, status), *delays(status)
    return " ".join([*opening, *slowest(experiment, status), *methods, *_past_data(status.tallies)])


def _dates(status: Status) -> Iterator[str]:
    if not ((forecast := status.forecast) and forecast.stops_at and forecast.enrolment_ends_at):
        return
    at, stop = moment(forecast.enrolment_ends_at), moment(forecast.stops_at)
    if forecast.limit == "deadline":
        yield f"Its deadline, {stop}, comes first. No unit counts that starts after {at}."
    else:
        likely, by = "".join(f" ({each})" for each in likely_range(forecast)), ", at max_units" * bool(forecast.limit)
        yield f"Enrolment can end on {at}{likely}, and the result should come on {stop}{by}."


def likely_range(forecast: Forecast) -> Iterator[str]:
    """Of the end of enrolment."""
    low, high = (each and moment(each) for each in (forecast.enrolment_ends_low, forecast.enrolment_ends_high))
    if low and low != high:
        yield f"likely from {low.removesuffix(' UTC')} to {high}" if high else f"likely from {low} on"


def no_date(experiment: Experiment, status: Status) -> Iterator[str]:
    """The least that is known, and the key that would say more."""
    if status.forecast or not status.launched_at or status.recount_progress is not None:
        return
    bound = f", except not before {moment(due)}" if (due := status.first_due_at) and due > status.updated_at else ""
    primaries, cure = experiment.primaries, "; for one, give each primary metric a `baseline`, or set `expected_units`"
    if experiment.design.reads_the_estimate:
        cure = "; for one, set `max_units`"
    elif experiment.windows and any(each.may_lack_values for each in primaries):
        cure = ". Only closed windows can say how many units get a value"
    elif any(each.denominator or each.quantile for each in primaries):
        cure = "; for one, set `expected_units`"
    is_outrun = experiment.design.expected_units or (status.n and all(each.baseline for each in primaries))
    yield f"It has no date yet{bound}{'' if is_outrun else cure}."


def delays(status: Status) -> Iterator[str]:
    if status.recount_progress is not None:
        yield f"It is counting the events that came before its definition: {status.recount_progress:.0%} done."
    elif status.waits_for:
        yield f"Its windows wait for {status.waits_for}."
    if status.quiet_since:
        yield f"No assignment has come since {status.quiet_since:%Y-%m-%d %H:%M:%S} UTC."


def amendments(result: Stop | Status) -> Iterator[str]:
    for each in result.amendments:
        yield f"It was amended in {listed(each.keys)} at {each.at:%Y-%m-%d %H:%M:%S} UTC, after {units(each.n)}."


def _awaited(status: Status) -> list[Precision]:
    left = {each.name for each in status.variants if not each.retired}
    waits = (e for e in status.precision if e.role == "primary" or (e.role == "guardrail" and e.target_half_width))
    return [each for each in waits if each.variant in left]


def slowest(experiment: Experiment, status: Status) -> list[str]:
    """Which of several metrics the stop waits for, and a likely slip in its target."""
    awaited = _awaited(status)
    if not status.forecast or status.guard or len({each.metric for each in awaited}) < 2:
        return []
    last = max(awaited, key=lambda each: (each.half_width or 0) / (each.target_half_width or 1))
    text = f"Of its metrics, {experiment.subject(last.metric)} is furthest from its target."
    sharing = {each.name for each in experiment.primaries if not (each.half_width or each.effect or each.relative)}
    rates = [each.metric for each in awaited if each.is_rate and each.metric in sharing]
    if rates and last.metric in sharing and not last.is_rate:
        text += (
            f" That target is also the one for the rate {rates[0]}; "
            f"give {last.metric} one in its own units, or make it secondary."
        )
    return [text]


def _progress(experiment: Experiment, status: Status) -> str:
    opening = f"{status.experiment_id} has counted {units(status.n)}"
    needed, held = "", list(dict.fromkeys(each.metric for each in _awaited(status) if each.guard == status.guard))
    if (forecast := status.forecast) and forecast.low < forecast.high:
        needed = f" of about {forecast.units:,} needed ({forecast.low:,} to {forecast.high:,})"
    if status.waits_for_windows:
        enrolled = units(sum(each.enrolled for each in status.variants))
        whose = f"the windows of {listed(held)}" if len(experiment.closings) > 1 else "their windows"
        opening = f"{status.experiment_id} has enrolled {enrolled}{needed}, and waits for {whose} to close."
        due = status.first_due_at
        return opening + (
            f" The first counts at {due:%Y-%m-%d %H:%M:%S} UTC." if due and due > status.updated_at else ""
        )
    if status.waits_for_cycle and status.cycle_ends_at:
        end = f"{status.cycle_ends_at:%Y-%m-%d %H:%M:%S} UTC"
        return f"{opening}, which is enough; it stops with its cycle, once all who start before {end} are counted."
    if status.guard:
        return f"{opening}; {f'for {listed(held)}, ' * (len(experiment.metrics) > 1)}{GUARDS[status.guard]}."
    return f"{opening}{needed}."


def of_ended(conclusion: Conclusion) -> str:
    status, (headline, _, reason, action) = conclusion.status, conclusion.lead
    lines = (f"{badge.text}: {text}" for badge, text in conclusion.lines)
    return " ".join([f"{status.experiment_id}: {headline}", reason, action, *lines, *details(conclusion)])


def details(conclusion: Conclusion) -> list[str]:
    """What follows the decision and the results."""
    experiment, status = conclusion.experiment, conclusion.status
    return [
        conclusion.ending,
        *slowest(experiment, status),
        *list(_differences(conclusion))[:_MOST_SEGMENTS],
        *caveats(experiment, status.stop or status),
        *(f"Warning: {text}" for text in status.warnings.values()),
        *(f"Note: {text}" for text in status.advice.values()),
    ]


def caveats(experiment: Experiment, result: Stop | Status) -> list[str]:
    """What to keep in mind when reading the result, other than warnings."""
    return [
        *_correction(experiment, result.comparisons),
        *(_limits(experiment, result) if isinstance(result, Stop) else ()),
        *amendments(result),
        *_exclusions(result.tallies),
        *_directions(experiment),
        *_methods(experiment, result),
        *_past_data(result.tallies),
    ]


def of_definition(experiment: Experiment) -> Iterator[str]:
    """What its owner may not expect, while there is still time to change it."""
    yield from _directions(experiment)
    if names := [each.name for each in experiment.primaries if not each.better]:
        yield f"The stop can't say whether to ship without `better: higher` or `better: lower` on {listed(names)}."
    for metric in (each for each in experiment.metrics if each.role == "guardrail" and not each.window):
        if (window := experiment.window_of(metric)) and window.length > _SLOW_GUARDRAIL:
            length = _length(timedelta(microseconds=window.end)).replace(".0 ", " ")
            yield (
                f"The guardrail {metric.name} has the experiment's window, so it can't fire for "
                f"{length}; give it a shorter one of its own, as in `window: 10m`."
            )


def _directions(experiment: Experiment) -> Iterator[str]:
    if names := [each.name for each in experiment.metrics if each.role == "guardrail" and not each.better]:
        yield (
            f"With no `better`, the guardrail on {listed(names)} watches only for a fall; "
            "if a rise is the harm, it needs `better: lower`."
        )


def _correction(experiment: Experiment, comparisons: list[Comparison]) -> Iterator[str]:
    count = sum(each.role == "primary" for each in comparisons)
    if count > 1 and experiment.design.correction == "bonferroni":
        yield (
            f"The primary intervals are corrected for {count} comparisons, "
            f"so a p-value shows a difference only below {experiment.design.alpha / count:.2g}."
        )


def _differences(conclusion: Conclusion) -> Iterator[str]:
    wholes = {(each.comparison.metric, each.comparison.variant): each for each in conclusion.findings}
    for segment in (each for each in (conclusion.status.stop or conclusion.status).segments if each.differs):
        whole = wholes[segment.metric, segment.variant]
        low, *_, high = (
            f"{whole.scale.change(each.estimate)} in {quoted(each.value, 80)}"
            for each in sorted(segment.values, key=lambda each: each.estimate)
        )
        yield f"The effect of {segment.variant} on {whole.subject} differs by {segment.name}, from {low} to {high}."


def _methods(experiment: Experiment, result: Stop | Status) -> Iterator[str]:
    """Where the analysis is less than what the definition asks for."""
    if experiment.design.mode == "conservative" and (names := [m.name for m in experiment.primaries if m.quantile]):
        yield f"A quantile has no conservative mode, so the naive one is used for {listed(names)}."
    if experiment.lookbacks and result.lookback_version == 1:
        yield "It began before an upgrade, and keeps the old covariate, which saves fewer units and biases nothing."
    history = result.history_seconds
    short = [
        f"{_length(timedelta(seconds=history[metric.name]))} for {metric.name}"
        for metric in experiment.metrics
        if metric.name in history and history[metric.name] * SECOND < _MOST_HISTORY * (metric.lookback or 0)
    ]
    if short:
        yield f"The first unit had less history than the lookback asks for ({listed(short)}), which biases nothing."


def _limits(experiment: Experiment, stop: Stop) -> Iterator[str]:
    if all(each.estimate_biased for each in stop.comparisons):
        depended = "The stop depended on the estimates, so they are biased, and may overstate the effect."
        amended = "The result could have been known at an amendment, so the estimates may be biased."
        cause = _BIASES.get(stop.reason, depended)
        cause = amended if stop.amendments and stop.reason not in ("guardrail", "sample_ratio_mismatch") else cause
        yield depended if experiment.design.reads_the_estimate else cause
    elif stop.reason == "aborted" and not stop.blind and any(each.role == "secondary" for each in stop.comparisons):
        yield "It was not blind: whoever aborted it could see the secondary metrics, so those may be biased."
    for name in (variant.name for variant in stop.variants if variant.retired):
        is_biased = all(each.estimate_biased for each in stop.comparisons if each.variant == name)
        yield f"{name} was retired, and is reported on the units it had{', with a bias' if is_biased else ''}."
    if stop.first_unit_at and stop.last_unit_at and (span := stop.last_unit_at - stop.first_unit_at).days < 7:
        yield f"It covers {_length(span)} of traffic."
    if experiment.windows and stop.tallies.waiting_units:
        subject = "It leaves" if len(experiment.closings) == 1 else "Its last primary metric leaves"
        yield f"{subject} out {units(stop.tallies.waiting_units)} that would have counted after the stop."
    elif experiment.cycle and stop.tallies.waiting_units:
        yield f"It leaves out {units(stop.tallies.waiting_units)} that started later, or had no outcome yet."


def _length(span: timedelta) -> str:
    hours = span / timedelta(hours=1)
    return "under 0.1 hours" if hours < 0.1 else f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.1f} days"


def _exclusions(tallies: Tallies) -> list[str]:
    counts = {"exclude": tallies.excluded_units, "trigger": tallies.untriggered_units}
    return [f"`{key}` leaves out {units(count)}." for key, count in counts.items() if count]


def _past_data(tallies: Tallies) -> list[str]:
    if not tallies.windows_past_data:
        return []
    return [f"{tallies.windows_past_data:,} of the counted windows end after the last event, and may lack outcomes."]
