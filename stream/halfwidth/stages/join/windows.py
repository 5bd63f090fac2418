"""With a window, buyers and others count at the same age: when it closes."""

from itertools import compress

import numpy as np

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, BrokerTime, DueTime, EventTime
from halfwidth.model.windows import Closing
from halfwidth.stages.ages import bin_of
from halfwidth.stages.closed_windows import ClosedWindows, tie_break
from halfwidth.stages.evaluator import (
    NONE,
    Outcomes,
    blank_rows,
    copies_in,
    covariate_places,
    fill,
    is_excluded,
    originals_of,
    overlaps,
)
from halfwidth.stages.join.aggregator import Aggregator, ExperimentState
from halfwidth.stages.join.open_windows import DueWindows, OpenWindows
from halfwidth.stages.join.repeats import may_be_forgotten
from halfwidth.stages.join.state import JoinState
from halfwidth.stages.join.units import UNOBSERVED, Enrolment, StoredOutcome, Unit, Units
from halfwidth.stages.stage import Store, Writes
from halfwidth.stats.arrays import Floats, Times

_HOLD = "outcomes had left the worker's --hold before their unit's assignment came"

_Closes = tuple[Unit, Enrolment, bytes]  # with its place in the order


class Windows(Aggregator):
    def __init__(
        self,
        name: str,
        experiment: Experiment,
        state: ExperimentState,
        units: Units,
        store: Store,
        partition: JoinState,
    ) -> None:
        super().__init__(name, experiment, state, units)
        self._watermark, self._losses = partition.watermark, partition.losses
        self._rows = ClosedWindows(experiment)
        self.queues = [OpenWindows(store, self.id, place, each) for place, each in enumerate(experiment.closings)]
        self._first_end = min(window.end for window in experiment.windows)
        self.shortest_grace = min(window.grace for window in experiment.windows)
        self._readers, self._first_delay = self.outcomes.windows, self.outcomes.first_delay
        self._paged_ids: dict[bytes, set[tuple[str, str | None]]] = {}  # of units with late outcomes in this round
        self._late_until = -NEVER
        self._lost_until: EventTime | None = None

    def prepare(self, in_backlog: bool, lost_until: EventTime | None) -> None:
        """Say how things stand for the assignments that follow."""
        self._lost_until = lost_until
        overdue = 0 if in_backlog else self._watermark.overdue_until(self.shortest_grace)
        self._late_until = overdue - self._first_end if overdue else -NEVER

    @property
    def is_due(self) -> bool:
        return any(queue.is_due(self._watermark) for queue in self.queues)

    @property
    def output_watermark(self) -> DueTime:
        """No value that is due by this time is still to come, since its assignment would be late."""
        return min(
            self._watermark.closes_until(self.shortest_grace), *(queue.output_watermark for queue in self.queues)
        )

    def observe(self, key: bytes, unit: Unit, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        is_read = outcome.metric in self._events and outcome.experiment in self.scopes
        if not is_read or outcome.is_repeat or key in self._restarted:
            return
        if not enrolment.counted:
            self.outcomes.note(enrolment, outcome)
            return
        event, age = self.tally.of(outcome.metric), outcome.time - enrolment.start
        event.count_age(bin_of(age))
        if enrolment.counted != UNOBSERVED:
            fate = self.outcomes.fate(outcome.metric, age, enrolment.counted)
            is_repeat = fate == "late" and (may_be_forgotten(unit, outcome) or self._is_in_pages(key, unit, outcome))
            event.count("repeated" if is_repeat else fate)
            if fate != "late":
                self.outcomes.note_time(enrolment, outcome)

    def _is_in_pages(self, key: bytes, unit: Unit, outcome: StoredOutcome) -> bool:
        if outcome.event_id is None or not unit.has_pages:
            return False
        if key not in self._paged_ids:
            self._paged_ids[key] = {(each.metric, each.event_id) for each in self._units.paged(key)}
        return (outcome.metric, outcome.event_id) in self._paged_ids[key]

    def settle(self) -> None:
        self._paged_ids.clear()
        super().settle()

    def has_used(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        age = outcome.time - enrolment.start
        return enrolment.counted > 0 and any(
            window.delay <= age < window.end for _, window in self._readers.get(outcome.metric, ())
        )

    def needs(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        if outcome.metric not in self._readers or not self.sees(outcome):
            return False
        # An assignment that is still in time may move the start back, but no further than this.
        earliest_start = min(enrolment.start, self._watermark.time - self._first_end)
        may_count = outcome.time >= earliest_start + self._first_delay[outcome.metric]
        # One that is too early still stands against a repeat with a later date.
        return (may_count or outcome.event_id is not None) and any(
            not enrolment.counted & bit and outcome.time < enrolment.start + window.end
            for bit, window in self._readers[outcome.metric]
        )

    def pop_due(self, writes: Writes, budget: int) -> dict[int, DueWindows]:
        """About `budget` bytes of the windows that are due, by closing."""
        due = {}
        for place, queue in enumerate(self.queues):
            if budget > 0 and queue.is_due(self._watermark):
                due[place] = queue.pop(writes, self._watermark, budget)
                budget -= due[place].size
        return due

    def close(self, due: dict[int, DueWindows]) -> None:
        for place, (keys, starts, orders) in due.items():
            closes: dict[bytes, _Closes] = {}
            for key, unit, start, order in zip(keys, self._units.load(keys), starts, orders, strict=True):
                enrolment = unit.enrolments[self.id]
                if enrolment.start == start and not enrolment.counted >> place & 1:  # or it has moved, or is left out
                    closes.setdefault(key, (unit, enrolment, order))
                    if unit.has_pages:
                        self._units.prune_pages(key)
            closing = self._experiment.closings[place]
            if self._experiment.exclude.periods:
                for key in list(compress(closes, is_excluded(self._experiment, closing, _starts_of(closes)))):
                    self.tally.excluded_units += 1
                    self._leave_out(key, *closes.pop(key)[:2])
            for key in self._unobserved(closes, closing):
                self.tally.unobserved_units += 1
                self._leave_out(key, *closes.pop(key)[:2])
            rows = self._values_of(closes, place).tolist() if closes else []
            for (key, (_, enrolment, order)), values in zip(closes.items(), rows, strict=True):
                enrolment.counted |= 1 << place
                self._closed.append(self._rows.row(order, key, place, enrolment.variant, values) + enrolment.segments)

    def _start(
        self, key: bytes, unit: Unit, enrolment: Enrolment, previous: EventTime | None, read_at: BrokerTime
    ) -> None:
        # Since it enrolled, the unit has kept all that an assignment in time can need. One that isn't is judged anew.
        if previous is None or enrolment.start + self._first_end <= self._watermark.time:
            enrolment.lost_until = self._lost_until
        for queue in self.queues:
            queue.push(key, enrolment.start, read_at, enrolment.start <= self._late_until)

    def _wins_tie(self, key: bytes, new: Enrolment, old: Enrolment) -> bool:
        if new.variant != old.variant:  # by a hash, so that no variant gets all such units
            names = self._experiment.variant_names
            return tie_break(names[new.variant], key) < tie_break(names[old.variant], key)
        ours, theirs = new.covariates or [], old.covariates or []
        return (any(ours), ours, new.segments) > (any(theirs), theirs, old.segments)

    def _values_of(self, closes: dict[bytes, _Closes], place: int) -> Floats:
        experiment, enrolments = self._experiment, [each[1] for each in closes.values()]
        starts, values = _starts_of(closes), blank_rows(experiment, list(closes))
        if experiment.covariates:
            values[:, covariate_places(experiment)] = [each.covariates for each in enrolments]
        codes, sees, stored, units = self.outcomes.codes, self.sees, list[StoredOutcome](), list[int]()
        for number, (key, (unit, _, _)) in enumerate(closes.items()):
            for each in self._units.outcomes(key, unit):
                if each.metric in codes and sees(each):
                    stored.append(each)
                    units.append(number)
        ids = {each.event_id: number for number, each in enumerate(stored)} | {None: NONE}
        numbers = [
            units,
            [codes[e.metric] for e in stored],
            [e.time for e in stored],
            [ids[e.event_id] for e in stored],
        ]
        columns = np.array(numbers, np.int64)
        outcomes = Outcomes(columns[0], columns[1], columns[2], np.array([each.value for each in stored]), columns[3])
        originals = originals_of(outcomes)
        rows = np.flatnonzero(originals == np.arange(len(stored)))
        inside = fill(experiment, experiment.closings[place], values, starts, outcomes, rows)[0]
        for name in experiment.added_up if len(inside) else ():
            event, own = self.tally.of(name), inside[outcomes.names[inside] == codes[name]]
            event.searched, event.copies = event.searched + len(own), event.copies + copies_in(outcomes, own)
        if len(rows) < len(stored):
            self._tally_missed_repeats(stored, originals.tolist(), [enrolments[each] for each in units], place)
        return values

    def _tally_missed_repeats(
        self, stored: list[StoredOutcome], originals: list[int], enrolments: list[Enrolment], place: int
    ) -> None:
        """Those that were not noticed as they came."""
        firsts: dict[int, StoredOutcome] = {}
        for each, original, enrolment in zip(stored, originals, enrolments, strict=True):
            first = firsts.setdefault(original, each)
            if first is not each and not each.is_repeat and self._readers[each.metric][0][0] == 1 << place:  # so, once
                self.outcomes.note(enrolment, each, -1)
                self.tally.of(each.metric).repeated += 1
                self.tally.of(each.metric).conflicting += each.value != first.value

    def _leave_out(self, key: bytes, unit: Unit, enrolment: Enrolment) -> None:
        """The outcomes that only its open windows would have used are now those of a unit outside the experiment."""
        self.tally.unobserved_before_counted += not enrolment.counted >> self._experiment.counting_closing & 1
        for name, age in ((each.metric, each.time - enrolment.start) for each in self._read_by(key, unit)):
            bits = sum({bit for bit, window in self._readers[name] if window.delay <= age < window.end})
            self.tally.of(name).used -= bool(bits) and not bits & enrolment.counted
        enrolment.counted = UNOBSERVED

    def _unobserved(self, closes: dict[bytes, _Closes], closing: Closing) -> set[bytes]:
        """The units whose windows may lack outcomes: by a loss, or since those had left the hold."""
        begin = min(window.delay for window in closing.columns.values())
        found = {
            key for key, (_, e, _) in closes.items() if e.lost_until is not None and e.start + begin <= e.lost_until
        }
        if found:
            self.tally.add_loss(_HOLD)
            self.tally.add_lost(-NEVER, max(closes[key][1].lost_until or 0 for key in found))
        for loss in self._losses.intervals + self._state.losses:
            overlapped = overlaps(self._experiment, closing, _starts_of(closes), loss)
            if overlapped.any():
                self.tally.add_loss(loss.cause)
                if loss.certain:
                    self.tally.add_lost(loss.start, loss.end)
                    found = found.union(compress(closes, overlapped))
        return found


def _starts_of(closes: dict[bytes, _Closes]) -> Times:
    return np.array([enrolment.start for _, enrolment, _ in closes.values()], np.int64)
