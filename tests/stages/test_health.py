"""The sample-ratio check, advice on enrolment, and blindness with every feature on."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import dirichlet_multinomial, multinomial

from halfwidth.runtime.worker.metrics import readings_of
from halfwidth.stats.sample_ratio import first_mismatch
from harness.events import Bench, assignment, definition, outcome, track, windowed


@given(st.integers(0, 999), st.integers(0, 300))
def test_the_check_fires_where_the_bayes_factor_reaches_a_thousand(seed, seen):
    shares = np.array([0.5, 0.3, 0.2])
    variants = np.random.default_rng(seed).choice(3, 1500, p=[0.4, 0.3, 0.3]).astype(np.uint8)
    counts = np.cumsum(np.eye(3, dtype=int)[variants], axis=0)
    n = counts.sum(axis=1)
    factor = dirichlet_multinomial.logpmf(counts, 1000 * shares, n) - multinomial.logpmf(counts, n, shares)
    expected = np.flatnonzero(factor[seen:] >= np.log(1000))[0]
    before, rest = np.bincount(variants[:seen], minlength=3).tolist(), variants[seen:]
    assert first_mismatch([list(shares)], [before], np.zeros_like(rest), rest) == expected


@pytest.mark.parametrize("shares", [(0.95, 0.05), (0.5, 0.5, 0)])
def test_shares_that_are_met_raise_nothing(shares):
    variants = np.random.default_rng(1).choice(len(shares), 50_000, p=shares)
    variants[7] = len(shares) - 1
    assert track(definition(variants=dict(enumerate(shares))), variants, variants, 1000).warnings == {}


@pytest.mark.parametrize("batch", [1, 50, 1000])
def test_a_variant_that_gets_no_one_stops_at_unit_126(batch):
    stop = track(definition(on_mismatch="stop"), [0] * 300, range(300), batch).stop
    assert (stop.reason, stop.n) == ("sample_ratio_mismatch", 126)
    assert "at unit 126 (by now a has 126 of 126, where 50.0% was planned)" in stop.summary


def test_on_one_partition_it_alerts_at_once_and_only_once():
    bench = Bench(definition())
    bench.assign(*map(assignment, range(125)))
    assert bench.alert_kinds() == []
    for start in (125, 200):
        bench.assign(*map(assignment, range(start, start + 75)))
        assert bench.alert_kinds() == ["sample_ratio_mismatch"]
    assert ("at unit 126" in bench.alerts[0].summary, bench.stops) == (True, [])


def test_on_several_partitions_a_backlog_in_runs_is_no_mismatch_and_a_real_one_is():
    bench = Bench(definition(on_mismatch="stop"), partitions=2)
    bench.assign(*map(assignment, range(1000)))
    bench.restart()
    bench.assign(*(assignment(unit, "b") for unit in range(1000, 2000)))
    bench.wait(7)
    assert (bench.alerts, bench.stops) == ([], [])
    bench.assign(*map(assignment, range(2000, 3000)))
    bench.wait(7)
    assert ([stop.reason for stop in bench.stops], bench.alert_kinds()[0]) == (
        ["sample_ratio_mismatch"],
        "sample_ratio_mismatch",
    )


def test_units_that_are_left_out_unevenly_alert_and_stop_nothing():
    bench = Bench(windowed("mean", on_mismatch="stop"))
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(2000)))
    bench.observe(*(outcome(unit, unit % 7) for unit in range(2000) if unit % 4 != 1))
    bench.wait(107)
    assert ("missing_outcomes" in bench.alert_kinds(), bench.stops) == (True, [])


def enrol(bench, units, at, spread):
    values = np.random.default_rng(units.start).normal(50, spread, len(units))
    bench.assign(*(assignment(unit, "ab"[unit % 2], at) for unit in units))
    bench.observe(*(outcome(unit, value, at) for unit, value in zip(units, values, strict=True)))


@pytest.mark.parametrize("later_spread", [1, 2])
def test_exposure_can_end_a_window_before_the_stop(later_spread):
    bench = Bench(windowed("sum", design={"half_width": 0.1, "mode": "naive"}))  # some 1,537 units
    enrol(bench, range(500), 0, 1)
    bench.wait(107)
    enrol(bench, range(500, 1500), 107, later_spread)
    assert bench.alert_kinds() == []
    high = bench.status().forecast.high
    enrol(bench, range(1500, high), 109, later_spread)
    assert (bench.alert_kinds(), bench.status().n) == (["enough_enrolled"], 500)
    bench.wait(110)
    if later_spread == 1:
        assert (bench.stops[0].reason, bench.stops[0].warnings, len(bench.alerts)) == ("precision_reached", [], 1)
    else:
        more = bench.status().forecast.high - high
        assert (bench.alert_kinds(), bench.stops) == (["enough_enrolled", "more_units_needed"], [])
        assert f"enrol about {more:,} more" in bench.status().advice["more_units_needed"]


def test_a_unit_waits_for_every_metric_and_keeps_its_earliest_covariates():
    metrics = [{"name": "m", "covariate": "m"}, {"name": "rate", "event": "m", "denominator": "views"}]
    bench, (x, y) = Bench(definition(metrics=metrics)), np.random.default_rng(1).gamma(2, size=(2, 40))
    bench.assign(*(assignment(unit, "ab"[unit % 2], 0, covariates={"m": 99}) for unit in range(40)))
    bench.assign(
        *(assignment(unit, "ab"[unit % 2], -5, covariates={"m": x[unit]} if unit else {}) for unit in range(40))
    )
    bench.observe(*(outcome(unit, y[unit]) for unit in range(40)))
    assert bench.status().n == 0
    bench.observe(*(outcome(unit, 1 + unit % 3, metric="views") for unit in range(40)))
    table = np.column_stack([y, y, 1 + np.arange(40) % 3, [0, *x[1:]]])
    assert bench.abort().comparisons == track(definition(metrics=metrics), np.arange(40) % 2, table).comparisons


def test_a_blind_experiment_shows_the_same_whichever_variant_has_the_effect():
    metrics = [
        {"name": "m", "aggregate": "sum", "covariate": "x", "cap": 1000},
        {"name": "s", "event": "m", "aggregate": "max", "role": "secondary"},
        {"name": "g", "event": "m", "aggregate": "sum", "role": "guardrail", "margin": 9},
    ]

    def shown(better):
        bench, noise = (
            Bench(windowed("sum", metrics=metrics, design={"half_width": 0.01, "expected_units": 1000})),
            np.arange(660) % 11,
        )
        bench.assign(*(assignment(u, "ab"[u % 3 > 0], covariates={"x": u % 11 % 3}) for u in range(660)))
        bench.observe(*(outcome(u, 100 + int(noise[u]) + 3 * (u % 3 == better)) for u in range(660)))
        bench.wait(108)
        assert (bench.status().n, bench.alert_kinds()) == (660, ["sample_ratio_mismatch"])
        text = msgspec.json.encode([bench.status(), bench.alerts, list(readings_of(bench.status()))])
        return json.loads(text, parse_float=lambda number: f"{float(number):.8g}")

    assert shown(0) == shown(1)
