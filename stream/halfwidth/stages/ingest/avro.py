"""Decodes Avro by its writer's schema. Import it only if the `avro` extra is there."""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any
from uuid import UUID

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from halfwidth.model.errors import InputError
from halfwidth.stages.ingest.framing import MAX_LEVELS, MAX_VALUES, TOO_DEEP, TOO_MANY_VALUES, SchemaText, short_message
from halfwidth.stages.ingest.logical_types import decimal_number, nanosecond_time


def _decimal(data: bytes, schema: dict[str, Any], _: object) -> int | float | None:
    return decimal_number(data, schema.get("scale", 0))


# By type and logical type, from the value and its schema. They go by names of ours, to leave fastavro's as they are.
_CONVERSIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("string", "uuid"): lambda data, *_: data,  # fastavro's would change its case
    ("fixed", "uuid"): lambda data, *_: str(UUID(bytes=data)) if len(data) == 16 else data,
    ("long", "timestamp-nanos"): lambda data, *_: nanosecond_time(data, "Z"),
    ("long", "local-timestamp-nanos"): lambda data, *_: nanosecond_time(data, ""),
    **{(kind, "empty"): lambda data, schema, _: schema["count"](data) for kind in ("null", "record", "fixed")},
}
LOGICAL_READERS.update({f"{kind}-halfwidth-{name}": convert for (kind, name), convert in _CONVERSIONS.items()})


class AvroDecoder:
    def __init__(self, number: int | str, texts: Sequence[SchemaText]) -> None:
        """`texts` are the schemas that this one refers to, and last its own."""
        self._number, self._empty_values = number, 0
        named: dict[str, Any] = {}
        try:
            for each in texts:
                # fastavro keeps the named types only with a record, and the top may be a union.
                fields = [{"name": "top", "type": self._adapted(json.loads(each.text))}]
                self._schema = fastavro.parse_schema({"type": "record", "name": "_halfwidth", "fields": fields}, named)
        except Exception as error:  # fastavro has no common base for its errors
            raise InputError(f"schema {number} is not valid Avro: {short_message(error)}") from None
        self._may_be_too_deep = _is_too_deep(self._schema, partial(_types_in, named))

    def __call__(self, payload: bytes) -> Any:
        # The compiled reader has no limit of depth: a deep record overflows its stack, which ends the process.
        library: Any = _read_py if self._may_be_too_deep else fastavro
        self._empty_values = 0
        try:
            found = library.schemaless_reader(io.BytesIO(payload), self._schema, None)
        except InputError:
            raise
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        except Exception as error:
            raise InputError(f"not Avro of schema {self._number}: {type(error).__name__}") from None
        if self._may_be_too_deep and _is_too_deep(found, _values_in):
            raise InputError(TOO_DEEP)
        return found["top"]

    def _adapted(self, schema: Any) -> Any:
        """The schema with our logical types."""
        if isinstance(schema, list):
            return [each if each == "null" else self._adapted(each) for each in schema]
        if not isinstance(schema, dict):
            return self._adapted({"type": "null"}) if schema == "null" else schema
        kind = "record" if schema["type"] == "error" else schema["type"]
        if kind == "record":
            # Defaults are left out. A writer's are never used, and registries take some that don't fit their type.
            fields = [{"name": f["name"], "type": self._adapted(f["type"])} for f in schema.get("fields", [])]
            schema = schema | {"type": kind, "fields": fields}
        elif inner := {"array": "items", "map": "values"}.get(kind):
            schema = schema | {inner: self._adapted(schema[inner])}
        if kind == "null" or (kind == "record" and not schema["fields"]) or (kind == "fixed" and not schema["size"]):
            return schema | {"logicalType": "halfwidth-empty", "count": self._count_empty}
        if (kind, logical := str(schema.get("logicalType"))) in _CONVERSIONS:
            return schema | {"logicalType": f"halfwidth-{logical}"}
        return schema

    def _count_empty(self, value: Any) -> Any:
        """It takes no bytes, so the record's end would not stop an array of 2^60 of them."""
        self._empty_values += 1
        if self._empty_values > MAX_VALUES:
            raise InputError(TOO_MANY_VALUES)
        return value


def _is_too_deep(top: Any, inside: Callable[[Any], Iterable[Any]]) -> bool:
    """Of a record or of a schema, which may hold itself."""
    level = [top]
    for _ in range(MAX_LEVELS + 1):
        level = list({id(inner): inner for each in level for inner in inside(each)}.values())
        if not level:
            return False
    return True


def _values_in(value: dict[str, Any] | list[Any]) -> Iterator[Any]:
    return (each for each in (value.values() if isinstance(value, dict) else value) if isinstance(each, dict | list))


def _types_in(named: dict[str, Any], schema: Any) -> list[Any]:
    schema = named.get(schema, {}) if isinstance(schema, str) else schema
    if isinstance(schema, list):
        return schema
    fields = [field["type"] for field in schema["fields"]] if schema.get("type") == "record" else []
    return fields + [schema[key] for key in ("items", "values") if key in schema]
