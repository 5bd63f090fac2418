"""Reads the named columns of a table, some thousands of rows at a time."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from halfwidth.model.errors import InputError, shown
from halfwidth.model.events import MAX_RECORD_BYTES
from halfwidth.offline.streams import Stream

CHUNK_ROWS = 8192
_HEADER_WITHIN = 50  # lines
_DELIMITERS = ",;\t|"


@dataclass
class Chunk:
    rows: Sequence[int]  # each row's number in the file
    columns: dict[str, Sequence[Any]]  # by the name that was asked for
    delimiter: str = ""


def read_chunks(stream: Stream, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Chunk]:
    return _delimited(lines_of(stream), required, optional)


def lines_of(stream: Stream) -> Iterator[str]:
    text = stream.text()

    def blocks() -> Iterator[list[str]]:
        rest = ""
        while block := text.read(1 << 16):
            lines = io.StringIO(rest + block, newline="").readlines()
            rest = lines.pop()  # it may go on in the next block
            if len(rest) > MAX_RECORD_BYTES:
                raise InputError("a line is longer than 1 MiB")
            yield lines
        yield [rest]

    return chain.from_iterable(blocks())


def find_columns(header: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """Each name's place. Letter case, spaces and hyphens count only where they tell two columns apart."""
    places = {}
    for name in (*required, *optional):
        found = [place for place, cell in enumerate(header) if cell == name]
        found = found or [place for place, cell in enumerate(header) if loosely(cell) == loosely(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {shown(name)}")
        if found:
            places[name] = found[0]
        elif name in required:
            raise InputError(f"there is no column {shown(name)}; found {shown(list(header), 300)}")
    return places


def loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip("\ufeff").strip().casefold())


def _delimited(lines: Iterator[str], required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    head = list(islice(lines, _HEADER_WITHIN))
    start, delimiter = _find_header(head, required)
    reader = csv.reader(chain(head[start:], lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = next(reader)
        places, done = find_columns(header, required, optional), start + 1
        while rows := list(islice(reader, CHUNK_ROWS)):
            numbers: Sequence[int] = range(done + 1, done + 1 + len(rows))
            done += len(rows)
            if set(map(len, rows)) != {len(header)} or not all(map(any, rows)):
                numbers, rows = _filled(zip(numbers, rows, strict=True), header)
            yield Chunk(numbers, {name: list(map(itemgetter(at), rows)) for name, at in places.items()}, delimiter)
    except csv.Error as error:
        raise InputError(f"row {start + reader.line_num}: a quoted cell is broken or too long ({error})") from None


def _find_header(head: list[str], required: Sequence[str]) -> tuple[int, str]:
    """The line and delimiter that give the most of the required names, and then the most cells."""
    if not any(line.strip() for line in head):
        raise InputError("it is empty")
    wanted = {loosely(name) for name in required}

    def fit(guess: tuple[int, str]) -> tuple[int, int]:
        try:
            cells = next(csv.reader([head[guess[0]]], delimiter=guess[1], skipinitialspace=True), [])
        except csv.Error:
            return 0, 0
        return len(wanted & set(map(loosely, cells))), sum(map(bool, cells))

    return max(((line, delimiter) for line in range(len(head)) for delimiter in _DELIMITERS), key=fit)


def _filled(rows: Iterable[tuple[int, list[str]]], header: list[str]) -> tuple[list[int], list[list[str]]]:
    """Drop blank rows. A row that is short or long can't be matched to the header, so it is refused."""
    named = max(place for place, cell in enumerate(header) if cell.strip()) + 1
    kept = [(number, row) for number, row in rows if any(map(str.strip, row))]
    for number, row in kept:
        if len(row) < named or any(map(str.strip, row[len(header) :])):
            raise InputError(f"row {number} has {len(row)} cells, and the header has {len(header)}")
    return [number for number, _ in kept], [row for _, row in kept]
