"""A definition that has passed every check."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

from pydantic import ValidationError, model_validator

from halfwidth.model.checks import check
from halfwidth.model.definition import Definition
from halfwidth.model.errors import InputError, quoted

_MOST_PROBLEMS = 20


class Experiment(Definition):
    """An A/B test and the rule that stops it."""

    @classmethod
    def parse(cls, data: Mapping[str, Any] | bytes) -> "Experiment":
        """Check a definition, given as a mapping or as JSON. An `InputError` names the key at fault."""
        try:
            return cls.model_validate_json(data) if isinstance(data, bytes) else cls.model_validate(data)
        except ValidationError as error:
            raise InputError.of_all(problems(error)) from None
        except Exception as error:  # a library's own error, which pydantic passes on
            raise InputError(f"the definition can't be read: {quoted(error, 200)}") from error

    def to_json(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()

    def with_lookback_version(self, version: int) -> "Experiment":
        """An experiment keeps the covariate with which it began."""
        return _WithFirstLookback.parse(self.to_json()) if version == 1 and self.lookbacks else self

    @model_validator(mode="after")
    def _check(self) -> Self:
        check(self)
        return self


class _WithFirstLookback(Experiment):
    """Its history is aggregated and limited exactly as its window is."""

    lookback_version: ClassVar[int] = 1


def problems(error: ValidationError) -> Iterator[str]:
    """Each is one line, such as `design.alpha: Input should be less than or equal to 0.499`."""
    return map(_line, error.errors(include_url=False)[:_MOST_PROBLEMS])


def first_problem(error: ValidationError) -> str:
    return next(problems(error))


def _line(problem: Mapping[str, Any]) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{quoted(step)[1:-1]}" for step in problem["loc"])
    key = "".join(steps).removeprefix(".")
    message, limits = problem["msg"].removeprefix("Value error, "), problem.get("ctx", {})
    if problem["type"] == "missing":
        message = "is required"
    elif problem["type"] == "too_long":
        message = f"has {len(problem['input']):,} entries, and may have {limits['max_length']}"
    elif problem["type"] == "too_short":
        message = f"needs at least {limits['min_length']}, and has {limits['actual_length']}"
    return f"{key}: {message}" if key else message
