"""Records as a schema registry's clients write them: a zero byte, a four-byte schema id, then the payload."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from halfwidth.model.errors import InputError
from halfwidth.stages.stage import Record

# Of one Avro or Protobuf record, in which a few bytes can stand for a great many values.
MAX_LEVELS = 100  # which is the Protobuf library's own limit
MAX_VALUES = 1 << 20
TOO_DEEP = f"too deep: nested more than {MAX_LEVELS} levels"
TOO_MANY_VALUES = f"too large: more than {MAX_VALUES:,} values"

_HEAD = 5
_IDS_END = 2**31  # an id is a signed integer, and no registry gives a negative one

Decode = Callable[[bytes], Any]  # gives JSON text or a record's fields, or raises InputError


class SchemaText(NamedTuple):
    name: str  # by which other schemas refer to it
    text: str


def is_framed(value: bytes | None) -> bool:
    return value is not None and len(value) >= _HEAD and value[0] == 0


@dataclass
class Schemas:
    """What the registry has said. A task fetches what is `missing` before its step, which does no I/O."""

    decoders: dict[int, Decode] = field(default_factory=dict)
    unusable: dict[int, str] = field(default_factory=dict)  # with the reason

    def missing(self, records: Sequence[Record]) -> set[int]:
        named = {int.from_bytes(value[1:_HEAD]) for record in records if (value := record.value) and is_framed(value)}
        return {number for number in named - self.decoders.keys() - self.unusable.keys() if number < _IDS_END}

    def payload(self, value: bytes) -> bytes | Any:
        """JSON text, or a record's fields."""
        number = int.from_bytes(value[1:_HEAD])
        if decode := self.decoders.get(number):
            return decode(value[_HEAD:])
        if number >= _IDS_END:
            raise InputError(f"not JSON, and its first bytes are no schema id: {value[:_HEAD].hex(' ')}")
        raise InputError(self.unusable.get(number, f"it names schema {number}, and there is no --schema-registry"))


def short_message(error: Exception) -> str:
    """A library's message, short and on one line, though it may quote a schema."""
    return ascii(f"{type(error).__name__}: {error}")[1:-1][:200]
