"""How an experiment's units get their values: from their first outcomes, or when their windows close."""

from abc import ABC, abstractmethod
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import fsum, nan
from operator import itemgetter
from typing import cast

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Aggregate
from halfwidth.model.times import SECOND
from halfwidth.stages.join.units import Enrolment, Kept, Unit, Units
from halfwidth.stages.rows import COUNTED, MAX_PACKED_BYTES, Report, Tally

_TIME = itemgetter(3)

_AGGREGATES: dict[Aggregate, Callable[[list[Kept]], float]] = {
    "first": lambda outcomes: min(outcomes, key=_TIME)[2],
    "any": lambda outcomes: float(any(outcome[2] for outcome in outcomes)),
    "count": lambda outcomes: float(len(outcomes)),
    "sum": lambda outcomes: fsum([outcome[2] for outcome in outcomes]),  # exact, so order can't matter
    "mean": lambda outcomes: fsum([outcome[2] for outcome in outcomes]) / len(outcomes),
    "max": lambda outcomes: max(outcome[2] for outcome in outcomes),
}
_WITHOUT_OUTCOMES: dict[Aggregate, float] = {"any": 0.0, "count": 0.0, "sum": 0.0}


class Counting(ABC):
    """One experiment in one round. It gathers the report for monitor."""

    def __init__(self, experiment: Experiment, units: Units) -> None:
        self.id = experiment.id
        self.tally = Tally()
        self.enrolled: list[bytes] = []
        self.closings: dict[int, list[bytes]] = defaultdict(list)  # units, by when their windows close
        self._units = units
        self._measures = experiment.measures
        self._events = experiment.events
        self._covariates = experiment.covariates
        self._variants = experiment.variant_indexes
        self._starts_at = experiment.starts_at
        self._scopes = None, experiment.id, experiment.assigned_as
        self._steps = bytearray()
        self._values = array("d")

    def assign(
        self, key: bytes, unit: Unit, variant_name: str, time: int, covariates: dict[str, float] | None, read_at: int
    ) -> None:
        if self._starts_at is not None and time < self._starts_at:
            return
        variant = self._variants.get(variant_name)
        if variant is None:
            self.tally.add_unknown(variant_name)
            return
        enrolment = unit.enrolments.get(self.id)
        if enrolment is None:
            enrolment = unit.enrolments[self.id] = Enrolment(variant, time)
            self._steps.append(variant)
            self.enrolled.append(key)
            if self._covariates:
                enrolment.covariates = self._known(covariates)
            self._start(key, unit, enrolment, None, read_at)
            return
        if variant != enrolment.variant and not enrolment.in_two_variants:
            enrolment.in_two_variants = True
            self.tally.multiple_variants += 1
        # Covariates must date from before the first exposure, so the earliest assignment's stand.
        if enrolment.covariates and (
            time < enrolment.start or (time == enrolment.start and not any(enrolment.covariates))
        ):
            enrolment.covariates = self._known(covariates)
        if time < enrolment.start and not enrolment.counted:
            previous, enrolment.start = enrolment.start, time
            self._start(key, unit, enrolment, previous, read_at)

    @abstractmethod
    def observe(self, enrolment: Enrolment, outcome: Kept) -> None:
        """An outcome has come for an enrolled unit."""

    @abstractmethod
    def _start(self, key: bytes, unit: Unit, enrolment: Enrolment, previous: int | None, read_at: int) -> None:
        """A unit has its first start, or one earlier than `previous`."""

    def reports(self) -> Iterator[Report]:
        """What happened, cut into parts that fit a record."""
        steps, values, tally = bytes(self._steps), self._values.tobytes(), self.tally
        row_bytes = 8 * (len(self._measures) + len(self._covariates))
        size = MAX_PACKED_BYTES // (row_bytes + 1)
        while len(steps) > size:
            end = row_bytes * sum(step >= COUNTED for step in steps[:size])
            yield Report(self.id, steps[:size], values[:end], Tally())
            steps, values = steps[size:], values[end:]
        if steps or tally != Tally():
            yield Report(self.id, steps, values, tally)

    def _count(self, enrolment: Enrolment, values: list[float]) -> None:
        enrolment.counted = True
        self._steps.append(COUNTED + enrolment.variant)
        self._values.fromlist(values)
        if enrolment.covariates:
            self._values.fromlist(enrolment.covariates)
            enrolment.covariates = None

    def _known(self, covariates: dict[str, float] | None) -> list[float]:
        return [covariates.get(name, 0.0) if covariates else 0.0 for name in self._covariates]

    def _outcomes(self, key: bytes, unit: Unit) -> list[Kept]:
        """The unit's kept outcomes that this experiment measures, each once."""
        found, seen = [], set()
        for outcome in self._units.outcomes(key, unit) if unit.next_page else unit.outcomes:
            _, metric, _, _, event_id, scope = outcome
            if metric in self._events and scope in self._scopes:
                if event_id is not None:
                    if (metric, event_id) in seen:
                        continue
                    seen.add((metric, event_id))
                found.append(outcome)
        return found


class FirstOutcomes(Counting):
    """Without a window, a unit counts as soon as each metric has an outcome."""

    def observe(self, enrolment: Enrolment, outcome: Kept) -> None:
        _, metric, value, time, _, scope = outcome
        columns = self._events.get(metric)
        if columns is None or scope not in self._scopes:
            return
        if time < enrolment.start:
            self.tally.early_outcomes += 1
        elif not enrolment.counted:
            firsts = enrolment.firsts or [None] * len(self._measures)
            if firsts[columns[0]] is None:
                for column in columns:
                    firsts[column] = value
            if None in firsts:
                enrolment.firsts = firsts
            else:
                enrolment.firsts = None
                self._count(enrolment, cast("list[float]", firsts))

    def _start(self, key: bytes, unit: Unit, enrolment: Enrolment, previous: int | None, read_at: int) -> None:
        if not unit.outcomes and not unit.next_page:
            return
        waiting = self._outcomes(key, unit)
        if previous is not None:
            self.tally.early_outcomes -= sum(outcome[3] < previous for outcome in waiting)  # tallied anew below
        waiting.sort(key=_TIME)
        for outcome in waiting:
            self.observe(enrolment, outcome)


class Windows(Counting):
    """With a window, buyers and others count at the same age: when it closes."""

    def __init__(self, experiment: Experiment, units: Units, window: int) -> None:
        super().__init__(experiment, units)
        self._window, self._grace = window, experiment.grace_period

    def observe(self, enrolment: Enrolment, outcome: Kept) -> None:
        if enrolment.counted and outcome[1] in self._events and outcome[5] in self._scopes:
            if outcome[3] < enrolment.start:
                self.tally.early_outcomes += 1
            elif outcome[3] < enrolment.start + self._window:
                self.tally.late_outcomes += 1

    def _start(self, key: bytes, unit: Unit, enrolment: Enrolment, previous: int | None, read_at: int) -> None:
        # Whole seconds, so that one timer serves many units, in the order in which they came.
        closes_at = (max(enrolment.start + self._window, read_at) + self._grace) // SECOND * SECOND + SECOND
        if previous is None or closes_at < enrolment.closes_at:
            enrolment.closes_at = closes_at
            self.closings[closes_at].append(key)

    def close(self, keys: Sequence[bytes]) -> None:
        for key, unit in zip(keys, self._units.load(keys), strict=True):
            enrolment = unit.enrolments.get(self.id)
            if enrolment is not None and not enrolment.counted:  # a start that moved left a second timer
                self._count(enrolment, self._aggregate(self._outcomes(key, unit), enrolment.start))

    def _aggregate(self, outcomes: list[Kept], start: int) -> list[float]:
        inside: dict[str, list[Kept]] = {}
        for outcome in outcomes:
            if outcome[3] < start:
                self.tally.early_outcomes += 1
            elif outcome[3] < start + self._window:
                self.tally.outcomes += 1
                inside.setdefault(outcome[1], []).append(outcome)
        return [
            _AGGREGATES[aggregate](inside[event]) if event in inside else _WITHOUT_OUTCOMES.get(aggregate, nan)
            for event, aggregate in self._measures
        ]
