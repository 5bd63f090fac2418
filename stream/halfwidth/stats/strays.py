"""Finds a launch behind its strays: the few units, such as testers or wrong clocks, that started long before it."""

from dataclasses import dataclass, field

import numpy as np

from halfwidth.stats.arrays import Times

_MOST = 0.01  # of the units
_SPARSE = 20  # times fewer than at the mean rate, which must also have given this many more in that time
_GROWTH = 1.1  # from one rank that is kept to the next


def launch(starts: Times, ranks: Times, units: int, latest: int, step: int = 0) -> int:
    """The place in `starts` of the first that is no stray. `ranks` says how many units came before each.

    The starts may have been rounded down to `step`.
    """
    expected = (starts - starts[0] - step) * (units / max(latest + step - int(starts[0]), 1))
    lacking = np.where(ranks < _MOST * units, expected - _SPARSE * (ranks - ranks[0] + 1), 0)
    first = int(np.maximum(lacking, 0).argmax())
    # One from years ago lowers the mean rate, and so hides those that are nearer.
    return first and first + launch(starts[first:], ranks[first:], units, latest, step)


@dataclass
class Starts:
    """Of the counted units, in their order: the first ones exactly, and then ever fewer."""

    origin: int  # of the cycles, as of the last check
    units: int = 0
    latest: int = 0
    kept: list[tuple[int, int]] = field(default_factory=list)  # the latest start so far, and its rank

    def add(self, starts: Times) -> None:
        if not len(starts):
            return
        latest = np.maximum.accumulate(np.maximum(starts, self.latest))
        while (rank := int(self.kept[-1][1] * _GROWTH) + 1 if self.kept else 0) < self.units + len(starts):
            self.kept.append((int(latest[rank - self.units]), rank))
        self.units, self.latest = self.units + len(starts), int(latest[-1])

    @property
    def launch(self) -> int:
        """It never moves back, which would put off a check by nearly a cycle."""
        starts, ranks = np.array(self.kept or [(self.origin, 0)], np.int64).T
        first = launch(starts, ranks, self.units, self.latest)
        return max(int(starts[first]), self.origin) if first else self.origin
