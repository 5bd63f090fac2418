"""Tallies what becomes of enrolled units' outcomes, as they come. If a unit's start moves, they are tallied anew."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Literal

from halfwidth.model.experiment import Experiment
from halfwidth.model.windows import Window
from halfwidth.stages.ages import EDGES, bin_of
from halfwidth.stages.evaluator import codes_of
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.join.units import Enrolment, StoredOutcome
from halfwidth.stages.tally import Tally
from halfwidth.stages.timeline import ASSIGNMENTS, BEFORE, Key, Series

Fate = Literal["used", "late", "early", "after_window"]


class OutcomeTallies:
    def __init__(self, experiment: Experiment) -> None:
        # By outcome name: the ages to tally in this round, and to take back, as if all windows were open.
        self.ages: dict[str, list[int]] = {name: [] for name in experiment.events}
        self.withdrawn: dict[str, list[int]] = {name: [] for name in experiment.events}
        self.timeline: Counter[Key] = Counter()  # this round's changes
        self.codes, self._ends = codes_of(experiment), list(experiment.watched_for.values())
        self.windows: dict[str, list[tuple[int, Window]]] = {name: [] for name in experiment.events}  # with their bits
        for place, closing in enumerate(experiment.closings):
            for column, window in closing.columns.items():
                for name in experiment.measures[column].events:
                    self.windows[name].append((1 << place, window))
                    if column in experiment.lookbacks:
                        self.windows[name].append((1 << place, Window.before(experiment.lookbacks[column][1])))
        self.first_delay = {
            name: min((window.delay for _, window in each), default=0) for name, each in self.windows.items()
        }
        self._edges = {
            name: sorted({*EDGES, *(edge for _, window in each for edge in window[:2])})
            for name, each in self.windows.items()
        }

    def add_read(self, name: str | None, quarters: Mapping[int, int]) -> None:
        """None is for assignments."""
        code = ASSIGNMENTS if name is None else self.codes[name]
        for quarter, count in quarters.items():
            self.timeline[code, Series.read, 0, quarter] += count

    def note(self, enrolment: Enrolment, outcome: StoredOutcome, sign: int = 1) -> None:
        """As if all its unit's windows were open."""
        (self.ages if sign > 0 else self.withdrawn)[outcome.metric].append(outcome.time - enrolment.start)
        self.note_time(enrolment, outcome, sign)

    def note_time(self, enrolment: Enrolment, outcome: StoredOutcome, sign: int = 1) -> None:
        age, code = outcome.time - enrolment.start, self.codes[outcome.metric]
        if 0 <= age < self._ends[code]:
            self.timeline[code, Series.used, enrolment.variant, outcome.time // QUARTER_HOUR] += sign
        elif -BEFORE <= age < 0 and sign > 0 and code not in (before := enrolment.before or []):
            enrolment.before = [*before, code]
            self.timeline[code, Series.before, enrolment.variant, enrolment.start // QUARTER_HOUR] += 1

    def withdraw_before(self, enrolment: Enrolment) -> None:
        for code in enrolment.before or ():
            self.timeline[code, Series.before, enrolment.variant, enrolment.start // QUARTER_HOUR] -= 1
        enrolment.before = None

    def fate(self, name: str, age: int, closed: int = 0) -> Fate:
        """`closed` has the bits of the unit's closed windows. Without a window, none is used until it is the first."""
        bits = [bit for bit, window in self.windows[name] if window.delay <= age < window.end]
        if bits:
            return "late" if all(closed & bit for bit in bits) else "used"
        return "early" if age < self.first_delay[name] else "after_window"

    def add_to(self, tally: Tally) -> None:
        for sign, by_name in (1, self.ages), (-1, self.withdrawn):
            for name, ages in by_name.items():
                if ages:
                    self._add(tally, name, ages, sign)
                    ages.clear()
        tally.early_outcomes = sum(each.early for each in tally.events.values())
        tally.late_outcomes = sum(each.late for each in tally.events.values())

    def _add(self, tally: Tally, name: str, ages: list[int], sign: int) -> None:
        edges, event = self._edges[name], tally.of(name)
        for place, count in Counter(map(partial(bisect_right, edges), ages)).items():
            age = edges[place - 1]
            event.count(self.fate(name, age), sign * count)
            event.count_age(bin_of(age), sign * count)
