"""An outcome stays with its unit for a while, since the assignment that needs it may yet come."""

from collections.abc import Collection, Iterator, Mapping
from itertools import compress, repeat
from operator import itemgetter
from typing import NamedTuple
from zlib import crc32

from halfwidth.model.experiment import Experiment
from halfwidth.model.ids import PLACEHOLDERS
from halfwidth.model.times import NEVER, Duration, EventTime
from halfwidth.stages.join.state import JoinState
from halfwidth.stages.join.timers import Timers
from halfwidth.stages.join.units import StoredOutcome
from halfwidth.stages.packing import Packed, pack, unpacker
from halfwidth.stages.rows import ANY_METRIC, Latest, Outcomes
from halfwidth.stages.stage import RESERVED, Store, Writes


class HeldOutcomes(Packed, tag="held.2"):
    units: list[bytes]  # those that store an outcome of this batch, since a definition reads it
    latest: list[Latest]
    unread: bytes = b""  # earlier releases kept the other outcomes here
    offset: int = 0  # in the log, when it was stored


class _Expired(Packed, tag="expired.1"):
    name: str
    latest: EventTime


class ReadOutcomes(NamedTuple):
    """Outcomes that a definition reads, each beside its unit."""

    units: list[bytes]
    outcomes: Iterator[StoredOutcome]
    kind: str  # of id
    recount: int


_unpack_held, _unpack_expired = unpacker(HeldOutcomes), unpacker(_Expired)


class HoldBuffer:
    """A timer for each batch of outcomes, in order of arrival."""

    def __init__(self, store: Store, state: JoinState, hold: Duration) -> None:
        self._store, self._partition, self._state, self._watermark = store, state, state.hold, state.watermark
        self.length = hold
        self._assignments = Timers(store, "assignments", state.serial)  # which only earlier releases held
        self._outcomes = Timers(store, "outcomes", state.serial)

    @property
    def start(self) -> int:
        """In the log, of the outcomes that are held."""
        held = (_unpack_held(packed).offset for _, _, packed in self._outcomes.read(self._outcomes.next_due))
        return next(held, NEVER)

    @property
    def is_overdue(self) -> bool:
        """Not in a recount, whose assignments are yet to come."""
        first = max(min(self._assignments.next_due, self._outcomes.next_due), self._state.restarted)
        return first <= self._watermark.hold_reached - self.length and self._partition.recount is None

    def keep(
        self, writes: Writes, batch: Outcomes, names: Mapping[str, Collection[str]], offset: int, recount: int = 0
    ) -> ReadOutcomes:
        """Return those with one of these names, by kind of id, for the caller to store."""
        is_read = list(map(names.get(batch.kind, ()).__contains__, batch.metrics))
        units, latest, serial = list(compress(batch.units, is_read)), [] if recount else batch.latest, 0
        if units or latest:
            # Starts never go back, so batches expire in order of arrival.
            start = self._state.last_start = max(self._state.last_start, self._watermark.hold_starts(batch.read_at))
            held = HeldOutcomes(list(dict.fromkeys(units)), latest, offset=offset)
            serial = self._outcomes.push(writes, start, pack(held))
        ids = batch.event_ids
        ids = ids if PLACEHOLDERS.isdisjoint(ids) else [None if each in PLACEHOLDERS else each for each in ids]
        columns = batch.metrics, batch.values, batch.times, ids, batch.experiments
        read = (compress(column, is_read) for column in columns)
        outcomes = map(StoredOutcome, repeat(serial), *read, repeat(False), repeat(recount))
        return ReadOutcomes(units, outcomes, batch.kind, recount)

    def expire(self, writes: Writes, budget: int) -> list[bytes]:
        """End the hold of the oldest outcomes. Return the units that store some."""
        until = self._watermark.hold_reached - self.length
        self._assignments.pop(writes, until, budget)
        latest: list[tuple[bytes, EventTime]] = []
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

    def had_expired(self, experiment: Experiment) -> bool:
        """Whether an earlier release has let go of assignments that this definition would count."""
        latest = self._latest_expired({}, [slot(b"expired", experiment.label)])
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


def _outcome_slot(metric: str, experiment: str | None) -> bytes:
    return slot(b"lost", f"{metric}\n{experiment or ''}")


def slot(kind: bytes, name: str) -> bytes:
    """A million of each kind, so that events which each have a new name can't fill the disk.

    Two names that share a slot share its value, which may warn too often but never too seldom.
    """
    return RESERVED + kind + (crc32(name.encode()) % 2**20).to_bytes(3)
