"""One part of a replay's events, as the evaluator has read it."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model.ids import PLACEHOLDERS
from halfwidth.model.times import NEVER
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.files.event_columns import null_for
from halfwidth.offline.selection import Kind
from halfwidth.stages.closed_windows import tie_breaks
from halfwidth.stages.evaluator import NONE, Assignments, Numbers, Outcomes, evaluate
from halfwidth.stages.rows import unit_key
from halfwidth.stats.arrays import Floats, Texts, Times
from halfwidth.stats.labels import OTHER, commonest

ENROLMENT = -1  # in place of a closing


class Evaluated:
    def __init__(self, log: EventLog, table: Any, until: int) -> None:
        """Events that are dated after `until` are not read."""
        self.experiment = experiment = log.experiment
        self._is_whole = log.fits_in_memory
        self.events = table.filter(pc.less_equal(table["time"], until)) if until < NEVER else table
        self.ids, units = encoded(self.events["unit"])
        self.units, kinds = units, self.events["kind"].to_numpy()
        self.keys = self.ids.cast(pa.binary()).to_pylist()
        if prefix := unit_key(experiment.kind_of_id, ""):
            self.keys = [prefix + each for each in self.keys]
        # Where each of the evaluator's rows stands among the events.
        self.assigned, self.observed = (np.flatnonzero((kinds == kind) & (units != NONE)) for kind in tuple(Kind)[:2])
        self.times: Times = self.events["time"].to_numpy()
        self.assignments = Assignments(
            units[self.assigned],
            self.codes(experiment.variant_names)[self.assigned],
            self.times[self.assigned],
            self._columns([self.events[name].fill_null(0.0) for name in log.selection.covariates], float),
            self._columns([self.events[name].fill_null("") for name in log.selection.segments], object),
        )
        columns: tuple[Any, ...] = (
            units,
            self.names,
            self.times,
            self.events["value"].to_numpy(),
            encoded(null_for(self.events["event_id"], PLACEHOLDERS))[1],
        )
        self.outcomes = Outcomes(*(column[self.observed] for column in columns))
        self.result = evaluate(experiment, self.keys, self.assignments, self.outcomes, log.losses)
        self.enrolled = np.flatnonzero(self.result.enrolled_by != NONE)
        self._kept = [commonest(counts) for counts in log.segment_counts.values()]

    def codes(self, names: list[str]) -> Numbers:
        """Each event's place among these."""
        return np.asarray(pc.index_in(self.events["name"], pa.array(names)).fill_null(NONE).to_numpy(), np.intp)

    @cached_property
    def names(self) -> Numbers:
        return self.codes(list(self.experiment.events))

    @cached_property
    def positions(self) -> Times:
        return np.asarray(self.events["position"].to_numpy())

    def _columns(self, columns: list[Any], kind: type) -> Any:
        arrays = [each.take(self.assigned).to_numpy() for each in columns]
        return np.array(arrays, kind).T.reshape(len(self.assigned), len(columns))

    # The rest is by enrolled unit.

    @cached_property
    def starts(self) -> Times:
        return self.result.starts[self.enrolled]

    @cached_property
    def variants(self) -> Numbers:
        return self.assignments.variants[self.result.enrolled_by[self.enrolled]]

    @cached_property
    def segments(self) -> Texts:
        return self.assignments.segments[self.result.enrolled_by[self.enrolled]]

    @cached_property
    def values(self) -> Floats:
        return self.result.values[self.enrolled]

    @cached_property
    def hashes(self) -> Any:
        """They are slow to work out, and only break ties. So where all units are here, the others get 0."""
        count_times = self.starts + np.array([[int(each.due)] for each in self.experiment.closings] or [[0]])
        ordered, hashes = np.sort(count_times, axis=None), np.zeros(len(self.starts), np.uint64)
        may_tie = np.isin(count_times, ordered[1:][ordered[1:] == ordered[:-1]]).any(axis=0) | (not self._is_whole)
        hashes[may_tie] = tie_breaks(self.experiment.id, map(self.keys.__getitem__, self.enrolled[may_tie].tolist()))
        return hashes

    def count_times(self, closing: int) -> tuple[Times, Any]:
        """When each counts for a closing, or NEVER, and its place among those of that time."""
        experiment, completed_by = self.experiment, self.result.completed_by[self.enrolled]
        if experiment.windows:
            is_observed = self.result.left_out_from[self.enrolled] > closing
            return np.where(is_observed, self.starts + experiment.closings[closing].due, NEVER), self.hashes
        if experiment.cycle:  # which must have all its units, however late their outcomes come
            return np.where(completed_by != NONE, self.starts, NEVER), self.hashes
        times, positions = (np.append(each[self.observed], NEVER) for each in (self.times, self.positions))
        return times[completed_by], positions[completed_by].astype(np.uint64)

    def of_closing(self, closing: int) -> Floats:
        """The values that count with it."""
        values = self.values.copy()
        for other in (each for place, each in enumerate(self.experiment.closings) if place != closing):
            values[:, list(other.columns)] = np.nan
        return values

    def steps(self) -> Any:
        """Each enrolment, and each closing of a unit's windows. They happen in order of the first four columns."""
        values, labels = np.full_like(self.values, np.nan), self.segments.copy()
        for column, kept in zip(labels.T, self._kept, strict=True):
            column[:] = [kept.get(each, OTHER) if each else "" for each in column] if kept else column
        tables = []
        for closing in range(ENROLMENT, len(self.experiment.closings) or 1):
            count_times, order = (self.starts, self.hashes) if closing == ENROLMENT else self.count_times(closing)
            values = values if closing == ENROLMENT else self.of_closing(closing)
            columns = {
                "count_time": count_times,
                "counts": np.full(len(count_times), closing != ENROLMENT, np.int8),
                "place": order,
            }
            columns |= {
                "closing": np.full(len(count_times), closing, np.int8),
                "variant": self.variants.astype(np.uint8),
            }
            table = pa.table(columns | {"start": self.starts} | numbered("value", values) | numbered("label", labels))
            tables.append(table.filter(count_times < NEVER))
        return pa.concat_tables(tables)


def numbered(name: str, rows: Floats | Texts) -> dict[str, Any]:
    """As a table's columns."""
    kind = pa.string() if rows.dtype == object else pa.float64()
    return {f"{name}_{place}": pa.array(column, kind) for place, column in enumerate(rows.T)}


def rows_of(table: Any, name: str, count: int) -> Any:
    """The inverse of `numbered`. None if there are no such columns."""
    return np.column_stack([table[f"{name}_{place}"].to_numpy() for place in range(count)]) if count else None


def encoded(texts: Any) -> tuple[Any, Numbers]:
    """The different ones, and each row's place among them."""
    array = texts.combine_chunks().dictionary_encode()
    return array.dictionary, np.asarray(array.indices.fill_null(NONE).to_numpy(), np.intp)
