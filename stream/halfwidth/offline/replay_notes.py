"""What a replay says beside its result: how much of the data it took, and what it assumed."""

from collections.abc import Iterator

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.pages.effects import effects_of
from halfwidth.pages.figures import moment

FILE_ORDER = "The file's order was taken as the order of arrival; if it is not, name the dates with --time-column."
_MOST_TOLD = 4
_NEVER_REACHED = 1e-30


def never_stopping(experiment: Experiment) -> Experiment:
    """The same primary comparisons, under a rule that takes every row."""
    targetless = {"half_width": None, "effect": None, "margin": None}
    metrics = [
        each.model_dump(mode="json", exclude_defaults=True)
        | targetless
        | ({"role": "secondary"} if each.role == "guardrail" else {})
        for each in experiment.metrics
    ]
    kept = experiment.design.model_dump(include={"alpha", "correction"})
    design = kept | {"rule": "fixed_width", "mode": "naive", "half_width": _NEVER_REACHED}
    limits = dict.fromkeys(["max_units", "max_forecast_units", "on_mismatch", "on_harm", "cycle", "segments"])
    return experiment.replace(metrics=metrics, design=design, **limits)


def of_rows(last: Status, whole: Status) -> Iterator[str]:
    """`whole` is the status after every row."""
    used, rows = (sum(each.enrolled for each in status.variants) for status in (last, whole))
    if last.stop is None or used == rows:
        return
    yield f"It would have stopped after {used:,} of {rows:,} rows ({used / rows:.0%})."
    effects = effects_of(Experiment.parse(whole.definition), whole.comparisons)
    for each in [each for each in effects if each.finding.role == "primary"][:_MOST_TOLD]:
        yield f"All the rows give, for {each.label}: {each.sentence}. Their verdict: {each.badge.text.lower()}."


def of_dates(last: Status) -> list[str]:
    if not (last.stop and last.stop.first_unit_at and last.stop.last_unit_at):
        return []
    return [f"Its units started from {moment(last.stop.first_unit_at)} to {moment(last.stop.last_unit_at)}."]
