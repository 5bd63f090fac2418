"""Units' ids: those that stand for no unit, their one spelling, and their shape."""

import re
from collections.abc import Iterable

from halfwidth.model.errors import InputError, quoted

UNIT_ID = ""  # in place of a kind of id, for the one that has no name
MAX_KINDS = 8

_WORDS = (
    *("undefined", "null", "(null)", "none", "(none)", "nil", "<nil>", "nan", "n/a", "(not set)"),
    *("anonymous", "unknown", "[object object]"),
)
# What producers write when they have no id. Each would make one giant unit, or make outcomes pass for repeats.
PLACEHOLDERS = frozenset(
    {spell(word) for word in _WORDS for spell in (str.lower, str.upper, str.title)}
    | {"NaN", "[object Object]", "00000000-0000-0000-0000-000000000000", "0" * 32, " ", "$posthog_cookieless"}
)

_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")
_SHAPES = {
    "numbers": r"-?[0-9]+",
    "numbers that end in .0": _WHOLE_NUMBER.pattern,
    "lower-case UUIDs": r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    "upper-case UUIDs": r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}",
    "32 hexadecimal digits": r"[0-9a-fA-F]{32}",
    "email addresses": r"[^@\s]+@[^@\s]+",
}
_SHAPE_TESTS = {shape: re.compile(pattern).fullmatch for shape, pattern in _SHAPES.items()}


def normalized(unit: str) -> str:
    unit = unit.strip().lower()
    return match[1] if unit.endswith("0") and (match := _WHOLE_NUMBER.fullmatch(unit)) else unit


def checked(unit: str, normalize: bool = False) -> str:
    spelled = normalized(unit) if normalize else unit
    if spelled in PLACEHOLDERS or not spelled:
        raise InputError(f"{quoted(unit)} is a placeholder, not an id")
    return spelled


def normalized_shape(shape: str) -> str:
    """What `normalized` makes of ids of this shape. Case says nothing of text, which may be random."""
    shape = shape.removesuffix(" with spaces around").removesuffix(" that end in .0")
    return shape.replace("upper-case UUIDs", "lower-case UUIDs")


def of_two_kinds(ours: Iterable[str], theirs: Iterable[str]) -> bool:
    """Whether no other spelling could give ids of these shapes one in common."""
    kinds = ({normalized_shape(shape).split("-case ")[-1] for shape in each} for each in (ours, theirs))
    return not set.intersection(*kinds)


def shape_of(unit: str) -> str:
    """Words for ids like this one, which give none away."""
    if unit != (bare := unit.strip()):
        return f"{shape_of(bare)} with spaces around"
    case = "lower-case " if unit.islower() else "upper-case " if unit.isupper() else ""
    return next((shape for shape, fits in _SHAPE_TESTS.items() if fits(unit)), f"{case}text")
