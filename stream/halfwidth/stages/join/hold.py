"""Every event is held for a while, since a definition or an assignment that needs it may yet come."""

from collections.abc import Collection, Iterator, Mapping
from itertools import compress, repeat
from operator import itemgetter, not_
from typing import NamedTuple
from zlib import crc32

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import BrokerTime, Duration, EventTime, HoldTime
from halfwidth.stages.census import Census
from halfwidth.stages.join.state import HoldPosition, JoinState
from halfwidth.stages.join.timers import Timers
from halfwidth.stages.join.units import StoredOutcome
from halfwidth.stages.packing import Packed, pack, unpacker
from halfwidth.stages.rows import ANY_METRIC, Assignments, AssignmentsV1, Latest, Outcomes
from halfwidth.stages.stage import RESERVED, Store, Writes

_CENSUS, _MOST_SEARCHED = pack(Census.__struct_config__.tag), 8
_Names = Mapping[str, Collection[str]]  # of outcomes, by kind of id


class HeldOutcomes(Packed, tag="held.2"):
    units: list[bytes]  # those that store an outcome of this batch, since a definition reads it
    latest: list[Latest]
    unread: bytes  # the others, as packed `Outcomes`


class _Expired(Packed, tag="expired.1"):
    name: str
    latest: EventTime


class ReadOutcomes(NamedTuple):
    """Outcomes that a definition reads, each beside its unit."""

    units: list[bytes]
    outcomes: Iterator[StoredOutcome]
    kind: str  # of id
    read_at: BrokerTime


_unpack_assignments, _unpack_outcomes = unpacker(Assignments | AssignmentsV1 | Census), unpacker(Outcomes)
_unpack_held, _unpack_expired = unpacker(HeldOutcomes), unpacker(_Expired)


class HoldBuffer:
    """Events wait in their packed batches, in order of arrival."""

    def __init__(self, store: Store, state: JoinState, hold: Duration) -> None:
        self._store, self._serial, self._state, self._watermark = store, state.serial, state.hold, state.watermark
        self.length = hold
        self._assignments = Timers(store, "assignments", state.serial)
        self._outcomes = Timers(store, "outcomes", state.serial)

    @property
    def is_overdue(self) -> bool:
        first = min(self._assignments.next_due, self._outcomes.next_due)
        return max(first, self._state.restarted) <= self._watermark.hold_reached - self.length

    def keep_assignments(self, writes: Writes, packed: bytes, read_at: BrokerTime) -> None:
        """Or a census, which a new definition reads in the same pass."""
        self._assignments.push(writes, self._start(read_at), packed)

    def keep_outcomes(self, writes: Writes, batch: Outcomes, metrics: _Names) -> ReadOutcomes:
        """Those with one of these names are for the caller to store."""
        read, unread = _split(batch, metrics)
        held = HeldOutcomes(list(dict.fromkeys(read.units)), batch.latest, unread)
        return _beside_units(read, self._outcomes.push(writes, self._start(batch.read_at), pack(held)))

    def end(self) -> HoldPosition:
        """A position after every batch that is held now."""
        return self._state.last_start, self._serial.last + 1

    def assignments_from(
        self, position: HoldPosition, labels: Collection[str]
    ) -> Iterator[tuple[HoldPosition, Assignments | Census | None]]:
        """None stands for a batch with none of these experiments. A search of its bytes costs less than unpacking."""
        wanted = [_CENSUS, *map(pack, labels)] if len(labels) <= _MOST_SEARCHED else [b""]
        for start, serial, packed in self._assignments.read(*position):
            yield (start, serial), _unpack_assignments(packed) if any(each in packed for each in wanted) else None

    def take_unread(self, writes: Writes, metrics: _Names, budget: int) -> Iterator[ReadOutcomes]:
        """Go on with the search for held outcomes that have these names, through about `budget` bytes."""
        for start, serial, packed in self._outcomes.read(*self._state.unread_from or (0, 0)):
            if budget <= 0:
                self._state.unread_from = start, serial
                return
            budget -= len(packed)
            held = _unpack_held(packed)
            if held.unread:
                read, held.unread = _split(_unpack_outcomes(held.unread), metrics)
                if read.units:
                    held.units += read.units
                    self._outcomes.replace(writes, start, serial, pack(held))
                    yield _beside_units(read, serial)
        self._state.unread_from = None

    def expire(self, writes: Writes, budget: int) -> list[bytes]:
        """End the hold of the oldest events. Return the units that store outcomes of theirs."""
        until = self._watermark.hold_reached - self.length
        latest: list[tuple[bytes, EventTime]] = []
        for _, packed in self._assignments.pop(writes, until, budget):
            if isinstance(batch := _unpack_assignments(packed), Assignments):
                by_label = dict(sorted(zip(batch.experiments, batch.times, strict=True), key=itemgetter(1)))
                latest += [(_slot(b"expired", label), time) for label, time in by_label.items()]
        units: list[bytes] = []
        for serial, packed in self._outcomes.pop(writes, until, budget):
            held, self._state.expired = _unpack_held(packed), serial
            units += held.units
            latest += [(_outcome_slot(each.metric, each.experiment), each.time) for each in held.latest]
        for key, time in dict(sorted(latest, key=itemgetter(1))).items():
            before = self._latest_expired(writes, [key])
            if before is None or time > before:
                writes[key] = pack(_Expired("", time))
        return units

    def has_lost_assignments(self, experiment: Experiment, writes: Writes) -> bool:
        """Whether some that this definition would count have expired."""
        latest = self._latest_expired(writes, [_slot(b"expired", experiment.label)])
        return latest is not None and latest >= (experiment.starts_at or 0)

    def lost_outcomes_until(self, experiment: Experiment, writes: Writes) -> EventTime | None:
        """The latest time on an expired outcome that this definition reads."""
        if not self._state.expired:
            return None
        scopes = {None, experiment.id, experiment.assigned_as}
        keys = [_outcome_slot(metric, scope) for metric in experiment.events for scope in scopes]
        return self._latest_expired(writes, [*keys, _outcome_slot(ANY_METRIC, None)])

    def _latest_expired(self, writes: Writes, keys: list[bytes]) -> EventTime | None:
        values = (writes.get(key) or stored for key, stored in zip(keys, self._store.get_many(keys), strict=True))
        return max((_unpack_expired(value).latest for value in values if value), default=None)

    def _start(self, read_at: BrokerTime) -> HoldTime:
        """Starts never go back, so batches expire in order of arrival."""
        self._state.last_start = max(self._state.last_start, self._watermark.hold_starts(read_at))
        return self._state.last_start


def _split(batch: Outcomes, metrics: _Names) -> tuple[Outcomes, bytes]:
    """The outcomes with these names, and the others packed."""
    is_read = list(map(metrics.get(batch.kind, ()).__contains__, batch.metrics))
    if all(is_read):
        return batch, b""
    return _only(batch, is_read), pack(_only(batch, list(map(not_, is_read))))


def _only(batch: Outcomes, rows: list[bool]) -> Outcomes:
    return Outcomes(
        batch.read_at,
        list(compress(batch.units, rows)),
        list(compress(batch.metrics, rows)),
        list(compress(batch.values, rows)),
        list(compress(batch.times, rows)),
        list(compress(batch.event_ids, rows)),
        list(compress(batch.experiments, rows)),
        [],
        batch.kind,
    )


def _beside_units(batch: Outcomes, serial: int) -> ReadOutcomes:
    columns = batch.metrics, batch.values, batch.times, batch.event_ids, batch.experiments
    return ReadOutcomes(batch.units, map(StoredOutcome, repeat(serial), *columns), batch.kind, batch.read_at)


def _outcome_slot(metric: str, experiment: str | None) -> bytes:
    return _slot(b"lost", f"{metric}\n{experiment or ''}")


def _slot(kind: bytes, name: str) -> bytes:
    """A million of each kind, so that events which each have a new name can't fill the disk.

    Two names that share a slot share the later time, which may warn too often but never too seldom.
    """
    return RESERVED + kind + (crc32(name.encode()) % 2**20).to_bytes(3)
