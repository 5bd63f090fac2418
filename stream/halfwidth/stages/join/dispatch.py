"""Hands each event to its unit, and to the experiments that it concerns."""

from halfwidth.model.times import BrokerTime
from halfwidth.stages.event_counts import EventCounts
from halfwidth.stages.join.count_tallies import add_event_counts
from halfwidth.stages.join.experiments import Audience, Experiments, JoinedExperiment
from halfwidth.stages.join.hold import HoldBuffer, ReadOutcomes
from halfwidth.stages.join.repeats import Repeats
from halfwidth.stages.join.triggered import TriggeredWindows
from halfwidth.stages.join.units import Units
from halfwidth.stages.rows import Assignments, Outcomes
from halfwidth.stages.stage import Writes


class Dispatcher:
    def __init__(self, experiments: Experiments, units: Units, hold: HoldBuffer) -> None:
        self._experiments, self._units, self._hold = experiments, units, hold
        self.touched: dict[str, JoinedExperiment] = {}  # in this round

    def assign(self, batch: Assignments, audience: Audience, writes: Writes, has_all_outcomes: bool = False) -> None:
        labels, takers = set(batch.experiments), dict[str, list[JoinedExperiment]]()
        for label in labels:
            for each in audience.by_label.get(label, ()):
                if each.definition.kind_of_id == batch.kind:
                    takers.setdefault(label, []).append(each)
                    self.touched[each.id] = each
                    if each.windows:
                        lost = None if has_all_outcomes else self._hold.lost_outcomes_until(each.definition, writes)
                        each.windows.prepare(each.in_backlog, lost)
        if not takers:
            return
        keys, attributes = batch.units, batch.attributes or [None] * len(batch.units)
        columns = batch.experiments, batch.variants, batch.times, batch.covariates, attributes
        if len(takers) < len(labels):
            wanted = [row for row, label in enumerate(batch.experiments) if label in takers]
            keys = [keys[row] for row in wanted]
            columns = tuple([column[row] for row in wanted] for column in columns)  # type: ignore[assignment]
        read_at, units = batch.read_at, self._units.load(keys)
        for key, unit, label, variant, time, covariates, given in zip(keys, units, *columns, strict=True):
            for each in takers[label]:
                each.aggregator.assign(key, unit, variant, time, covariates, given, read_at)

    def count(self, event_counts: EventCounts, audience: Audience) -> None:
        for each in add_event_counts(event_counts, audience, self._units, self._experiments.labels):
            self.touched[each.id] = each

    def expect_triggers(self, batch: Outcomes, writes: Writes) -> None:
        """These outcomes may start units, as assignments do."""
        for each in self._experiments.windowed if self._experiments.triggers else ():
            if isinstance(each.windows, TriggeredWindows) and each.definition.trigger in batch.metrics:
                each.windows.prepare(each.in_backlog, self._hold.lost_outcomes_until(each.definition, writes))
                each.windows.read_at = batch.read_at

    def store(self, batch: ReadOutcomes) -> None:
        """A recount's experiments have no units yet, and the others don't see its outcomes."""
        experiments, touched, repeats = self._experiments, self.touched, Repeats(batch.kind)
        running = {} if batch.recount else experiments.running
        for key, unit, outcome in zip(batch.units, self._units.load(batch.units), batch.outcomes, strict=True):
            is_needed = outcome.event_id is None or repeats.must_be_stored(key, unit, outcome)
            if not is_needed and outcome.metric not in experiments.triggers:  # which even a repeat may be
                continue
            unit.outcomes.append(outcome)
            for name, enrolment in unit.enrolments.items():
                if name in running and (is_needed or running[name].definition.trigger):
                    each = touched[name] = running[name]
                    each.aggregator.observe(key, unit, enrolment, outcome)
        if repeats.counts:
            event_counts = EventCounts(BrokerTime(0), outcomes=list(repeats.counts.values()))
            self.count(event_counts, experiments.recounting)
            if not batch.recount:
                self.count(event_counts, experiments.audience)

    def settle(self) -> None:
        for each in self.touched.values():
            each.aggregator.settle()
