"""What an experiment's keys must meet together. Each error names the key at fault."""

from math import isclose

from halfwidth.model.definition import Definition
from halfwidth.model.design_section import UNUSED_KEYS
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import MAX_VALUE
from halfwidth.model.metric import Metric
from halfwidth.model.times import SECOND

# So that a status fits one Kafka record.
MAX_COMPARISONS = 100
MAX_SEGMENTED_COMPARISONS = 50


def check(experiment: Definition) -> None:
    """A later check may rely on those before it."""
    _check_variants(experiment)
    _check_metrics(experiment)
    _check_targets(experiment)
    _check_times(experiment)
    _check_course(experiment)
    _check_quantiles(experiment)
    _check_segments(experiment)


def _check_variants(experiment: Definition) -> None:
    if experiment.control is not None and experiment.control not in experiment.variants:
        raise InputError(f"control: {quoted(experiment.control)} is not one of {quoted(list(experiment.variants))}")
    _check_shares(experiment, "variants", experiment.variants)
    for index, phase in enumerate(experiment.phases):
        _check_shares(experiment, f"phases[{index}].variants", phase.variants)
        before = experiment.phases[index - 1].start if index else experiment.starts_at
        if before is not None and phase.start <= before:
            raise InputError(f"phases[{index}].from: must come after {'the last phase' if index else 'starts_at'}")


def _check_shares(experiment: Definition, key: str, weights: dict[str, float]) -> None:
    if unknown := [name for name in weights if name not in experiment.variants]:
        raise InputError(f"{key}: {quoted(unknown[0])} is not one of the variants {quoted(list(experiment.variants))}")
    total = sum(weights.values())
    if total < 1 and not isclose(total, 1, abs_tol=0.011):
        raise InputError(f"{key}: the shares add up to {total:g}; give fractions of 1, or weights")
    control, *treatments = (weights.get(name) for name in experiment.variant_names)
    if not control or not any(treatments):
        raise InputError(f"{key}: the control and at least one treatment need a share above 0")


def _check_metrics(experiment: Definition) -> None:
    names, design = [metric.name for metric in experiment.metrics], experiment.design
    if not experiment.primaries:
        raise InputError("metrics: at least one must be primary, or nothing would stop the experiment")
    if len(names) * (len(experiment.variants) - 1) > MAX_COMPARISONS:
        raise InputError(f"metrics: with these variants they make more than {MAX_COMPARISONS} comparisons")
    for index, metric in enumerate(experiment.metrics):
        where = f"metrics[{index}]"
        if metric.name in names[:index]:
            raise InputError(f"{where}.name: {quoted(metric.name)} stands twice")
        if design.as_published and (metric.covariate or metric.lookback or metric.denominator or metric.relative):
            raise InputError(f"{where}: as_published has no formula for a covariate, a denominator or a relative lift")
        for key in ("half_width", "effect"):
            if metric.role == "primary" and getattr(metric, key) is not None and key in UNUSED_KEYS[design.rule]:
                raise InputError(f"{where}.{key}: has no meaning under {design.rule}")
        if metric.denominator and metric.denominator not in names and metric.aggregate in ("any", "max"):
            raise InputError(
                f"{where}.denominator: list {quoted(metric.denominator)} as a metric, to say how it is aggregated"
            )


def _check_targets(experiment: Definition) -> None:
    design = experiment.design
    for half_width, effect in map(experiment.targets, experiment.primaries):
        if design.rule == "fixed_width" and half_width is None:
            raise InputError("design: half_width is required under fixed_width")
        if design.rule == "fixed_power" and effect is None:
            raise InputError("design: effect is required under fixed_power")
        if effect is not None and abs(effect - design.null_effect) < 1 / MAX_VALUE:
            raise InputError("design: effect must differ from null_effect")
        if (
            design.rule == "always_valid_test"
            and effect is None
            and not (design.expected_units or experiment.max_units)
        ):
            raise InputError(
                "design: always_valid_test needs effect, expected_units or max_units, to tune its boundary"
            )
    if design.rule == "group_sequential" and (experiment.max_units or 0) < 4 * (design.looks or 1):
        raise InputError("max_units: is required under group_sequential, with at least four units a look")
    if design.reads_the_estimate and experiment.max_forecast_units:
        raise InputError(f"max_forecast_units: {design.rule} has no forecast")


def _check_times(experiment: Definition) -> None:
    if experiment.window == 0:
        raise InputError("window: must be longer than 0")
    if not experiment.windows and experiment.grace is not None:
        raise InputError("grace: has no meaning without a window")
    for key, is_set in ("exclude.periods", experiment.exclude.periods), ("trigger", experiment.trigger):
        if is_set and not experiment.windows:
            raise InputError(f"{key}: needs a window")
    if experiment.trigger and experiment.phases:
        raise InputError("trigger: can't be combined with phases, since a unit may start in a later one than it got")
    if (
        experiment.starts_at is not None
        and experiment.deadline is not None
        and experiment.deadline <= experiment.starts_at
    ):
        raise InputError("deadline: must come after starts_at")
    for index, metric in enumerate(experiment.metrics):
        if problem := _window_problem(experiment, metric):
            raise InputError(f"metrics[{index}].{problem}")
    if experiment.design.rule == "group_sequential" and len(set(map(experiment.closing_of, experiment.primaries))) > 1:
        raise InputError("metrics: under group_sequential the primary windows must be due together, to share looks")


def _check_course(experiment: Definition) -> None:
    design, guardrails = experiment.design, [metric for metric in experiment.metrics if metric.role == "guardrail"]
    for key, is_set in (
        ("cycle", experiment.cycle),
        ("phases", experiment.phases),
        ("on_harm", experiment.on_harm == "retire"),
    ):
        if is_set and design.as_published:
            raise InputError(f"{key}: has no meaning under as_published")
        if is_set and design.rule == "group_sequential" and key != "on_harm":
            raise InputError(f"{key}: group_sequential plans its looks for one split and by counts of units")
    if experiment.cycle is not None and experiment.cycle < SECOND:
        raise InputError("cycle: must be at least 1s")
    if experiment.on_harm == "retire" and not guardrails:
        raise InputError("on_harm: has no meaning without a guardrail")
    if design.wait_for_guardrails and not any(metric.margin for metric in guardrails):
        raise InputError("design: wait_for_guardrails needs a guardrail with a margin above 0")
    for metric, window in zip(experiment.metrics, experiment.windows, strict=False):
        if window.wait and metric.role == "guardrail":
            raise InputError(
                f"cycle: the guardrail {quoted(metric.name)} shares a ratio with a primary metric, so it would "
                "wait for the last primary window; list another metric for one of them to divide by"
            )


def _window_problem(experiment: Definition, metric: Metric) -> str | None:
    window = experiment.window_of(metric)
    if window is None:
        problems = {
            "window: is required, as another metric has one": bool(experiment.windows),
            f"aggregate: {metric.aggregate} needs a window": metric.measure.aggregate != "first",
            "after: needs a window": bool(metric.after),
            "lookback: needs a window": bool(metric.lookback),
            "delay: has no meaning without a window": bool(metric.delay),
            "grace: has no meaning without a window": metric.grace is not None,
        }
    else:
        parts = [each for each in experiment.metrics if metric.denominator in (each.name, each.denominator or "")]
        problems = {
            "aggregate: is required with a window": metric.aggregate is None,
            "delay: the window must still end after the unit's start": window.end <= 0,
            "denominator: a ratio's two parts share one window; list a metric with this window to divide by": (
                any(experiment.window_of(each) != window for each in parts)
            ),
        }
    return next((problem for problem, applies in problems.items() if applies), None)


def _check_quantiles(experiment: Definition) -> None:
    design = experiment.design
    for index, metric in enumerate(experiment.metrics):
        refused = {
            "as_published has no formula for it": design.as_published,
            "can't be combined with phases, since a quantile is no weighted mean of theirs": experiment.phases,
            "as a primary metric it needs fixed_width or fixed_power, and not the mode always_valid": (
                metric.role == "primary" and (design.reads_the_estimate or design.mode == "always_valid")
            ),
        }
        if metric.quantile and (reason := next((reason for reason, applies in refused.items() if applies), None)):
            raise InputError(f"metrics[{index}].quantile: {reason}")


def _check_segments(experiment: Definition) -> None:
    names = experiment.segments
    if len(set(names)) < len(names):
        raise InputError("segments: a name stands twice")
    if len(names) * len(experiment.primaries) * len(experiment.treatments) > MAX_SEGMENTED_COMPARISONS:
        raise InputError(
            f"segments: with the primary comparisons they make more than {MAX_SEGMENTED_COMPARISONS} tables"
        )
