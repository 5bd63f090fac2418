"""Decodes Protobuf: indexes that name one of the schema's messages, then that message. Needs the `protobuf` extra."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from google.protobuf.descriptor_pb2 import DescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from halfwidth.model.errors import InputError
from halfwidth.stages.ingest.framing import MAX_LEVELS, SchemaText, short_message
from halfwidth.stages.ingest.protobuf_fields import FieldReader
from halfwidth.stages.ingest.protobuf_files import Files, files_of

_Indexes = tuple[int, ...]  # of a message in its file, then of one nested in that, and so on

_VARINT_BYTES = 5  # at most, for 32 bits


class ProtobufDecoder:
    def __init__(self, number: int | str, texts: Sequence[SchemaText]) -> None:
        """`texts` are the schemas that this one refers to, and last its own. It may take seconds."""
        self._number, self._pool = number, DescriptorPool()
        try:
            self._classes = self._load(files_of(texts), texts[-1].name)
        except (InputError, TypeError, KeyError, RecursionError, DecodeError) as error:
            cause = short_message(error).partition(": ")[2]
            raise InputError(f"schema {number} is not valid Protobuf: {cause}") from None

    def __call__(self, payload: bytes) -> Any:
        try:
            indexes, start = _indexes_in(payload)
            if indexes not in self._classes:
                raise DecodeError(f"it has no message at the indexes {list(indexes[:8])}")
            message = self._classes[indexes].FromString(payload[start:])
        except (DecodeError, UnicodeDecodeError) as error:
            raise InputError(f"not Protobuf of schema {self._number}: {error}") from None
        return FieldReader(self._pool).message(message, 1)

    def _load(self, files: Files, name: str) -> dict[_Indexes, type[Message]]:
        self._add(files, name, set())
        file = files[name]
        if not file.message_type and len(file.public_dependency) == 1:  # it only passes on another file
            file = files[file.dependency[file.public_dependency[0]]]
        names = _names(file.message_type, file.package, ())
        return {indexes: GetMessageClass(self._pool.FindMessageTypeByName(name)) for indexes, name in names}

    def _add(self, files: Files, name: str, added: set[str]) -> None:
        if name not in added:
            added.add(name)
            for imported in files[name].dependency:
                self._add(files, imported, added)
            self._pool.AddSerializedFile(files[name].SerializeToString())


def _names(messages: Iterable[DescriptorProto], scope: str, outer: _Indexes) -> Iterator[tuple[_Indexes, str]]:
    for index, message in enumerate(messages):
        name = f"{scope}.{message.name}".lstrip(".")
        yield (*outer, index), name
        yield from _names(message.nested_type, name, (*outer, index))


def _indexes_in(payload: bytes) -> tuple[_Indexes, int]:
    """A count and that many indexes, and where they end. A count of 0 stands for the first message."""
    count, place = _zigzag_at(payload, 0)
    if not 0 <= count <= MAX_LEVELS:
        raise DecodeError("it does not start with message indexes")
    indexes = []
    for _ in range(count):
        index, place = _zigzag_at(payload, place)
        indexes.append(index)
    return tuple(indexes) or (0,), place


def _zigzag_at(payload: bytes, start: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(payload[start : start + _VARINT_BYTES]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), start + place + 1
    raise DecodeError("it does not start with message indexes")
