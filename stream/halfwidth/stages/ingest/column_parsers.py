"""Parses a column at once if all of it is in a common spelling, and otherwise by the model's parser for each value."""

from contextlib import suppress
from datetime import datetime, timedelta
from itertools import repeat
from operator import floordiv, sub
from typing import Any

import msgspec

from halfwidth.model import times
from halfwidth.model.events import Name, Spelling, Value, assignment_from, parse_name, parse_value
from halfwidth.model.ids import PLACEHOLDERS
from halfwidth.stages.ingest.columns import Table

_EPOCH = times.to_datetime(0)
_NAMES, _OPTIONAL_NAMES, _VALUES = list[Name], list[Name | None], list[Value]
_ANY_ASSIGNMENT = {"experiment_id": "-", "unit_id": "-", "variant": "-"}


def parse_names(table: Table, column: list[Any], required: bool = True) -> list[Any]:
    with suppress(msgspec.ValidationError, UnicodeError):
        msgspec.convert(column, _NAMES if required else _OPTIONAL_NAMES)
        "".join(filter(None, column)).encode()  # JSON held as text can spell half a surrogate pair
        return column
    return table.parsed(column, parse_name, required)


def parse_ids(table: Table, units: list[Any], maps: list[Any], spelling: Spelling) -> tuple[list[Any], list[Any]]:
    """Each event's `unit_id` and `ids`."""
    if not any(maps) and not spelling.normalize_ids and PLACEHOLDERS.isdisjoint(names := parse_names(table, units)):
        return names, [None] * len(names)
    names, ids = table.parsed(units, spelling.unit), table.parsed(maps, spelling.ids)
    table.left.update(row for row, name, each in zip(table.rows, names, ids, strict=True) if not (name or each))
    return [name or "" for name in names], ids


def parse_values(table: Table, column: list[Any]) -> list[Any]:
    with suppress(msgspec.ValidationError, UnicodeError):
        return msgspec.convert(column, _VALUES)
    return table.parsed(column, parse_value, required=True)


def parse_times(table: Table, column: list[Any], spelling: Spelling) -> list[Any]:
    kinds = set(map(type, column))
    if kinds == {int} and min(column) >= times.MILLISECONDS_FROM and max(column) < times.MICROSECONDS_FROM:
        return [millis * 1000 for millis in column]
    if kinds == {str}:
        with suppress(ValueError, TypeError):
            # A time with no zone raises. That covers epoch numbers as text, some of which look like dates.
            moments = map(datetime.fromisoformat, map(str.upper, map(str.strip, column)))
            micros = list(map(floordiv, map(sub, moments, repeat(_EPOCH)), repeat(timedelta.resolution)))
            if min(micros) >= 0:  # an earlier one may stand for "unset"
                return micros
    return table.parsed(column, spelling.time)


def parse_covariates(table: Table, column: list[Any]) -> list[Any]:
    return table.parsed(column, lambda found: assignment_from(_ANY_ASSIGNMENT | {"covariates": found}).covariates)
