"""Times and durations. Inside halfwidth both are whole microseconds, and times count from the epoch."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NewType
from zoneinfo import ZoneInfo

from halfwidth.model.errors import InputError, quoted

EventTime = NewType("EventTime", int)  # a producer's timestamp
BrokerTime = NewType("BrokerTime", int)  # by the brokers' clock: when an event was read, and the watermark
DueTime = NewType("DueTime", int)  # a window's end plus its grace, by which values are put in order
HoldTime = NewType("HoldTime", int)  # by a clock that stands still in outages and backlogs
Duration = NewType("Duration", int)

NEVER = 2**62  # later than any time of any kind
SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

# An epoch number's size gives its unit: 1e11 seconds is the year 5138, and 1e11 milliseconds is 1973.
MILLISECONDS_FROM = 10**11
MICROSECONDS_FROM = 10**14
MICROSECONDS_UNTIL = 10**17

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_NUMBER = re.compile(r"\d{1,30}(\.\d{1,30})?")
_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": 60 * SECOND, "s": SECOND, "ms": 1000}
_PART = re.compile(r"(\d{1,12}(?:\.\d{1,9})?) ?(ms|[wdhms]) ?")


def now() -> int:
    return time.time_ns() // 1000


def parse_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{quoted(name)} is not a time zone's name, such as Europe/Berlin or UTC") from None


def from_datetime(moment: datetime, zone: tzinfo = UTC) -> int:
    """A time without a zone is in `zone`, wherever the machine stands."""
    if moment.year < 1000:  # such as the 0001-01-01 that stands for "unset" in Go and .NET
        raise InputError(f"{moment.date()} is not a real time")
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - _EPOCH) // _MICROSECOND


def to_datetime(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def parse_time(value: object, zone: tzinfo = UTC) -> int:
    """Read RFC 3339, or epoch seconds, milliseconds or microseconds as a number or as text."""
    if isinstance(value, datetime):
        return from_datetime(value, zone)
    if isinstance(value, str):
        text = value.strip()
        if _NUMBER.fullmatch(text):
            return parse_time(float(text) if "." in text else int(text))
        try:
            return from_datetime(datetime.fromisoformat(text.upper().replace(" UTC", "Z")), zone)
        except ValueError:
            pass
    elif isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < MICROSECONDS_UNTIL:
        unit = SECOND if value < MILLISECONDS_FROM else 1000 if value < MICROSECONDS_FROM else 1
        return round(value * unit)
    raise InputError(f"{quoted(value)} is not RFC 3339, nor epoch seconds, milliseconds or microseconds")


def parse_duration(value: object) -> int:
    """Read `90s`, `24h` or `1d 12h`. A bare number other than 0 has no unit, so it is refused."""
    if isinstance(value, timedelta):
        return value // _MICROSECOND
    text = str(value).strip().lower()
    if text == "0":
        return 0
    if not text or _PART.sub("", text):
        raise InputError(f"{quoted(value)} is not a duration such as 90s, 30m, 24h or 7d")
    return sum(round(float(number) * _UNITS[unit]) for number, unit in _PART.findall(text))


def parse_offset(value: object) -> int:
    """Read a duration that may have a sign, such as `-5s`."""
    text = value.strip() if isinstance(value, str) else ""
    if text[:1] in ("-", "−", "+"):
        return parse_duration(text[1:]) * (1 if text[0] == "+" else -1)
    return parse_duration(value)


def format_time(micros: int) -> str:
    return to_datetime(micros).isoformat().replace("+00:00", "Z")


def format_duration(micros: int) -> str:
    """The inverse of `parse_offset`."""
    if micros < 0:
        return "-" + format_duration(-micros)
    for name in ("d", "h", "m", "s"):
        if micros % _UNITS[name] == 0:
            return f"{micros // _UNITS[name]}{name}"
    return f"{micros / SECOND:.6f}".rstrip("0") + "s"
