"""Without a window, a unit counts as soon as each metric has an outcome."""

from collections import defaultdict
from collections.abc import Iterator
from operator import attrgetter, ge
from typing import cast

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import BrokerTime, EventTime
from halfwidth.stages.closed_windows import ClosedWindows, spread_of
from halfwidth.stages.join.aggregator import Aggregator, ExperimentState
from halfwidth.stages.join.units import UNOBSERVED, Enrolment, StoredOutcome, Unit, Units
from halfwidth.stages.priority_queue import sortable
from halfwidth.stages.rows import COUNTED, Observations

_BY_TIME = attrgetter("time")


class FirstOutcomes(Aggregator):
    def __init__(self, name: str, experiment: Experiment, state: ExperimentState, units: Units) -> None:
        super().__init__(name, experiment, state, units)
        self._columns = len(experiment.measures)
        self._used: defaultdict[str, int] = defaultdict(int)  # in this round, by outcome name
        # A cycle needs exactly the units that started before its end, so they go through monitor's merge, by start.
        self._merged = ClosedWindows(experiment) if experiment.cycle or state.by_start else None

    def observe(self, key: bytes, unit: Unit, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        if outcome.metric in self._events and outcome.experiment in self.scopes and enrolment.counted != UNOBSERVED:
            if not outcome.is_repeat and key not in self._restarted:
                self.outcomes.note(enrolment, outcome)
            self._offer(key, enrolment, outcome)

    def drain(self) -> Iterator[Observations]:
        for name, count in self._used.items():  # by their age alone, they are tallied as after the window
            self.tally.of(name).used += count
            self.tally.of(name).after_window -= count
        self._used.clear()
        return super().drain()

    def _offer(self, key: bytes, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        if enrolment.counted or not enrolment.start <= outcome.time <= self._deadline:
            return
        firsts, columns = enrolment.firsts or [None] * self._columns, self._events[outcome.metric]
        if firsts[columns[0]] is None:
            self._used[outcome.metric] += 1
            for column in columns:
                firsts[column] = outcome.value
        if None in firsts:
            enrolment.firsts = firsts
            return
        values = cast("list[float]", firsts + enrolment.covariates if enrolment.covariates else firsts)
        enrolment.firsts, enrolment.covariates, enrolment.counted = None, None, 1
        if self._experiment.spreads_ties:
            values.append(spread_of(self._experiment.id, key))
        if self._merged:
            row = self._merged.row(2 * sortable(enrolment.start), key, 0, enrolment.variant, values)
            self._closed.append(row + enrolment.segments)
            self.tally.queued_units += 1
        else:
            self._step(COUNTED + enrolment.variant, enrolment)
            self._values += values

    def needs(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        """An earlier assignment may yet make it the first."""
        is_early = not enrolment.counted and outcome.time < enrolment.start
        return is_early and outcome.metric in self._events and self.sees(outcome)

    def _start(
        self, key: bytes, unit: Unit, enrolment: Enrolment, previous: EventTime | None, read_at: BrokerTime
    ) -> None:
        read = [e for e in self._units.outcomes(key, unit) if e.metric in self._events and self.sees(e)]
        originals: dict[object, StoredOutcome] = {}
        for each in sorted(read, key=attrgetter("time", "value")):
            originals.setdefault((each.metric, each.event_id or id(each)), each)
        for each in sorted(read, key=_BY_TIME):
            if originals[each.metric, each.event_id or id(each)] is each:
                self._offer(key, enrolment, each)

    def _wins_tie(self, key: bytes, new: Enrolment, old: Enrolment) -> bool:
        """The first to arrive stands, unless this one has all that it has, and covariates or segments besides."""
        ours, theirs = ((any(each.covariates or ()), bool(each.segments)) for each in (new, old))
        return new.variant == old.variant and ours != theirs and all(map(ge, ours, theirs))
