"""From a unit's outcomes to its row of values, for the windows that close together."""

from collections.abc import Callable, Mapping
from math import fsum, nan
from operator import attrgetter
from typing import NamedTuple

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Aggregate, Measure
from halfwidth.model.times import EventTime
from halfwidth.model.windows import Closing
from halfwidth.stages.join.units import StoredOutcome

_EARLIEST, _VALUE = attrgetter("time", "value"), attrgetter("value")
_Aggregation = Callable[[list[StoredOutcome]], float]
_AGGREGATES: dict[Aggregate, _Aggregation] = {
    "first": lambda outcomes: min(outcomes, key=_EARLIEST).value,
    "any": lambda outcomes: float(any(map(_VALUE, outcomes))),
    "count": lambda outcomes: float(len(outcomes)),
    "sum": lambda outcomes: fsum(map(_VALUE, outcomes)),  # exact, so order can't matter
    "mean": lambda outcomes: fsum(map(_VALUE, outcomes)) / len(outcomes),
    "max": lambda outcomes: max(map(_VALUE, outcomes)),
}
_WITHOUT_OUTCOMES: dict[Aggregate, float] = {"any": 0.0, "count": 0.0, "sum": 0.0}


class _Column(NamedTuple):
    place: int  # in the row
    begin: int  # from the unit's start
    end: int
    aggregate: _Aggregation
    after: tuple[str, ...]


class ClosingValues:
    def __init__(self, experiment: Experiment, closing: Closing) -> None:
        self.without_outcomes = [nan] * experiment.row_length
        self._columns: dict[str, list[_Column]] = {}  # by outcome name
        for place, window in closing.columns.items():
            measure = experiment.measures[place]
            self.without_outcomes[place] = _WITHOUT_OUTCOMES.get(measure.aggregate, nan)
            if place in experiment.lookbacks:
                column, length = experiment.lookbacks[place]
                self._add(column, -length, 0, measure)
            self._add(place, window.delay, window.end, measure)

    def fill(self, values: list[float], distinct: list[StoredOutcome], start: EventTime) -> int:
        """Return how many outcomes were in a window."""
        by_name: dict[str, list[StoredOutcome]] = {}
        for outcome in distinct:
            if outcome.metric in by_name:
                by_name[outcome.metric].append(outcome)
            else:
                by_name[outcome.metric] = [outcome]
        total = 0
        for name, outcomes in by_name.items():
            used = 0
            for place, begin, end, aggregate, after in self._columns.get(name, ()):
                inside = []
                for each in outcomes:  # before Python 3.12, a comprehension costs a call, and most lists are short
                    if begin <= each.time - start < end:
                        inside.append(each)
                if inside and (inside := _past(after, inside, by_name, start + begin) if after else inside):
                    values[place], used = aggregate(inside), len(inside) if end > 0 else 0
            total += used
        return total

    def _add(self, place: int, begin: int, end: int, measure: Measure) -> None:
        column = _Column(place, begin, end, _AGGREGATES[measure.aggregate], measure.after)
        self._columns.setdefault(measure.event, []).append(column)


def _past(
    steps: tuple[str, ...], outcomes: list[StoredOutcome], by_name: Mapping[str, list[StoredOutcome]], since: int
) -> list[StoredOutcome]:
    """Those that follow a funnel's steps. No outcome is two steps, or a step before itself."""
    taken: set[int] = set()
    for name in steps:
        left = [each for each in by_name.get(name, ()) if each.time >= since and id(each) not in taken]
        if not left:
            return []
        step = min(left, key=_EARLIEST)
        since = step.time
        taken.add(id(step))
    return [each for each in outcomes if each.time >= since and id(each) not in taken]
