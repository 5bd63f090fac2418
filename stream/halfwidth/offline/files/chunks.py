"""Some thousands of a table's rows, and finding its columns by name."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import parse_attribute

CHUNK_ROWS = 1 << 15
NOT_TEXT = r"[-=+@\t\r]"  # how a cell starts that a spreadsheet would run as a formula

Cells = Any  # a list, a NumPy array of floats, or an Arrow array of text with no null


class NoColumnError(InputError):
    def __init__(self, name: str, header: Sequence[str]) -> None:
        super().__init__(name, header)
        self.name, self._header = name, header

    def __str__(self) -> str:
        return f"there is no column {quoted(self.name)}; found {quoted(list(self._header), 300)}"


@dataclass
class Chunk:
    rows: Sequence[int]  # each row's number in the file
    columns: dict[str, Cells]  # by the name that was asked for
    delimiter: str = ""  # where the cells are text
    file: str = ""

    def only(self, places: list[int]) -> "Chunk":
        columns = {name: cells_at(cells, places) for name, cells in self.columns.items()}
        return Chunk([self.rows[at] for at in places], columns, self.delimiter, self.file)


def cells_at(cells: Cells, places: Any) -> Cells:
    if not isinstance(cells, pa.Array):
        return [cells[at] for at in places]
    return cells.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(np.array(places, np.int64))]))


def listed(cells: Cells) -> list[Any]:
    return cells.to_pylist() if isinstance(cells, pa.Array | pa.ChunkedArray) else list(cells)


def distinct(cells: Cells, text_of: Callable[[Any], str] | None = None) -> tuple[list[Any], NDArray[np.int32]]:
    """The different cells in the order in which they come, and each cell's place among them.

    Cells that may not be text yet go through `text_of` first.
    """
    if isinstance(cells, pa.Array):
        encoded = cells.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    texts = list(map(text_of, cells)) if text_of else cells
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.fromiter(map(codes.__getitem__, texts), np.int32, len(texts))


def cell_error(column: str, rows: Sequence[int], is_wrong: NDArray[np.bool_], cause: object) -> InputError:
    """It names the first of the rows that are wrong."""
    return InputError(f"row {rows[int(is_wrong.argmax())]}, column {quoted(column)}: {cause}")


def fit_as_header(cells: Sequence[str], required: Sequence[str]) -> tuple[int, int]:
    """The header is the row with the most of the required names, and then with the most cells."""
    return len(set(map(loosely, required)) & set(map(loosely, cells))), sum(map(bool, cells))


def find_columns(header: Sequence[str], required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, int]:
    """Each name's place. Letter case, spaces and hyphens count only where they tell two columns apart."""
    places = {}
    for name in (*required, *optional):
        found = [place for place, cell in enumerate(header) if cell == name]
        found = found or [place for place, cell in enumerate(header) if loosely(cell) == loosely(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {quoted(name)}")
        if found:
            places[name] = found[0]
        elif name in required:
            raise NoColumnError(name, header)
    return places


def loosely(name: str) -> str:
    """What two spellings of one name have in common."""
    return re.sub(r"[\s_-]+", "_", normalize("NFKC", unmarked(name)).strip("\ufeff\0").strip().rstrip(".").casefold())


def unmarked(cell: str) -> str:
    """Without the apostrophe that keeps it text in a spreadsheet."""
    return cell[1:] if re.match(f"'{NOT_TEXT}", cell) else cell


def misspelled(names: Iterable[str], defined: Collection[str]) -> tuple[str, str] | None:
    """A name that is almost a defined one, and that one. Its rows would be left out by mistake."""
    near = {loosely(name): name for name in defined}
    return next(((name, near[loosely(name)]) for name in names if name not in defined and loosely(name) in near), None)


def attribute_in(cell: Any) -> str:
    """Empty where it is missing. `NA` is Namibia, or North America."""
    text = parse_attribute(cell if isinstance(cell, int | float) else normalize("NFC", unmarked(str(cell).strip())))
    text = text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text  # as a data frame writes an integer
    return "" if text.lower() in ("nan", "<na>", "none", "null", "\\n") else text
