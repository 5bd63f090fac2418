"""One experiment's events and units, counted by the quarter of an hour in which they are dated."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from halfwidth.model.times import DAY, HOUR
from halfwidth.stages.event_counts import MOST_DAYS, QUARTER_HOUR
from halfwidth.stats.arrays import Times
from halfwidth.stats.strays import launch

A_DAY = DAY // QUARTER_HOUR
BEFORE = HOUR  # a unit's start, in which no variant can have changed its outcomes
ASSIGNMENTS = -1  # in place of an outcome name's place in the experiment's `events`


class Series(IntEnum):
    read = 0  # all events of that name; the others are by variant
    used = 1  # outcomes, from their unit's start to the end of its last window
    before = 2  # units with such an outcome just before their start, by that start
    enrolled = 3  # units, under ASSIGNMENTS
    counted = 4


Key = tuple[int, int, int, int]  # a name's place, a series, a variant and a quarter of an hour
Counts = NDArray[np.int64]
Day = dict[tuple[int, int], Counts]  # by series and variant


class UnitSpan(NamedTuple):
    quarters: range  # in which units started, but for strays
    units: int
    has_strays: tuple[bool, bool]  # before, and after


class Timeline:
    def __init__(self) -> None:
        self.days: dict[int, dict[int, Day]] = {}  # by name and day, so that a change rewrites little
        self.changed: set[tuple[int, int]] = set()  # since they were stored
        self.version = 0  # which any change raises

    def add(self, counts: Iterable[tuple[Key, int]]) -> None:
        for (name, series, variant, quarter), count in counts:
            day, place = divmod(quarter, A_DAY)
            days = self.days.setdefault(name, {})
            if (series, variant) not in (own := days.setdefault(day, {})):
                own[series, variant] = np.zeros(A_DAY, np.int64)
            own[series, variant][place] += count
            self.changed.add((name, day))
            self.version += 1
            if len(days) > MOST_DAYS:
                self.changed.add((name, oldest := min(days)))
                del days[oldest]

    def add_times(
        self, name: int, series: Series, times: Times, variants: NDArray[np.integer] | None = None, sign: int = 1
    ) -> None:
        cells = times // QUARTER_HOUR * 256 + (0 if variants is None else variants)
        found = zip(*(each.tolist() for each in np.unique(cells, return_counts=True)), strict=True)
        self.add(((name, series, cell % 256, cell // 256), sign * count) for cell, count in found)

    def of(self, name: int, series: Series, quarters: range, variant: int = 0) -> Counts:
        first, days = quarters.start // A_DAY, self.days.get(name, {})
        counts = np.zeros((quarters.stop // A_DAY + 1 - first, A_DAY), np.int64)
        for day, own in days.items():
            if 0 <= day - first < len(counts) and (series, variant) in own:
                counts[day - first] = own[series, variant]
        return np.maximum(counts.ravel()[quarters.start % A_DAY :][: len(quarters)], 0)

    def span(self, series: Series) -> UnitSpan | None:
        quarters, counts = self.of_units(series)
        if not (units := int(counts.sum())):
            return None
        first = launch(quarters, counts.cumsum() - counts, units, int(quarters[-1]), 1)
        quarters, counts = quarters[first:][::-1], counts[first:][::-1]
        last = launch(-quarters, counts.cumsum() - counts, units, int(-quarters[-1]), 1)
        return UnitSpan(range(int(quarters[-1]), int(quarters[last]) + 1), units, (first > 0, last > 0))

    @property
    def end(self) -> int:
        """The quarter after the last event."""
        day = max((max(days) for days in self.days.values() if days), default=0)
        counts = sum((own for days in self.days.values() for own in days.get(day, {}).values()), np.zeros(A_DAY))
        return day * A_DAY + A_DAY - int((counts[::-1] != 0).argmax())

    def of_units(self, series: Series) -> tuple[Times, Counts]:
        """The quarters that have any, with their counts in all variants."""
        days = sorted(self.days.get(ASSIGNMENTS, {}).items())
        counts = np.zeros((len(days), A_DAY), np.int64)
        for row, (_, own) in zip(counts, days, strict=True):
            row += sum(each for (kind, _), each in own.items() if kind == series)
        rows, places = np.nonzero(counts > 0)
        return np.array([day for day, _ in days], np.int64)[rows] * A_DAY + places, counts[rows, places]
