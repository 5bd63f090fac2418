"""An experiment's comparisons under a rule that is never met, to learn what all of a table's rows give."""

from typing import Any

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric

_NEVER_REACHED = 1e-30


def never_stopping(experiment: Experiment) -> Experiment:
    """A one-sided test stays one, or the same estimate could have another verdict."""
    design = experiment.design.model_dump(include={"alpha", "correction", "null_effect"}) | {"mode": "naive"}
    if is_one_sided := experiment.design.sides == 1 and experiment.design.rule != "fixed_width":
        design |= {"rule": "fixed_power", "sides": 1}
    else:
        design |= {"rule": "fixed_width", "half_width": _NEVER_REACHED}
    metrics = [_metric(experiment, each, is_one_sided) for each in experiment.metrics]
    limits = dict.fromkeys(["max_units", "max_forecast_units", "on_mismatch", "on_harm", "cycle", "segments"])
    return experiment.replace(metrics=metrics, design=design, **limits)


def _metric(experiment: Experiment, metric: Metric, is_one_sided: bool) -> dict[str, Any]:
    fields = metric.model_dump(mode="json", exclude_defaults=True) | dict.fromkeys(["half_width", "effect", "margin"])
    if metric.role != "primary":
        return fields | {"role": "secondary"}
    if is_one_sided:
        null, effect = experiment.design.null_effect, experiment.targets(metric)[1]
        step = max(_NEVER_REACHED, 1e-12 * abs(null))
        fields["effect"] = null - step if effect is not None and effect < null else null + step
    return fields
