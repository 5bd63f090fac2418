"""Days of seeded traffic, for the checks that look at the data over time."""

from collections import defaultdict

import numpy as np

from halfwidth.model.events import assignment_from, outcome_from
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import SECOND
from halfwidth.stages.ingest.readers import Events
from harness.events import T0, Bench, assignment, outcome, replay_of, windowed

HOUR, DAY = 3600, 86_400
MIDNIGHT = -T0 % DAY  # in seconds after T0, as all times here


def shop_test(**keys):
    metric = {"name": "m", "aggregate": "any", "better": "higher"} | keys.pop("metric", {})
    return windowed("any", **{"window": "2h", "grace": "10m", "metrics": [metric]} | keys)


def shoppers(days, a_day, rates=(0.3, 0.3), waits=(600, 600), pace=lambda at: 1 + 0 * at, seed=1):
    """Each orders at most once. `pace` gives the traffic at each time, as a share of `a_day`."""
    random, minutes = np.random.default_rng(seed), np.arange(0, days * DAY, 60)
    counts = random.poisson(a_day * 60 / DAY * pace(minutes))
    starts = np.sort(MIDNIGHT + np.repeat(minutes, counts) + random.uniform(0, 60, counts.sum())).round(3)
    variants = random.integers(2, size=len(starts))
    bought = (starts + 1 + random.exponential(np.array(waits)[variants])).round(3)
    buyers = np.flatnonzero(random.random(len(starts)) < np.array(rates)[variants]).tolist()
    assigned = [
        assignment(unit, "ab"[each], at) for unit, (each, at) in enumerate(zip(variants, starts.tolist(), strict=True))
    ]
    return assigned, [outcome(unit, 30, bought[unit].item(), variant="ab"[variants[unit]]) for unit in buyers]


def without(outcomes, start, until, variants="ab"):
    """Between these hours after the first midnight."""
    first, last = (T0 + MIDNIGHT + hours * HOUR for hours in (start, until))
    return [each for each in outcomes if not (first <= each["timestamp"] < last and each["variant"] in variants)]


def replayed(defined, assignments, outcomes):
    events = Events(list(map(assignment_from, assignments)), list(map(outcome_from, outcomes)))
    return replay_of(Experiment.parse(defined), events)


class Live(Bench):
    """It takes each `step` of seconds' events, and then moves the clock past them."""

    def __init__(self, defined, step=1800):
        super().__init__(defined, at=MIDNIGHT, gap=HOUR * SECOND, partitions=2)
        self._seconds = step

    def play(self, assignments, outcomes, until):
        """Up to so many hours after the first midnight."""
        steps = defaultdict(list)
        for topic, events in ("assignments", assignments), ("outcomes", outcomes):
            for each in events:
                steps[topic, each["timestamp"] // self._seconds].append(each)
        for step in range(self.now // SECOND // self._seconds, (T0 + MIDNIGHT + int(until * HOUR)) // self._seconds):
            self.assign(*steps["assignments", step])
            self.observe(*steps["outcomes", step])
            self.tick((step + 1) * self._seconds * SECOND)
        return self.status()
