"""Reads a column of numbers as spreadsheets write them. A missing value is NaN, never 0."""

import re
from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import MAX_VALUE, parse_value
from halfwidth.stats.arrays import Floats

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"}
_WORDS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand and more, or one and a bit?
_WRITTEN_WITH = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}'\s]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?")
    for mark, group in (".,", ",.")
}


class NumberColumn:
    """It learns the column's decimal mark from the first cell that can be read in only one way."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._mark: str | None = None
        self.note: str | None = None  # of a guess, until a cell bears it out

    def read(self, cells: Any, rows: Sequence[int], delimiter: str) -> Floats:
        if self._mark == "." or not delimiter:
            try:
                floats = isinstance(cells, np.ndarray)
                values = (
                    np.asarray(cells, np.float64) if floats else np.fromiter(map(float, cells), np.float64, len(cells))
                )
                if not (np.abs(values) > MAX_VALUE).any():
                    return values
            except (TypeError, ValueError, OverflowError):
                pass
        texts = cells if delimiter else ["" if cell is None else str(cell) for cell in cells]
        distinct = {cell: cell.strip().lower().replace("−", "-") for cell in dict.fromkeys(texts)}
        self._mark = self._mark or next(filter(None, map(_mark_in, distinct.values())), None)
        if self.note and self._mark in map(_mark_in, distinct.values()):
            self.note = None
        numbers = {}
        for cell, text in distinct.items():
            try:
                numbers[cell] = self._number(text, delimiter)
            except InputError as error:
                raise InputError(f"row {rows[texts.index(cell)]}, column {quoted(self._name)}: {error}") from None
        return np.fromiter(map(numbers.__getitem__, texts), np.float64, len(texts))

    def _number(self, text: str, delimiter: str) -> float:
        if text in MISSING or text in _WORDS:
            return _WORDS.get(text, nan)
        if self._mark is None and _EITHER.fullmatch(text):
            # Files with semicolons come from places that write decimal commas, and others from those that don't.
            if ("," in text) != (delimiter == ";"):
                raise InputError(f"{quoted(text)} may have a decimal mark or a thousands separator")
            self._mark = "," if "," in text else "."
            if self._mark == ",":
                self.note = (
                    f"In the column {quoted(self._name)}, {text} was read as {text.replace(',', '.')}: "
                    "beside semicolons, a comma is taken for the decimal mark."
                )
        mark = self._mark or "."
        if not _WRITTEN_WITH[mark].fullmatch(text) or not any(map(str.isdigit, text)):
            mixed = f"; other cells have the decimal mark {mark!r}" if _mark_in(text) else ""
            raise InputError(f"{quoted(text)} is not a finite number{mixed}")
        return parse_value(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))


def _mark_in(text: str) -> str | None:
    marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None
