"""The kinds of value that an experiment file holds, and the base of its sections."""

from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WithJsonSchema,
    model_validator,
)

from halfwidth.model import times
from halfwidth.model.dates import parse_timestamp
from halfwidth.model.errors import InputError, is_printable, quoted
from halfwidth.model.events import MAX_NAME_LENGTH, MAX_VALUE, parse_name

_LATEST = times.parse_time("3000-01-01")


class Section(BaseModel):
    """A mapping in a user's file. An unknown key is an error, and an empty one is as good as absent."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, serialize_by_alias=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known:
                nearest = get_close_matches(str(key).lower(), known, n=1, cutoff=0.5)
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}"
                raise InputError(f"unknown key {quoted(key)}; {hint}")
        return {key: value for key, value in data.items() if value is not None}

    def replace(self, **changes: object) -> Self:
        """A checked copy with these keys changed."""
        return self.model_validate(self.model_dump(mode="json", exclude_defaults=True) | changes)


def listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _printable(text: str) -> str:
    if not is_printable(text):
        raise InputError(f"{quoted(text)} holds a control character")
    return text


def parse_moment(value: object) -> int:
    moment = parse_timestamp(value)
    if not 0 <= moment < _LATEST:
        raise InputError(f"{quoted(value)} is not between the years 1970 and 3000")
    return moment


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"{value} is not a number")
    return value


def _whole(value: object) -> object:
    """YAML users write a million as 1e6."""
    value = _not_boolean(value)
    try:
        return float(value) if isinstance(value, str) and "e" in value.lower() else value
    except ValueError:
        return value


Name = Annotated[
    str,
    BeforeValidator(parse_name),
    AfterValidator(_printable),
    WithJsonSchema({"type": ["string", "number"], "minLength": 1, "maxLength": MAX_NAME_LENGTH}),
]
Number = Annotated[float, Field(ge=-MAX_VALUE, le=MAX_VALUE), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(ge=1 / MAX_VALUE, le=MAX_VALUE), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=0, le=10**15), BeforeValidator(_whole)]
PositiveCount = Annotated[int, Field(ge=1, le=10**15), BeforeValidator(_whole)]
Duration = Annotated[
    int,
    Field(le=3650 * times.DAY),
    BeforeValidator(times.parse_duration),
    PlainSerializer(times.format_duration),
    WithJsonSchema({"type": ["string", "integer"], "examples": ["90s", "24h", "7d"]}),
]
Offset = Annotated[
    int,
    Field(ge=-3650 * times.DAY, le=3650 * times.DAY),
    BeforeValidator(times.parse_offset),
    PlainSerializer(times.format_duration),
    WithJsonSchema({"type": ["string", "integer"], "examples": ["1d", "-5s"]}),
]
Time = Annotated[
    int,
    BeforeValidator(parse_moment),
    PlainSerializer(times.format_time),
    WithJsonSchema({"type": ["string", "number"], "examples": ["2026-03-01T12:00:00Z"]}),
]
Zone = Annotated[Name, AfterValidator(lambda name: times.parse_zone(name).key)]
