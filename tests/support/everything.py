"""One experiment with a floor, a funnel, a lookback, a quantile and segments, and events for it."""

import random
from functools import cache

import msgspec

from halfwidth.model.events import assignment_from, outcome_from
from halfwidth.model.experiment import Experiment
from halfwidth.stages.ingest.readers import Events
from harness.events import assignment, outcome, replay_of, windowed

METRICS = [
    {"name": "m", "aggregate": "sum", "floor": 0, "cap": 30, "lookback": "500s", "half_width": 0.9},
    {"name": "load", "aggregate": "mean", "quantile": 0.8, "resolution": 1, "half_width": 2},
    {"name": "funnel", "event": "m", "aggregate": "any", "after": "load", "role": "secondary"},
    {"name": "slow", "event": "load", "aggregate": "max", "window": "50s", "quantile": 0.1, "role": "guardrail"},
]
DESIGN = {"min_units": 10, "min_events": 2}
DEFINED = windowed("sum", grace="1s", metrics=METRICS, design=DESIGN, segments=["platform", "city"])


@cache
def events():
    draw, assignments, outcomes = random.Random(1), [], []
    for unit in range(2500):
        start, habit = unit // 4, draw.uniform(0, 10)
        for _ in range(draw.choice([1, 2])):
            attributes = {"platform": draw.choice(["ios", "web", None]), "city": draw.randrange(24)}
            assignments.append(
                assignment(unit, draw.choice("ab") if unit % 200 == 0 else "ab"[unit % 2], start, attributes=attributes)
            )
        outcomes += [outcome(unit, round(draw.gauss(habit, 3)), start + age) for age in (-200, draw.randrange(100))]
        outcomes.append(outcome(unit, round(draw.lognormvariate(3, 0.4)), start + draw.randrange(70), metric="load"))
    return assignments, outcomes


@cache
def replayed(lookback_version=2):
    assignments, outcomes = events()
    read = Events(list(map(assignment_from, assignments)), list(map(outcome_from, outcomes)))
    stop = replay_of(Experiment.parse(DEFINED).with_lookback_version(lookback_version), read).stop
    assert (stop.reason, min(len(each.values) for each in stop.segments)) == ("precision_reached", 3)
    return stop


def figures(stop):
    stop = msgspec.to_builtins(stop)
    parts = [*stop["comparisons"], *(value for each in stop["segments"] for value in each["values"])]
    return [stop["reason"], stop["n"], *(figure for part in parts for figure in part.values())]
