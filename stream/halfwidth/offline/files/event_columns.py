"""Reads the cells of a table of events as the fields that they stand for."""

import pickle
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import tzinfo
from math import isnan
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model import times
from halfwidth.model.dates import DateOrder
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import MAX_NAME_LENGTH
from halfwidth.model.ids import PLACEHOLDERS
from halfwidth.offline.files.chunks import Chunk, attribute_in, distinct, listed
from halfwidth.offline.files.dates import NO_DATE, DateColumn
from halfwidth.offline.files.event_builder import CENTURIES, DELAYS, Columns
from halfwidth.offline.files.numbers import MISSING, NumberColumn
from halfwidth.stages.ingest.readers import latest_time

_IDS, _NAMES = ("unit_id", "event_id", "experiment_id"), ("variant", "metric")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
_MAY_BE_RESPELLED = rf"(?i)[^!-~]|\.0$|e\+|^({'|'.join(map(re.escape, MISSING))})$"  # by `_id`
_PLACEHOLDERS = pa.array(PLACEHOLDERS, pa.string())


class EventColumns:
    """It must `learn` from every chunk before it reads any."""

    def __init__(self, names: Mapping[str, str], own_id: str | None, order: DateOrder | None, zone: tzinfo) -> None:
        """`names` gives each field's column, and `own_id` is the field of the experiment's kind of id."""
        self.found: set[str] = set()
        self._names, self._own_id = names, own_id
        self._dates = DateColumn(names["timestamp"], order, zone)
        self._numbers = {
            name: NumberColumn(column)
            for name, column in names.items()
            if name not in (*_IDS, *_NAMES, "timestamp", own_id) and not name.startswith("attributes.")
        }

    @property
    def notes(self) -> list[str]:
        return [each.note for each in self._numbers.values() if each.note]

    def learn(self, chunk: Chunk) -> Chunk:
        self.found.update(chunk.columns if chunk.rows else ())
        for name, column in {"timestamp": self._dates, **self._numbers}.items():
            if self._names[name] in chunk.columns:
                column.learn(chunk.columns[self._names[name]])  # type: ignore[attr-defined]
        return chunk

    def read(self, chunk: Chunk) -> tuple[Columns, list[int | None] | None]:
        """The fields, and apart from them the dates, if the table has any."""
        columns = {name: self._parsed(name, chunk) for name, column in self._names.items() if column in chunk.columns}
        dates = columns.pop("timestamp", None)
        if self._own_id and self._own_id not in columns and chunk.rows:
            columns[self._own_id] = columns["unit_id"]
        return columns, dates

    def plain(self, chunk: Chunk) -> dict[str, Any] | None:
        """The fields as Arrow arrays, where no cell needs a closer look. Most files have only such chunks."""
        columns = {}
        for name, column in self._names.items():
            if column in chunk.columns:
                if (cells := self._plain(name, chunk.columns[column], chunk)) is None:
                    return None
                columns[name] = cells
        return columns

    def _plain(self, name: str, cells: Any, chunk: Chunk) -> Any:
        if name == "timestamp":
            moments = self._dates.read(cells, chunk.rows)
            return moments if moments.min() > -CENTURIES and moments.max() <= latest_time(times.now()) else None
        if name in self._numbers:
            numbers = pa.array(self._numbers[name].read(cells, chunk.rows, chunk.delimiter), from_pandas=True)
            return None if name in DELAYS or (name == "value" and numbers.null_count) else numbers
        if not isinstance(cells, pa.Array):
            return None
        if name in _NAMES or name.startswith("attributes."):
            found, codes = distinct(cells)
            texts = [each.strip() if name in _NAMES else attribute_in(each) or None for each in found]
            is_usable = name not in _NAMES or all(0 < len(each or "") <= MAX_NAME_LENGTH for each in texts)
            return pa.array(texts, pa.string()).take(codes) if is_usable else None
        if name == "event_id" or (name == "experiment_id" and "metric" in self._names):  # an outcome may lack these
            cells = null_for(cells, [""])
        is_odd = pc.or_(pc.match_substring_regex(cells, _MAY_BE_RESPELLED), pc.is_in(cells, _PLACEHOLDERS))
        is_long = (pc.max(pc.binary_length(cells)).as_py() or 0) > MAX_NAME_LENGTH
        return None if is_long or pc.any(is_odd).as_py() else cells

    def _parsed(self, name: str, chunk: Chunk) -> list[Any]:
        column = self._names[name]
        cells = chunk.columns[column]
        if name == "timestamp":
            return [None if at == NO_DATE else at for at in self._dates.read(cells, chunk.rows).tolist()]
        if name in self._numbers:
            numbers = self._numbers[name].read(cells, chunk.rows, chunk.delimiter).tolist()
            return [None if isnan(number) else number for number in numbers]
        if name in _NAMES:
            if isinstance(cells, pa.Array):
                return listed(pc.utf8_trim_whitespace(cells))
            return [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        if name.startswith("attributes."):
            return list(map(attribute_in, listed(cells)))
        if isinstance(cells, pa.Array) and not pc.any(pc.match_substring_regex(cells, _MAY_BE_RESPELLED)).as_py():
            return listed(cells)
        return [_id(cell, column, row) for cell, row in zip(listed(cells), chunk.rows, strict=True)]


def null_for(cells: Any, texts: Collection[str]) -> Any:
    """Given a scalar null, `if_else` garbles a sliced array's text before pyarrow 24."""
    return pc.if_else(pc.is_in(cells, pa.array(texts)), pa.nulls(len(cells), cells.type), cells)


def _id(cell: Any, column: str, row: int) -> Any:
    """An export writes a missing id as NULL or NA, a data frame may write 42 as 42.0, and Excel rounds a long one."""
    text = str(cell).strip()
    if text.lower() in MISSING:
        return None
    if _ROUNDED.fullmatch(text) or (isinstance(cell, int | float) and abs(cell) >= 1e15):  # Excel keeps 15 digits
        raise InputError(f"row {row}, column {quoted(column)}: {text} is an id that a spreadsheet has rounded")
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


@contextmanager
def spooled(chunks: Iterable[Chunk]) -> Iterator[Iterator[Chunk]]:
    """Takes every chunk, and gives them again from a temporary file. A pipe can be read only once."""
    with tempfile.TemporaryFile() as file:
        count = sum(1 for chunk in chunks if file.write(pickle.dumps(chunk)))
        file.seek(0)
        yield (pickle.load(file) for _ in range(count))
