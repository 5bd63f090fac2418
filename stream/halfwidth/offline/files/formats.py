"""Reads the named columns of a CSV, TSV, Excel, JSON or Parquet file. Its content says which it is."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from halfwidth.model.errors import InputError, quoted
from halfwidth.offline.files.chunks import Chunk
from halfwidth.offline.files.delimited import read_delimited
from halfwidth.offline.files.json_files import read_json
from halfwidth.offline.files.opening import naming
from halfwidth.offline.files.streams import Stream


def read_chunks(streams: Iterable[Stream], required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Chunk]:
    """Several files as one table. Each has a header of its own, and all must have the same columns."""
    first: Chunk | None = None
    delimiters = set[str]()
    for stream in streams:
        with naming(stream.name):
            for chunk in _chunks(stream, required, optional):
                chunk.file, first = stream.name, first or chunk
                if chunk.file != first.file and (odd := chunk.columns.keys() ^ first.columns.keys()):
                    raise InputError(f"only one of this file and {first.file} has the column {quoted(min(odd))}")
                delimiters.update(chunk.delimiter)
                if len(delimiters) > 1:  # and so, probably, another decimal mark
                    raise InputError("it has another delimiter than the files before it; save them all alike")
                yield chunk


def _chunks(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    # The libraries of these two take long to load.
    if stream.head.startswith(b"PAR1"):
        from halfwidth.offline.files.parquet import read_parquet

        return read_parquet(stream, required, optional)
    if stream.head.startswith(b"PK\x03\x04"):
        from halfwidth.offline.files.workbooks import read_workbook

        return read_workbook(stream, required, optional)
    if stream.is_json:
        return read_json(stream, required, optional)
    chunks = read_delimited(stream, required, optional)
    return _read_ahead(chunks) if stream.path else chunks  # a pipe could keep the thread waiting


def _read_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """pyarrow lets go of the interpreter, so a second core can read a chunk while the last is used."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, chunks, None)
        while chunk := coming.result():
            coming = reader.submit(next, chunks, None)
            yield chunk
