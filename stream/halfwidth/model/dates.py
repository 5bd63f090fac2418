"""Dates as people write them. One that can be read in two ways is refused, never guessed."""

import re
import warnings
from datetime import UTC, datetime, tzinfo
from typing import Literal

from dateutil import parser

from halfwidth.model import times
from halfwidth.model.errors import InputError, quoted

DateOrder = Literal["dmy", "mdy"]

_LONGEST = 100  # characters, since dateutil is slow
_YEAR_LAST = re.compile(r"(?<![\d:])(\d{1,2})([./ -])(\d{1,2})\2\d{4}(?!\d)")
_FOUR_DIGIT_YEAR = re.compile(r"(?<![\d+:])(1[89]|2\d)\d\d(?!\d)")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?")
_ZONE_AND_OFFSET = re.compile(r"\b(?:GMT|UTC) ?(?=[+-]\d)")  # dateutil reads GMT+1 as an hour west
_NAME_AFTER_OFFSET = re.compile(r"(:[\d.]+ ?[A-Z]*[+-]\d\d:?\d\d) ?(\[.*]|\(.*\)|[A-Z]{3,5})$")  # Java, JavaScript, Go
_PLACE = re.compile(r" ([A-Z]\w+/[\w/+-]+)$")  # as Trino writes America/New_York


def order_in(text: str) -> DateOrder | None:
    if not (match := _YEAR_LAST.search(text)):
        return None
    return "mdy" if int(match[3]) > 12 else "dmy" if int(match[1]) > 12 or match[2] == "." else None


def parse_timestamp(value: object, zone: tzinfo = UTC) -> int:
    """A time that stands alone, with no column to show the order of day and month."""
    if isinstance(value, str) and len(text := value.strip()) <= _LONGEST:
        return parse_date(text, None, zone)
    return times.parse_time(value, zone)


def parse_date(text: str, order: DateOrder | None, zone: tzinfo = UTC) -> int:
    """Without an `order`, the text must show its own."""
    if _COMPACT.fullmatch(text):
        return _spelled_out(text, zone, day_first=False)
    try:
        return times.parse_time(text, zone)
    except InputError:
        pass
    if place := _PLACE.search(text := _NAME_AFTER_OFFSET.sub(r"\1", text)):
        text, zone = text[: place.start()], times.parse_zone(place[1])
    if not _FOUR_DIGIT_YEAR.search(text):
        raise InputError(f"{quoted(text)} is not a date with a four-digit year, such as 2026-03-01")
    match, order = _YEAR_LAST.search(text), order or order_in(text)
    if match and order is None and int(match[1]) != int(match[3]):
        raise InputError(
            f"{quoted(text)} may have the day or the month first; write the year first, or for a table use --date-order"
        )
    if match and order and int(match[3 if order == "dmy" else 1]) > 12:
        raise InputError(f"{quoted(text)} is not in the order {order}, as the column's other dates are")
    return _spelled_out(text, zone, day_first=bool(match) and order == "dmy")


def _spelled_out(text: str, zone: tzinfo, day_first: bool) -> int:
    """dateutil fills in what is missing, so a date is whole only if two different fillings agree."""
    try:
        with warnings.catch_warnings(action="error"):
            one, other = (
                parser.parse(_ZONE_AND_OFFSET.sub("", text), default=filling, dayfirst=day_first, tzinfos=_zone)
                for filling in (datetime(2000, 1, 1), datetime(2004, 3, 2))
            )
        if one == other:
            return times.from_datetime(one, zone)
    except (ValueError, ArithmeticError, Warning):
        pass
    raise InputError(f"{quoted(text)} is not a whole date, with its zone as an offset if it has one")


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("a name such as CST stands for several zones")
    return offset
