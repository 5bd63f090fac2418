"""Decodes the JSON in a record, or says exactly why it can't be used."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import msgspec

from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_DEPTH, MAX_EVENTS_IN_RECORD, MAX_RECORD_BYTES

UNREADABLE = b"(unreadable)"  # stands in for the value of a record that the Kafka client can't decode

_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{},]', re.DOTALL)
_SPACE = b" \t\r\n"
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # as signed bytes, what each bracket adds to the depth
_NEITHER_QUOTE_NOR_BRACKET = bytes(set(range(256)) - set(b'"[{]}'))
decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode


def events_in(value: bytes | None) -> list[tuple[int | None, bytes]]:
    """The text of each event in a record, with its index if the record is an array."""
    if value is None:
        raise InputError("a tombstone: the record has no value")
    if value is UNREADABLE:
        raise InputError("not UTF-8: a header's name, in this record or one before it in its batch")
    if len(value) > MAX_RECORD_BYTES:
        raise InputError(f"too large: {len(value):,} bytes, and the limit is {MAX_RECORD_BYTES:,}")
    text = value.removeprefix(codecs.BOM_UTF8).strip(_SPACE)
    if not text.startswith(b"["):
        return [(None, text)]
    try:
        items = [bytes(item) for item in decode_array(text)]
    except (msgspec.DecodeError, RecursionError):
        items = list(_split(text))  # one bad item must not cost the others
    if len(items) > MAX_EVENTS_IN_RECORD:
        raise InputError(f"too large: {len(items):,} events in one record, and the limit is {MAX_EVENTS_IN_RECORD:,}")
    return list(enumerate(items))


def decode_object(text: bytes) -> dict[str, Any]:
    check_text(text)
    try:
        decoded = msgspec.json.decode(text)
    except msgspec.DecodeError as error:
        try:
            # This reads NaN and 1e999, so that the reason can name the field that holds one.
            decoded = json.loads(text.decode())
        except ValueError:
            raise InputError(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    if not isinstance(decoded, dict):
        raise InputError("not a JSON object")
    return decoded


def check_text(text: bytes) -> None:
    """Check the encoding and the depth, which a typed decoder does not in the fields that it passes over."""
    try:
        text.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8: byte {error.start}") from None
    if _is_too_deep(text):
        raise InputError(f"too deep: nested more than {MAX_DEPTH} levels")


def _is_too_deep(text: bytes) -> bool:
    """Exact up to the first error of syntax, which is as far as a parser goes."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")  # so that every quote left opens or ends a string
    marks = text.translate(_STEPS, _NEITHER_QUOTE_NOR_BRACKET)
    if marks.count(1) <= MAX_DEPTH:
        return False
    # Most strings hold no bracket, and dropping them first leaves little to split.
    outside_strings = b"".join(marks.replace(b'""', b"").split(b'"')[::2])
    return max(accumulate(memoryview(outside_strings).cast("b"), initial=0)) > MAX_DEPTH


def _split(array: bytes) -> Iterator[bytes]:
    start = 1
    for depth, token in _tokens(array):
        if (depth == 1 and token[0] == b",") or (depth == 0 and token.end() == len(array)):
            yield array[start : token.start()].strip(_SPACE)
            start = token.end()
        elif depth == 0:
            break
    if start != len(array) or not array.endswith(b"]"):
        raise InputError("not JSON: an array that is cut short, or has text after its end")


def _tokens(text: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    """Each string, bracket and comma, with the depth after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in b"[{") - (token[0] in b"]}")
        yield depth, token
