import numpy as np
import pytest

from halfwidth.model.changes import frozen_changes
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import SECOND
from harness.events import Bench, assignment, definition, outcome, windowed

GOAL = {"name": "m", "aggregate": "sum"}


def test_a_short_guardrail_stops_long_before_the_goals_window_closes():
    crash = {"name": "crash", "aggregate": "any", "window": "10s", "role": "guardrail", "better": "lower"}
    bench = Bench(definition(window="7d", metrics=[GOAL, crash]), partitions=2)
    crashes = np.random.default_rng(1).random(2000) < np.tile([0.05, 0.25], 1000)
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=unit / 1000) for unit in range(2000)))
    bench.observe(*(outcome(int(unit), metric="crash", at=3) for unit in np.flatnonzero(crashes)))
    bench.wait(17)  # its own grace is 5 s, and the goal's an hour
    (stop,) = bench.stops
    goal, guardrail = stop.comparisons
    taken = guardrail.control_n + guardrail.variant_n
    assert (stop.reason, stop.n, goal.control_n, stop.tallies.waiting_units) == ("guardrail", 0, 0, 2000)
    assert guardrail.estimate == pytest.approx(crashes[1:taken:2].mean() - crashes[:taken:2].mean())
    assert f"by a guardrail at {taken:,} units" in stop.summary
    assert (taken < 2000, stop.tallies.missing_values) == (True, {})


@pytest.mark.parametrize(("delay", "total", "early"), [("10s", 11100, 2), ("-2s", 111, 0)])
def test_a_delay_moves_the_window(delay, total, early):
    bench = Bench(definition(metrics=[GOAL | {"window": "20s", "delay": delay}], max_units=1))
    bench.assign(assignment("u"))
    bench.observe(*(outcome("u", 10**n, at) for n, at in enumerate([-2, 9, 10, 18, 29, 30])))
    bench.wait(35)
    assert (bench.stops[0].comparisons[0].control_mean, bench.stops[0].tallies.early_outcomes) == (total, early)


def test_n_and_max_units_follow_the_primary_window_that_is_due_last():
    metrics = [GOAL | {"name": "short", "window": "10s"}, GOAL, GOAL | {"name": "long", "window": "103s"}]
    metrics[2]["role"] = "secondary"
    bench = Bench(windowed("sum", metrics=metrics, max_units=6))
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=2 * unit) for unit in range(20)))
    bench.wait(116)
    assert [each.control_n + each.variant_n for each in bench.stops[0].comparisons] == [20, 6, 4]
    assert (bench.stops[0].n, bench.stops[0].tallies.waiting_units) == (6, 14)


def test_each_window_has_its_own_default_grace():
    metrics = [GOAL, GOAL | {"name": "n", "window": "10m"}, GOAL | {"name": "o", "window": "10m", "grace": "7s"}]
    windows = Experiment.parse(definition(window="7d", metrics=metrics)).windows
    assert [window.grace / SECOND for window in windows] == [3600, 60, 7]


def test_spelling_a_window_out_is_no_change_and_changing_one_is():
    before = Experiment.parse(windowed("sum"))
    same = definition(metrics=[GOAL | {"window": "100s", "grace": "5s", "delay": 0}])
    assert frozen_changes(before, Experiment.parse(same)) == []
    delayed = Experiment.parse(windowed("sum", metrics=[GOAL | {"delay": "-1.5s"}]))
    assert frozen_changes(before, Experiment.parse(delayed.to_json())) == ["metrics"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"window": "1h", "metrics": [GOAL | {"delay": "-1h"}]}, "must still end after"),
        ({"metrics": [{"name": "m", "delay": "1s"}]}, "delay: has no meaning"),
        ({"metrics": [GOAL | {"window": "1h"}, {"name": "n"}]}, r"metrics\[1\].window: is required"),
        ({"metrics": [GOAL | {"window": 0}]}, "longer than 0"),
        (
            {"window": "1h", "metrics": [GOAL | {"denominator": "d"}, GOAL | {"name": "d", "window": "2h"}]},
            "one window",
        ),
        (
            {
                "window": "1h",
                "metrics": [GOAL | {"denominator": "d"}, GOAL | {"name": "n", "denominator": "d", "delay": "1s"}],
            },
            "one window",
        ),
        (
            {
                "design": {"rule": "group_sequential"},
                "max_units": 99,
                "window": "1h",
                "metrics": [GOAL, GOAL | {"name": "n", "window": "2h"}],
            },
            "due together",
        ),
    ],
)
def test_windows_that_have_no_meaning_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Experiment.parse(definition(**keys))


def test_a_repeat_loses_to_an_original_that_was_too_early_and_has_left_the_hold():
    bench = Bench(windowed("sum", metrics=[GOAL, GOAL | {"name": "short", "window": "1s"}], max_units=1), hold=20)
    bench.observe(outcome("u", at=0, event_id="order"))
    bench.wait(10)
    bench.assign(assignment("u", at=10))
    bench.wait(50)
    bench.observe(outcome("u", at=60, event_id="order"))
    bench.wait(56)
    assert bench.stops[0].comparisons[0].control_mean == 0


def test_the_forecast_of_a_primary_that_is_ahead_of_n_goes_by_its_own_units():
    metrics = [{"name": "click", "aggregate": "any", "window": "10s"}, GOAL | {"half_width": 0.5}]
    bench = Bench(windowed("any", metrics=metrics, design={"half_width": 0.01, "mode": "naive"}))
    for second in range(120):
        units = range(100 * second, 100 * second + 100)
        bench.assign(*(assignment(unit, "ab"[unit % 2], second) for unit in units))
        bench.observe(*(outcome(unit, 2, second, metric=name) for unit in units[::5] for name in ("click", "m")))
        bench.wait(1)
    z = 2.2414  # for half of alpha, as there are two primaries
    assert bench.status().forecast.units == pytest.approx(4 * 0.2 * 0.8 * (z / 0.01) ** 2, rel=0.02)
    assert bench.alerts == []
