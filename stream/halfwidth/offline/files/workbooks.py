"""Reads one sheet of an Excel workbook: the first that has the columns."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO, Any

import openpyxl

from halfwidth.model.errors import InputError, quoted
from halfwidth.offline.files.chunks import CHUNK_ROWS, Chunk, find_columns, fit_as_header
from halfwidth.offline.files.streams import HEADER_WITHIN, Stream

_MOST_UNPACKED_BYTES = 1 << 30
_MOST_ROWS = 1 << 20  # Excel's own limit
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, SyntaxError, TypeError, ValueError, RuntimeError

_Row = tuple[Any, ...]

warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which don't matter here


def read_workbook(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    with stream.seekable_copy() as file:
        rows = enumerate(_rows(file, required, stream), 1)
        header = next(rows, (0, ()))[1]
        places = find_columns(_names(header), required, optional)
        filled = ((number, row) for number, row in rows if any(map(str.strip, _names(row))))
        while some := list(islice(filled, CHUNK_ROWS)):
            columns = {name: [row[at] if at < len(row) else None for _, row in some] for name, at in places.items()}
            yield Chunk([number - 1 for number, _ in some], columns)


def _rows(file: IO[bytes], required: Sequence[str], stream: Stream) -> Iterator[_Row]:
    """The header, and then every row of its sheet, with those up to the header empty."""
    try:
        _check_archive(file)
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
        heads = [(sheet, at, row) for sheet in sheets for at, row in enumerate(_values(sheet, HEADER_WITHIN), 1)]
        if not heads:
            raise InputError("it is empty")
        sheet, start, header = max(heads, key=lambda each: _fit(_names(each[2]), required))
        alike = (own for own, _, row in heads if row == header or _fit(_names(row), required)[0] == len(set(required)))
        if others := [each.title for each in alike if each is not sheet and any(header)]:
            stream.decoding.guesses.append(
                f"Only the sheet {quoted(sheet.title)} of {stream.name} was read, though {quoted(others[0])} has the "
                "same columns. To read both, save each as a file, with a column for the variant, and give them all."
            )
        yield header
        yield from (row if at > start else () for at, row in enumerate(_values(sheet, _MOST_ROWS), 1))
    except InputError:
        raise
    except _DAMAGE:
        raise InputError("this is a zip file or an Excel workbook, and it is damaged or cut short") from None


def _check_archive(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        if "[Content_Types].xml" not in archive.namelist() or "xl/workbook.bin" in archive.namelist():
            raise InputError("this is a zip file, but no .xlsx workbook; unpack it, or save it as .xlsx or CSV")
        if sum(each.file_size for each in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise InputError("a workbook may hold up to 1 GiB when unpacked; save it as CSV")


def _values(sheet: Any, most: int) -> Iterator[_Row]:
    sheet.reset_dimensions()  # some programs state too few rows
    return islice(sheet.iter_rows(values_only=True), most)


def _names(row: _Row) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


def _fit(names: list[str], required: Sequence[str]) -> tuple[int, int]:
    """Among sheets that have all the columns, the first wins, however wide the others are."""
    found, filled = fit_as_header(names, required)
    return found, 0 if found == len(set(required)) else filled
