"""A new or amended definition reads the partition's log again: first its outcomes, and then its assignments.

The outcomes are stored with their units, for the experiments of this recount alone. The assignments then enrol those
units as live ones do. Definitions that come meanwhile wait, and share the next recount.
"""

from collections.abc import Sequence
from itertools import takewhile

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import DAY, HOUR, NEVER, SECOND, BrokerTime, EventTime
from halfwidth.stages.event_counts import EventCounts
from halfwidth.stages.join.dispatch import Dispatcher
from halfwidth.stages.join.experiments import Experiments, JoinedExperiment, outcome_names
from halfwidth.stages.join.hold import HoldBuffer, slot
from halfwidth.stages.join.state import JoinState, RecountState
from halfwidth.stages.join.timers import Timers
from halfwidth.stages.packing import Packed, pack, unpacker
from halfwidth.stages.rows import ANY_METRIC, Assignments, Loss, Observations, Outcomes
from halfwidth.stages.stage import Fetched, Record, Store, Writes
from halfwidth.stages.upgrade.rows import first_time, messages_in

_TOO_SHORT = "the log did not reach back to them when the definition came"
_REST, _LONGEST_REST = 10, 60 * SECOND  # after a recount, times its length
_INDEX_EVERY, _INDEX_FOR = 30 * SECOND, 45 * DAY  # a recount that needs more reads the log from its start


class _Offset(Packed, tag="offset.3"):
    offset: int
    earliest: int = 0  # of a label: no assignment to it is dated before this
    latest: int = NEVER  # of a time of reading: no event before it is dated after this


_unpack_offset = unpacker(_Offset)


class LogIndex:
    """Spares a recount the part of the log that comes before all that it needs."""

    def __init__(self, store: Store, state: JoinState) -> None:
        self._store, self._state = store, state
        self._times = Timers(store, "log", state.serial)  # offsets, by the time up to which all before them was read

    def note_record(self, offset: int, writes: Writes) -> None:
        state = self._state
        if state.read_at >= state.indexed_at + _INDEX_EVERY:
            state.indexed_at = state.read_at
            self._times.pop(writes, state.read_at - _INDEX_FOR, 10_000)
            self._times.push(writes, state.read_at, pack(_Offset(offset, latest=state.dated_until)))
        state.position = offset + 1

    def note_assignments(self, batch: Assignments, offset: int, writes: Writes) -> None:
        keys, earliest = [slot(b"first", label) for label in set(batch.experiments)], min(batch.times, default=0)
        for key, stored in zip(keys, self._store.get_many(keys), strict=True):
            first = _unpack_offset(packed) if (packed := writes.get(key, stored)) else _Offset(offset, NEVER)
            if earliest < first.earliest:
                writes[key] = pack(_Offset(first.offset, earliest))

    def note_start(self, offset: int) -> None:
        """The log has nothing before this."""
        if offset >= next((_unpack_offset(packed).offset for _, _, packed in self._times.read(0)), NEVER):
            self._state.is_indexed = True

    def first_of(self, label: str) -> _Offset:
        (stored,) = self._store.get_many([slot(b"first", label)])
        return _unpack_offset(stored) if stored else _Offset(NEVER, NEVER)

    def needed_since(self, experiment: Experiment) -> int:
        """All that it needs is dated after this time."""
        earliest = self.first_of(experiment.label).earliest if self._state.is_indexed else -NEVER
        start = max(earliest, experiment.starts_at or -NEVER)
        if experiment.lookbacks:  # any unit may yet be enrolled
            start = min(start, self._state.watermark.time - min(window.end for window in experiment.windows))
        return start - experiment.reach - DAY * (not self._state.is_indexed)  # an event may be dated a day ahead

    def offset_before(self, read_at: int, dated: int, offset: int) -> int:
        """One that comes before this offset, and before all that was read or is dated from these times on."""
        until = min(read_at, dated)
        for since in (max(until - DAY - HOUR, 0), 0):
            entries = takewhile(lambda entry: entry[0] < until, self._times.read(since))
            found = (_unpack_offset(packed) for _, _, packed in entries)
            if start := max((each.offset for each in found if each.offset < offset and each.latest < dated), default=0):
                break
        return start


class Recount:
    def __init__(
        self, state: JoinState, index: LogIndex, hold: HoldBuffer, experiments: Experiments, dispatcher: Dispatcher
    ) -> None:
        self._state, self._index, self._hold = state, index, hold
        self._experiments, self._dispatcher = experiments, dispatcher

    @property
    def wanted(self) -> range:
        """Live assignments are left to it as well, until it has caught up with them."""
        if (own := self._state.recount) is None:
            return range(0)
        return range(own.cursor, self._state.position if own.has_outcomes else own.end)

    @property
    def may_begin(self) -> bool:
        """Nothing expires during a recount, so what is overdue goes first."""
        is_wanted = bool(self._experiments.behind and self._state.position) and self._state.recount is None
        return is_wanted and not self._hold.is_overdue and not self._state.rests_until

    def begin(self, writes: Writes, now: BrokerTime) -> None:
        state, behind = self._state, self._experiments.behind
        # With one hold more, it has all that it would have had, had it been running.
        dated = min(self._index.needed_since(each.definition) for each in behind) - self._hold.length
        start = self._index.offset_before(
            state.read_at - self._hold.length, dated, min(self._hold.start, state.position)
        )
        state.recount = RecountState(state.serial.next(), start, state.position, cursor=start, began_at=now)
        for each in behind:
            each.state.recount = state.recount.serial
            each.save(writes)
        self._experiments.index()

    def step(self, fetched: Fetched, writes: Writes, now: BrokerTime) -> list[Observations]:
        """Return how far it has come."""
        own, audience = self._state.recount, self._experiments.recounting
        assert own is not None
        if fetched.offsets.start > own.cursor:
            self._index.note_start(fetched.offsets.start)
            for each in audience.experiments:
                self._note_loss(own, each, fetched.offsets.start, first_time(fetched.records) or now, writes)
        if own.has_outcomes:
            self._enrol(own, fetched.records, writes)
        else:
            names = outcome_names(each.definition for each in audience.experiments)
            for _, batch in messages_in(fetched.records, [b"outcomes."]):
                if isinstance(batch, Outcomes):
                    self._dispatcher.store(self._hold.keep(writes, batch, names, self._state.position, own.serial))
        own.cursor = fetched.offsets.stop if audience.experiments else NEVER
        share = self._advance(own, writes)
        if self._state.recount is None and now - own.began_at >= SECOND:
            # Each stores outcomes anew, which slows all that follows. So definitions that keep coming share a few.
            self._state.rests_until = now + min(_REST * (now - own.began_at), _LONGEST_REST)
        return [Observations(each.id, recounted=share) for each in audience.experiments]

    def _enrol(self, own: RecountState, records: Sequence[Record], writes: Writes) -> None:
        audience = self._experiments.recounting
        for offset, batch in messages_in(records, [b"assignments.", b"census."]):
            if isinstance(batch, EventCounts):
                self._dispatcher.count(batch, audience)
            elif isinstance(batch, Assignments):
                self._dispatcher.assign(batch, audience, writes, has_all_outcomes=offset < own.end)

    def _advance(self, own: RecountState, writes: Writes) -> float:
        """Return the share that is done."""
        if not self.wanted and own.has_outcomes:
            for each in self._experiments.recounting.experiments:
                each.state.behind = None
                each.save(writes)
            self._state.recount = None
            self._experiments.index()
            return 1
        if not self.wanted:
            own.cursor, own.has_outcomes = own.start, True
        return (own.has_outcomes + (own.cursor - own.start) / max(self.wanted.stop - own.start, 1)) / 2

    def _note_loss(self, own: RecountState, each: JoinedExperiment, offset: int, time: int, writes: Writes) -> None:
        """The log now starts at this offset, which was written at this time."""
        definition = each.definition
        if own.has_outcomes:
            is_lost = self._index.first_of(definition.label).offset < offset
            is_lost |= not each.state.by_start and self._hold.had_expired(definition)  # `apply` checks an amendment
            each.aggregator.tally.assignments_expired |= is_lost and (definition.starts_at or 0) <= time
            self._dispatcher.touched[each.id] = each
        elif latest := time if self._hold.start < offset else self._hold.lost_outcomes_until(definition, writes):
            each.state.losses[:] = [Loss(EventTime(-NEVER), EventTime(min(latest, time)), [ANY_METRIC], _TOO_SHORT)]
            each.save(writes)
