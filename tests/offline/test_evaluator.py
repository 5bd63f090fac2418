"""The evaluator agrees with a plain calculation and with the worker, and its table of units with its result."""

import random
from operator import itemgetter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import asdict

import halfwidth
from halfwidth.model.events import assignment_from, outcome_from
from halfwidth.model.times import SECOND
from halfwidth.offline import sorting
from halfwidth.stages.ingest.readers import Events
from harness.events import T0, Bench, assignment, definition, outcome, replay_of
from tests.support import reference_join

SEEDS = st.integers(0, 10**9)
RULE = {"half_width": 0.9, "mode": "naive", "min_units": 10, "min_events": 0}


def any_metrics(draw):
    metrics = [{"name": "m", "aggregate": "sum", "window": "20s", "grace": "5s"}]
    for number in range(draw.randrange(4)):
        aggregate = draw.choice(list(reference_join.AGGREGATES))
        metric = {"name": f"x{number}", "event": draw.choice("mn"), "aggregate": aggregate, "role": "secondary"}
        metric |= {"window": draw.choice(["6s", "20s"]), "grace": "5s"}
        metric |= draw.choice([{}, {"delay": "-2s"}, {"delay": "9s"}, {"lookback": "3s"}, {"lookback": "12s"}])
        if aggregate in ("any", "count", "sum"):
            metric |= draw.choice([{}, {"after": ["n"]}, {"after": ["m", "n"]}])
        metrics.append(metric | (draw.choice([{}, {"cap": 3}, {"floor": -1, "cap": 2}]) if aggregate != "any" else {}))
    return metrics


def traffic(draw, units=120, first=-1000):
    """Whole seconds, so that ties abound. Some units have no assignment, and some have several."""
    assignments, outcomes = [], []
    for unit in map("u{}".format, range(units)):
        start = first + draw.randrange(30)
        for _ in range(draw.choice([0, 1, 1, 1, 2, 3])):
            assignments.append(assignment(unit, draw.choice("ab"), start + draw.choice([0, 0, 2])))
        for _ in range(draw.randrange(8)):
            fields = {"metric": draw.choice("mn"), "event_id": draw.choice([None, None, "1", "2"])}
            outcomes.append(outcome(unit, draw.choice([-2, 0, 0.1, 1, 4]), start + draw.randrange(-6, 32), **fields))
    return draw.sample(assignments, len(assignments)), draw.sample(outcomes, len(outcomes))


def through(function, defined, assignments, outcomes):
    return function(halfwidth.Experiment.parse(defined), pd.DataFrame(assignments), pd.DataFrame(outcomes))


def tallies(result):
    events = result.tallies.events.items()
    return {(name, key): n for name, each in events for key, n in asdict(each).items() if n and key != "read"}


def figures(result):
    keys = "control_n", "variant_n", "control_mean", "variant_mean", "estimate", "std_error"
    return [result.n, *(getattr(each, key) for each in result.comparisons for key in keys)]


@given(SEEDS)
def test_starts_variants_values_and_tallies_are_those_of_the_reference(seed):
    metrics, events = any_metrics(draw := random.Random(seed)), traffic(draw)
    own, starts = reference_join.originals(events[1]), reference_join.starts_of(events[0])
    rows = through(halfwidth.unit_table, definition(metrics=metrics), *events).to_pylist()
    assert [row["unit_id"] for row in rows] == reference_join.in_order(events[0])
    for row in rows:
        outcomes, (start, variant) = own[row["unit_id"]], starts[row["unit_id"]]
        expected = {"unit_id": row["unit_id"], "variant": variant, "start": start, "counted": True, "reason": None}
        for each in metrics:
            expected[each["name"]] = reference_join.value_of(each, outcomes, reference_join.window_of(each, start))
            if "lookback" in each:
                expected[f"lookback.{each['name']}"] = pytest.approx(reference_join.covariate_of(each, outcomes, start))
        assert row | {"start": row["start"].timestamp()} == expected
    names = {name for each in metrics for name in reference_join.names_of(each)}
    expected = reference_join.tallies(metrics, events[0], [each for each in events[1] if each["metric"] in names])
    assert tallies(through(halfwidth.replay_events, definition(metrics=metrics), *events)) == expected


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([RULE, {}]))
def test_a_worker_gives_the_same_stop_and_on_the_same_events_the_same_tallies_and_warnings(seed, rule):
    metrics, events = any_metrics(draw := random.Random(seed)), traffic(draw)
    bench = Bench(partitions=draw.randint(1, 3))
    bench.assign(*events[0])
    bench.observe(*sorted(events[1], key=itemgetter("timestamp", "value")))  # it tallies a repeat's first copy
    bench.apply(defined := definition(rule, metrics=metrics, deadline=T0 - 900))
    bench.wait(20)
    parsed = Events(list(map(assignment_from, events[0])), list(map(outcome_from, events[1])))
    (live,), replayed = bench.stops, replay_of(halfwidth.Experiment.parse(defined), parsed).stop
    assert (replayed.reason, figures(replayed)) == (live.reason, pytest.approx(figures(live)))
    if live.reason == "deadline":  # at an earlier stop, a worker in a backlog has read further
        assert (tallies(replayed), replayed.doubts) == (tallies(live), live.doubts)


def with_triggers(seed):
    """The trigger may be an outcome that a metric reads, or one that none does."""
    metrics, (assignments, outcomes) = any_metrics(draw := random.Random(seed)), traffic(draw)
    return draw, definition(metrics=metrics, trigger=draw.choice("mn"), deadline=T0 - 900), assignments, outcomes


@given(SEEDS)
def test_a_trigger_is_an_assignment_at_the_first_such_outcome(seed):
    _, defined, assignments, outcomes = with_triggers(seed)
    enrolled = reference_join.triggered(assignments, outcomes, defined["trigger"])
    expected = through(halfwidth.unit_table, defined | {"trigger": None}, enrolled, outcomes)
    assert through(halfwidth.unit_table, defined, assignments, outcomes) == expected
    untriggered = through(halfwidth.replay_events, defined, assignments, outcomes).tallies.untriggered_units
    assert untriggered == len(reference_join.starts_of(assignments)) - len(enrolled) > 0


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["live", "late", "amended"]))
def test_under_a_trigger_a_worker_gives_the_replays_stop_in_any_order_of_arrival(seed, how):
    draw, defined, assignments, outcomes = with_triggers(seed)
    first = {"live": [defined], "late": [], "amended": [defined | {"trigger": None, "deadline": None}]}[how]
    bench = Bench(*first, partitions=draw.randint(1, 3), at=-1001)
    parts = [("assignments", assignments[n::5]) for n in range(5)] + [("outcomes", outcomes[n::5]) for n in range(5)]
    for topic, events in draw.sample(parts, len(parts)):
        bench.put(topic, *events)
        bench.restart()
    bench.apply(defined) if how != "amended" else bench.amend(defined)
    bench.wait(110)
    (live,), replayed = bench.stops, through(halfwidth.replay_events, defined, assignments, outcomes)
    assert figures(replayed) == pytest.approx(figures(live))
    for key in ("untriggered_units", "multiple_variants", "waiting_units"):
        assert getattr(live.tallies, key) == getattr(replayed.tallies, key)
    assert not [key for key in bench.join_keys() if b"roster" in key]


@settings(max_examples=20)
@given(SEEDS)
def test_without_a_window_it_is_the_worker_that_gets_the_events_in_order_of_time(seed):
    assignments, outcomes = traffic(draw := random.Random(seed))
    moments = iter(draw.sample(range(1000), len(assignments) + len(outcomes)))
    for each in assignments + outcomes:  # no two at once, and no repeat of an outcome that came too early
        each |= {"timestamp": each["timestamp"] + next(moments) / 1000, "event_id": None}
    metrics = [{"name": "m"}, {"name": "n", "role": "secondary"}][: draw.randint(1, 2)]
    bench = Bench(defined := definition(RULE | {"half_width": 1.2}, metrics=metrics, max_units=25))
    for each in sorted(assignments + outcomes, key=itemgetter("timestamp")):
        bench.put("assignments" if "variant" in each else "outcomes", each)
    replayed = through(halfwidth.replay_events, defined, assignments, outcomes)
    assert figures(replayed) == pytest.approx(figures(bench.abort()))


@settings(max_examples=25)
@given(SEEDS)
def test_the_counted_rows_give_the_same_stop_again(seed):
    metrics, events = any_metrics(draw := random.Random(seed)), traffic(draw, 400)
    metrics = [each | {"window": "20s", "delay": "0s"} for each in metrics]
    stop = through(halfwidth.replay_events, defined := definition(RULE, metrics=metrics), *events)
    table = through(halfwidth.unit_table, defined, *events).to_pandas()
    assert table.reason.fillna("").tolist() == [""] * stop.n + ["after the stop"] * (len(table) - stop.n)
    assert figures(halfwidth.replay(halfwidth.Experiment.parse(defined), table)) == pytest.approx(figures(stop))
    assert np.diff(table[table.counted].groupby("variant").m.mean()) == pytest.approx([stop.comparisons[0].estimate])


@pytest.mark.parametrize("seed", range(4))
def test_events_that_go_through_the_disk_in_parts_give_the_same(seed, monkeypatch):
    metrics, events = any_metrics(draw := random.Random(seed)), traffic(draw, 400)
    defined = definition(RULE, metrics=metrics if seed else [{"name": "m"}])

    def results():
        stop = through(halfwidth.replay_events, defined, *events)
        return figures(stop), tallies(stop), through(halfwidth.unit_table, defined, *events).to_pylist()

    in_memory = results()
    monkeypatch.setattr(sorting, "_MOST_BYTES", 1000)
    monkeypatch.setattr(sorting, "_AT_ONCE", 97)
    assert results() == (pytest.approx(in_memory[0]), *in_memory[1:])


@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_the_metrics_does_not_make_outcomes_late(order):
    metrics = [{"name": "m", "aggregate": "sum"}, {"name": "soon", "event": "m", "aggregate": "any", "window": "2s"}]
    bench = Bench(definition(metrics=metrics[::order], window="100s", grace="5s"))
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(400)))
    bench.observe(*(outcome(unit, at=50) for unit in range(400)))
    bench.wait(110)
    bench.observe(*(outcome(unit, at=50) for unit in range(2)))  # half a percent are late
    stop = bench.abort()
    assert (stop.tallies.late_outcomes, tallies(stop)) == (2, {("m", "used"): 400, ("m", "late"): 2})
    assert "late_outcomes" not in bench.alert_kinds()


@pytest.mark.parametrize("as_data", [pd.DataFrame, pa.Table.from_pylist])
def test_frames_and_arrow_tables_may_have_numbers_as_ids_and_typed_times(as_data):
    at = pd.Timestamp(T0 * SECOND, unit="us", tz="Europe/Berlin")
    assignments = as_data([{"user": unit, "variant": "ab"[unit % 2], "timestamp": at} for unit in range(4)])
    outcomes = as_data([{"user": 1, "value": 7.5, "timestamp": at + pd.Timedelta(seconds=s)} for s in (99, 100)])
    experiment = halfwidth.Experiment.parse(definition(metrics=[{"name": "m", "aggregate": "sum"}], window="100s"))
    table = halfwidth.unit_table(experiment, assignments, outcomes, columns={"unit_id": "user"}).sort_by("unit_id")
    assert (table["m"].to_pylist(), table["start"].to_pylist()) == ([0, 7.5, 0, 0], [at] * 4)
    with pytest.raises(halfwidth.InputError, match=r"the assignments: .*unit_id"):
        halfwidth.replay_events(experiment, assignments, outcomes)
