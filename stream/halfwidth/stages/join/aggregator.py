"""What every experiment does in join: it enrols units, and gathers what monitor is to hear."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator

import numpy as np
from msgspec import field

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, BrokerTime, EventTime
from halfwidth.stages import segment_values
from halfwidth.stages.join.outcome_tallies import OutcomeTallies
from halfwidth.stages.join.units import UNOBSERVED, Enrolment, StoredOutcome, Unit, Units
from halfwidth.stages.packing import MAX_PACKED_BYTES, Packed
from halfwidth.stages.rows import COUNTED, LEFT, Loss, Observations, unit_key
from halfwidth.stages.tally import Tally

_NOTHING = Tally()
_MOST_COUNTS = 5000  # of the timeline, in one record


class ExperimentState(Packed, tag="experiment.2"):
    definition: bytes
    defined_at: BrokerTime  # what the topics held then is a backlog
    behind: tuple[int, int] | None = (0, 0)  # None once it has read the log; earlier releases kept a position here
    paused: bool = False  # by an earlier release, until monitor runs it again
    ended: bool = False  # and its units are being freed
    recount: int = 0  # in which it reads the log
    by_start: bool = False
    losses: list[Loss] = field(default_factory=list)  # its own, where the log was too short
    lookback_version: int = 1


class Aggregator(ABC):
    """Turns one experiment's events into its units' values."""

    def __init__(self, name: str, experiment: Experiment, state: ExperimentState, units: Units) -> None:
        self.id, self._state = name, state
        self.tally = Tally()
        self.assigned: list[bytes] = []  # for the first time, in this round
        self.scopes = None, experiment.id, experiment.assigned_as  # what an outcome that it reads may name
        self._units = units
        self._experiment = experiment
        self._events = experiment.events
        self._covariates, self._segments = experiment.covariates, experiment.segments
        self._variants = experiment.variant_indexes
        self._starts_at, self._deadline = experiment.starts_at, experiment.deadline or NEVER
        self._excludes_units = bool(experiment.exclude.all_hashes)
        self.outcomes = OutcomeTallies(experiment)
        self._restarted: dict[bytes, tuple[Unit, Enrolment]] = {}  # those whose outcomes `settle` is to tally
        self._starts: list[EventTime] = []  # of this round's assignments
        self._steps = bytearray()
        self._step_starts: list[EventTime] = []
        self._step_segments: list[bytes] = []
        self._values: list[float] = []
        self._closed: list[bytes] = []

    def sees(self, outcome: StoredOutcome) -> bool:
        """Of what was stored before its recount began, it has copies of its own from the log."""
        recount = self._state.recount
        is_own = outcome.recount == recount if outcome.recount else outcome.batch > recount
        return is_own and outcome.experiment in self.scopes

    def assign(
        self,
        key: bytes,
        unit: Unit,
        name: str,
        time: EventTime,
        covariates: dict[str, float] | None,
        attributes: dict[str, str] | None,
        read_at: BrokerTime,
    ) -> None:
        """An assignment to the variant `name`."""
        if self._starts_at is not None and time < self._starts_at:
            return
        if time > self._deadline and (self._state.behind is not None or not self._experiment.windows):
            return  # under a window one that comes live is enrolled, since the deadline may be moved within the grace
        self._starts.append(time)
        variant = self._variants.get(name)
        if variant is None:
            self.tally.add_unknown(name)
            return
        new = Enrolment(variant, time)
        if self._excludes_units and self._is_listed(key, unit, new):
            return
        if self._covariates:
            new.covariates = [(covariates or {}).get(each, 0.0) for each in self._covariates]
        if self._segments and attributes:
            new.segments = segment_values.packed([attributes.get(each, "") for each in self._segments])
        if (enrolment := unit.enrolments.setdefault(self.id, new)) is new:
            self.assigned.append(key)
            self._assign_first(key, unit, new, read_at)
            return
        if variant != enrolment.variant and not enrolment.in_two_variants:
            enrolment.in_two_variants = True
            self.tally.multiple_variants += 1
        first = enrolment.start if enrolment.assigned_at is None else enrolment.assigned_at
        if not enrolment.counted and time <= first and (time < first or self._wins_tie(key, new, enrolment)):
            self._assign_anew(key, unit, enrolment, new, read_at)

    def _assign_first(self, key: bytes, unit: Unit, enrolment: Enrolment, read_at: BrokerTime) -> None:
        self._step(enrolment.variant, enrolment)
        self.tally.units += 1
        if unit.outcomes or unit.has_pages:
            self._restarted[key] = unit, enrolment
        self._start(key, unit, enrolment, None, read_at)

    def _is_listed(self, key: bytes, unit: Unit, new: Enrolment) -> bool:
        if not self._experiment.exclude.lists(key.removeprefix(unit_key(self._experiment.kind_of_id, ""))):
            return False
        if unit.enrolments.setdefault(self.id, new) is new:
            new.counted = UNOBSERVED
            self.tally.excluded_units += 1
            self.assigned.append(key)
        return True

    def _step(self, step: int, enrolment: Enrolment) -> None:
        self._steps.append(step)
        self._step_starts.append(enrolment.start)
        if self._segments:
            self._step_segments.append(enrolment.segments)

    def _assign_anew(self, key: bytes, unit: Unit, enrolment: Enrolment, new: Enrolment, read_at: BrokerTime) -> None:
        previous = enrolment.start
        if (new.variant, new.start, new.segments) != (enrolment.variant, previous, enrolment.segments):
            self._step(LEFT + enrolment.variant, enrolment)
            self._step(new.variant, new)
        # Once a round, however often the start moves.
        if (new.variant, new.start) != (enrolment.variant, previous) and key not in self._restarted:
            self.outcomes.withdraw_before(enrolment)
            for outcome in self._read_by(key, unit):
                self.outcomes.note(enrolment, outcome, -1)
            self._restarted[key] = unit, enrolment
        enrolment.variant, enrolment.start = new.variant, new.start
        enrolment.covariates, enrolment.segments = new.covariates, new.segments
        if new.start < previous:
            self._start(key, unit, enrolment, previous, read_at)

    def settle(self) -> None:
        """Tally the stored outcomes of units that have a new start. Call it before a save, or a window's close."""
        for key, (unit, enrolment) in self._restarted.items():
            for outcome in self._read_by(key, unit):
                self.outcomes.note(enrolment, outcome)
        self._restarted.clear()

    def _read_by(self, key: bytes, unit: Unit) -> list[StoredOutcome]:
        stored = self._units.outcomes(key, unit)
        return [each for each in stored if each.metric in self._events and not each.is_repeat and self.sees(each)]

    @abstractmethod
    def observe(self, key: bytes, unit: Unit, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        """An outcome has come for an enrolled unit."""

    @abstractmethod
    def needs(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        """Whether an outcome must be kept beyond the hold."""

    @abstractmethod
    def _start(
        self, key: bytes, unit: Unit, enrolment: Enrolment, previous: EventTime | None, read_at: BrokerTime
    ) -> None:
        """A unit has its first start, or one earlier than `previous`."""

    @abstractmethod
    def _wins_tie(self, key: bytes, new: Enrolment, old: Enrolment) -> bool:
        """Whether an assignment replaces one of the same time."""

    def drain(self) -> Iterator[Observations]:
        """What has happened since the last call, cut into parts that fit a record."""
        steps, closed, tally = bytes(self._steps), self._closed, self.tally
        values, times = np.array(self._values, np.float64).tobytes(), np.array(self._step_starts, np.int64).tobytes()
        self.outcomes.add_to(tally)
        if starts := self._starts:
            tally.assignments.used, tally.first_start, tally.last_start = len(starts), min(starts), max(starts)
            starts.clear()
        segments, self._step_segments = self._step_segments, []
        self._steps, self._step_starts, self._values, self._closed = bytearray(), [], [], []
        self.tally, self.assigned = Tally(), []
        row_bytes = 8 * self._experiment.row_length
        size = MAX_PACKED_BYTES // (row_bytes + 32 + len(self._segments) * segment_values.MOST_BYTES)
        while len(steps) > size:
            cut = size + (steps[size - 1] >= LEFT)  # a unit that leaves a variant enters another in the same part
            end = row_bytes * sum(COUNTED <= step < LEFT for step in steps[:cut])
            yield Observations(self.id, steps[:cut], values[:end], starts=times[: 8 * cut], segments=segments[:cut])
            steps, values, times, segments = steps[cut:], values[end:], times[8 * cut :], segments[cut:]
        timeline, self.outcomes.timeline = list(self.outcomes.timeline.items()), Counter()
        while len(timeline) > _MOST_COUNTS:
            yield Observations(self.id, timeline=timeline[-_MOST_COUNTS:])
            del timeline[-_MOST_COUNTS:]
        if steps or timeline or tally != _NOTHING:
            yield Observations(self.id, steps, values, tally=tally, starts=times, segments=segments, timeline=timeline)
        for start in range(0, len(closed), size):
            yield Observations(self.id, closed=closed[start : start + size])
