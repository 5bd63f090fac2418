"""Takes from what was read the events that one experiment needs, as a table of columns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model import times
from halfwidth.model.events import Assignment, Outcome, are_defaults, id_of
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER
from halfwidth.stages.ingest.readers import Events, Reader, Unusable
from halfwidth.stages.stage import Record


class Kind(IntEnum):
    assignment = 0
    outcome = 1
    alias = 2  # the second id of an outcome; its `event_id` holds the two paths
    unread = 3  # an outcome of the unit to explain, that the experiment does not read


class Origin(NamedTuple):
    name: str  # of a file, or of a topic
    partition: int | None = None


@dataclass
class Selected:
    origin: Origin
    tables: list[Any] = field(default_factory=list)
    labels: Counter[str] = field(default_factory=Counter)  # of all the assignments that were read
    names: Counter[str] = field(default_factory=Counter)  # of all the outcomes, but those for another experiment
    unusable: list[Unusable] = field(default_factory=list)
    last: int = -NEVER  # of the times on all that were read, which says how far the data reach


@dataclass
class Selection:
    experiment: Experiment
    explained: str | None = None  # the unit whose events must say where they came from

    @cached_property
    def schema(self) -> Any:
        """`name` is a variant's or an outcome's. `unit` is the id of the kind that the experiment goes by."""
        texts = dict.fromkeys(["unit", "name", "event_id", *self.segments], pa.string())
        numbers = dict.fromkeys(["value", *self.covariates], pa.float64())
        return pa.schema(
            {"kind": pa.int8(), "time": pa.int64(), "row": pa.int64(), "is_default": pa.bool_()} | texts | numbers
        )

    @cached_property
    def covariates(self) -> dict[str, str]:
        """Each one's name, by its column."""
        return {f"covariate_{place}": name for place, name in enumerate(self.experiment.covariates)}

    @cached_property
    def segments(self) -> dict[str, str]:
        return {f"segment_{place}": name for place, name in enumerate(self.experiment.segments)}

    @property
    def scopes(self) -> set[str | None]:
        """What an outcome that it reads may name as its experiment."""
        return {None, self.experiment.id, self.experiment.label}

    def of_records(self, origin: Origin, reader: Reader, records: Sequence[Record]) -> Iterator[Selected]:
        """A reader does not say which record an event is from. So beside the unit to explain, each is read alone."""
        events, kind = reader.read(records, times.now()), self.experiment.kind_of_id
        read: list[Assignment | Outcome] = [*events.assignments, *events.outcomes] if self.explained else []
        if any(id_of(each, kind) == self.explained for each in read):
            for record in records:
                own = reader.read([record], times.now())
                own.rows = [record.offset] * max(len(own.assignments), len(own.outcomes))
                yield self.of_events(origin, own)
        else:
            yield self.of_events(origin, events)

    def of_events(self, origin: Origin, events: Events) -> Selected:
        label, names, scopes, kind = self.experiment.label, self.experiment.events, self.scopes, self.experiment.unit
        selected = Selected(origin, unusable=[each._replace(original=None) for each in events.unusable])
        selected.labels.update([each.experiment_id for each in events.assignments])
        selected.names.update([each.metric for each in events.outcomes if each.experiment_id in scopes])
        dated = (each.timestamp for each in chain[Assignment | Outcome](events.assignments, events.outcomes))
        selected.last = max((each for each in dated if isinstance(each, int)), default=-NEVER)
        assigned = [at for at, each in enumerate(events.assignments) if each.experiment_id == label]
        read = [at for at, each in enumerate(events.outcomes) if each.metric in names and each.experiment_id in scopes]
        selected.tables = [self._assignments(events, assigned), self._outcomes(Kind.outcome, events, read)]
        if self.explained:
            own = {at for at, each in enumerate(events.outcomes) if id_of(each, kind or "") == self.explained}
            selected.tables.append(self._outcomes(Kind.unread, events, sorted(own.difference(read))))
        if aliases := [
            each for each in events.aliases if each.metric in names and each.experiment in scopes and not kind
        ]:
            units, metrics, _, paths, moments = zip(*aliases, strict=True)
            columns = {"unit": units, "name": metrics, "time": moments, "event_id": list(map("\n".join, paths))}
            selected.tables.append(self.table(Kind.alias, columns))
        return selected

    def of_columns(self, origin: Origin, columns: dict[str, Any]) -> Selected:
        """The same from the schema's columns and `experiment_id`. They are of outcomes if they have a value."""
        kind = Kind.outcome if "value" in columns else Kind.assignment
        experiment, scopes, table = self.experiment, columns["experiment_id"], self.table(kind, columns)
        last = pc.fill_null(pc.max(table["time"]), -NEVER).as_py()
        if kind == Kind.assignment:
            return Selected(origin, [table.filter(pc.equal(scopes, experiment.label))], counts_of(scopes), last=last)
        in_scope = pc.is_in(scopes, pa.array(self.scopes, pa.string()))
        is_read = pc.and_(in_scope, pc.is_in(table["name"], pa.array(list(experiment.events))))
        selected = Selected(origin, [table.filter(is_read)], names=counts_of(table["name"].filter(in_scope)), last=last)
        if self.explained:
            is_own = pc.and_not(pc.equal(table["unit"], self.explained), is_read)
            selected.tables.append(self.table(Kind.unread, columns).filter(is_own))
        return selected

    def table(self, kind: Kind, columns: dict[str, Any]) -> Any:
        count = len(columns["unit"])
        columns = columns | {"kind": np.full(count, kind, np.int8)}
        arrays = [columns[each.name] if each.name in columns else pa.nulls(count, each.type) for each in self.schema]
        return pa.Table.from_arrays(arrays, schema=self.schema)

    def _assignments(self, events: Events, places: list[int]) -> Any:
        own = [events.assignments[at] for at in places]
        columns = self._common(events, places, own) | {"name": [each.variant for each in own]}
        columns |= {key: [(each.covariates or {}).get(name) for each in own] for key, name in self.covariates.items()}
        columns |= {key: [(each.attributes or {}).get(name) for each in own] for key, name in self.segments.items()}
        return self.table(Kind.assignment, columns)

    def _outcomes(self, kind: Kind, events: Events, places: list[int]) -> Any:
        own = [events.outcomes[at] for at in places]
        values = [each.value for each in own]
        columns = {"name": [each.metric for each in own], "value": values, "is_default": list(are_defaults(values))}
        return self.table(kind, self._common(events, places, own) | columns | {"event_id": [e.event_id for e in own]})

    def _common(self, events: Events, places: list[int], own: Sequence[Assignment | Outcome]) -> dict[str, Any]:
        kind, rows = self.experiment.kind_of_id, {"row": [events.rows[at] for at in places]} if events.rows else {}
        return rows | {"unit": [id_of(each, kind) for each in own], "time": [each.timestamp for each in own]}


def counts_of(texts: Any) -> Counter[str]:
    """In order of first appearance. A null is left out."""
    counts = pc.value_counts(pc.drop_null(texts))
    return Counter(dict(zip(counts.field("values").to_pylist(), counts.field("counts").to_pylist(), strict=True)))
