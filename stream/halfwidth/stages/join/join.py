"""One join partition. Each step does one bounded piece of work, in an order that batches can't change.

1. A new definition first reads the assignments that are held.
2. Windows that are due close before any later event is read.
3. Otherwise the step expires and frees a little, and reads its records.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import repeat

import msgspec
from msgspec import field

from halfwidth.model.times import SECOND
from halfwidth.stages.join.clock import GAP, ReadingClock
from halfwidth.stages.join.counting import Counting, FirstOutcomes, Windows
from halfwidth.stages.join.held import Held, HoldState
from halfwidth.stages.join.runs import Run, RunState, stored_runs
from halfwidth.stages.join.timers import NEVER, Serial, units_in
from halfwidth.stages.join.units import PAGE, Kept, Unit, Units
from halfwidth.stages.rows import (
    Assignments,
    Order,
    Outcomes,
    Packed,
    Report,
    Reports,
    Tally,
    Tick,
    pack,
    pack_in_parts,
    partition_of,
    unpack_for_join,
)
from halfwidth.stages.stage import RESERVED, Output, Record, Round, Store, Writes

_STATE = RESERVED + b"join"
_BUDGET = 200_000  # bytes of unit ids that one step closes, expires or frees: some 20,000 units
_PASS_ON_EVERY = 5 * SECOND  # the clock, to monitor; each time costs a transaction


class _State(Packed, tag="join.1"):
    clock: ReadingClock = field(default_factory=ReadingClock)
    serial: Serial = field(default_factory=Serial)
    hold: HoldState = field(default_factory=HoldState)
    read_at: int = 0  # the latest so far
    passed_on: int = 0  # the clock as monitor knows it


class Join:
    def __init__(self, store: Store, partition: int, partitions: int, hold: int, gap: int | None = GAP) -> None:
        self._store, self._partition, self._partitions, self._gap = store, partition, partitions, gap
        stored = store.get_many([_STATE])[0]
        self._state = state = msgspec.msgpack.decode(stored, type=_State) if stored else _State()
        self.clock = state.clock
        self._held = Held(store, state.serial, state.hold, state.clock, hold)
        self._runs = {run.id: run for run in stored_runs(store, state.serial)}
        self._index_runs()
        self._begin()

    def checkpoint(self) -> Writes:
        return {_STATE: pack(self._state)}

    @property
    def wake_at(self) -> int | None:
        return 0 if self._behind or self._ended or self._held.overdue or self._due() else None

    def step(self, records: Sequence[Record], now: int) -> Round:
        if self._behind:
            self._catch_up()
        elif due := self._due():
            self._close_windows(due)
        else:
            self._tidy()
            self._consume(records)
        self._units.save(self._state.hold.expired, self._needed)
        self._report()
        done = self._round
        self._begin()
        return done

    def _begin(self) -> None:
        self._round = Round()
        self._units = Units(self._store, self._round.writes)
        self._countings: dict[str, Counting] = {}
        self._answers: list[Report] = []

    def _index_runs(self) -> None:
        live = [run for run in self._runs.values() if not run.state.ended and not run.state.paused]
        self._live = {run.id: run for run in live}
        self._ended = [run for run in self._runs.values() if run.state.ended]
        self._behind = [run for run in live if run.state.behind is not None]
        self._windowed = [run for run in live if run.experiment.window]
        self._with_deadline = [run for run in live if run.experiment.deadline is not None]
        self._by_label = _by_label(live)

    def _counting(self, run: Run) -> Counting:
        if run.id not in self._countings:
            experiment, window = run.experiment, run.experiment.window
            self._countings[run.id] = (
                Windows(experiment, self._units, window) if window else FirstOutcomes(experiment, self._units)
            )
        return self._countings[run.id]

    def _consume(self, records: Sequence[Record]) -> None:
        ordered = False
        for record in records:
            packed = record.value or b""
            message = unpack_for_join(packed)
            if ordered != isinstance(message, Order) and self._round.consumed:
                break  # orders get rounds of their own, so that no round sees two sets of experiments
            self._round.consumed += 1
            if isinstance(message, Order):
                ordered = True
                self._obey(message)
            elif isinstance(message, Tick):
                self._set_timers()
                self.clock.advance(message, self._gap)
                if self._due() or self._past_deadline():
                    break
            else:
                self._state.read_at = max(self._state.read_at, message.read_at)
                self.clock.first_read_at = self.clock.first_read_at or message.read_at
                if isinstance(message, Outcomes):
                    self._observe(message)
                else:
                    self._held.keep_assignments(self._round.writes, packed, message.read_at)
                    self._assign(message, self._by_label, self._state.read_at)
        if ordered:
            self._index_runs()

    def _assign(self, batch: Assignments, runs: dict[str, list[Run]], read_at: int) -> None:
        labels = set(batch.experiments)
        takers = {label: [self._counting(run).assign for run in runs[label]] for label in labels & runs.keys()}
        keys, columns = batch.units, (batch.experiments, batch.variants, batch.times, batch.covariates)
        if len(takers) < len(labels):
            wanted = [row for row, label in enumerate(batch.experiments) if label in takers]
            keys = [keys[row] for row in wanted]
            columns = tuple([column[row] for row in wanted] for column in columns)  # type: ignore[assignment]
        for key, unit, label, variant, time, covariates in zip(keys, self._units.load(keys), *columns, strict=True):
            for assign in takers[label]:
                assign(key, unit, variant, time, covariates, read_at)

    def _observe(self, batch: Outcomes) -> None:
        serial = self._held.keep_outcomes(self._round.writes, batch.units, batch.read_at)
        outcomes = zip(repeat(serial), batch.metrics, batch.values, batch.times, batch.event_ids, batch.experiments)
        countings, live = self._countings, self._live
        for key, unit, outcome in zip(batch.units, self._units.load(batch.units), outcomes, strict=True):
            kept = unit.outcomes
            if kept:
                if outcome[4] is not None and _is_repeat(outcome, kept):
                    continue
                if len(kept) >= 2 * PAGE:
                    self._units.turn_page(key, unit)
            kept.append(outcome)
            for experiment, enrolment in unit.enrolments.items():
                if experiment in live:
                    (countings.get(experiment) or self._counting(live[experiment])).observe(enrolment, outcome)

    def _obey(self, order: Order) -> None:
        run, writes = self._runs.get(order.experiment), self._round.writes
        if order.action == "run":
            new = Run(self._store, self._state.serial, RunState(order.definition, behind=(0, 0)))
            if run is not None and not run.experiment.frozen_changes(new.experiment):
                new.state.behind = run.state.behind
            elif self._held.has_lost(new.experiment, writes):
                self._answers.append(Report(new.id, b"", b"", Tally(assignments_expired=True)))
            run = self._runs[new.id] = new
        elif run is None:
            return
        elif order.action == "end":
            run.state.ended = True
        else:
            self._answers.append(Report(run.id, b"", b"", Tally(), paused=True))
            if not run.has_units:  # with units, monitor has heard of them and will refuse the change
                run.state.paused = True
                run.state.behind = run.state.behind or self._held.next_place()
        run.save(writes)

    def _catch_up(self) -> None:
        """Experiments that came together share one pass over the held assignments."""
        runs, budget = self._behind, _BUDGET // 10
        reached = None
        for place, batch in self._held.assignments_from(min(run.state.behind or (0, 0) for run in runs)):
            if budget <= 0:
                reached = place
                break
            takers = _by_label([run for run in runs if (run.state.behind or place) <= place])
            self._assign(batch, takers, self._state.read_at)
            budget -= len(batch.units)
        for run in runs:
            run.state.behind = reached and max(reached, run.state.behind or reached)
            run.save(self._round.writes)
        self._index_runs()

    def _due(self) -> list[Run]:
        return [run for run in self._windowed if run.windows.next_due <= run.closes_until(self.clock)]

    def _past_deadline(self) -> list[Run]:
        return [run for run in self._with_deadline if run.has_passed_deadline(self.clock)]

    def _close_windows(self, runs: list[Run]) -> None:
        budget = _BUDGET
        for run in runs:
            timers = run.windows.pop(self._round.writes, run.closes_until(self.clock), budget)
            counting = self._counting(run)
            assert isinstance(counting, Windows)
            counting.close(units_in(timers))
            if (budget := budget - sum(len(value) for _, value in timers)) <= 0:
                return

    def _tidy(self) -> None:
        writes = self._round.writes
        if self._held.overdue:
            self._units.load(self._held.expire(writes, _BUDGET))  # saving a unit drops what has expired
        budget = _BUDGET
        while self._ended and budget > 0:
            run = self._ended[-1]
            timers = run.roster.pop(writes, NEVER - 1, budget)
            for unit in self._units.load(units_in(timers)):
                unit.enrolments.pop(run.id, None)
            timers += run.windows.pop(writes, NEVER - 1, budget)
            if run.has_units or run.windows.next_due != NEVER:
                return
            budget -= sum(len(value) for _, value in timers)
            del self._runs[self._ended.pop().id]
            run.forget(writes)

    def _needed(self, unit: Unit) -> set[str]:
        """The metrics whose outcomes a unit keeps beyond the hold, until it is counted."""
        waiting = [name for name, enrolment in unit.enrolments.items() if not enrolment.counted]
        return {event for name in waiting if name in self._live for event in self._live[name].experiment.events}

    def _set_timers(self) -> None:
        for experiment, counting in self._countings.items():
            run = self._runs[experiment]
            if counting.enrolled:
                run.roster.push_units(self._round.writes, 0, counting.enrolled)
                counting.tally.units += len(counting.enrolled)
                counting.enrolled.clear()
            for closes_at, units in counting.closings.items():
                run.windows.push_units(self._round.writes, closes_at, units)
            counting.closings.clear()

    def _report(self) -> None:
        self._set_timers()
        for run in self._past_deadline():
            self._answers.append(Report(run.id, b"", b"", Tally(), past_deadline=run.experiment.deadline))
            run.state.deadline_reported = True
            run.save(self._round.writes)
        by_monitor: dict[int, list[Report]] = defaultdict(list)
        reports = [report for counting in self._countings.values() for report in counting.reports()]
        for report in reports + self._answers:
            by_monitor[partition_of(report.experiment, self._partitions)].append(report)
        layout = partial(Reports, self._partition, self._state.read_at, self._state.passed_on)
        for monitor, group in by_monitor.items():
            for packed in pack_in_parts(group, layout):
                self._round.outputs.append(Output("observations", packed, partition=monitor))
        clock = self.clock.time
        if clock >= self._state.passed_on + _PASS_ON_EVERY and not self._behind:
            self._state.passed_on = clock
            packed = pack(Reports(self._partition, self._state.read_at, clock, []))
            for monitor in {partition_of(experiment, self._partitions) for experiment in self._live}:
                self._round.outputs.append(Output("observations", packed, partition=monitor))


def _by_label(runs: list[Run]) -> dict[str, list[Run]]:
    """Experiments by the `experiment_id` that their assignments carry."""
    labelled: dict[str, list[Run]] = {}
    for run in runs:
        labelled.setdefault(run.label, []).append(run)
    return labelled


def _is_repeat(outcome: Kept, recent: list[Kept]) -> bool:
    """This spares storing and tallying most repeats. Counting drops those that come further apart."""
    _, metric, _, _, event_id, scope = outcome
    return any(other[4] == event_id and other[1] == metric and other[5] == scope for other in recent)
