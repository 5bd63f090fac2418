"""Reads the named columns of a CSV, TSV, JSON Lines or Parquet file. Its content says which it is."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from itertools import chain, count, islice
from typing import Any

import msgspec

from halfwidth.model.errors import InputError
from halfwidth.model.extras import require
from halfwidth.offline.files.chunks import CHUNK_ROWS, Chunk, find_columns
from halfwidth.offline.files.delimited import read_delimited
from halfwidth.offline.files.streams import Stream
from halfwidth.stages.ingest.json_text import decode_object

_decode_rows = msgspec.json.Decoder(dict[str, Any]).decode_lines


def read_chunks(stream: Stream, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Chunk]:
    if stream.head.startswith(b"PAR1"):
        return _read_parquet(stream, required, optional)
    if stream.is_json:
        return _read_json_lines(stream, required, optional)
    return read_delimited(stream.lines(), required, optional)


def _read_json_lines(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    """A row may leave a key out, so a column is missing only if no row has it."""
    lines = stream.lines()
    seen: dict[str, None] = {}
    for start in count(1, CHUNK_ROWS):
        if not (some := list(islice(lines, CHUNK_ROWS))):
            break
        numbers, rows = _decode(some, start)
        seen |= dict.fromkeys(chain.from_iterable(rows))
        keys = list(seen)
        places = find_columns(keys, (), (*required, *optional))
        absent = {name: [None] * len(rows) for name in required}
        yield Chunk(numbers, absent | {name: [row.get(keys[at]) for row in rows] for name, at in places.items()})
    find_columns(list(seen), required)


def _decode(lines: list[str], start: int) -> tuple[Sequence[int], list[dict[str, Any]]]:
    try:
        if len(rows := _decode_rows("".join(lines))) == len(lines):
            return range(start, start + len(lines)), rows
    except (msgspec.DecodeError, RecursionError):
        pass
    numbered = {}
    for number, line in enumerate(lines, start):
        try:
            if line.strip():
                numbered[number] = decode_object(line.encode())
        except InputError as error:
            raise InputError(f"row {number}: {error}; JSON Lines has one object on each line") from None
    return list(numbered), list(numbered.values())


def _read_parquet(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    require("parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    def cells(column: Any) -> Any:
        if pa.types.is_floating(column.type):
            return column.to_numpy(zero_copy_only=False)
        return column.to_pylist()

    with tempfile.TemporaryFile() as copy:
        if stream.path is None:  # Parquet is read from its end
            shutil.copyfileobj(stream, copy)
        try:
            file = pq.ParquetFile(stream.path or copy, pre_buffer=False, buffer_size=1 << 20)
            header, done = file.schema_arrow.names, 0
            names = {name: header[at] for name, at in find_columns(header, required, optional).items()}
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(set(names.values()))):
                yield Chunk(
                    range(done + 1, done + 1 + len(batch)), {name: cells(batch[own]) for name, own in names.items()}
                )
                done += len(batch)
        except pa.ArrowException as error:
            raise InputError(f"the Parquet data is damaged or cut short: {error}") from None
