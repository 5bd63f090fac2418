"""Records as a schema registry's clients write them: a zero byte, a four-byte schema id, then the payload."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import UUID

from halfwidth.model.errors import InputError
from halfwidth.stages.stage import Record

# Of one Avro or Protobuf record, in which a few bytes can stand for a great many values.
MAX_LEVELS = 100  # which is the Protobuf library's own limit
MAX_VALUES = 1 << 20
TOO_DEEP = f"too deep: nested more than {MAX_LEVELS} levels"
TOO_MANY_VALUES = f"too large: more than {MAX_VALUES:,} values"

_HEAD, _GUID_HEAD = 5, 17
_HEADER = "__value_schema_id"
_IDS_END = 2**31  # an id is a signed integer, and no registry gives a negative one

Decode = Callable[[bytes], Any]  # gives JSON text or a record's fields, or raises InputError


class SchemaText(NamedTuple):
    name: str  # by which other schemas refer to it
    text: str


class SchemaId(NamedTuple):
    topic: str  # in another context of the registry, the same number names another schema
    number: int | str  # or a GUID


def unframed(record: Record, topic: str) -> tuple[SchemaId, bytes] | None:
    """The schema that a record names, and its payload. A header holds just what would else start the value."""
    value, header = record.value or b"", dict(record.headers).get(_HEADER) if record.headers else None
    if header and not (value.startswith(b"{") and value.rstrip().endswith(b"}")):  # JSON needs no schema
        value = header + value
        if value[0] == 1 and len(header) >= _GUID_HEAD:
            return SchemaId(topic, str(UUID(bytes=value[1:_GUID_HEAD]))), value[_GUID_HEAD:]
    if len(value) >= _HEAD and value[0] == 0:
        return SchemaId(topic, int.from_bytes(value[1:_HEAD])), value[_HEAD:]
    return None


@dataclass
class Schemas:
    """What the registry has said. A task fetches what is `missing` before its step, which does no I/O."""

    decoders: dict[SchemaId, Decode] = field(default_factory=dict)
    unusable: dict[SchemaId, str] = field(default_factory=dict)  # with the reason

    def missing(self, records: Sequence[Record], topic: str) -> set[SchemaId]:
        named = {found[0] for record in records if (found := unframed(record, topic))}
        return set(filter(_is_possible, named - self.decoders.keys() - self.unusable.keys()))

    def decoded(self, schema: SchemaId, payload: bytes) -> bytes | Any:
        """JSON text, or a record's fields."""
        if decode := self.decoders.get(schema):
            return decode(payload)
        if not _is_possible(schema):
            head = int(schema.number).to_bytes(_HEAD).hex(" ")
            raise InputError(f"not JSON, and its first bytes are no schema id: {head}")
        no_registry = f"it names schema {schema.number}, and there is no --schema-registry"
        raise InputError(self.unusable.get(schema, no_registry))


def _is_possible(schema: SchemaId) -> bool:
    return isinstance(schema.number, str) or schema.number < _IDS_END


def short_message(error: Exception) -> str:
    """A library's message, short and on one line, though it may quote a schema."""
    return ascii(f"{type(error).__name__}: {error}")[1:-1][:200]
