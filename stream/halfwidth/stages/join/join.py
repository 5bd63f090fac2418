"""One join partition. Each step does a bounded piece of work, in an order that batches can't change.

1. A new definition first reads the log again. If that takes long, it takes turns with the rest.
2. Windows that are due close before any later event is read.
3. Otherwise the step expires and frees a little, and reads its records.
"""

from collections.abc import Sequence

from halfwidth.model.errors import InputError
from halfwidth.model.times import SECOND, BrokerTime, Duration
from halfwidth.stages.alerts import Place, alert
from halfwidth.stages.event_counts import EventCounts
from halfwidth.stages.join.dispatch import Dispatcher
from halfwidth.stages.join.experiments import Experiments, JoinedExperiment
from halfwidth.stages.join.hold import HoldBuffer
from halfwidth.stages.join.outbox import Outbox
from halfwidth.stages.join.recount import LogIndex, Recount
from halfwidth.stages.join.state import KEY, JoinState
from halfwidth.stages.join.units import Unit, Units
from halfwidth.stages.join.watermark import GAP
from halfwidth.stages.junk import JunkFilter, has_room
from halfwidth.stages.packing import pack, unpacker
from halfwidth.stages.rows import (
    Assignments,
    Control,
    ForJoin,
    InputLost,
    Loss,
    Observations,
    Outcomes,
    Tick,
    WorkerStart,
    broadcast,
)
from halfwidth.stages.stage import Fetched, Log, Record, Round, Store, Writes
from halfwidth.stages.upgrade.rows import unpack_for_join

_BUDGET = 600_000  # bytes of the store that one step closes, expires or searches: some 10,000 to 20,000 units
_MOST_UNITS = 20_000  # that one step reads events for, since it blocks the worker meanwhile
_SIDE_BY_SIDE = 3  # times as much where several experiments close windows, so that more share their units
_LEAST_SHARE = 30_000  # of that, for one experiment; less would rewrite more of its queue than it closes
_FIRST_TURN = 200  # offsets at least, so that a short log is done before a backlog is added to it
_TURN = SECOND // 2  # of a recount, and then at most of the live records


class Join:
    def __init__(self, store: Store, log: Log, place: Place, hold: Duration, gap: Duration = GAP) -> None:
        stored = store.get_many([KEY])[0]
        self.state: JoinState = unpacker(JoinState)(stored) if stored else JoinState(is_indexed=True)
        self._place, self._gap = place, gap
        self._units = Units(store, self.state.serial)
        self._hold = HoldBuffer(store, self.state, hold)
        self._experiments = Experiments(store, self.state, self._units)
        self._dispatcher = Dispatcher(self._experiments, self._units, self._hold)
        self._junk: JunkFilter[ForJoin] = JunkFilter(place, unpack_for_join)
        self._outbox = Outbox(place, self.state)
        self._log, self._index = log, LogIndex(store, self.state)
        self._recount = Recount(self.state, self._index, self._hold, self._experiments, self._dispatcher)
        self._recounts, self._turn_ends = True, 0
        self._position, self._owed = self.state.position, 0  # in offsets, as of the last change of turn
        self._waits_at = self.state.watermark.answered
        log.wanted, log.fetched = self._recount.wanted, None

    def checkpoint(self) -> Writes:
        return {KEY: pack(self.state)}

    @property
    def wake_at(self) -> int | None:
        catching_up = self.state.recount or self._recount.may_begin
        untidy = self._experiments.ended or self._hold.is_overdue or self._experiments.history.is_overdue
        return 0 if catching_up or untidy or self._due() else None

    @property
    def counts_on_arrival(self) -> bool:
        return len(self._experiments.windowed) < len(self._experiments.running)

    def step(self, records: Sequence[Record], now: BrokerTime) -> Round:
        done, changed = Round(), self._experiments.recounting.experiments
        self.state.rests_until *= now < self.state.rests_until
        if self._recount.may_begin:
            self._recount.begin(done.writes, now)
            self._recounts, self._turn_ends, news = True, now + _TURN, []
            self._position, self._owed = self.state.position, _FIRST_TURN
        elif self.state.recount and self._is_the_recounts_turn(bool(records or self._due()), now):
            news = self._read_again(done.writes, now)
        else:
            if not self._due():
                self._tidy(done.writes)
                self._consume(records, done, now)
                self._dispatcher.settle()
            changed, news = self._close_windows(done.writes), self._waits()
        self._log.wanted = self._recount.wanted
        self._units.save(done.writes, self.state.hold.expired, self._experiments.retain)
        touched, self._dispatcher.touched = self._dispatcher.touched | {each.id: each for each in changed}, {}
        observations = [part for each in touched.values() for part in each.drain(done.writes)]
        done.outputs += self._outbox.outputs(observations + news, changed, self._experiments)
        return done

    def _is_the_recounts_turn(self, has_other_work: bool, now: BrokerTime) -> bool:
        """It reads twice what the live records have added since its last turn, so it catches up under any load."""
        has_had_its_turn = now >= self._turn_ends and not (self._recounts and self._owed > 0)
        if has_had_its_turn or not (self._recounts or has_other_work):
            self._recounts, self._turn_ends = not (self._recounts and has_other_work), now + _TURN
            self._owed, self._position = 2 * (self.state.position - self._position), self.state.position
        return self._recounts

    def _read_again(self, writes: Writes, now: BrokerTime) -> list[Observations]:
        wanted = self._recount.wanted
        fetched, self._log.fetched = self._log.fetched if wanted else Fetched(wanted, []), None
        self._owed -= len(fetched.offsets) if fetched else 0
        progress = self._recount.step(fetched, writes, now) if fetched else []
        self._dispatcher.settle()
        return progress

    def _waits(self) -> list[Observations]:
        """Those that have changed. One partition speaks for all, once for each tick."""
        if self._place.partition or self._waits_at == self.state.watermark.answered:
            return []
        self._waits_at, news = self.state.watermark.answered, []
        for each in self._experiments.windowed:
            if (cause := each.waits_for) != each.waited_for:
                each.waited_for = cause
                news.append(Observations(each.id, waits_for=cause))
        return news

    def _consume(self, records: Sequence[Record], done: Round, now: BrokerTime) -> None:
        obeys = False
        for record in records:
            message = self._junk.read(record, done, now)
            if message is not None and done.consumed and obeys != isinstance(message, Control):
                break  # control messages get steps of their own, so that no step sees two sets of experiments
            done.consumed += 1
            self._index.note_record(record.offset, done.writes)
            if isinstance(message, Control):
                obeys = True
                self._obey(message, record, done, now)
            elif message is not None:
                self._take(message, record, done)
            if not has_room(done) or len(self._units) >= _MOST_UNITS or (isinstance(message, Tick) and self._due()):
                break
        if obeys:
            self._experiments.index()

    def _obey(self, control: Control, record: Record, done: Round, now: BrokerTime) -> None:
        try:
            self._experiments.obey(control, done.writes)
        except InputError as error:
            self._junk.reject(record, str(error), done, now)

    def _take(
        self, message: Assignments | Outcomes | EventCounts | Tick | WorkerStart | Loss, record: Record, done: Round
    ) -> None:
        state, writes = self.state, done.writes
        match message:
            case Assignments():
                state.read_at = max(state.read_at, message.read_at)
                state.dated_until = max([state.dated_until, *message.times])
                self._index.note_assignments(message, record.offset, writes)
                self._dispatcher.assign(message, self._experiments.audience, writes)
            case EventCounts():
                self._dispatcher.count(message, self._experiments.audience)
            case Outcomes():
                state.read_at = max(state.read_at, message.read_at)
                state.dated_until = max([state.dated_until, *message.times])
                self._dispatcher.expect_triggers(message, writes)
                self._dispatcher.store(self._hold.keep(writes, message, self._experiments.metrics, record.offset))
            case Tick():
                self._tick(message, done)
            case WorkerStart():
                state.worker_start = max(state.worker_start, message.time)
                changes = state.inputs.note_start(message, state.losses)
                for change in changes if self._place.partition == 0 and state.read_at else ():  # one speaks for all
                    done.outputs += broadcast("observations", change, self._place.partitions)
            case Loss():
                state.losses.add(message)

    def _tick(self, tick: Tick, done: Round) -> None:
        state, place = self.state, self._place
        deleted = state.inputs.note_tick(tick, state.losses)
        state.watermark.advance(tick.time, state.inputs.slowest, self._gap, self._hold.length, tick.is_idle)
        if place.partition != 0:  # one speaks for all
            return
        for topic in deleted:
            lost = InputLost(f"The topic {topic} was deleted, and any events in it that were not yet read.")
            done.outputs += broadcast("observations", lost, place.partitions)
        for topic in state.inputs.newly_neglected(state.watermark.answered):
            text = (
                f"No worker reads the input topic {topic}, so no window closes; "
                f"start one with it in --sources, or with --drop-source {topic}."
            )
            done.outputs.append(alert(place.origin, "", "input_not_read", text, {}, tick.time))

    def _due(self) -> list[JoinedExperiment]:
        return [
            each for each in self._experiments.windowed if each.windows and each.windows.is_due and not each.in_backlog
        ]

    def _close_windows(self, writes: Writes) -> list[JoinedExperiment]:
        """Return the experiments that closed any."""
        due, popped = self._due(), []
        budget = whole = _BUDGET * min(len(due), _SIDE_BY_SIDE)
        for each in due:  # side by side, since a unit's windows in several experiments then share a read and a write
            if each.windows and budget > 0:
                entries = each.windows.pop_due(writes, max(whole // len(due), _LEAST_SHARE))
                budget -= sum(some.size for some in entries.values())
                popped.append((each, each.windows, entries))
        if len(popped) > 1:  # one large read is faster than several small ones
            self._units.load([unit for _, _, entries in popped for some in entries.values() for unit in some.units])
        for _, windows, entries in popped:
            windows.close(entries)
        return [each for each, _, _ in popped]

    def _tidy(self, writes: Writes) -> None:
        history = self._experiments.history
        if history.is_overdue:
            for keys, batches in history.expire(writes, _BUDGET):
                self._prune(keys, batches)
        elif self._hold.is_overdue:  # in a step of its own, or all the pages between the two would be read
            first_batch = self.state.hold.expired + 1
            keys = self._hold.expire(writes, _BUDGET)
            batches = range(first_batch, self.state.hold.expired + 1)
            history.watch(writes, keys, self._prune(keys, batches), batches)
        self._experiments.free_ended(writes, _BUDGET // 3)

    def _prune(self, keys: Sequence[bytes], batches: range) -> list[Unit]:
        """Load these units, since saving one drops what has expired."""
        units = list(self._units.load(keys))
        for key, unit in zip(keys, units, strict=True):
            if unit.has_pages:
                self._units.prune_pages(key, batches)
        return units
