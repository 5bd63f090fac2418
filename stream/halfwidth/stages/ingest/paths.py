"""Finds a field in an event by its path, such as `context.userId`."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

from halfwidth.model.errors import InputError
from halfwidth.model.sources import Constant
from halfwidth.stages.ingest.json_text import decode_object

ABSENT: Any = object()


def find(event: Any, path: str) -> Any:
    """A dot may be nesting or part of a key, and an object may be JSON inside a string.

    A list's item goes by its index, or by its `key` if it has that and a `value`.
    """
    if isinstance(event, str) and event.startswith("{"):
        try:
            event = decode_object(event.encode(errors="replace"))
        except InputError:
            return ABSENT
    if isinstance(event, list):
        pairs = (item for item in reversed(event) if isinstance(item, dict) and isinstance(item.get("key"), str))
        event = {pair["key"]: pair.get("value") for pair in pairs} | {str(at): item for at, item in enumerate(event)}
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
        found = path.constant if isinstance(path, Constant) else filled(find(event, path))
        if found is not None:
            return found
    return None


def filled(found: Any) -> Any:
    """What `find` gave, or None if that is absent, null or empty."""
    if found is ABSENT or found is None or found == "":
        return None
    as_text = isinstance(found, date) and not isinstance(found, datetime)  # Avro's logical type
    return str(found) if as_text else found
