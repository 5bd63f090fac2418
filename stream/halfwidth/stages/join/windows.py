"""With a window, buyers and others count at the same age: when it closes."""

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, BrokerTime, DueTime, EventTime
from halfwidth.model.windows import Closing, Window
from halfwidth.stages.ages import bin_of
from halfwidth.stages.closed_windows import ClosedWindows, spread_of, tie_break
from halfwidth.stages.join.aggregator import Aggregator
from halfwidth.stages.join.open_windows import DueWindows, OpenWindows
from halfwidth.stages.join.repeats import may_be_forgotten
from halfwidth.stages.join.state import JoinState
from halfwidth.stages.join.units import UNOBSERVED, Enrolment, StoredOutcome, Unit, Units
from halfwidth.stages.join.values import ClosingValues
from halfwidth.stages.rows import Loss
from halfwidth.stages.stage import Store, Writes

_HOLD = "outcomes had left the worker's --hold before their unit's assignment or the definition came"


class Windows(Aggregator):
    def __init__(self, experiment: Experiment, units: Units, store: Store, state: JoinState) -> None:
        super().__init__(experiment, units)
        self._watermark, self._losses = state.watermark, state.losses
        self._rows = ClosedWindows(experiment)
        self.queues = [OpenWindows(store, self.id, place, each) for place, each in enumerate(experiment.closings)]
        self._first_end = min(window.end for window in experiment.windows)
        self._shortest_grace = min(window.grace for window in experiment.windows)
        self._readers, self._first_delay = self._tallies.windows, self._tallies.first_delay
        self._closing_values = [ClosingValues(experiment, closing) for closing in experiment.closings]
        self._covariate_places = slice(len(experiment.measures), len(experiment.measures) + len(experiment.covariates))
        self._spreads_ties = experiment.spreads_ties
        self._paged_ids: dict[bytes, set[tuple[str, str | None]]] = {}  # of units with late outcomes in this round
        self._straggles_until = -NEVER
        self._lost_until: EventTime | None = None

    def prepare(self, in_backlog: bool, lost_until: EventTime | None) -> None:
        """Say how things stand for the assignments that follow."""
        self._lost_until = lost_until
        overdue = 0 if in_backlog else self._watermark.overdue_until(self._shortest_grace)
        self._straggles_until = overdue - self._first_end if overdue else -NEVER

    @property
    def is_due(self) -> bool:
        return any(queue.is_due(self._watermark) for queue in self.queues)

    @property
    def mark(self) -> DueTime:
        """No value that is due by this time is still to come, since its assignment would be a straggler."""
        return min(self._watermark.closes_until(self._shortest_grace), *(queue.mark for queue in self.queues))

    def observe(self, key: bytes, unit: Unit, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        ages, age = self._tallies.ages.get(outcome.metric), outcome.time - enrolment.start
        if ages is None or outcome.is_repeat or outcome.experiment not in self.scopes or key in self._restarted:
            return
        if not enrolment.counted:
            ages.append(age)
            return
        event = self.tally.of(outcome.metric)
        event.count_age(bin_of(age))
        if enrolment.counted != UNOBSERVED:
            fate = self._tallies.fate(outcome.metric, age, enrolment.counted)
            is_repeat = fate == "late" and (may_be_forgotten(unit, outcome) or self._is_in_pages(key, unit, outcome))
            event.count("repeated" if is_repeat else fate)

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
        if outcome.metric not in self._readers or outcome.experiment not in self.scopes:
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
        name, row = self.id, self._rows.row
        for place, (keys, starts, orders) in due.items():
            closing = self._experiment.closings[place]
            losses = self._losses_of(closing)
            for key, unit, start, order in zip(keys, self._units.load(keys), starts, orders, strict=True):
                enrolment = unit.enrolments[name]
                if enrolment.start != start or enrolment.counted >> place & 1:
                    continue  # its start has moved, or it is already left out
                if unit.has_pages:
                    self._units.prune_pages(key)
                if (losses or enrolment.lost_until is not None) and self._is_unobserved(enrolment, closing, losses):
                    self._leave_out(key, unit, enrolment)
                    continue
                enrolment.counted |= 1 << place
                values = self._values_of(key, unit, enrolment, place)
                self._closed.append(row(order, key, place, enrolment.variant, values) + enrolment.segments)

    def _start(
        self, key: bytes, unit: Unit, enrolment: Enrolment, previous: EventTime | None, read_at: BrokerTime
    ) -> None:
        # Since it enrolled, the unit has kept all that an assignment in time can need. One that isn't is judged anew.
        if previous is None or enrolment.start + self._first_end <= self._watermark.time:
            enrolment.lost_until = self._lost_until
        for queue in self.queues:
            queue.push(key, enrolment.start, read_at, enrolment.start <= self._straggles_until)

    def _wins_tie(self, key: bytes, new: Enrolment, old: Enrolment) -> bool:
        if new.variant != old.variant:  # by a hash, so that no variant gets all such units
            names = self._experiment.variant_names
            return tie_break(names[new.variant], key) < tie_break(names[old.variant], key)
        ours, theirs = new.covariates or [], old.covariates or []
        return (any(ours), ours, new.segments) > (any(theirs), theirs, old.segments)

    def _values_of(self, key: bytes, unit: Unit, enrolment: Enrolment, place: int) -> list[float]:
        closing = self._closing_values[place]
        values = closing.without_outcomes.copy()
        if outcomes := self._units.outcomes(key, unit) if unit.has_pages else unit.outcomes:
            if not _are_plain(outcomes):
                outcomes = self._distinct(key, unit, enrolment, place)
            self.tally.outcomes += closing.fill(values, outcomes, enrolment.start)
        if enrolment.covariates:
            values[self._covariate_places] = enrolment.covariates
        if self._spreads_ties:
            values[-1] = spread_of(self.id, key)
        return values

    def _distinct(self, key: bytes, unit: Unit, enrolment: Enrolment, place: int) -> list[StoredOutcome]:
        """The outcomes that this experiment reads, without repeats."""
        missed: list[tuple[StoredOutcome, StoredOutcome]] = []
        outcomes = self._outcomes(key, unit, missed)
        for repeat, original in missed:
            if self._readers[repeat.metric][0][0] == 1 << place:  # so that it is tallied once
                self._tallies.withdrawn[repeat.metric].append(repeat.time - enrolment.start)
                self.tally.of(repeat.metric).repeated += 1
                self.tally.of(repeat.metric).conflicting += repeat.value != original.value
        return outcomes

    def _leave_out(self, key: bytes, unit: Unit, enrolment: Enrolment) -> None:
        """The outcomes that only its open windows would have used are now those of a unit outside the experiment."""
        self.tally.unobserved_units += 1
        self.tally.unobserved_before_counted += not enrolment.counted >> self._experiment.counting_closing & 1
        ages: dict[str, list[int]] = {name: [] for name in self._events}
        self._note_ages(ages, key, unit, enrolment.start)
        for name, age in ((name, age) for name, each in ages.items() for age in each):
            bits = sum({bit for bit, window in self._readers[name] if window.delay <= age < window.end})
            self.tally.of(name).used -= bool(bits) and not bits & enrolment.counted
        enrolment.counted = UNOBSERVED

    def _losses_of(self, closing: Closing) -> list[tuple[Loss, Window]]:
        """Each with a window that reads the outcomes that it lost."""
        measures = self._experiment.measures
        return [
            (loss, window)
            for column, window in closing.columns.items()
            for loss in self._losses.of(measures[column].events)
        ]

    def _is_unobserved(self, enrolment: Enrolment, closing: Closing, losses: list[tuple[Loss, Window]]) -> bool:
        """It depends on times alone, never on the unit's variant or outcomes."""
        start = enrolment.start
        overlapped = [
            loss for loss, window in losses if start + window.delay <= loss.end and loss.start < start + window.end
        ]
        for loss in overlapped:
            self.tally.add_loss(loss.cause)
        begin = start + min(window.delay for window in closing.columns.values())
        if enrolment.lost_until is not None and begin <= enrolment.lost_until:
            self.tally.add_loss(_HOLD)
            return True
        return any(loss.certain for loss in overlapped)


def _are_plain(outcomes: list[StoredOutcome]) -> bool:
    """Whether none is a repeat and none names an experiment, as with most units."""
    ids = set()
    for outcome in outcomes:
        if outcome.experiment is not None or outcome.event_id in ids:
            return False
        if outcome.event_id is not None:
            ids.add(outcome.event_id)
    return True
