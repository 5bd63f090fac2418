"""Records as a schema registry's clients write them: a zero byte, a four-byte schema id, then Avro or JSON."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from halfwidth.model.errors import InputError
from halfwidth.model.extras import require
from halfwidth.stages.stage import Record

_HEAD = 5


def is_framed(value: bytes | None) -> bool:
    return value is not None and len(value) >= _HEAD and value[0] == 0


@dataclass
class Schemas:
    """What the registry has said. A task fetches what is `missing` before its step, which does no I/O."""

    avro: dict[int, Any] = field(default_factory=dict)
    json: set[int] = field(default_factory=set)
    unusable: dict[int, str] = field(default_factory=dict)  # with the reason

    def missing(self, records: Sequence[Record]) -> set[int]:
        named = {int.from_bytes(value[1:_HEAD]) for record in records if (value := record.value) and is_framed(value)}
        return named - self.avro.keys() - self.json - self.unusable.keys()

    def learn(self, number: int, kind: str, texts: list[str]) -> None:
        """`texts` are the schemas that this one refers to, and last its own."""
        if kind == "JSON":
            self.json.add(number)
        elif kind != "AVRO":
            self.unusable[number] = f"schema {number} is {kind}, and only Avro and JSON are read"
        else:
            require("avro")
            from fastavro import parse_schema

            named: dict[str, Any] = {}
            try:
                self.avro[number] = [parse_schema(json.loads(text), named) for text in texts][-1]
            except Exception as error:  # fastavro has no common base for its errors
                self.unusable[number] = f"schema {number} is not valid Avro: {type(error).__name__}"

    def payload(self, value: bytes) -> bytes | Any:
        """JSON text, or an Avro record's fields."""
        number = int.from_bytes(value[1:_HEAD])
        if number in self.json:
            return value[_HEAD:]
        if number not in self.avro:
            raise InputError(self.unusable.get(number, f"it names schema {number}, and there is no --schema-registry"))
        from fastavro import schemaless_reader

        try:
            return schemaless_reader(io.BytesIO(value[_HEAD:]), self.avro[number], None)
        except Exception as error:
            raise InputError(f"not Avro of schema {number}: {type(error).__name__}") from None
