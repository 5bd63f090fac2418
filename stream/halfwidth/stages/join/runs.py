"""The experiments that one join partition knows, and what it stores for each."""

from collections.abc import Iterator

import msgspec

from halfwidth.model.experiment import Experiment
from halfwidth.stages.join.clock import ReadingClock
from halfwidth.stages.join.timers import NEVER, Serial, Timers
from halfwidth.stages.rows import Packed, pack
from halfwidth.stages.stage import RESERVED, Store, Writes

_PREFIX = RESERVED + b"run" + RESERVED


class RunState(Packed, tag="run.1"):
    definition: bytes
    behind: tuple[int, int] | None  # the first held assignments that it has not seen
    paused: bool = False  # while monitor decides on a changed definition
    deadline_reported: bool = False
    ended: bool = False  # and its units are being freed


class Run:
    def __init__(self, store: Store, serial: Serial, state: RunState) -> None:
        self.state = state
        self.experiment = Experiment.parse(state.definition)
        self.id = self.experiment.id
        self.label = self.experiment.assigned_as or self.id
        self.roster = Timers(store, f"roster {self.id}", serial)  # every enrolled unit, to be freed at the end
        self.windows = Timers(store, f"windows {self.id}", serial)

    @property
    def has_units(self) -> bool:
        return self.roster.next_due != NEVER

    def closes_until(self, clock: ReadingClock) -> int:
        return min(clock.closes_until(self.experiment.grace_period), self.experiment.deadline or NEVER)

    def has_passed_deadline(self, clock: ReadingClock) -> bool:
        """And has counted all that it owes to the result, and monitor has yet to hear of it."""
        deadline = self.experiment.deadline
        if deadline is None or self.state.deadline_reported or self.state.behind is not None:
            return False
        return deadline <= clock.time and deadline < self.windows.next_due

    def save(self, writes: Writes) -> None:
        writes[_PREFIX + self.id.encode()] = pack(self.state)

    def forget(self, writes: Writes) -> None:
        writes[_PREFIX + self.id.encode()] = None


def stored_runs(store: Store, serial: Serial) -> Iterator[Run]:
    states = [msgspec.msgpack.decode(value, type=RunState) for _, value in store.scan(_PREFIX)]
    return (Run(store, serial, state) for state in states)
