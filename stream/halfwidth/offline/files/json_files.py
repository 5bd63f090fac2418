"""Reads JSON Lines, a JSON array, or one indented object."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress, islice
from typing import Any, NamedTuple

import msgspec

from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES
from halfwidth.offline.files.chunks import CHUNK_ROWS, Chunk, find_columns
from halfwidth.offline.files.streams import Stream, blocks_of
from halfwidth.stages.ingest.json_text import decode_array, decode_object
from halfwidth.stages.ingest.readers import Unusable, read_each
from halfwidth.stages.ingest.screening import suspect_rows
from halfwidth.stages.stage import PlainRecord

_MOST_ARRAY_BYTES = 256 << 20  # it is held in memory
_TWO_VALUES = re.compile(r"[]}][ \t]*[\r\n]\s*[{[]")  # on two lines with no comma between, as in no array
_decode_object = msgspec.json.Decoder(dict[str, Any]).decode


class Texts(NamedTuple):
    rows: Sequence[int]  # a line's number, or an item's in its array
    texts: list[bytes]

    @property
    def records(self) -> list[PlainRecord]:
        return list(map(PlainRecord, self.texts, self.rows))


class Objects(NamedTuple):
    rows: Sequence[int]
    objects: list[dict[str, Any]]
    unusable: list[Unusable]


def json_texts(stream: Stream, whole_up_to: int = 0) -> Iterator[Texts]:
    """Each line, or each item of the file's one array. An array of up to `whole_up_to` bytes stays one text."""
    rest = stream.text(is_json=True)
    head = list(islice(rest, 2))
    opening, text = "".join(head).lstrip(), chain(head, rest)
    if re.match(r"\{\s*?[\r\n]", opening):
        yield Texts([1], [_whole(text, MAX_RECORD_BYTES, "an indented JSON object")])
    elif opening.startswith("[") and not _TWO_VALUES.search(opening):
        whole = _whole(text, _MOST_ARRAY_BYTES, "a JSON array")
        yield from [Texts([1], [whole.strip()])] if len(whole) <= whole_up_to else _items(whole)
    else:
        yield from _lines(text)


def _whole(text: Iterator[str], limit: int, what: str) -> bytes:
    whole = bytearray()
    for part in text:
        whole += part.encode(errors="surrogateescape")
        if len(whole) > limit:
            raise InputError(f"{what} may be up to {limit >> 20} MiB; beyond that, write one object on each line")
    return bytes(whole)


def _items(array: bytes) -> Iterator[Texts]:
    try:
        items = decode_array(array)
    except (msgspec.DecodeError, RecursionError) as error:
        if len(array) > MAX_RECORD_BYTES:
            raise InputError(f"the JSON array can't be read: {error}") from None
        yield Texts([1], [array])  # as in a record, its good items are then told from its bad ones
        return
    for start in range(0, len(items), CHUNK_ROWS):
        texts = list(map(bytes, items[start : start + CHUNK_ROWS]))
        yield Texts(range(start + 1, start + 1 + len(texts)), texts)


def _lines(text: Iterator[str]) -> Iterator[Texts]:
    done = 0
    for block in blocks_of(text):
        lines = list(map(bytes.strip, block.encode(errors="surrogateescape").splitlines()))
        rows, done = range(done + 1, done + 1 + len(lines)), done + len(lines)
        yield Texts(rows, lines) if all(lines) else Texts(list(compress(rows, lines)), list(filter(None, lines)))


def json_objects(stream: Stream) -> Iterator[Objects]:
    """With the worker's limits, and its reasons for what is no object."""
    return map(_decoded, json_texts(stream))


def _decoded(part: Texts) -> Objects:
    with suppress(msgspec.DecodeError):
        if part.texts and not suspect_rows(part.texts):
            return Objects(part.rows, list(map(_decode_object, part.texts)), [])
    rows, objects, unusable = list[int](), list[dict[str, Any]](), list[Unusable]()
    for record in part.records:
        objects += (found := read_each(record, unusable, decode_object))
        rows += [record.offset] * len(found)
    return Objects(rows, objects, unusable)


def read_json(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    """A row may leave a key out, so a column is missing only if no row has it."""
    seen: dict[str, None] = {}
    for rows, objects, unusable in json_objects(stream):
        if unusable:
            is_after_a_row = seen or (rows and rows[0] <= unusable[0].offset)
            where = f"{'row' if is_after_a_row else 'line'} {unusable[0].offset}"
            raise InputError(f"{where}: {unusable[0].reason}; write one object on each line, or one array of objects")
        seen |= dict.fromkeys(chain.from_iterable(objects))
        keys = list(seen)
        places = find_columns(keys, (), (*required, *optional))
        absent = {name: [None] * len(rows) for name in required}
        yield Chunk(rows, absent | {name: [each.get(keys[at]) for each in objects] for name, at in places.items()})
    find_columns(list(seen), required)
