"""Replays a table with one row a unit through the worker's own tracker."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from itertools import chain
from pathlib import Path
from sys import intern
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from halfwidth.model import times
from halfwidth.model.dates import DateOrder
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import parse_name
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.offline.files.chunks import (
    Cells,
    Chunk,
    NoColumnError,
    attribute_in,
    cell_error,
    distinct,
    listed,
    misspelled,
    unmarked,
)
from halfwidth.offline.files.dates import DateColumn
from halfwidth.offline.files.formats import read_chunks
from halfwidth.offline.files.numbers import NumberColumn
from halfwidth.offline.files.opening import Opener, naming
from halfwidth.offline.files.streams import OnProgress
from halfwidth.offline.never_stopping import never_stopping
from halfwidth.pages.replayed import Order, Replayed
from halfwidth.stages.closed_windows import spread_of
from halfwidth.stages.evaluator import is_excluded
from halfwidth.stages.monitor.history import remember
from halfwidth.stages.monitor.reporting import status_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stats.arrays import Flags, Floats, Texts, Times
from halfwidth.stats.labels import commonest
from halfwidth.stats.rows import Rows

_UNKNOWN = 255
_NAMES_LISTED = 20
_NO_ROWS = Rows.of(np.empty(0, np.uint8), np.empty((0, 0)))
_PLAUSIBLE = range(times.parse_time("1971-01-01"), times.parse_time("3000-01-01"))  # not a count of days or rows


@dataclass(frozen=True)
class Columns:
    variant: str = "variant"
    unit: str | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)  # a column's name, by the name in the experiment
    time: str | None = None  # of each unit's start
    date_order: DateOrder | None = None
    zone: tzinfo = UTC


class _Part(NamedTuple):
    units: Rows
    unknown: list[tuple[int, str]]  # the rows of other variants, each with the number of units before it


class ValueColumns:
    """The columns of a table that make up a unit's row of values."""

    def __init__(self, experiment: Experiment, renamed: Mapping[str, str]) -> None:
        if unused := renamed.keys() - (known := [*experiment.column_names, *experiment.segments]):
            raise InputError(f"the experiment reads no {quoted(min(unused))}, only {quoted(known, 200)}")
        self.names = [renamed.get(name, name) for name in experiment.column_names]
        self._numbers = [NumberColumn(name) for name in self.names]

    @property
    def notes(self) -> list[str]:
        return [each.note for each in self._numbers if each.note]

    def read(self, chunk: Chunk) -> Floats:
        pairs = zip(self._numbers, self.names, strict=True)
        with naming(chunk.file):
            return np.array([each.read(chunk.columns[name], chunk.rows, chunk.delimiter) for each, name in pairs]).T


class TableReplay:
    def __init__(
        self, experiment: Experiment, columns: Columns, with_history: bool = False, with_whole: bool = False
    ) -> None:
        """`with_whole` also finds what all the rows give."""
        if (experiment.needs_times or experiment.exclude.periods) and columns.time is None:
            key = "cycle" if experiment.cycle else "phases" if experiment.phases else "exclude"
            raise InputError(f"{key}: needs each unit's start; name its column with --time-column, or time_column")
        if experiment.exclude.all_hashes and columns.unit is None:
            raise InputError("exclude: needs each unit's id; name its column with --unit-column, or unit_column")
        self.tracker = Tracker(experiment)
        self.history: list[Status] = []
        self._whole = Tracker(never_stopping(experiment)) if with_whole else None
        self._columns, self._with_history = columns, with_history
        self._values = ValueColumns(experiment, columns.renamed)
        self._segments = [columns.renamed.get(name, name) for name in experiment.segments]
        self._rows_read = 0
        self._rows = self._unknown_rows = self._early_rows = 0
        self._indexes = experiment.variant_indexes
        self._found: dict[str, None] = {}
        self._units: set[str] = set()
        self._next_point = 20
        self._latest = 0  # start so far
        self._order: Order = "time" if columns.time else "file"

    @property
    def required(self) -> list[str]:
        return [
            self._columns.variant,
            *self._values.names,
            *self._segments,
            *filter(None, [self._columns.unit, self._columns.time]),
        ]

    def flag_for(self, column: str) -> str:
        columns = self._columns
        flags = {columns.variant: "--variant-column", columns.unit: "--unit-column", columns.time: "--time-column"}
        own = next((name for name, given in columns.renamed.items() if given == column), column)
        return f"{flags[column]} NAME" if column in flags else f"--column {own}=NAME"

    def add(self, chunks: Iterable[Chunk], is_all: bool = False) -> None:
        """Rows after the stop are checked too, and enter nothing. `is_all` says that these are all the rows."""
        if is_all:
            self._take_all(self._parts(chunks))
            return
        for part in self._parts(chunks):
            self._take(part)

    def add_several(self, chunks: Iterable[Chunk]) -> None:
        """The rows of several files are first shuffled, or a file for each variant would seem a bad split."""
        if self._columns.time:
            self.add(chunks, is_all=True)
            return
        if (design := self.tracker.experiment.design).reads_the_estimate:
            raise InputError(f"{design.rule} needs an order of arrival; give --time-column, or use a precision rule")
        self.tracker.design, self._whole, self._order = replace(self.tracker.design, stops=False), None, None
        parts = list(self._parts(chunks))
        units = Rows.joined([part.units for part in parts] or [_NO_ROWS])
        self._take_all([_Part(_shuffled(units), [(0, name) for part in parts for _, name in part.unknown])])

    def _parts(self, chunks: Iterable[Chunk]) -> Iterable[_Part]:
        time = self._columns.time
        chunks = map(self._without_listed, chunks) if self.tracker.experiment.exclude.all_hashes else chunks
        return [self._in_order_of_time(chunks, time)] if time else map(self._in_order_of_rows, chunks)

    def _take_all(self, parts: Iterable[_Part]) -> None:
        if self._segments:
            parts = list(parts)
            _keep_commonest([part.units.segments for part in parts if part.units.segments is not None])
        for part in parts:
            self._take(part)

    def _without_listed(self, chunk: Chunk) -> Chunk:
        cells, lists = listed(chunk.columns[self._columns.unit or ""]), self.tracker.experiment.exclude.lists
        ids = ({text := str(cell).strip(), text.removeprefix("'"), text.removesuffix(".0")} for cell in cells)
        kept = [place for place, own in enumerate(ids) if not any(lists(each.encode(errors="replace")) for each in own)]
        self.tracker.progress.tally.excluded_units += len(cells) - len(kept)
        return chunk.only(kept)

    def _in_order_of_rows(self, chunk: Chunk) -> _Part:
        known, units, others = self._read(chunk)
        skipped = np.flatnonzero(~known)
        return _Part(units, list(zip((skipped - np.arange(len(skipped))).tolist(), others, strict=True)))

    def _read(self, chunk: Chunk) -> tuple[Flags, Rows, list[str]]:
        """Which rows have one of the experiment's variants, their units, and the names of the others' variants."""
        with naming(chunk.file):
            if self._columns.unit:
                self._check_units(listed(chunk.columns[self._columns.unit]), chunk.rows)
            names, codes = self._variants(chunk.columns[self._columns.variant], chunk.rows)
        variants = np.array([self._indexes.get(name, _UNKNOWN) for name in names], np.uint8)[codes]
        known = variants != _UNKNOWN
        own = chunk if known.all() else chunk.only(np.flatnonzero(known).tolist())
        values, segments = self._values.read(own), None
        if self.tracker.experiment.spreads_ties:
            values = np.column_stack([values, self._spreads(own)])
        if self._segments:
            segments = np.array([_attributes(own.columns[name]) for name in self._segments], object).T
        others = [names[code] for code in codes[~known].tolist()]
        self._unknown_rows += len(others)
        return known, Rows.of(variants[known], values, None, segments), others

    def _spreads(self, chunk: Chunk) -> list[float]:
        """By the unit, as the worker does, or else by the row."""
        first, self._rows_read = self._rows_read, self._rows_read + len(chunk.rows)
        ids = listed(chunk.columns[self._columns.unit]) if self._columns.unit else [None] * len(chunk.rows)
        units = (str(row if unit in (None, "") else unit).strip() for row, unit in enumerate(ids, first))
        return [spread_of(self.tracker.experiment.id, unit.encode(errors="replace")) for unit in units]

    def _in_order_of_time(self, chunks: Iterable[Chunk], column: str) -> _Part:
        """Rows of one time keep their order, if they are of one file."""
        parts, dated, dates = [], [], DateColumn(column, self._columns.date_order, self._columns.zone)
        for chunk in (each for each in chunks if each.rows):
            parts.append(self._read(chunk))
            dated.append(replace(chunk, columns={column: chunk.columns[column]}))
            dates.learn(chunk.columns[column])
        if not parts:
            return _Part(_NO_ROWS, [])
        starts = np.concatenate([self._starts(dates, chunk, column) for chunk in dated])
        self._latest, since = int(starts.max()), self.tracker.experiment.starts_at or 0
        known, units = np.concatenate([part[0] for part in parts]), Rows.joined([part[1] for part in parts])
        units = replace(units, starts=starts[known], clock=starts[known])
        units = _shuffled(units) if dated[0].file != dated[-1].file else units
        units = units[np.argsort(units.starts, kind="stable")]
        self._early_rows += int(np.count_nonzero(units.starts < since))
        units, experiment = units[units.starts >= since], self.tracker.experiment
        for closing in experiment.closings if experiment.exclude.periods else ():
            excluded = is_excluded(experiment, closing, units.starts)
            self.tracker.progress.tally.excluded_units += int(np.count_nonzero(excluded))
            units = units[~excluded]
        others = zip(starts[~known].tolist(), (name for part in parts for name in part[2]), strict=True)
        return _Part(units, [(int(np.searchsorted(units.starts, at)), name) for at, name in others if at >= since])

    def _starts(self, dates: DateColumn, chunk: Chunk, column: str) -> Times:
        with naming(chunk.file):
            starts = dates.read(cells := chunk.columns[column], chunk.rows)
            if (wrong := (starts < _PLAUSIBLE.start) | (starts >= _PLAUSIBLE.stop)).any():
                cell = listed(cells)[wrong.argmax()]
                raise cell_error(column, chunk.rows, wrong, f"{quoted(cell)} is not a unit's start")
        if (early := starts < self._latest).any():
            row = chunk.rows[int(early.argmax())]
            raise InputError(f"row {row} started before a row of an earlier part; add the parts in order of time")
        return starts

    def _take(self, part: _Part) -> None:
        tracker, before = self.tracker, self.tracker.enrolled
        self._rows += len(part.units)
        if self._whole:
            self._whole.feed_units(replace(part.units, segments=None), times.now())
        if tracker.reason is None:
            self._feed(part.units)
            end = tracker.enrolled - before if tracker.reason else len(part.units) + 1
            for name, count in Counter(name for place, name in part.unknown if place < end).items():
                tracker.progress.tally.add_unknown(name, count)

    def _feed(self, units: Rows) -> None:
        tracker = self.tracker
        while self._with_history and (rows := self._next_point - tracker.enrolled) <= len(units):
            tracker.feed_units(units[:rows], times.now())
            if tracker.reason:
                return
            units = units[rows:]
            self.history.append(self.status())
            remember(tracker.progress.history, self.history[-1])
            self._next_point += 5 + self._next_point // 60
        tracker.feed_units(units, times.now())

    def check_variants(self) -> None:
        experiment = self.tracker.experiment
        for name, share in zip(experiment.variant_names, experiment.shares, strict=True):
            if share and name not in self._found:
                raise InputError(f"no row has the variant {quoted(name)}; found {quoted(list(self._found), 300)}")

    def status(self, is_last: bool = False) -> Status:
        balance = self.tracker.progress.segment_balance  # as it stands, so that the table's parts don't matter
        balance.fired = list(balance.mismatched(self.tracker.allocation))
        status = status_of(self.tracker, "replay", times.now(), blind=False, is_last=is_last)
        if status.forecast:
            status.forecast.seconds_left = None
        return status

    def replayed(self, last: Status, guesses: list[str]) -> Replayed:
        whole = status_of(self._whole, "replay", times.now(), blind=False) if self._whole else None
        left_out = {"of variants that are not defined": self._unknown_rows, "from before starts_at": self._early_rows}
        return Replayed(last, guesses + self._values.notes, whole, self._order, self._rows, left_out)

    def _variants(self, cells: Cells, rows: Sequence[int]) -> tuple[list[str], NDArray[np.int32]]:
        """The names that the cells stand for, and each row's place among them."""
        try:
            found, codes = distinct(cells.astype(str).tolist() if isinstance(cells, np.ndarray) else cells)
        except TypeError:
            raise InputError(f"the column {quoted(self._columns.variant)} holds a list or an object") from None
        names = list(map(self._name, found))
        if wrong := misspelled(names, self._indexes):
            row = rows[codes.tolist().index(names.index(wrong[0]))]
            raise InputError(
                f"row {row}: the variant {quoted(wrong[0])} is spelled {quoted(wrong[1])} in the experiment"
            )
        for name in names:
            if name in self._indexes or len(self._found) < _NAMES_LISTED:
                self._found[name] = None
        return names, codes

    def _name(self, cell: Any) -> str:
        if str(cell) not in self._indexes and (cell is None or str(cell).strip().lower() in ("", "nan", "<na>")):
            return "(empty)"
        name = parse_name(cell if isinstance(cell, int | float) else unmarked(str(cell).strip())[:256])
        # Data frames write integers as 1.0 in a column that has gaps, and macOS may split an accent from its letter.
        spellings = name, name.removesuffix(".0"), normalize("NFC", name)
        return next((each for each in spellings if each in self._indexes), name)

    def _check_units(self, cells: Sequence[Any], rows: Sequence[int]) -> None:
        for row, cell in zip(rows, cells, strict=True):
            unit = "" if cell is None else str(cell).strip()
            if unit in self._units:
                raise InputError(
                    f"row {row}: the unit {quoted(unit)} has a second row; "
                    "replay data with several rows a unit as event files, with --assignments and --outcomes"
                )
            if unit:
                self._units.add(unit)


def _shuffled(units: Rows) -> Rows:
    return units[np.random.default_rng(0).permutation(len(units))]


def _attributes(cells: Cells) -> list[str]:
    return [intern(attribute_in(cell)) for cell in listed(cells)]  # as all are kept until the table ends


def _keep_commonest(tables: list[Texts]) -> None:
    """In each segment, the rarer values become `other`."""
    for columns in zip(*(table.T for table in tables), strict=True):
        labels = commonest(Counter(chain.from_iterable(columns)))
        for column in columns:
            column[:] = [labels[value] for value in column]


def replay_table(replay: TableReplay, paths: Sequence[Path], opener: Opener, on_progress: OnProgress) -> list[Status]:
    """The status as it went, if that was asked for, and then the last."""
    try:
        with opener.opened(paths, on_progress) as streams:
            if len(paths) > 1:
                replay.add_several(read_chunks(streams, replay.required))
            else:
                replay.add(read_chunks(streams, replay.required), is_all=True)
            replay.check_variants()
    except InputError as error:
        if isinstance(cause := error.__cause__, NoColumnError):
            other = ", or add it to each file" * (len(paths) > 1)
            cure = f"Name the right one with {replay.flag_for(cause.name)}{other}"
            raise InputError(f"{str(error).rstrip('.')}. {cure}") from None
        raise
    return [*replay.history, replay.status(is_last=True)]
