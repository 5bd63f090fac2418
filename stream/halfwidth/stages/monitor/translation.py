"""From an experiment's definition to the design that the statistics read."""

from halfwidth.model.experiment import Design as DesignSection
from halfwidth.model.experiment import Experiment
from halfwidth.stats.design import Design, Estimand, Pair
from halfwidth.stats.guards import Guards
from halfwidth.stats.inference import Hypothesis
from halfwidth.stats.precision import FixedPower, FixedWidth, PrecisionRule


def design_of(experiment: Experiment) -> Design:
    section = experiment.design
    return Design(
        shares=tuple(experiment.shares),
        estimands=(Estimand(0),),
        pairs=(Pair(0, 1, _rule(section), section.expected_units),),
        guards=Guards(section.min_units, section.min_events),
        max_units=experiment.max_units,
        max_forecast_units=experiment.max_forecast_units,
    )


def _rule(section: DesignSection) -> PrecisionRule:
    below = section.effect is not None and section.effect < section.null_effect
    hypothesis = Hypothesis(section.null_effect, section.sides, -1 if below else 1)
    common = section.mode, section.alpha, section.alpha_variance, hypothesis
    if section.half_width is not None:
        return FixedWidth(*common, section.half_width)
    assert section.effect is not None
    return FixedPower(*common, section.effect, section.power)
