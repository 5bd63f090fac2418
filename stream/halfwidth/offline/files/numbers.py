"""Reads a column of numbers as spreadsheets write them. A missing value is NaN, never 0."""

import re
from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import MAX_VALUE, parse_value
from halfwidth.offline.files.chunks import Cells, cell_error, cells_at, distinct
from halfwidth.stats.arrays import Flags, Floats

MISSING = {"", "na", "n/a", "#n/a", "#null!", "<na>", "nan", "nat", "null", "none", "\\n"}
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

    def learn(self, cells: Cells) -> None:
        """`read` does this too, but a later cell may settle how an earlier one is read."""
        if self._mark is None and not isinstance(cells, np.ndarray):
            texts = distinct(self._set_apart(cells)[1], _text)[0]
            self._mark = next(filter(None, map(_mark_in, map(_bare, texts))), None)

    def read(self, cells: Cells, rows: Sequence[int], delimiter: str) -> Floats:
        if delimiter:
            self.learn(cells)
        if (self._mark == "." or not (delimiter or self._mark)) and (values := _floats(cells)) is not None:
            return values
        if not delimiter:
            self.learn(cells)
        is_plain, others = self._set_apart(cells)
        values, places = np.empty(len(cells)), np.flatnonzero(~is_plain)
        if is_plain.any():
            plain = cells_at(cells, np.flatnonzero(is_plain))
            if isinstance(plain, pa.Array):
                plain = pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy()
            values[is_plain] = plain
        values[places] = self._read_each(others, [rows[at] for at in places.tolist()], delimiter)
        return values

    def _set_apart(self, cells: Cells) -> tuple[Flags, Cells]:
        """Which cells are numbers, or digits with at most a decimal mark that is certain; and the other cells."""
        if not isinstance(cells, pa.Array):
            is_number = [isinstance(cell, int | float) and abs(cell) <= MAX_VALUE for cell in cells]
            return np.array(is_number, bool), [cell for cell, skip in zip(cells, is_number, strict=True) if not skip]
        decimals = rf"([{self._mark}]\d+)?" if self._mark and not self.note else ""
        matches = pc.match_substring_regex(cells, rf"^-?\d{{1,30}}{decimals}$")
        return matches.to_numpy(zero_copy_only=False), cells.filter(pc.invert(matches))

    def _read_each(self, cells: Cells, rows: Sequence[int], delimiter: str) -> Floats:
        found, codes = distinct(cells, _text)
        texts, numbers = list(map(_bare, found)), np.empty(len(found))
        if self.note and self._mark in map(_mark_in, texts):
            self.note = None
        for code, text in enumerate(texts):
            try:
                numbers[code] = self._number(text, delimiter)
            except InputError as error:
                raise cell_error(self._name, rows, codes == code, error) from None
        return numbers[codes]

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


def _floats(cells: Cells) -> Floats | None:
    """None unless each cell is a number within the limits as it stands."""
    try:
        if isinstance(cells, pa.Array):
            values = cells.cast(pa.float64()).to_numpy()
            if np.isnan(values).any():  # Arrow also takes `nan(anything)`
                return None
        elif isinstance(cells, np.ndarray):
            values = np.asarray(cells, np.float64)
        else:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
    except (TypeError, ValueError, OverflowError):
        return None
    return None if (np.abs(values) > MAX_VALUE).any() else values


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _bare(text: str) -> str:
    return text.strip().lower().replace("−", "-")
