"""The Python API: the worker's statistics on arrays or a data frame. docs/commands.md describes it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status, Stop
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_replay import EventReplay
from halfwidth.offline.files.chunks import CHUNK_ROWS, Chunk, find_columns
from halfwidth.offline.files.events import FIELDS, EventFiles
from halfwidth.offline.selection import Selection
from halfwidth.offline.table_replay import Columns, TableReplay
from halfwidth.offline.unit_table import check_names, unit_rows


class Replay:
    """Takes an experiment's units a part at a time. The result doesn't depend on the parts."""

    def __init__(
        self,
        experiment: Experiment,
        *,
        variant_column: str = "variant",
        unit_column: str | None = None,
        time_column: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        self._table = TableReplay(experiment, Columns(variant_column, unit_column, columns or {}, time_column))
        self._rows = 0

    def add(self, data: Any) -> Stop | Status:
        """Add rows, one a unit, from a data frame or a mapping of names to arrays. Return the stop, or the status."""
        return self._add(data, is_all=False)

    def _add(self, data: Any, is_all: bool) -> Stop | Status:
        chunk = _chunk_of(data, self._table.required, first_row=self._rows + 1)
        self._table.add([chunk], is_all)
        self._rows += len(chunk.rows)
        status = self._table.status(is_last=is_all)
        return status.stop or status


def replay(
    experiment: Experiment,
    data: Any,
    *,
    variant_column: str = "variant",
    unit_column: str | None = None,
    time_column: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Stop | Status:
    """Where a finished experiment would have stopped, as `halfwidth replay` says of a table."""
    whole = Replay(
        experiment, variant_column=variant_column, unit_column=unit_column, time_column=time_column, columns=columns
    )
    result = whole._add(data, is_all=True)
    whole._table.check_variants()
    return result


def replay_events(
    experiment: Experiment, assignments: Any, outcomes: Any, *, columns: Mapping[str, str] | None = None
) -> Stop | Status:
    """Where a finished experiment would have stopped, as `halfwidth replay` says of two files of events."""
    with _replayed(experiment, assignments, outcomes, columns) as done:
        return done.history[-1].stop or done.history[-1]


def unit_table(
    experiment: Experiment, assignments: Any, outcomes: Any, *, columns: Mapping[str, str] | None = None
) -> pa.Table:
    """The table behind that result, with a row for each enrolled unit, as `--units-output` writes it."""
    check_names(experiment)
    with _replayed(experiment, assignments, outcomes, columns) as done:
        return pa.concat_tables(unit_rows(done))


@contextmanager
def _replayed(
    experiment: Experiment, assignments: Any, outcomes: Any, columns: Mapping[str, str] | None
) -> Iterator[EventReplay]:
    files = EventFiles(experiment, columns or {})
    with EventLog(Selection(experiment)) as log:
        for kind, data in zip(FIELDS, (assignments, outcomes), strict=True):
            try:
                log.add(files.select_from_table(partial(_chunks_of, data), kind, log.selection))
            except InputError as error:
                raise InputError(f"the {kind}: {error}") from None
        (done := EventReplay(log, is_of_files=True)).run()
        yield done


def _chunks_of(data: Any, required: Sequence[str], optional: Sequence[str]) -> Iterator[Chunk]:
    whole = _chunk_of(data, required, optional)
    for start in range(0, len(whole.rows), CHUNK_ROWS):
        part = slice(start, start + CHUNK_ROWS)
        yield Chunk(whole.rows[part], {name: _as_text(cells[part]) for name, cells in whole.columns.items()})


def _as_text(cells: Any) -> Any:
    """In Arrow, as those of a file are, where they are all text or all integers. A long id then keeps every digit."""
    is_exact = isinstance(cells, list) and set(map(type, cells)) in ({str}, {int})
    return pa.array(map(str, cells), pa.string()) if is_exact else cells


def _chunk_of(data: Any, required: Sequence[str], optional: Sequence[str] = (), first_row: int = 1) -> Chunk:
    names = data if isinstance(data, Mapping) else getattr(data, "column_names", getattr(data, "columns", None))
    if names is None:
        raise InputError(f"expected a data frame, or a mapping of names to arrays, and got a {type(data).__name__}")
    keys = list(names)
    places = find_columns(list(map(str, keys)), required, optional)
    columns = {name: _cells(data[keys[place]]) for name, place in places.items()}
    if len(lengths := {len(cells) for cells in columns.values()}) > 1:
        raise InputError(f"the columns differ in length: {sorted(lengths)}")
    return Chunk(range(first_row, first_row + max(lengths, default=0)), columns)


def _cells(column: Any) -> Any:
    if isinstance(column, np.ma.MaskedArray):
        column = column.tolist()  # in which a masked cell is None
    array = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    if array.ndim != 1:
        raise InputError(f"a column has {array.ndim} dimensions, not 1")
    if array.dtype.kind == "M":  # nanoseconds would become bare integers
        array = array.astype("M8[us]")
    return array if array.dtype.kind == "f" else array.tolist()
