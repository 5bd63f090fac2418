"""Finds a field in an event by its path, such as `context.userId`."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any
from uuid import UUID

from halfwidth.model.errors import InputError
from halfwidth.model.events import parse_name
from halfwidth.model.sources import Constant
from halfwidth.stages.ingest.json_text import decode_object

ABSENT: Any = object()


def find(event: Any, path: str) -> Any:
    """A dot may be nesting or part of a key, a number is a list's index, and an object may be JSON inside a string."""
    if isinstance(event, str) and event.startswith("{"):
        try:
            event = decode_object(event.encode(errors="replace"))
        except InputError:
            return ABSENT
    if isinstance(event, list):
        event = {str(index): item for index, item in enumerate(event)}
    if not isinstance(event, dict):
        return ABSENT
    if path in event:
        return event[path]
    dot = -1
    while (dot := path.find(".", dot + 1)) >= 0:
        if path[:dot] in event and (found := find(event[path[:dot]], path[dot + 1 :])) is not ABSENT:
            return found
    return ABSENT


def first_of(event: dict[str, Any], paths: Sequence[str | Constant]) -> Any:
    """The first value that is there and not empty, or None."""
    for path in paths:
        found = path.constant if isinstance(path, Constant) else find(event, path)
        if found is not ABSENT and found is not None and found != "":
            as_text = isinstance(found, UUID | date) and not isinstance(found, datetime)  # Avro's logical types
            return str(found) if as_text else found
    return None


def holds(event: dict[str, Any], path: str, values: Sequence[str | None]) -> bool:
    found = first_of(event, [path])
    try:
        text = None if found is None else parse_name(found)
    except InputError:
        return False
    return text in values or any(
        text and value and value[-1] == "*" and text.startswith(value[:-1]) for value in values
    )
