"""From an experiment's definition to the design that the statistics read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric
from halfwidth.stats.batch import GUARDRAIL_UNITS
from halfwidth.stats.boundaries import power_distance
from halfwidth.stats.design import UNLIMITED, Design, Estimand, Pair, Role
from halfwidth.stats.forecast import of_rate, of_sd
from halfwidth.stats.guards import Guards
from halfwidth.stats.inference import Hypothesis
from halfwidth.stats.precision import FixedPower, FixedWidth
from halfwidth.stats.rule import Reported, Rule
from halfwidth.stats.sample import Sample
from halfwidth.stats.sequential import AlwaysValidTest, GroupSequential, Guardrail

_MOST_GUARDRAIL_UNITS = 1_000_000


def design_of(experiment: Experiment) -> Design:
    section = experiment.design
    return Design(
        allocation=experiment.allocation,
        columns=experiment.row_length,
        estimands=tuple(_estimand(experiment, metric) for metric in experiment.metrics),
        pairs=tuple(_pairs(experiment)),
        guards=Guards(0, 0, needs_variance=False)
        if section.as_published
        else Guards(section.min_units, section.min_events),
        max_units=experiment.max_units,
        max_forecast_units=experiment.max_forecast_units,
        cycle=experiment.cycle,
        origin=experiment.starts_at,
        retires=experiment.on_harm == "retire",
        segments=len(experiment.segments),
    )


def _estimand(experiment: Experiment, metric: Metric) -> Estimand:
    measured, partner, limits = list(experiment.measured), None, UNLIMITED
    column = measured.index(metric.name)
    if metric.denominator:
        partner = measured.index(metric.denominator)
        limits = next((each.limits for each in experiment.metrics if each.name == metric.denominator), UNLIMITED)
    elif metric.covariate:
        partner = len(measured) + experiment.covariates.index(metric.covariate)
    elif metric.lookback:
        partner, limits = experiment.lookbacks[column][0], experiment.lookback_limits(metric)
    return Estimand(
        column=column,
        as_published=experiment.design.as_published,
        partner=partner,
        is_ratio=metric.denominator is not None,
        relative=metric.relative,
        limits=metric.limits,
        partner_limits=limits,
        quantile=metric.quantile,
        resolution=metric.resolution or 0.0,
        min_events=experiment.design.min_events,
    )


def sample_of(metric: Metric) -> Sample | None:
    """What its baseline says of its values. That is too little for a ratio or a quantile."""
    if not (usual := metric.baseline) or metric.denominator or metric.quantile or (metric.relative and not usual.mean):
        return None
    is_rate = metric.is_rate and 0 < usual.mean < 1
    return of_rate(usual.mean) if is_rate else of_sd(usual.sd, usual.mean, usual.kurtosis)


def _pairs(experiment: Experiment) -> Iterator[Pair]:
    """Each metric in each treatment that has a share."""
    section, treatments = experiment.design, experiment.treatments
    roles = Counter(metric.role for metric in experiment.metrics)
    alphas: dict[Role, float] = {
        "primary": section.alpha / (roles["primary"] * len(treatments) if section.correction == "bonferroni" else 1),
        "secondary": section.alpha,
        "guardrail": section.alpha / max(roles["guardrail"] * len(treatments), 1),
    }
    first_primary = min(map(experiment.closing_of, experiment.primaries))
    for index, metric in enumerate(experiment.metrics):
        # A test with no effect to aim at has no target from which to estimate n*.
        aims = [
            experiment.targets(each) != (None, None)
            for each in ([metric] if metric.role == "primary" else experiment.primaries)
        ]
        n_star = section.expected_units or (
            None if all(aims) and section.rule != "group_sequential" else experiment.max_units
        )
        if metric.role == "guardrail" and experiment.closing_of(metric) < first_primary:
            n_star = n_star or experiment.max_units or GUARDRAIL_UNITS  # it must not wait for a primary's window
        for variant in treatments:
            share = experiment.allocation.pair_share(variant)
            rule = _rule(experiment, metric, alphas[metric.role], share)
            pair = Pair(index, variant, rule, n_star and n_star * share, metric.role)
            yield _watching(experiment, metric, pair) if metric.role == "guardrail" else pair


def _watching(experiment: Experiment, metric: Metric, pair: Pair) -> Pair:
    """With the further rules of a guardrail."""
    section, wait = experiment.design, None
    if section.wait_for_guardrails and metric.margin:  # for the power to show that no harm is within the margin
        alpha = section.alpha / len(experiment.treatments)
        wait = FixedPower(alpha, pair.rule.hypothesis, "naive", section.alpha_variance, 0, power_of(experiment))
    other_way = None if metric.better else replace(pair.rule, hypothesis=Hypothesis(metric.margin, 1, 1))
    return replace(pair, wait=wait, other_way=other_way)


def power_of(experiment: Experiment) -> float:
    """Under the wait, the goal and each guardrail with a margin share the chance that a good treatment fails."""
    section = experiment.design
    tests = 1 + sum(metric.margin > 0 for metric in experiment.metrics)
    return 1 - (1 - section.power) / tests if section.wait_for_guardrails else section.power


def _rule(experiment: Experiment, metric: Metric, alpha: float, share: float) -> Rule:
    if metric.role == "secondary":
        return Reported(alpha, Hypothesis(), metric.half_width)
    if metric.role == "guardrail":
        harm, count = 1 if metric.better == "lower" else -1, sum(m.role == "guardrail" for m in experiment.metrics)
        return Guardrail(alpha, Hypothesis(harm * metric.margin, 1, harm), None, _MOST_GUARDRAIL_UNITS * share, count)
    section, (half_width, effect) = experiment.design, experiment.targets(metric)
    null = section.null_effect
    hypothesis = Hypothesis(null, section.sides, -1 if effect is not None and effect < null else 1)
    if section.rule == "group_sequential":
        return GroupSequential(alpha, hypothesis, section.spending, section.looks, (experiment.max_units or 0) * share)
    if section.rule == "always_valid_test":
        distance = power_distance(section.power, alpha, section.sides)
        return AlwaysValidTest(alpha, hypothesis, None if effect is None else ((effect - null) / distance) ** 2)
    mode = "naive" if metric.quantile else section.mode  # no bound is known on the variance of a quantile
    if half_width is not None:
        several = len(experiment.primaries) * len(experiment.treatments) > 1
        may_overshoot = several or bool(experiment.cycle) or section.wait_for_guardrails
        settings = alpha, hypothesis, mode, section.alpha_variance
        return FixedWidth(*settings, half_width, section.as_published, may_overshoot)
    return FixedPower(alpha, hypothesis, mode, section.alpha_variance, effect or 0, power_of(experiment))
