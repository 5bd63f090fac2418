"""Hands each event to its unit, and to the experiments that it concerns."""

from operator import attrgetter

from halfwidth.stages.census import Census
from halfwidth.stages.join.census_tallies import add_census
from halfwidth.stages.join.experiments import Audience, Experiments, JoinedExperiment
from halfwidth.stages.join.hold import HoldBuffer, ReadOutcomes
from halfwidth.stages.join.repeats import Repeats
from halfwidth.stages.join.units import Units
from halfwidth.stages.packing import pack_in_parts
from halfwidth.stages.rows import Assignments
from halfwidth.stages.stage import Writes

_CATCH_UP_UNITS = 20_000
_PASSED_OVER = 20  # what a batch without their assignments costs, as so many units
_BY_BATCH = attrgetter("batch")


class Dispatcher:
    def __init__(self, experiments: Experiments, units: Units, hold: HoldBuffer) -> None:
        self._experiments, self._units, self._hold = experiments, units, hold
        self.touched: dict[str, JoinedExperiment] = {}  # in this round

    def assign(self, batch: Assignments, audience: Audience, writes: Writes) -> None:
        labels, takers = set(batch.experiments), dict[str, list[JoinedExperiment]]()
        for label in labels:
            for each in audience.by_label.get(label, ()):
                if each.definition.kind_of_id == batch.kind:
                    takers.setdefault(label, []).append(each)
                    self.touched[each.id] = each
                    if each.windows:
                        each.windows.prepare(each.in_backlog, self._hold.lost_outcomes_until(each.definition, writes))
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

    def count(self, census: Census, audience: Audience) -> None:
        for each in add_census(census, audience, self._units, self._experiments.audience.by_label):
            self.touched[each.id] = each

    def observe(self, batch: ReadOutcomes, writes: Writes) -> None:
        running, touched, repeats = self._experiments.running, self.touched, Repeats(batch.kind)
        for key, unit, outcome in zip(batch.units, self._units.load(batch.units), batch.outcomes, strict=True):
            if outcome.event_id is not None and not repeats.must_be_stored(key, unit, outcome):
                continue
            unit.outcomes.append(outcome)
            for name, enrolment in unit.enrolments.items():
                if name in running:
                    each = touched[name] = running[name]
                    each.aggregator.observe(key, unit, enrolment, outcome)
        if repeats.counts:
            self.count(self._hold_repeats(repeats, batch, writes), self._experiments.audience)

    def settle(self) -> None:
        for each in self.touched.values():
            each.aggregator.settle()

    def catch_up_outcomes(self, writes: Writes, budget: int) -> None:
        """Store held outcomes with their units. No experiment that has units reads them, or they would be there."""
        for batch in self._hold.take_unread(writes, self._experiments.metrics, budget):
            units, repeats = list(self._units.load(batch.units)), Repeats(batch.kind)
            for key, unit, outcome in zip(batch.units, units, batch.outcomes, strict=True):
                if outcome.event_id is None or repeats.must_be_stored(key, unit, outcome):
                    unit.outcomes.append(outcome)
            for unit in dict(zip(batch.units, units, strict=True)).values():
                unit.outcomes.sort(key=_BY_BATCH)
            self._hold_repeats(repeats, batch, writes)

    def _hold_repeats(self, repeats: Repeats, batch: ReadOutcomes, writes: Writes) -> Census:
        """Most are not stored, so a later definition hears of them from a census."""
        if counts := list(repeats.counts.values()):
            for packed in pack_in_parts(counts, lambda some: Census(batch.read_at, outcomes=list(some))):
                self._hold.keep_assignments(writes, packed, batch.read_at)
        return Census(batch.read_at, outcomes=counts)

    def catch_up_assignments(self, writes: Writes) -> None:
        """Experiments that came together share one pass over the held assignments."""
        behind, budget, reached = self._experiments.behind, _CATCH_UP_UNITS, None
        audience, first = Audience(()), min(each.state.behind or (0, 0) for each in behind)
        for position, batch in self._hold.assignments_from(first, {each.definition.label for each in behind}):
            if budget <= 0:
                reached = position
                break
            if batch is None:
                budget -= _PASSED_OVER
                continue
            takers = [each for each in behind if (each.state.behind or position) <= position]
            audience = audience if takers == audience.experiments else Audience(takers)
            if isinstance(batch, Census):
                self.count(batch, audience)
                budget -= len(batch.assignments) + len(batch.outcomes) + len(batch.aliases)
            else:
                self.assign(batch, audience, writes)
                budget -= len(batch.units)
        for each in behind:
            each.state.behind = reached and max(reached, each.state.behind or reached)
            each.save(writes)
        self._experiments.index()
