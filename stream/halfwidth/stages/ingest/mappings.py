"""Which of an event's values a source's mapping gives to each field of an assignment or an outcome."""

from collections.abc import Sequence
from typing import Any

from halfwidth.model.errors import InputError
from halfwidth.model.events import are_defaults, default_value, parse_value
from halfwidth.model.sources import AssignmentPaths, Constant, OutcomePaths, Paths, Source
from halfwidth.stages.ingest.envelopes import Fields
from halfwidth.stages.ingest.paths import ABSENT, filled, find, first_of

Choices = Sequence[str | Constant]


def choices_of(paths: AssignmentPaths | OutcomePaths) -> dict[str, Choices]:
    """The fields that take the first of their choices that is filled, which is all but maps and `value`."""
    common: dict[str, Choices] = {
        "unit_id": paths.unit_id,
        "experiment_id": paths.experiment_id,
        "timestamp": [*paths.timestamp, "cloudevent.time"],
    }
    if isinstance(paths, AssignmentPaths):
        return common | {"variant": paths.variant}
    return common | {"metric": paths.metric, "event_id": paths.event_id}


def paths_read(source: Source) -> set[str]:
    """Every path from which a field may come."""
    maps = [source.ids, *(paths for each in source.assignments for paths in (each.covariates, each.attributes))]
    fields = [choices for each in maps for choices in (each.values() if isinstance(each, dict) else [each])]
    fields += [each.value for each in source.outcomes]
    mappings: list[AssignmentPaths | OutcomePaths] = [*source.assignments, *source.outcomes]
    chosen = [choices for each in mappings for choices in choices_of(each).values()]
    return {path for choices in (*fields, *chosen) for path in paths_among(choices)}


def paths_among(choices: Choices) -> list[str]:
    return [each for each in choices if isinstance(each, str)]


def randomized_by(preset: str | None) -> tuple[str, ...]:
    """An assignment that lacks one of these fields is skipped. Our own preset is as strict as the default topics."""
    return () if preset == "halfwidth" else ("experiment_id", "variant")


def fields_of(event: Fields, paths: AssignmentPaths | OutcomePaths, source: Source) -> Fields:
    fields = {name: first_of(event, choices) for name, choices in choices_of(paths).items()}
    fields["ids"] = _map_at(event, source.ids)
    if isinstance(paths, AssignmentPaths):
        return fields | {name: _map_at(event, getattr(paths, name)) for name in ("covariates", "attributes")}
    found = [find(event, path) for path in paths_among(paths.value)]
    return fields | {"value": value_from(found, paths.value, source.preset)}


def scaled(value: float, scale: float) -> float:
    try:
        return default_value(scale) if any(are_defaults([value])) else parse_value(value * scale)
    except InputError as error:
        raise InputError(f"value: {error}") from None


def value_from(found: Sequence[Any], choices: Choices, preset: str | None) -> Any:
    """An outcome's value, from what stands at each of its paths. None has the event rejected.

    A constant stands in for a value that is absent, but not for one that is null.
    """
    if not choices:
        return default_value()
    fallback: Any = next((each.constant for each in choices if isinstance(each, Constant)), None)
    fallback = default_value() if found and fallback == "1" else fallback
    value = next((each for each in map(filled, found) if each is not None), None)
    if preset in ("statsig", "ga4") and fallback and (value is None or _is_label(value)):
        return fallback
    return fallback if value is None and all(each is ABSENT for each in found) else value


def _map_at(event: Fields, paths: Paths | dict[str, Paths]) -> Any:
    if isinstance(paths, dict):
        return {name: first_of(event, each) for name, each in paths.items()}
    return first_of(event, paths)


def _is_label(value: object) -> bool:
    """Statsig's and GA4's value may be text such as a product's name."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return value.lower() not in ("true", "false")
    return False
