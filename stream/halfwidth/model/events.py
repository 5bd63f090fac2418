"""The input messages in their plainest spelling, their limits, and the other spellings of each field."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from operator import is_
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from msgspec import Meta, Struct

from halfwidth.model.dates import parse_timestamp
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.ids import MAX_KINDS, checked

MAX_RECORD_BYTES = 1 << 20
MAX_EVENTS_IN_RECORD = 50_000
MAX_DEPTH = 32
MAX_NAME_LENGTH = 256
MAX_COVARIATES = 32
MAX_ATTRIBUTES, MAX_ATTRIBUTE_LENGTH = 100, 64
MAX_VALUE = 1e50  # sums of fourth powers stay finite

Parsed = TypeVar("Parsed")


Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Value = Annotated[float, Meta(ge=-MAX_VALUE, le=MAX_VALUE)]
Attribute = Annotated[str, Meta(min_length=1, max_length=MAX_ATTRIBUTE_LENGTH)]
Ids = Annotated[dict[Name, Name], Meta(max_length=MAX_KINDS)]  # by kind. With one, `unit_id` may be empty

_DEFAULTS: dict[float, float] = {}


def default_value(scale: float = 1.0) -> float:
    """Of an outcome that has none. It is a sentinel as well, by which `are_defaults` tells it from an equal amount."""
    return _DEFAULTS.setdefault(scale, 1.0 * scale)


def are_defaults(values: Sequence[float]) -> Iterator[bool]:
    return map(is_, map(_DEFAULTS.get, values), values)


class Spelling(NamedTuple):
    """How a producer writes times and ids."""

    zone: tzinfo = UTC  # of a time that names none
    normalize_ids: bool = False

    def time(self, value: object) -> int:
        return parse_timestamp(value, self.zone)

    def unit(self, value: object) -> str:
        return checked(parse_name(value), self.normalize_ids)

    def ids(self, value: object) -> dict[str, str] | None:
        """What is no map, and a list or map within one, is just an extra field."""
        given = value.items() if isinstance(value, dict) else ()
        found = {kind: each for kind, each in given if each not in (None, "") and not isinstance(each, list | dict)}
        if len(found) > MAX_KINDS:
            raise InputError(f"there are {len(found):,} kinds, and the limit is {MAX_KINDS}")
        return {parse_name(kind): _required(found, kind, self.unit) for kind in found} or None


PLAIN = Spelling()


class Assignment(Struct, gc=False):
    """A unit was put in a variant of an experiment."""

    experiment_id: Name
    unit_id: Name
    variant: Name
    timestamp: int | datetime | None = None
    covariates: Annotated[dict[Name, Value], Meta(max_length=MAX_COVARIATES)] | None = None
    ids: Ids | None = None
    attributes: Annotated[dict[Name, Attribute], Meta(max_length=MAX_ATTRIBUTES)] | None = None


class Outcome(Struct, gc=False):
    """A unit did something that a metric measures."""

    unit_id: Name
    metric: Name
    value: Value = default_value()
    timestamp: int | datetime | None = None
    event_id: Name | None = None
    experiment_id: Name | None = None
    ids: Ids | None = None


class Command(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Ends, frees or amends an experiment, in the experiments topic. Only `amend` has a definition."""

    id: Name
    command: Literal["abort", "delete", "amend"]
    definition: dict[str, Any] | None = None

    @property
    def key(self) -> str:
        """An amendment takes the place of the definition. No id holds a tab."""
        return self.id if self.command == "amend" else f"{self.id}\t{self.command}"


def parse_name(value: object) -> str:
    """An id or a variant: `42`, `42.0` and `"42"` are the same."""
    if isinstance(value, bool):
        value = "true" if value else "false"
    elif isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 2**53):
        value = str(int(value))
    elif isinstance(value, float) and abs(value) < 2**53:
        value = repr(value)
    if not isinstance(value, str) or not 0 < len(value) <= MAX_NAME_LENGTH:
        raise InputError(f"{quoted(value)} is not text of 1 to {MAX_NAME_LENGTH} characters or an exact number")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InputError(f"{quoted(value)} is not valid Unicode") from None
    return value


def parse_value(value: object) -> float:
    """A number, a numeric string or a boolean."""
    spelled = {"true": 1, "false": 0}.get(value.strip().lower(), value) if isinstance(value, str) else value
    try:
        number = float(spelled)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{quoted(value)} is not a number") from None
    if not abs(number) <= MAX_VALUE:
        raise InputError(f"{quoted(value)} is not a finite number within ±{MAX_VALUE:g}")
    return number


def assignment_from(fields: Mapping[str, Any], spelling: Spelling = PLAIN) -> Assignment:
    """An assignment in any accepted spelling. Its timestamp comes back in microseconds."""
    experiment, (unit, ids) = _required(fields, "experiment_id", parse_name), _ids(fields, spelling)
    return Assignment(
        experiment,
        unit,
        _required(fields, "variant", parse_name),
        _optional(fields, "timestamp", spelling.time),
        _optional(fields, "covariates", _parse_covariates),
        ids,
        parse_attributes(fields.get("attributes")),
    )


def outcome_from(fields: Mapping[str, Any], spelling: Spelling = PLAIN) -> Outcome:
    """An outcome in any accepted spelling. Its timestamp comes back in microseconds."""
    unit, ids = _ids(fields, spelling)
    return Outcome(
        unit,
        _required(fields, "metric", parse_name),
        # A null value is missing, which is neither the default of 1 nor 0.
        _required(fields, "value", parse_value) if "value" in fields else default_value(),
        _optional(fields, "timestamp", spelling.time),
        _optional(fields, "event_id", parse_name),
        _optional(fields, "experiment_id", parse_name),
        ids,
    )


def id_of(event: Assignment | Outcome, kind: str) -> str | None:
    return (event.ids or {}).get(kind) if kind else event.unit_id or None


def _ids(fields: Mapping[str, Any], spelling: Spelling) -> tuple[str, dict[str, str] | None]:
    ids = _optional(fields, "ids", spelling.ids)
    return (_optional if ids else _required)(fields, "unit_id", spelling.unit) or "", ids


def parse_attribute(value: object) -> str:
    """Empty for what is no text or number. An attribute only labels its unit, so it never rejects an event."""
    try:
        return parse_name(value[:MAX_ATTRIBUTE_LENGTH] if isinstance(value, str) else value)
    except InputError:
        return ""


def parse_attributes(value: object) -> dict[str, str] | None:
    found: dict[str, str] = {}
    for name, each in value.items() if isinstance(value, dict) else ():
        if len(found) < MAX_ATTRIBUTES and (text := parse_attribute(each)):
            with suppress(InputError):
                found[parse_name(name)] = text
    return found or None


def _parse_covariates(value: object) -> dict[str, float]:
    if not isinstance(value, dict) or len(value) > MAX_COVARIATES:
        raise InputError(f"{quoted(value)} is not a map of at most {MAX_COVARIATES} names to numbers")
    return {parse_name(name): parse_value(number) for name, number in value.items() if number is not None}


def _required(fields: Mapping[str, Any], name: str, parse: Callable[[object], Parsed]) -> Parsed:
    parsed = _optional(fields, name, parse)
    if parsed is None:
        raise InputError(f"{name} is missing")
    return parsed


def _optional(fields: Mapping[str, Any], name: str, parse: Callable[[object], Parsed]) -> Parsed | None:
    value = fields.get(name)
    try:
        return None if value is None or value == "" else parse(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
