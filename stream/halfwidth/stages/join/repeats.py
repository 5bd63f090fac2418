"""Notices, as it comes, an outcome that has the `event_id` of an earlier one.

This spares storing most repeats, and tallies them. No value depends on it: a window drops those that it finds.
"""

from operator import attrgetter
from zlib import crc32

from halfwidth.stages.event_counts import IdCounts, NameCounts, digests
from halfwidth.stages.join.units import StoredOutcome, Unit

_REMEMBERED = 256  # ids for each unit, in 4 bytes each
_SEARCHED = 16  # outcomes, beyond which an index is faster

_Identity = tuple[str | None, str, str | None]
_identity = attrgetter("event_id", "metric", "experiment")


class Repeats:
    """Among one batch's outcomes, and those in their units' records."""

    def __init__(self, kind: str) -> None:
        self.counts: dict[tuple[str, str | None], NameCounts] = {}
        self._kind = kind
        self._indexes: dict[bytes, dict[_Identity, StoredOutcome]] = {}  # for units with many outcomes

    def must_be_stored(self, key: bytes, unit: Unit, outcome: StoredOutcome) -> bool:
        """Of an outcome with an id. A repeat is flagged, and is stored only if it may stand for its original."""
        original = self._original(key, unit, outcome)
        if original is outcome and (outcome.recount or not (unit.used_ids and _digest(outcome) in unit.used_ids)):
            return True
        outcome.is_repeat, name = True, (outcome.metric, outcome.experiment)
        counts = self.counts.setdefault(name, NameCounts(*name, by_kind={self._kind: IdCounts()})).by_kind[self._kind]
        counts.repeated += 1
        counts.conflicting += outcome.value != original.value
        counts.repeats.append(digests(outcome.event_id or "", key))
        return original is outcome or (outcome.time, outcome.value) < (original.time, original.value)

    def _original(self, key: bytes, unit: Unit, outcome: StoredOutcome) -> StoredOutcome:
        """The outcome itself, if it is the first. A recount sees only its own."""
        recount = outcome.recount
        if len(unit.outcomes) > _SEARCHED:
            if key not in self._indexes:
                self._indexes[key] = {_identity(each): each for each in unit.outcomes if recount in (0, each.recount)}
            return self._indexes[key].setdefault(_identity(outcome), outcome)
        for each in unit.outcomes:
            if (
                each.event_id == outcome.event_id
                and _identity(each) == _identity(outcome)
                and recount in (0, each.recount)
            ):
                return each
        return outcome


def remember(unit: Unit, outcome: StoredOutcome) -> None:
    """A used outcome is being freed, and a repeat of it must not pass for late."""
    if len(unit.used_ids) < 4 * _REMEMBERED:
        unit.used_ids += _digest(outcome)
    else:
        unit.forgotten_until = max(unit.forgotten_until or outcome.time, outcome.time)


def may_be_forgotten(unit: Unit, outcome: StoredOutcome) -> bool:
    return outcome.event_id is not None and unit.forgotten_until is not None and outcome.time <= unit.forgotten_until


def _digest(outcome: StoredOutcome) -> bytes:
    return crc32(f"{outcome.event_id}\n{outcome.metric}\n{outcome.experiment}".encode()).to_bytes(4)
