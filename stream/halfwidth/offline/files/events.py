"""Reads assignments or outcomes from a file: JSON as the worker would, or the rows of a table."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from halfwidth.model.dates import DateOrder
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import PLAIN, Spelling
from halfwidth.model.experiment import Experiment
from halfwidth.model.sources import Source
from halfwidth.offline.files.absent_values import LOOK_ALIKES, AbsentValues
from halfwidth.offline.files.chunks import Chunk
from halfwidth.offline.files.event_builder import EventBuilder, Kind
from halfwidth.offline.files.event_columns import EventColumns, spooled
from halfwidth.offline.files.formats import read_chunks
from halfwidth.offline.files.json_files import json_objects, json_texts
from halfwidth.offline.files.opening import Opener, naming
from halfwidth.offline.files.streams import OnProgress, Stream
from halfwidth.offline.selection import Origin, Selected, Selection
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.ingest.readers import Events

FIELDS: dict[Kind, tuple[str, ...]] = {
    "assignments": ("unit_id", "variant", "timestamp", "experiment_id"),
    "outcomes": ("unit_id", "metric", "value", "timestamp", "event_id", "experiment_id", "days_after", "seconds_after"),
}
# A field that a table leaves out gets a default, which would be a misreading beside one of these columns.
_LOOK_ALIKES = {"metric": ("event", "event_name"), "value": LOOK_ALIKES, "timestamp": ("time", "date", "ts")}
_PREFIX = re.compile(r"^(ids|attributes)\.")

Arrays = dict[str, Any]  # of Arrow or NumPy
ReadChunks = Callable[[Sequence[str], Sequence[str]], Iterator[Chunk]]  # given the required columns, and further ones


@dataclass(frozen=True)
class EventFiles:
    """`renamed` gives a column's name by its field's, which `assignments.` or `outcomes.` may narrow."""

    experiment: Experiment | None = None  # fills in what a file leaves out
    renamed: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    spelling: Spelling = PLAIN
    opener: Opener = field(default_factory=Opener)

    def __post_init__(self) -> None:
        known = {prefix + name for kind in FIELDS for name in self._fields(kind) for prefix in ("", f"{kind}.")}
        if unknown := self.renamed.keys() - known:
            fields = ", ".join(dict.fromkeys(name for kind in FIELDS for name in self._fields(kind)))
            raise InputError(f"--column: events have no field {quoted(min(unknown))}, only {fields}")

    def read(self, streams: Iterable[Stream], are_json: bool, kind: Kind) -> Iterator[tuple[str, Events]]:
        """Some thousands at a time, with their file. An event without a time has None. `Unusable.offset` is the row."""
        if are_json:
            yield from self._from_json(streams, kind)
            return
        builder = self._builder(kind)
        for columns, chunk in self._chunks(partial(read_chunks, streams), kind):
            with naming(chunk.file):
                yield chunk.file, builder.of_columns(chunk.rows, *columns.read(chunk))

    def select(
        self, paths: Sequence[Path], kind: Kind, selection: Selection, on_progress: OnProgress
    ) -> Iterator[Selected]:
        def origin(file: str) -> Origin:
            return Origin(file if len(paths) > 1 else f"the {kind}")

        with self.opener.opened(paths, on_progress) as streams:
            for are_json, alike in groupby(streams, lambda each: each.is_json):
                if are_json:
                    yield from (selection.of_events(origin(file), each) for file, each in self._from_json(alike, kind))
                else:
                    yield from self.select_from_table(partial(read_chunks, alike), kind, selection, origin)

    def select_from_table(
        self, read: ReadChunks, kind: Kind, selection: Selection, origin: Callable[[str], Origin] | None = None
    ) -> Iterator[Selected]:
        builder = self._builder(kind)
        for columns, chunk in self._chunks(read, kind):
            own = origin(chunk.file) if origin else Origin(f"the {kind}")
            with naming(chunk.file):
                if chunk.rows and not self.spelling.normalize_ids and (plain := columns.plain(chunk)):
                    yield selection.of_columns(own, self._renamed(plain, builder, selection, chunk.rows))
                else:
                    yield selection.of_events(own, builder.of_columns(chunk.rows, *columns.read(chunk)))

    def _renamed(self, fields: Arrays, builder: EventBuilder, selection: Selection, rows: Sequence[int]) -> Arrays:
        """From an event's fields to the selection's columns."""
        implied = {"experiment_id": None, **builder.implied}
        fields = {name: pa.repeat(pa.scalar(text, pa.string()), len(rows)) for name, text in implied.items()} | fields
        names = {"unit_id": "unit", self._own_id: "unit", "variant": "name", "metric": "name", "timestamp": "time"}
        names |= dict(zip(self._covariates, selection.covariates, strict=True))
        names |= {f"attributes.{name}": column for column, name in selection.segments.items()}
        columns = {column: fields[name] for name, column in names.items() if name in fields}
        value = {"value": np.ones(len(rows))} if builder.kind == "outcomes" else {}
        kept = {name: fields[name] for name in ("experiment_id", "event_id", "value") if name in fields}
        return (
            value
            | kept
            | columns
            | {"row": np.array(rows, np.int64) if isinstance(rows, list) else np.arange(rows[0], rows[-1] + 1)}
        )

    def _fields(self, kind: Kind) -> Sequence[str]:
        """An assignment's covariates and attributes are columns of their own, named as in a table."""
        return (*FIELDS[kind], *(self._extras if kind == "assignments" else ()), *filter(None, [self._own_id]))

    @property
    def _own_id(self) -> str | None:
        """The field of the experiment's kind of id. Its column is named as the kind, or else is `unit_id`."""
        return f"ids.{self.experiment.unit}" if self.experiment and self.experiment.unit else None

    @property
    def _extras(self) -> list[str]:
        segments = self.experiment.segments if self.experiment else []
        return [*self._covariates, *(f"attributes.{name}" for name in segments)]

    @property
    def _covariates(self) -> dict[str, str]:
        """Each one's name, by its field."""
        if not (experiment := self.experiment):
            return {}
        fields = experiment.column_names[len(experiment.measures) :][: len(experiment.covariates)]
        return {
            f"covariates.{name}" if name in FIELDS["assignments"] else own: name
            for own, name in zip(fields, experiment.covariates, strict=True)
        }

    def _named(self, kind: Kind) -> dict[str, str]:
        """The columns that the user has named, by field."""
        found = {name: self.renamed.get(f"{kind}.{name}", self.renamed.get(name)) for name in self._fields(kind)}
        return {name: column for name, column in found.items() if column}

    def _builder(self, kind: Kind, fills_in: bool = True) -> EventBuilder:
        experiment, implied = self.experiment if fills_in else None, {}
        if experiment and kind == "assignments":
            implied["experiment_id"] = experiment.label
        elif experiment and len(experiment.events) == 1:
            implied["metric"] = next(iter(experiment.events))
        steps = experiment.events.keys() - {each.event for each in experiment.measures} if experiment else set()
        return EventBuilder(kind, self.spelling, implied, self._covariates if kind == "assignments" else {}, steps)

    def _from_json(self, streams: Iterable[Stream], kind: Kind) -> Iterator[tuple[str, Events]]:
        named = self._named(kind)
        # A JSON event that lacks a field is one that the worker would reject, so nothing is filled in.
        builder, unseen = self._builder(kind, fills_in=bool(named)), set(named.values())
        values = AbsentValues(self.experiment) if self.experiment and kind == "outcomes" else None
        for stream in streams:
            with naming(stream.name):
                for rows, objects, unusable in json_objects(stream):
                    if named:
                        unseen.difference_update(*objects)
                        objects = [each | {name: each.get(key) for name, key in named.items()} for each in objects]
                    if values:
                        values.note(objects)
                    events = builder.of_objects(rows, objects)
                    events.unusable = sorted(unusable + events.unusable, key=lambda each: each.offset)
                    yield stream.name, events
        if unseen:
            raise InputError(f"no event has the key {quoted(min(unseen))}")
        if values:
            values.check()

    def _chunks(self, read: ReadChunks, kind: Kind) -> Iterator[tuple[EventColumns, Chunk]]:
        """In two passes, since how a date or a number is written may show only in the last row."""
        named = self._named(kind)
        names = {name: named.get(name, _PREFIX.sub("", name)) for name in self._fields(kind)}
        required = [names[name] for name in (*self._required(kind), *named)]
        columns = EventColumns(names, self._own_id, self.date_order, self.spelling.zone)
        chunks = read(required, [*names.values(), *chain(*_LOOK_ALIKES.values())])
        with spooled(map(columns.learn, chunks)) as again:
            self._check_columns(names, columns.found)
            yield from ((columns, chunk) for chunk in again)
        self.opener.guesses.extend(columns.notes)

    def _check_columns(self, names: Mapping[str, str], found: Collection[str]) -> None:
        present = {name: column for name, column in names.items() if column in found}
        if found and not present.keys() & {"unit_id", self._own_id}:
            raise InputError(f"there is no column {quoted(names[self._own_id or 'unit_id'])}, nor 'unit_id'")
        matters = names.keys() & ({"metric"} if self.experiment else _LOOK_ALIKES.keys())
        for name in sorted(matters - present.keys()):
            if likely := [
                column for column in _LOOK_ALIKES[name] if column in found and column not in present.values()
            ]:
                cure = f"if {likely[0]!r} holds it, say --column {name}={likely[0]}"
                raise InputError(f"there is no column {name!r}; {cure}")

    def _required(self, kind: Kind) -> Iterator[str]:
        experiment = self.experiment
        if not self._own_id:
            yield "unit_id"
        if experiment and (experiment.windows or experiment.starts_at or experiment.deadline or experiment.needs_times):
            yield "timestamp"
        if kind == "assignments":
            yield from ("variant", *self._extras) if experiment else ("variant", "experiment_id")
            return
        if not experiment or len(experiment.events) > 1:
            yield "metric"
        if experiment and any(measure.aggregate not in ("any", "count") for measure in experiment.measures):
            yield "value"


def select_mapped(
    opener: Opener, path: Path, origin: Origin, source: Source, selection: Selection, on_progress: OnProgress
) -> Iterator[Selected]:
    reader = MappedReader(source, from_file=True, aliases_of=selection.experiment.events)
    with opener.opened([path], on_progress) as streams:
        for stream in streams:
            if not stream.is_json:
                raise InputError("a source or a preset reads JSON; for a table, name its columns with --column")
            for part in json_texts(stream):
                yield from selection.of_records(origin, reader, part.records)
