"""Reads assignments or outcomes from a file: JSON as the worker would, or the rows of a table."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from halfwidth.model import times
from halfwidth.model.dates import DateOrder
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import PLAIN, Spelling
from halfwidth.model.experiment import Experiment
from halfwidth.model.sources import Source
from halfwidth.offline.files.absent_values import LOOK_ALIKES, AbsentValues
from halfwidth.offline.files.event_builder import EventBuilder, Kind
from halfwidth.offline.files.event_columns import EventColumns, spooled
from halfwidth.offline.files.formats import read_chunks
from halfwidth.offline.files.json_files import json_objects, json_texts
from halfwidth.offline.files.streams import OnProgress, Stream, opened
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.ingest.readers import Events

FIELDS: dict[Kind, tuple[str, ...]] = {
    "assignments": ("unit_id", "variant", "timestamp", "experiment_id"),
    "outcomes": ("unit_id", "metric", "value", "timestamp", "event_id", "experiment_id", "days_after", "seconds_after"),
}
# A field that a table leaves out gets a default, which would be a misreading beside one of these columns.
_LOOK_ALIKES = {"metric": ("event", "event_name"), "value": LOOK_ALIKES, "timestamp": ("time", "date", "ts")}
_PREFIX = re.compile(r"^(ids|attributes)\.")


@dataclass(frozen=True)
class EventFiles:
    """`renamed` gives a column's name by its field's, which `assignments.` or `outcomes.` may narrow."""

    experiment: Experiment | None = None  # fills in what a file leaves out
    renamed: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    spelling: Spelling = PLAIN
    notes: list[str] = field(default_factory=list)  # of guesses at how the files were meant

    def __post_init__(self) -> None:
        known = {prefix + name for kind in FIELDS for name in self._fields(kind) for prefix in ("", f"{kind}.")}
        if unknown := self.renamed.keys() - known:
            fields = ", ".join(dict.fromkeys(name for kind in FIELDS for name in self._fields(kind)))
            raise InputError(f"--column: events have no field {quoted(min(unknown))}, only {fields}")

    def read(self, path: Path, kind: Kind, on_progress: OnProgress) -> Iterator[Events]:
        """Some thousands at a time. An event without a time has None for it. `Unusable.offset` is the row."""
        with opened(path, on_progress) as stream:
            yield from self.read_stream(stream, kind)

    def read_stream(self, stream: Stream, kind: Kind) -> Iterator[Events]:
        return (self._from_json if stream.is_json else self._from_table)(stream, kind)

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
        return EventBuilder(kind, self.spelling, implied, self._covariates if kind == "assignments" else {})

    def _from_json(self, stream: Stream, kind: Kind) -> Iterator[Events]:
        named = self._named(kind)
        # A JSON event that lacks a field is one that the worker would reject, so nothing is filled in.
        builder, unseen = self._builder(kind, fills_in=bool(named)), set(named.values())
        values = AbsentValues(self.experiment) if self.experiment and kind == "outcomes" else None
        for rows, objects, unusable in json_objects(stream):
            if named:
                unseen.difference_update(*objects)
                objects = [each | {name: each.get(key) for name, key in named.items()} for each in objects]
            if values:
                values.note(objects)
            events = builder.of_objects(rows, objects)
            events.unusable = sorted(unusable + events.unusable, key=lambda each: each.offset)
            yield events
        if unseen:
            raise InputError(f"no event has the key {quoted(min(unseen))}")
        if values:
            values.check()

    def _from_table(self, stream: Stream, kind: Kind) -> Iterator[Events]:
        """In two passes, since how a date or a number is written may show only in the last row."""
        named = self._named(kind)
        names = {name: named.get(name, _PREFIX.sub("", name)) for name in self._fields(kind)}
        required = [names[name] for name in (*self._required(kind), *named)]
        columns, builder = EventColumns(names, self._own_id, self.date_order, self.spelling.zone), self._builder(kind)
        chunks = read_chunks(stream, required, [*names.values(), *chain(*_LOOK_ALIKES.values())])
        with spooled(map(columns.learn, chunks)) as again:
            self._check_columns(names, columns.found)
            for chunk in again:
                yield builder.of_columns(chunk.rows, *columns.read(chunk))
        self.notes.extend(columns.notes)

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


def read_mapped(path: Path, source: Source, on_progress: OnProgress) -> Iterator[Events]:
    reader = MappedReader(source, from_file=True)
    with opened(path, on_progress) as stream:
        if not stream.is_json:
            raise InputError("a source or a preset reads JSON; for a table, name its columns with --column")
        yield from (reader.read(part.records, times.now()) for part in json_texts(stream))
