"""Decodes the JSON in a record, or says exactly why it can't be used."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_DEPTH, MAX_EVENTS_IN_RECORD, MAX_RECORD_BYTES

UNREADABLE = b"(unreadable)"  # stands in for the value of a record that the Kafka client can't decode

_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{},]', re.DOTALL)
_SPACE = b" \t\r\n"
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode


def is_plain(text: bytes) -> bool:
    """A quick test that text breaks no limit. It may fail for text that breaks none."""
    return text.isascii() and text.count(b"{") + text.count(b"[") <= MAX_DEPTH and len(text) <= MAX_RECORD_BYTES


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
        items = [bytes(item) for item in _decode_array(text)]
    except (msgspec.DecodeError, RecursionError):
        items = list(_split(text))  # one bad item must not cost the others
    if len(items) > MAX_EVENTS_IN_RECORD:
        raise InputError(f"too large: {len(items):,} events in one record, and the limit is {MAX_EVENTS_IN_RECORD:,}")
    return list(enumerate(items))


def decode_object(text: bytes) -> dict[str, Any]:
    if not is_plain(text):
        _check(text)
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


def _check(text: bytes) -> None:
    try:
        text.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8: byte {error.start}") from None
    if any(depth > MAX_DEPTH for depth, _ in _tokens(text)):
        raise InputError(f"too deep: nested more than {MAX_DEPTH} levels")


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
