"""From an experiment's definition to the design that the statistics read."""

from halfwidth.model.experiment import Experiment, Metric
from halfwidth.stats.boundaries import power_distance
from halfwidth.stats.design import Design, Estimand, Pair
from halfwidth.stats.guards import Guards
from halfwidth.stats.inference import Hypothesis
from halfwidth.stats.precision import FixedPower, FixedWidth
from halfwidth.stats.rule import Rule
from halfwidth.stats.sequential import AlwaysValidTest, GroupSequential


def design_of(experiment: Experiment) -> Design:
    section = experiment.design
    return Design(
        shares=tuple(experiment.shares),
        estimands=(Estimand(0, section.as_published),),
        pairs=(_pair(experiment, 0, 1),),
        guards=Guards(0, 0, needs_variance=False)
        if section.as_published
        else Guards(section.min_units, section.min_events),
        max_units=experiment.max_units,
        max_forecast_units=experiment.max_forecast_units,
    )


def _pair(experiment: Experiment, metric: int, variant: int) -> Pair:
    share = experiment.shares[0] + experiment.shares[variant]
    rule = _rule(experiment, experiment.metrics[metric], experiment.design.alpha, share)
    units = experiment.design.expected_units or (None if rule.target else experiment.max_units)
    return Pair(metric, variant, rule, units and units * share)


def _rule(experiment: Experiment, metric: Metric, alpha: float, share: float) -> Rule:
    section, (half_width, effect) = experiment.design, experiment.targets(metric)
    null = section.null_effect
    hypothesis = Hypothesis(null, section.sides, -1 if effect is not None and effect < null else 1)
    if section.rule == "group_sequential":
        return GroupSequential(alpha, hypothesis, section.spending, section.looks, (experiment.max_units or 0) * share)
    if section.rule == "always_valid_test":
        distance = power_distance(section.power, alpha, section.sides)
        return AlwaysValidTest(alpha, hypothesis, None if effect is None else ((effect - null) / distance) ** 2)
    if half_width is not None:
        return FixedWidth(alpha, hypothesis, section.mode, section.alpha_variance, half_width)
    return FixedPower(alpha, hypothesis, section.mode, section.alpha_variance, effect or 0, section.power)
