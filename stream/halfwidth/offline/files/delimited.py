"""Reads CSV and its kin, whatever the delimiter, and wherever in the first lines the header stands."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

from halfwidth.model.errors import InputError
from halfwidth.offline.files.chunks import CHUNK_ROWS, Chunk, find_columns, loosely

_HEADER_WITHIN = 50  # lines
_DELIMITERS = ",;\t|"


def read_delimited(lines: Iterator[str], required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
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
