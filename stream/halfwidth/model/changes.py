"""What may change in a definition once it has data."""

from typing import Any, Literal

from halfwidth.model import times
from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric

_MAY_CHANGE = {"max_units", "max_forecast_units", "deadline", "labels"}
_AMEND = "`apply --amend` counts it again with the change"
# The further keys from which a part of `_meaning` comes.
_WRITTEN_AS = {"variants": ["control"], "window": ["metrics"], "grace": ["metrics", "window"]}


def changed_keys(old: Experiment, new: Experiment) -> list[str]:
    """As its owner wrote them. So a metric with a window of its own changes `metrics`, and not `window`."""
    before, after = (each.model_dump(mode="json", exclude_defaults=True) for each in (old, new))
    before["variants"], after["variants"] = list(old.variants.items()), list(new.variants.items())  # their order too
    return [key for key in Experiment.model_fields if before.get(key) != after.get(key)]


def frozen_changes(old: Experiment, new: Experiment) -> list[str]:
    """The keys that differ, of those that may not change once any unit is enrolled."""
    free = _MAY_CHANGE - ({"max_units"} if old.design.rule == "group_sequential" else set())
    before, after = _meaning(old), _meaning(new)
    differing = [key for key in before if key not in free and before[key] != after[key]]
    written = {name for key in differing for name in (key, *_WRITTEN_AS.get(key, ()))}
    return [key for key in changed_keys(old, new) if key in written] or differing


def refusal(
    old: Experiment | None, new: Experiment, state: Literal["running", "stopped", "deleted"], latest_start: int = 0
) -> str | None:
    """Why an experiment that has data, or has ended, can't take this definition without an amendment.

    No enrolled unit started after `latest_start`.
    """
    if old is None or state == "deleted":
        return f"the id was deleted, and an id is never reused; {_anew(new)}"
    if state == "stopped":
        return f"it has ended, and stays ended; {_anew(new)}" if old.to_json() != new.to_json() else None
    if (changes := frozen_changes(old, new)) == ["phases"]:
        return f"phases can't change which treatments are compared, as it has data; {_AMEND}"
    if changes:
        return f"{', '.join(changes)} can't change, as it has data; {_AMEND}"
    if _phases_until(old, latest_start) != _phases_until(new, latest_start):
        return (
            f"phases can't change up to {times.format_time(latest_start)}, as units that started by then are "
            f"enrolled; give a later `from`, or if the shares have already changed, {_AMEND}"
        )
    return None


def refusal_after_a_retirement(new: Experiment) -> str:
    return f"a guardrail has retired a variant, which a recount might take back; {_anew(new)}"


def could_tell_the_result(old: Experiment, new: Experiment) -> bool:
    """Whether this amendment may have been chosen, or may act, with the result in view."""
    is_guarded_anew = any(each not in _guardrails(old) for each in _guardrails(new))
    return not old.blind or old.design.reads_the_estimate or is_guarded_anew


def _guardrails(experiment: Experiment) -> list[list[object]]:
    """Each with its window, and its denominator if that is a listed metric."""
    return [
        [
            (_meaning_of(e), experiment.window_of(e))
            for e in experiment.metrics
            if e.name in (each.name, each.denominator)
        ]
        for each in experiment.metrics
        if each.role == "guardrail"
    ]


def _anew(new: Experiment) -> str:
    return f"take a new id, and set assigned_as: {new.label}"


def _phases_until(experiment: Experiment, time: int) -> list[tuple[int, tuple[float, ...]]]:
    allocation = experiment.allocation
    return [phase for phase in zip(allocation.changes, allocation.shares[1:], strict=True) if phase[0] <= time]


def _meaning(experiment: Experiment) -> dict[str, Any]:
    """The definition with its defaults spelled out, so that writing one down is no change."""
    return {key: getattr(experiment, key) for key in Experiment.model_fields} | {
        "variants": list(zip(experiment.variant_names, experiment.shares, strict=True)),
        "phases": [variant for variant in experiment.treatments if not experiment.shares[variant]],
        "control": None,
        "exclude": (experiment.exclude.all_hashes, experiment.exclude.periods),
        "metrics": [_meaning_of(metric) for metric in experiment.metrics],
        "assigned_as": experiment.label,
        "window": [window.length for window in experiment.windows],
        "grace": [window.grace for window in experiment.windows],
    }


def _meaning_of(metric: Metric) -> dict[str, Any]:
    return metric.model_dump(exclude={"window", "grace", "baseline"}) | metric.measure._asdict()
