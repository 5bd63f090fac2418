"""The input messages in their plainest spelling, their limits, and the other spellings of each field."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from halfwidth.model.errors import InputError, shown

MAX_RECORD_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_NAME_LENGTH = 256
MAX_COVARIATES = 32
MAX_VALUE = 1e50  # sums of fourth powers stay finite

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Value = Annotated[float, Meta(ge=-MAX_VALUE, le=MAX_VALUE)]


class Assignment(Struct, gc=False):
    """A unit was put in a variant of an experiment."""

    experiment_id: Name
    unit_id: Name
    variant: Name
    timestamp: int | datetime | None = None
    covariates: Annotated[dict[Name, Value], Meta(max_length=MAX_COVARIATES)] | None = None


class Outcome(Struct, gc=False):
    """A unit did something that a metric measures."""

    unit_id: Name
    metric: Name
    value: Value = 1.0
    timestamp: int | datetime | None = None
    event_id: Name | None = None
    experiment_id: Name | None = None


class Command(Struct, forbid_unknown_fields=True):
    """Ends or frees an experiment. It stands in the experiments topic under a key of its own."""

    id: Name
    command: Literal["abort", "delete"]

    @property
    def key(self) -> str:
        return f"{self.id}/{self.command}"


def parse_name(value: object) -> str:
    """An id or a variant: `42`, `42.0` and `"42"` are the same."""
    if isinstance(value, bool):
        value = "true" if value else "false"
    elif isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 2**53):
        value = str(int(value))
    elif isinstance(value, float) and abs(value) < 2**53:
        value = repr(value)
    if not isinstance(value, str) or not 0 < len(value) <= MAX_NAME_LENGTH:
        raise InputError(f"{shown(value)} is not text of 1 to {MAX_NAME_LENGTH} characters or an exact number")
    return value


def parse_value(value: object) -> float:
    """A number, a numeric string or a boolean."""
    spelled = {"true": 1, "false": 0}.get(value.strip().lower(), value) if isinstance(value, str) else value
    try:
        number = float(spelled)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{shown(value)} is not a number") from None
    if not abs(number) <= MAX_VALUE:
        raise InputError(f"{shown(value)} is not a finite number within ±{MAX_VALUE:g}")
    return number
