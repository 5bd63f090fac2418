"""Every event waits for the hold, since a definition or an assignment that needs it may yet come."""

from collections.abc import Iterator
from zlib import crc32

import msgspec

from halfwidth.model.experiment import Experiment
from halfwidth.stages.join.clock import ReadingClock
from halfwidth.stages.join.timers import Serial, Timers, units_in
from halfwidth.stages.rows import Assignments, Packed, pack
from halfwidth.stages.stage import RESERVED, Store, Writes

_unpack_assignments = msgspec.msgpack.Decoder(Assignments).decode


class HoldState(Packed, tag="hold.1"):
    last_stamp: int = 0
    expired: int = 0  # the serial number of the last batch of outcomes whose hold has ended


class _Expired(Packed, tag="expired.1"):
    experiment_id: str
    latest: int  # the latest time on an assignment to it that has expired


class Held:
    """Assignments wait in their packed batches. Outcomes wait with their units, and only those are listed."""

    def __init__(self, store: Store, serial: Serial, state: HoldState, clock: ReadingClock, hold: int) -> None:
        self._store, self._serial, self._state, self._clock, self._hold = store, serial, state, clock, hold
        self._assignments = Timers(store, "assignments", serial)
        self._outcomes = Timers(store, "outcomes", serial)

    @property
    def overdue(self) -> bool:
        return min(self._assignments.next_due, self._outcomes.next_due) <= self._clock.steady_time - self._hold

    def keep_assignments(self, writes: Writes, packed: bytes, read_at: int) -> None:
        self._assignments.push(writes, self._stamp(read_at), packed)

    def keep_outcomes(self, writes: Writes, units: list[bytes], read_at: int) -> int:
        """Return the serial number that the outcomes are to carry."""
        serial = self._serial.last + 1
        self._outcomes.push_units(writes, self._stamp(read_at), units)
        return serial

    def next_place(self) -> tuple[int, int]:
        """A place after every assignment that is held now."""
        return self._state.last_stamp, self._serial.last + 1

    def assignments_from(self, place: tuple[int, int]) -> Iterator[tuple[tuple[int, int], Assignments]]:
        for stamp, serial, packed in self._assignments.read(*place):
            yield (stamp, serial), _unpack_assignments(packed)

    def expire(self, writes: Writes, budget: int) -> list[bytes]:
        """End the hold of the oldest events. Return the units that now have outcomes to drop."""
        until = self._clock.steady_time - self._hold
        latest: dict[str, int] = {}
        for _, packed in self._assignments.pop(writes, until, 4 * budget):
            batch = _unpack_assignments(packed)
            for label, time in zip(batch.experiments, batch.times, strict=True):
                if label not in latest or time > latest[label]:
                    latest[label] = time
        for label, time in latest.items():
            writes[_expired_key(label)] = pack(_Expired(label, max(time, self._expired(label, writes) or 0)))
        batches = self._outcomes.pop(writes, until, budget)
        if batches:
            self._state.expired = batches[-1][0]
        return units_in(batches)

    def has_lost(self, experiment: Experiment, writes: Writes) -> bool:
        """Whether assignments that this definition would count have expired."""
        latest = self._expired(experiment.assigned_as or experiment.id, writes)
        return latest is not None and latest >= (experiment.starts_at or 0)

    def _expired(self, label: str, writes: Writes) -> int | None:
        key = _expired_key(label)
        stored = writes.get(key) or self._store.get_many([key])[0]
        expired = msgspec.msgpack.decode(stored, type=_Expired) if stored else None
        return expired.latest if expired and expired.experiment_id == label else None

    def _stamp(self, read_at: int) -> int:
        """When the hold starts. Stamps never go back, so timers stay in order of arrival."""
        self._state.last_stamp = max(self._state.last_stamp, read_at - self._clock.gaps)
        return self._state.last_stamp


def _expired_key(label: str) -> bytes:
    """A million slots, so that events which each name a new experiment can't fill the disk."""
    return RESERVED + b"expired" + (crc32(label.encode()) % 2**20).to_bytes(3)
