"""A windowed result is a function of its events."""

import random
from operator import itemgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from halfwidth.model.events import assignment_from, outcome_from
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import SECOND
from halfwidth.stages.ingest.readers import Events
from halfwidth.stages.join import join
from halfwidth.stages.monitor import merge
from halfwidth.stages.packing import partition_of
from harness.events import T0, Bench, assignment, outcome, replay_of, windowed
from tests.support import by_hand, reference_join

METRICS = [
    {"name": "m", "aggregate": "sum", "window": "20s", "grace": "5s"},
    {"name": "soon", "event": "m", "aggregate": "count", "window": "6s", "delay": "-2s", "grace": "5s"},
    {"name": "later", "event": "n", "aggregate": "first", "window": "20s", "delay": "3s", "grace": "2s"},
]
METRICS[1:] = [each | {"role": "secondary"} for each in METRICS[1:]]
DESIGN = {"half_width": 1.1, "mode": "naive", "min_units": 20, "min_events": 0}


def traffic(draw, first):
    """Whole seconds, so that ties abound: among starts, among a unit's assignments and among repeats."""
    assignments, outcomes = [], []
    for unit in range(250):
        start = first + draw.randrange(30)
        assignments += [assignment(unit, draw.choice("ab"), start + draw.choice([0, 0, 2])) for _ in range(2)]
        for _ in range(draw.randrange(6)):
            fields = {"metric": draw.choice("mn"), "event_id": draw.choice([None, 1, 2])}
            outcomes.append(outcome(unit, draw.randrange(5), start + draw.randrange(-4, 28), **fields))
    return assignments, outcomes


def expected(assignments, outcomes, deadline):
    """N, and each metric's counts and means."""
    samples = {(metric["name"], variant): [] for metric in METRICS for variant in "ab"}
    for end, metric, variant, value in reference_join.rows(METRICS, assignments, outcomes):
        a, b = samples["m", "a"], samples["m", "b"]
        # `later` is due with `m`, and so enters with it.
        may_stop = metric != "later" and min(len(a), len(b)) >= 20
        if may_stop and by_hand.floored(np.array(a), np.array(b)) <= (DESIGN["half_width"] / 1.959964) ** 2:
            break
        if value is not None and end <= deadline:
            samples[metric, variant].append(value)
    counts = [len(values) for values in samples.values()]
    return [counts[0] + counts[1], *counts, *(np.mean(values) if values else None for values in samples.values())]


def result(stop):
    counts = [n for each in stop.comparisons for n in (each.control_n, each.variant_n)]
    return [stop.n, *counts, *(mean for each in stop.comparisons for mean in (each.control_mean, each.variant_mean))]


def send(bench, events, draw):
    """In batches of any size, with tasks that start again at any moment."""
    while events:
        size = draw.choice([1, 7, 200])
        bench.assign(*(each for each in events[:size] if "variant" in each))
        bench.observe(*(each for each in events[:size] if "metric" in each))
        events = events[size:]
        if draw.random() < 0.1:
            bench.restart()


def as_a_backlog(bench, defined, events, draw):
    bench.apply(defined)
    bench.wait(draw.choice([0, 20]))  # a worker may have run before, and sent marks
    bench.now += 50 * SECOND
    bench.start_worker()
    send(bench, draw.sample(events, len(events)), draw)


def from_the_hold(bench, defined, events, draw):
    for half in (shuffled := draw.sample(events, len(events)))[::2], shuffled[1::2]:
        send(bench, half, draw)
        bench.wait(8)
    bench.apply(defined)


def live(bench, defined, events, draw):
    """Each comes in time: an assignment within 2 s, and an outcome within the shortest grace."""
    bench.apply(defined)
    arrivals = [(each["timestamp"] - T0 + draw.randrange(-1, 2), each) for each in draw.sample(events, len(events))]
    second, outage = 0, draw.randrange(80)
    while second < 70:
        step = 15 if second == outage else 1
        due = [each for arrival, each in arrivals if second <= max(arrival, 0) < second + step]
        bench.now += (step - 1) * SECOND  # in an outage nothing is read until its end
        send(bench, due, draw)
        bench.wait(1)
        second += step


@settings(max_examples=24)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([as_a_backlog, from_the_hold, live]), st.booleans())
def test_partitions_batches_arrival_and_restarts_do_not_change_a_stop(seed, partitions, deliver, with_deadline):
    draw, first = random.Random(seed), 5 if deliver is live else -1000
    assignments, outcomes = traffic(draw, first)
    deadline = T0 + first + (27 if with_deadline and deliver is not as_a_backlog else 10_000)
    defined = windowed("sum", window="20s", metrics=METRICS, design=DESIGN, deadline=deadline)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(join, "_BUDGET", draw.choice([500, 600_000]))
        patch.setattr(merge, "_BUDGET", draw.choice([500, 600_000]))
        deliver(bench := Bench(partitions=partitions), defined, assignments + outcomes, draw)
        bench.wait(30)
    want = pytest.approx(expected(assignments, outcomes, deadline))
    assert [result(stop) for stop in bench.stops] == [want]
    events = Events(list(map(assignment_from, assignments)), list(map(outcome_from, outcomes)))
    assert result(replay_of(Experiment.parse(defined), events).stop) == want


def test_a_backfill_across_the_deadline_keeps_the_windows_that_end_by_it():
    bench = Bench()
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=unit - 1000) for unit in range(100)))
    bench.apply(windowed("any", deadline=T0 - 850))
    bench.wait(6)
    assert [(stop.reason, stop.n, stop.tallies.waiting_units) for stop in bench.stops] == [("deadline", 51, 49)]


def test_a_deadline_that_is_moved_in_its_grace_loses_no_window():
    metrics = [{"name": "m", "aggregate": "any", "grace": "1s"}, {"name": "n", "aggregate": "any", "role": "secondary"}]
    bench = Bench(windowed("any", metrics=metrics, grace="30s", deadline=T0 + 105))
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=unit) for unit in range(20)))
    bench.wait(125)
    bench.apply(windowed("any", metrics=metrics, grace="30s", deadline=T0 + 130))
    bench.wait(40)
    assert [(stop.reason, stop.n) for stop in bench.stops] == [("deadline", 20)]


@pytest.mark.parametrize(("deadline", "warned"), [(30, True), (48, True), (49, False), (70, False)])
def test_a_deadline_that_is_moved_before_a_counted_window_is_warned_of(deadline, warned):
    metrics = [
        {"name": "m", "aggregate": "any"},
        {"name": "n", "aggregate": "any", "window": "10s", "role": "guardrail"},
    ]
    bench = Bench(windowed("any", metrics=metrics), partitions=2)
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=unit) for unit in range(40)))
    bench.wait(60)  # only the guardrail's windows have counted, and the last ended at 49 s
    bench.restart()
    bench.apply(windowed("any", metrics=metrics, deadline=T0 + deadline))
    bench.wait(20)
    (stop,) = bench.stops
    assert (stop.reason, "had already counted" in stop.summary) == ("deadline", warned)
    assert ("counted_past_deadline" in bench.alert_kinds()) == warned


def test_a_straggler_gets_its_grace_and_holds_nobody_back():
    bench = Bench(windowed("sum"), partitions=2)
    bench.assign(assignment("prompt"))
    bench.wait(103)
    bench.assign(assignment("straggler", "b", at=-500))
    bench.wait(2)
    assert [each.n for each in bench.status().variants] == [1, 0]
    bench.observe(outcome("straggler", 3, at=-450))
    bench.wait(2)
    assert bench.abort().comparisons[0].variant_mean == 3


def test_a_backlog_waits_as_a_whole_for_its_last_assignment():
    bench = Bench(windowed("any", max_units=1, grace="60s"))
    bench.now += SECOND
    bench.start_worker()
    bench.assign(assignment("read first", "b", at=-500))
    bench.now += SECOND
    bench.assign(assignment("earliest", at=-600))
    bench.wait(59)
    assert bench.stops == []
    bench.wait(1)
    assert [each.n for each in bench.stops[0].variants] == [1, 0]


def test_a_partition_that_lags_behind_a_workers_start_is_waited_for():
    early, late = (next(u for u in map(str, range(99)) if partition_of(u, 2) == each) for each in (0, 1))
    bench = Bench(windowed("any", max_units=1), partitions=2)
    bench.wait(5)
    lagging = bench._stages.pop(("units", 0))
    bench.start_worker()
    bench.now += SECOND
    bench.start_worker()
    bench.assign(assignment(early, at=-600), assignment(late, "b", at=-500))
    bench.wait(10)
    assert bench.stops == []
    bench._stages["units", 0] = lagging
    bench.wait(1)
    assert [each.n for each in bench.stops[0].variants] == [1, 0]


def test_a_unit_assigned_to_both_variants_at_once_favours_neither():
    bench = Bench(windowed("any"))
    both = [assignment(unit, variant) for unit in range(1000) for variant in "ab"]
    bench.assign(*both)
    in_a = list(map(itemgetter(1), reference_join.starts_of(both).values())).count("a")
    assert [each.enrolled for each in bench.status().variants] == [in_a, 1000 - in_a]
    assert 450 < in_a < 550
