"""The experiments that one join partition knows, as monitor has told it."""

from collections.abc import Iterable

from msgspec.structs import replace

from halfwidth.model.changes import frozen_changes
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, SECOND, BrokerTime, DueTime, format_duration
from halfwidth.model.windows import LEAST_GRACE
from halfwidth.stages.join.aggregator import Aggregator, ExperimentState
from halfwidth.stages.join.first_outcomes import FirstOutcomes
from halfwidth.stages.join.history import History
from halfwidth.stages.join.repeats import remember
from halfwidth.stages.join.state import JoinState
from halfwidth.stages.join.timers import Timers, units_in
from halfwidth.stages.join.triggered import TriggeredWindows
from halfwidth.stages.join.units import StoredOutcome, Unit, Units
from halfwidth.stages.join.windows import Windows
from halfwidth.stages.names import bare
from halfwidth.stages.packing import pack, unpacker
from halfwidth.stages.rows import Control, Observations
from halfwidth.stages.stage import RESERVED, Store, Writes

PREFIX = RESERVED + b"run" + RESERVED
_LONG = 15 * SECOND  # more than lies between idle ticks


_unpack_state = unpacker(ExperimentState)


class JoinedExperiment:
    def __init__(self, name: str, state: ExperimentState, store: Store, partition: JoinState, units: Units) -> None:
        self.state, self._partition = state, partition
        self.definition = definition = Experiment.parse(state.definition).with_lookback_version(state.lookback_version)
        self.id = name  # of this count
        self.assigned_units = Timers(store, f"roster {self.id}", partition.serial)  # to free at the end
        kind = TriggeredWindows if definition.trigger else Windows
        self.windows = kind(name, definition, state, units, store, partition) if definition.windows else None
        self.aggregator: Aggregator = self.windows or FirstOutcomes(name, definition, state, units)
        # The outcome names of which this task has yet to see an event, and None for assignments.
        self.unseen: set[str | None] = {None, *definition.events}
        self.compared: set[tuple[str | None, str]] = set()  # each of those, with the names that came in its place
        self.waited_for: str | None = None  # as monitor was last told

    @property
    def has_units(self) -> bool:
        return self.assigned_units.next_due != NEVER

    @property
    def in_backlog(self) -> bool:
        """Until a backlog is read to its end, any event in it may be the earliest, so nothing closes."""
        since = max(self.state.defined_at, self._partition.worker_start)
        return self.state.behind is not None or self._partition.watermark.time < since

    @property
    def output_watermark(self) -> DueTime | None:
        """None where monitor has no use for it."""
        watermark = self._partition.watermark.time
        if self.in_backlog:
            return None
        if self.windows:
            return self.windows.output_watermark
        if self.definition.cycle or self.state.by_start:
            return DueTime(watermark - LEAST_GRACE)  # for the outcomes that are on their way
        deadline = self.definition.deadline
        return DueTime(watermark) if deadline is not None and watermark >= deadline else None

    @property
    def waits_for(self) -> str:
        """What has kept its windows from closing for a while, if anything has."""
        watermark, inputs = self._partition.watermark, self._partition.inputs
        if not self.windows or self.state.behind is not None:
            return ""
        if watermark.drained - watermark.time > _LONG:
            return f"a producer to end its open transaction in {inputs.furthest_behind('complete')}"
        if watermark.answered - watermark.drained > _LONG:
            return f"the workers to catch up with {inputs.furthest_behind('drained')}"
        if watermark.time - watermark.closes_until(grace := self.windows.shortest_grace) > _LONG:
            return f"{format_duration(grace)} to pass since the last outage or restart, so that producers can resend"
        return ""

    def drain(self, writes: Writes) -> list[Observations]:
        if self.aggregator.assigned:
            self.assigned_units.push_units(writes, 0, self.aggregator.assigned)
        for queue in self.windows.queues if self.windows else ():
            queue.save(writes)
        return list(self.aggregator.drain())

    def save(self, writes: Writes) -> None:
        writes[PREFIX + self.id.encode()] = pack(self.state)


class Audience:
    """Some experiments, by the names on the events that they read."""

    def __init__(self, experiments: Iterable[JoinedExperiment]) -> None:
        self.experiments = list(experiments)
        self.by_label: dict[str, list[JoinedExperiment]] = {}
        self.by_outcome: dict[str, list[JoinedExperiment]] = {}
        self.by_bare_name: dict[
            str, list[tuple[JoinedExperiment, str]]
        ] = {}  # each with the outcome name as it reads it
        for each in self.experiments:
            self.by_label.setdefault(each.definition.label, []).append(each)
            for name in each.definition.events:
                self.by_outcome.setdefault(name, []).append(each)
                self.by_bare_name.setdefault(bare(name), []).append((each, name))


class Experiments:
    def __init__(self, store: Store, partition: JoinState, units: Units) -> None:
        self._store, self._partition, self._units = store, partition, units
        self.history = History(store, partition)
        states = {key.removeprefix(PREFIX).decode(): _unpack_state(value) for key, value in store.scan(PREFIX)}
        self._all = {name: JoinedExperiment(name, state, store, partition, units) for name, state in states.items()}
        self.index()

    def index(self) -> None:
        """Call this after any experiment's state has changed."""
        self.running = {name: each for name, each in self._all.items() if not (each.state.ended or each.state.paused)}
        self.ended = [each for each in self._all.values() if each.state.ended]
        self.behind = [each for each in self.running.values() if each.state.behind is not None]
        self.windowed = [each for each in self.running.values() if each.windows]
        self.triggers = {each.definition.trigger for each in self.windowed} - {None}
        self.labels = {each.definition.label for each in self.running.values()}
        # Those that take assignments as they come, and those that take them from the log.
        self.audience = Audience(each for each in self.running.values() if each.state.behind is None)
        recount = self._partition.recount
        self.recounting = Audience(each for each in self.behind if recount and each.state.recount == recount.serial)
        self.metrics = outcome_names(each.definition for each in self.running.values())
        self.history.index((each.definition, each.state.recount) for each in self.running.values())

    def obey(self, control: Control, writes: Writes) -> None:
        name, known = control.experiment, self._all.get(control.experiment)
        if control.action == "run":
            state = ExperimentState(control.definition, control.time or BrokerTime(0), by_start=control.by_start)
            state.lookback_version = control.lookback_version
            if known and not frozen_changes(known.definition, Experiment.parse(control.definition)):
                state = replace(known.state, definition=control.definition, paused=False)
            self._all[name] = JoinedExperiment(name, state, self._store, self._partition, self._units)
            self._all[name].save(writes)
        elif known and control.action == "end":
            known.state.ended = True
            known.save(writes)

    def retain(self, unit: Unit, outcome: StoredOutcome) -> bool:
        """Whether an outcome must be kept beyond the hold. If not, its id is remembered where it was used."""
        if self.history.wants(outcome):
            return True
        own = [(self.running[name], enrolment) for name, enrolment in unit.enrolments.items() if name in self.running]
        if any(each.aggregator.needs(enrolment, outcome) for each, enrolment in own):
            return True
        if outcome.event_id and any(each.windows and each.windows.has_used(part, outcome) for each, part in own):
            remember(unit, outcome)
        return False

    def free_ended(self, writes: Writes, budget: int) -> None:
        """Take ended experiments out of the store, about `budget` bytes of their units' ids at a time."""
        while self.ended and budget > 0:
            ended = self.ended[-1]
            keys = units_in(ended.assigned_units.pop(writes, NEVER - 1, budget))
            for key, unit in zip(keys, self._units.load(keys), strict=True):
                unit.enrolments.pop(ended.id, None)
                if not unit.enrolments:
                    unit.used_ids, unit.forgotten_until = b"", None
                if unit.has_pages:
                    self._units.prune_pages(key)
            queues = ended.windows.queues if ended.windows else []
            for queue in queues:
                queue.discard(writes, budget)
                queue.save(writes)
            if ended.has_units or not all(queue.is_empty for queue in queues):
                return
            budget -= sum(map(len, keys))
            del self._all[self.ended.pop().id]
            writes[PREFIX + ended.id.encode()] = None


def outcome_names(definitions: Iterable[Experiment]) -> dict[str, set[str]]:
    """That they read, by kind of id."""
    names: dict[str, set[str]] = {}
    for definition in definitions:
        names.setdefault(definition.kind_of_id, set()).update(definition.events)
    return names
