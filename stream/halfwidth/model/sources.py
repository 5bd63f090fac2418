"""A source file: which topics to read, and where the fields stand in their events."""

import json
import re
from hashlib import sha256
from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from halfwidth.model.documents import load_documents
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import Spelling
from halfwidth.model.experiment import first_problem
from halfwidth.model.fields import Name, Number, Section, Time, Zone, listed, parse_moment
from halfwidth.model.filters import Wanted
from halfwidth.model.ids import MAX_KINDS
from halfwidth.model.times import parse_zone

Preset = Literal["halfwidth", "segment", "growthbook", "eppo", "statsig", "unleash", "posthog", "opentelemetry", "ga4"]

MAX_MAPPINGS = 32

_KINDS = ("assignments", "outcomes")
_MAPPING = re.compile(r"^sources\[(\d+)]\.(assignments|outcomes)\[(\d+)]")  # in an error
_FORM = re.compile(r"\.(values|bounds)\b")  # of a filter


def _overlaid(preset: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A user's key replaces the preset's, except that filters add up, path by path."""
    merged = dict(preset)
    for key, value in own.items():
        if key in preset and key in _KINDS and isinstance(value, dict | list):
            mappings = value if isinstance(value, list) else [value]
            bases = preset[key] if isinstance(preset[key], list) else [preset[key]]
            merged[key] = [
                _overlaid(base, each) if isinstance(each, dict) else each for each in mappings for base in bases
            ]
        elif key in preset and key in ("where", "unless") and isinstance(value, dict):
            merged[key] = preset[key] | value
        elif value is not None or key not in preset:
            merged[key] = value
    return merged


class Constant(Section):
    constant: Name


# Paths such as `context.userId`. The first that holds a value is used.
Paths = Annotated[
    list[Name | Constant],
    BeforeValidator(listed, json_schema_input_type=Name | Constant | list[Name | Constant]),
    Field(max_length=16),
]


class EventPaths(Section):
    has: Annotated[list[Name], BeforeValidator(listed, json_schema_input_type=Name | list[Name])] = Field([])
    where: dict[Name, Wanted] = Field({})  # each path holds what is wanted of it
    unless: dict[Name, Wanted] = Field({})  # and none of these does
    unit_id: Paths = Field([])
    timestamp: Paths = Field([])


class AssignmentPaths(EventPaths):
    experiment_id: Paths
    variant: Paths
    covariates: Paths | dict[Name, Paths] = Field([])  # a map in the event, or a path for each name
    attributes: Paths | dict[Name, Paths] = Field([])


class OutcomePaths(EventPaths):
    metric: Paths
    value: Paths = Field([])
    event_id: Paths = Field([])
    experiment_id: Paths = Field([])
    scale: Number = 1.0

    @property
    def metrics(self) -> list[str] | None:
        """The outcome names that it can give, or None if they may be any."""
        names = []
        for choice in self.metric:
            wanted = [choice.constant] if isinstance(choice, Constant) else self.where.get(choice)
            if not isinstance(wanted, list) or any("*" in name for name in wanted if name):
                return None
            names += [name for name in wanted if name]
        return names

    @field_validator("scale")
    @classmethod
    def _keeps_the_value(cls, scale: float) -> float:
        if not scale:
            raise InputError("0 would make every value 0")
        return scale


class Source(Section):
    topic: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
    preset: Preset | None = None
    batches: Annotated[list[Name], BeforeValidator(listed, json_schema_input_type=Name | list[Name])] = Field([])
    ids: Paths | Annotated[dict[Name, Paths], Field(max_length=MAX_KINDS)] = Field([])  # as `covariates` are given
    normalize_ids: bool = False
    timezone: Zone = "UTC"
    start: Literal["earliest", "latest"] | Time = "earliest"
    assignments: Annotated[list[AssignmentPaths], BeforeValidator(listed), Field(max_length=MAX_MAPPINGS)] = Field([])
    outcomes: Annotated[list[OutcomePaths], BeforeValidator(listed), Field(max_length=MAX_MAPPINGS)] = Field([])

    @model_validator(mode="before")
    @classmethod
    def _on_top_of_the_preset(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        merged = _overlaid(presets().get(str(data.get("preset")), {}), data)
        return {key: value for key, value in merged.items() if key not in _KINDS or value not in (False, "false")}

    @field_validator("start", mode="before")
    @classmethod
    def _one_error_for_either_form(cls, start: object) -> object:
        try:
            if start not in ("earliest", "latest"):
                parse_moment(start)
        except InputError as error:
            raise InputError(f"give earliest, latest or a time; {error}") from None
        return start

    @property
    def spelling(self) -> Spelling:
        return Spelling(parse_zone(self.timezone), self.normalize_ids)

    @property
    def metrics(self) -> list[str] | None:
        """The outcome names that it can give, or None if they may be any."""
        names = [mapping.metrics for mapping in self.outcomes]
        return None if None in names else sorted({name for each in names for name in each or ()})

    @property
    def digests(self) -> dict[str, str]:
        """Of how it reads each outcome name, to notice a change. The empty name is for what any experiment may read."""
        common = self.model_dump_json(include={"batches", "ids", "normalize_ids", "timezone"}, exclude_defaults=True)
        parts: dict[str, list[str]] = {}
        for each in (*self.assignments, *self.outcomes):
            text = json.dumps(each.model_dump(mode="json", exclude_defaults=True, warnings=False), sort_keys=True)
            for name in (isinstance(each, OutcomePaths) and each.metrics) or [""]:
                parts.setdefault(name, [common]).append(text)
        return {name: sha256("".join(sorted(texts)).encode()).hexdigest()[:16] for name, texts in parts.items()}

    @model_validator(mode="after")
    def _reads_something(self) -> Self:
        if not self.assignments and not self.outcomes:
            raise InputError("give a preset, or the paths of assignments or outcomes")
        if isinstance(self.ids, list) and len(self.ids) > 1:
            raise InputError("ids: name each kind, as in {device: anonymousId}, or give the one path of a map")
        for kind in _KINDS:
            if not self.ids and not all(mapping.unit_id for mapping in getattr(self, kind)):
                raise InputError(f"{kind}.unit_id: is required, unless the source has ids")
        return self


class Sources(Section):
    """Topics whose events have another shape than halfwidth's own."""

    sources: Annotated[list[Source], Field(min_length=1, max_length=100)]

    @model_validator(mode="after")
    def _each_topic_once(self) -> Self:
        topics = [source.topic for source in self.sources]
        if twice := [topic for topic in topics if topics.count(topic) > 1]:
            raise InputError(f"sources: the topic {quoted(twice[0])} stands twice")
        return self


def load_sources(path: Path) -> list[Source]:
    documents = load_documents(path)
    try:
        return Sources.model_validate(documents[0] if len(documents) == 1 else documents).sources
    except ValidationError as error:
        problem = _MAPPING.sub(lambda match: _as_written(match, documents[0]), first_problem(error), count=1)
        raise InputError(f"{path}: {_FORM.sub('', problem)}") from None


def _as_written(mapping: re.Match[str], document: Any) -> str:
    """A lone mapping is read as a list of one, and each goes on top of all those of the preset."""
    source, kind = document["sources"][int(mapping[1])], mapping[2]
    bases = len(preset) if isinstance(preset := presets().get(str(source.get("preset")), {}).get(kind), list) else 1
    place = f"[{int(mapping[3]) // bases}]" if isinstance(source.get(kind), list) else ""
    return f"sources[{mapping[1]}].{kind}{place}"


def source_for(sources: list[Source], preset: str | None, topic: str | None) -> Source:
    """The one by which to read a file."""
    if preset or not sources:
        return Source.model_validate({"topic": "file", "preset": preset or "halfwidth"})
    found = [source for source in sources if topic in (None, source.topic)]
    if len(found) != 1:
        raise InputError(f"say which source applies, of {quoted([source.topic for source in sources], 200)}")
    return found[0]


def presets() -> dict[str, Any]:
    with as_file(files("halfwidth.model") / "presets.yaml") as path:
        return dict(load_documents(path)[0])
