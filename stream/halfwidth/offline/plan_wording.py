"""A plan's question and its answer, in words and as a definition."""

from collections.abc import Iterator
from typing import Any

import yaml

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import PERCENT, Scale, listed

_HEADER = """\
# A definition to start from. Give it your own id, variants and metric, and try it with `halfwidth check`.
# `window` is how long each unit is watched after its assignment, and adds that long to the planned days.
# `better` says which way is good, and is `lower` for such as errors or load time.
"""


def check_targets(experiment: Experiment, rate: float) -> None:
    """A rate stays between 0 and 1, so `--effect 5` is a slip."""
    for metric in experiment.primaries:
        (half_width, effect), unit = experiment.targets(metric), rate if metric.relative else 1
        if effect is not None and not 0 <= (reached := rate + effect * unit) <= 1:
            raise InputError(
                f"an effect of {effect:g} would take the rate from {_percent(rate)} to {_percent(reached)}; "
                "write 5% or 0.05 for five points, and add --relative for five percent of the rate"
            )
        if half_width is not None and half_width * unit >= 1:
            raise InputError(f"a half-width of {half_width:g} spans every rate; write 0.5% or 0.005 for half a point")


def questions(experiment: Experiment, names_metrics: bool) -> Iterator[str]:
    for metric in experiment.primaries:
        rate = metric.baseline.mean if metric.baseline and metric.is_rate else None
        (half_width, effect), design = experiment.targets(metric), experiment.design
        scale, subject = (
            Scale.of(metric.relative, metric.is_rate),
            f" in {experiment.subject(metric.name)}" if names_metrics else "",
        )
        if effect is not None:
            way = (
                f", from {_percent(rate)} to {_percent(rate + effect * (rate if metric.relative else 1))}"
                if rate
                else ""
            )
            size = ("+" if effect > 0 else "") + scale.size(effect)
            yield f"To detect a change{subject} of {size}{way}, with {_percent(design.power)} power:"
        elif half_width is not None:
            start = f", from a rate of {_percent(rate)}" if rate else ""
            yield f"To know the change{subject} to within {scale.half_width(half_width)}{start}:"


def answer(units: int, enrolment_days: float | None, days: float | None) -> str:
    if enrolment_days is None or days is None:
        return f"About {units:,} units."
    if f"{enrolment_days:.1f}" == f"{days:.1f}":
        return f"About {units:,} units, in {days:,.1f} days."
    both = f"Enrolment can end after {enrolment_days:,.1f} days, and the result comes after {days:,.1f}."
    return f"About {units:,} units. {both}"


def on_values(experiment: Experiment) -> Iterator[str]:
    if experiment.windows and (names := [each.name for each in experiment.primaries if each.may_lack_values]):
        yield f"Only the units with a value for {listed(names)} are in these figures, and more may have to enrol."


def with_baselines(experiment: Experiment, baselines: dict[str, Any]) -> dict[str, Any]:
    keys = experiment.model_dump(mode="json", exclude_defaults=True)
    for metric in (each for each in keys["metrics"] if each["name"] in baselines):
        metric["baseline"] = baselines[metric["name"]]
    return keys


def as_yaml(keys: dict[str, Any]) -> str:
    return yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)


def _percent(share: float) -> str:
    return f"{share * PERCENT.factor:.6g}%"


def starter(experiment: Experiment, baselines: dict[str, Any], is_rate: bool, half_width: float | None) -> str:
    """`half_width` is what a given number of units buys, where the plan had no target."""
    keys = with_baselines(experiment, baselines)
    if half_width:
        keys["design"] = {"rule": "fixed_width", "half_width": float(f"{half_width:.3g}")}
        keys["design"] |= experiment.design.model_dump(include={"alpha"}, exclude_defaults=True)
    keys["metrics"][0] |= {"aggregate": "any" if is_rate else "sum", "better": "higher"}
    keys |= {"id": "my-experiment", "variants": dict.fromkeys(experiment.variants, 0.5), "window": "24h"}
    return _HEADER + as_yaml(keys)
