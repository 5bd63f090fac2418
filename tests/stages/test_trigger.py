"""What a trigger adds to the warnings and the tallies. test_evaluator.py has its meaning."""

import pytest

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.pages.overview import Overview
from halfwidth.stages.join.units import UNIT_PREFIX
from harness.events import T0, Bench, assignment, definition, outcome, windowed

DEFINED = windowed("any", trigger="screen")


def assigned(units=2000, **options):
    bench = Bench(DEFINED, **options)
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(units)))
    return bench


def screens(units, at=1, **fields):
    return [outcome(unit, at=at, **{"metric": "screen"} | fields) for unit in units]


def test_a_variant_that_changes_who_triggers_is_a_mismatch_and_says_so():
    bench = assigned()
    bench.observe(*screens(unit for unit in range(2000) if unit % 2 or unit % 6 == 0))
    bench.wait(10)
    status = bench.status()
    assert "a variant that changes who triggers breaks the comparison" in status.warnings["sample_ratio_mismatch"]
    assert ([each.enrolled for each in status.variants], status.tallies.untriggered_units) == ([334, 1000], 666)


@pytest.mark.parametrize(
    ("sent", "kind", "text"),
    [
        ({"metric": "screens"}, "no_outcomes", "set `trigger` to it"),
        ({"at": -1}, "unmatched_outcomes", "at or after its assignment"),
    ],
)
def test_a_trigger_that_never_enrols_anyone_is_noticed(sent, kind, text):
    bench = assigned()
    bench.observe(*screens(range(2000), **sent))
    bench.wait(130)
    status = bench.status()
    assert text in (status.warnings | status.advice)[kind]
    assert "No unit has triggered" in Overview("e", status).concerns


def test_a_unit_may_trigger_long_after_the_hold_and_leaves_nothing_behind():
    bench = assigned(4, hold=10)
    bench.observe(outcome(0, at=0), outcome(1, at=0))
    bench.wait(60)
    bench.observe(outcome(1, at=61))
    bench.observe(*screens([0, 1], at=60))
    bench.wait(110)
    stop = bench.abort()
    assert (stop.n, stop.tallies.untriggered_units, stop.first_unit_at.timestamp()) == (2, 2, T0 + 60)
    assert (stop.comparisons[0].control_mean, stop.comparisons[0].variant_mean) == (0, 1)
    bench.wait(15)
    assert not [key for key in bench.join_keys() if key.startswith(UNIT_PREFIX)]


def test_a_trigger_that_comes_after_its_outcomes_have_left_the_hold_leaves_the_unit_out():
    bench = assigned(2, hold=10)
    bench.wait(3)
    bench.observe(outcome(0, at=2))
    bench.wait(30)
    bench.observe(*screens([0], at=1))
    bench.wait(110)
    assert (bench.status().n, bench.status().tallies.unobserved_units) == (0, 1)


def test_an_assignment_that_comes_after_its_trigger_has_left_the_hold_is_warned_of():
    bench = Bench(DEFINED, hold=10)
    bench.observe(*screens([0], at=0))
    bench.wait(30)
    bench.assign(assignment(0))
    assert "triggers may have left the worker's --hold" in bench.status().warnings["outcomes_unavailable"]


@pytest.mark.parametrize(
    ("defined", "cause"),
    [
        (definition(trigger="x"), "needs a window"),
        (DEFINED | {"phases": [{"from": T0, "variants": {"a": 1, "b": 2}}]}, "can't be combined with phases"),
    ],
)
def test_what_a_trigger_is_refused_with(defined, cause):
    with pytest.raises(InputError, match=f"trigger: {cause}"):
        Experiment.parse(defined)
