"""Reads Parquet."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from halfwidth.model.errors import InputError
from halfwidth.offline.files.chunks import CHUNK_ROWS, Cells, Chunk, find_columns
from halfwidth.offline.files.streams import Stream


def read_parquet(stream: Stream, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    with stream.seekable_copy() as copy:
        try:
            file = pq.ParquetFile(copy, pre_buffer=False, buffer_size=1 << 20)
            header, done = file.schema_arrow.names, 0
            names = {name: header[at] for name, at in find_columns(header, required, optional).items()}
            in_utc = {each.path for each in file.schema if each.physical_type == "INT96"}  # though it names no zone
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(set(names.values())), use_threads=False):
                columns = {name: _cells(batch[own], own in in_utc) for name, own in names.items()}
                yield Chunk(range(done + 1, done + 1 + len(batch)), columns)
                done += len(batch)
        except pa.ArrowException as error:
            raise InputError(f"the Parquet data is damaged or cut short: {error}") from None


def _cells(column: Any, is_utc: bool) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _cells(column.dictionary_decode(), is_utc)
    if pa.types.is_floating(kind):
        return column.to_numpy(zero_copy_only=False)
    if pa.types.is_timestamp(kind):  # without its zone, since Windows has no database of zones for pyarrow
        text = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return (pc.binary_join_element_wise(text, "Z", "") if kind.tz or is_utc else text).fill_null("")
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or kind in (pa.string(), pa.large_string()):
        return column.cast(pa.string()).fill_null("")
    return column.to_pylist()
