"""Floors, funnels, lookbacks and segments through the three stages."""

import itertools
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2, norm

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import DAY, SECOND
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.stages.join import units
from halfwidth.stages.join.units import UNIT_PREFIX
from halfwidth.stages.monitor import ledger
from harness.events import Bench, assignment, definition, outcome, windowed
from tests.support import by_hand, everything

D = DAY // SECOND
NO_GUARDS = {"min_units": 0, "min_events": 0, "half_width": 1e-12}


def value_of(metrics, outcomes):
    """Of one unit that starts at 0."""
    bench = Bench(windowed("sum", metrics=metrics))
    bench.assign(assignment(1))
    for each in outcomes:
        bench.observe(each)
    bench.wait(106)
    return bench.abort().comparisons[0].control_mean


@pytest.mark.parametrize(
    ("after", "times", "value"),
    [
        ("cart", {"m": [1], "cart": [2]}, 0),
        ("cart", {"m": [2], "cart": [1]}, 1),
        ("cart", {"m": [1], "cart": [1]}, 1),
        ("cart", {"m": [1], "cart": [-1]}, 0),
        ("cart", {"m": [1, 3, 100], "cart": [2]}, 1),
        (["cart", "pay"], {"m": [3], "cart": [2], "pay": [1]}, 0),
        (["cart", "pay"], {"m": [4], "cart": [2], "pay": [1, 3]}, 1),
        ("m", {"m": [1]}, 0),
        ("m", {"m": [1, 1, 2]}, 2),
    ],
)
def test_a_funnel_goes_by_time_in_any_order_of_arrival(after, times, value):
    events = [outcome(1, at=at, metric=name) for name, each in times.items() for at in each]
    metrics = [{"name": "m", "aggregate": "count", "after": after}]
    assert [value_of(metrics, order) for order in (events, events[::-1])] == [value, value]


def test_a_floor_bounds_a_units_refunds():
    assert value_of([{"name": "m", "aggregate": "sum", "floor": 0}], [outcome(1, 100), outcome(1, -1000)]) == 0


@pytest.mark.parametrize(("limits", "views", "ratio"), [({"cap": 100}, 50_000, 0.07), ({"floor": 10}, 2, 0.7)])
def test_a_listed_denominator_keeps_its_own_limits(limits, views, ratio):
    metrics = [
        {"name": "m", "aggregate": "sum", "denominator": "views"},
        {"name": "views", "aggregate": "sum", **limits},
    ]
    assert value_of(metrics, [outcome(1, 7), outcome(1, views, metric="views")]) == pytest.approx(ratio)


def looking_back(hold=3600, **keys):
    metrics = [{"name": "m", "aggregate": "sum", "lookback": "14d", **keys}]
    return Bench(windowed("sum", metrics=metrics, design=NO_GUARDS), hold=hold, gap=99 * DAY)


def test_a_lookback_holds_its_first_instant_and_not_the_start_and_widens_the_metrics_limits():
    bench, draw = looking_back(floor=1, cap=60, window="7d", grace="5s"), np.random.default_rng(1)
    too_old, first, last, own = draw.integers(-15, 80, (4, 40))
    for ages, values in (-14 * D - 1, too_old), (-14 * D, first), (-1, last), (0, own + first):
        bench.observe(*(outcome(u, int(values[u]), ages) for u in range(40) if u > 3 or ages == 0))
    bench.assign(*(assignment(u, "ab"[u % 2]) for u in range(40)))
    pass_days(bench, 8)
    history = np.clip(first + last, 2, 120)  # the lookback is two windows long
    rows = np.column_stack([np.clip(own + first, 1, 60), np.where(np.arange(40) > 3, history, 0)])
    stop = bench.abort()
    assert stop.comparisons[0].estimate == pytest.approx(by_hand.over_phases([[rows[::2], rows[1::2]]], "covariate")[0])
    assert (stop.history_seconds, "history" in stop.summary) == ({"m": 14 * D}, False)
    assert (stop.tallies.events["m"].used, stop.tallies.events["m"].early) == (112, 36)


@pytest.mark.parametrize(("version", "covariate"), [(1, np.sign), (2, np.log1p)])
def test_under_any_the_history_is_a_count_unless_the_experiment_began_before_that(version, covariate, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Experiment, "lookback_version", version)
        bench = looking_back(aggregate="any")
    bench.restart()
    bench.apply(bench.status().definition | {"max_units": 60})
    orders = (draw := np.random.default_rng(1)).poisson(1.5, 60)
    buys = draw.random(60) < orders / 4
    bench.observe(*(outcome(u, value, -1 - n) for u in range(60) for n in range(orders[u]) for value in (0, 7)))
    bench.observe(*(outcome(u) for u in range(60) if buys[u]))
    bench.assign(*(assignment(u, "ab"[u % 2]) for u in range(60)))
    bench.wait(108)
    (stop,), rows = bench.stops, np.column_stack([buys, covariate(orders)]).astype(float)
    assert stop.comparisons[0].estimate == pytest.approx(by_hand.over_phases([[rows[::2], rows[1::2]]], "covariate")[0])
    assert stop.lookback_version == Catalog(statuses=bench.statuses).current("e").lookback_version == version


def pass_days(bench, days):
    for _ in range(days * 12):
        bench.jump(2 * 3600)
    return days * D


def test_a_worker_that_began_yesterday_keeps_what_it_saw_beyond_the_hold_and_says_how_much():
    bench, habit = looking_back(), np.arange(400) // 2 % 7
    bench.observe(*(outcome(u, int(habit[u]), 0) for u in range(400)), *[outcome(0, 0, 0)] * 200)
    bench.observe(outcome("wrong clock", at=-20 * D))
    now = pass_days(bench, 1)
    bench.restart()
    bench.assign(*(assignment(u, "ab"[u % 2], now) for u in range(400)))
    bench.observe(*(outcome(u, int(habit[u]) + u % 3, now + 1) for u in range(400)))
    bench.wait(106)
    status = bench.status()
    assert (status.n, status.history_seconds, status.warnings) == (400, {"m": D}, {})
    assert status.precision[0].variance_removed == pytest.approx(4 / (4 + 2 / 3), abs=0.02)
    assert "(24.0 hours for m)" in status.summary


@pytest.mark.parametrize("ended", [False, True])
def test_history_is_freed_when_it_is_too_old_or_no_longer_wanted(ended):
    bench = looking_back(lookback="1d")
    bench.observe(*(outcome(u, at=0) for u in range(50)), *[outcome("busy", at=0)] * 200, outcome("other", metric="n"))

    def stored():
        return sum(key.startswith((UNIT_PREFIX, b"busy")) for key in bench.join_keys())

    bench.jump(7200)
    bench.jump(7200)
    assert stored() == 52
    bench.abort() if ended else pass_days(bench, 3)
    assert stored() == 0


def test_freeing_a_busy_units_history_reads_each_page_a_few_times(monkeypatch):
    bench, read, unpack = looking_back(lookback="1d"), [], units._unpack_page
    monkeypatch.setattr(units, "_unpack_page", lambda page: read.append(page) or unpack(page))
    for step in range(72):
        bench.observe(*[outcome("busy", at=step * 7200)] * 60)
        bench.jump(7200)
    assert 72 < len(read) <= 2 * 72
    assert 20 < sum(key.startswith(b"busy") for key in bench.join_keys()) < 30


def test_a_wrong_clock_is_still_noticed_under_a_lookback():
    bench = looking_back()
    bench.assign(*(assignment(u, "ab"[u % 2]) for u in range(400)))
    bench.observe(*(outcome(u, at=at) for u in range(400) for at in (-1, -2 * D, -5 * D, -9 * D)))
    bench.wait(80)
    assert "outcomes_outside_window" in bench.alert_kinds()


def segmented(values, window=False, variants=None, effects=None, partitions=1, **keys):
    """Unit u has the platform `values[u]`."""
    defined = (windowed("sum", window="2s") if window else definition()) | {"segments": ["platform"]} | keys
    bench, n = Bench(defined, partitions=partitions), len(values)
    variants = np.arange(n) % 2 if variants is None else variants
    y = np.random.default_rng(1).normal(size=n) + variants * np.array([(effects or {}).get(each, 0) for each in values])
    bench.assign(*(assignment(u, "ab"[variants[u]], attributes={"platform": values[u]}) for u in range(n)))
    bench.observe(*(outcome(u, y[u]) for u in range(n)))
    bench.wait(15)
    return bench, variants, y


@pytest.mark.parametrize("window", [False, True])
@pytest.mark.parametrize("effect", [0, 0.5])
def test_each_segment_has_its_own_comparison_at_the_stop_and_not_before(window, effect):
    values = np.repeat(["ios", "web", None, "tv"], [1000, 600, 400, 20]).tolist()
    bench, variants, y = segmented(values, window, effects={"web": effect})
    assert "web" not in repr(bench.status())
    stop, expected = bench.abort(), {}
    for name, rows in ("ios", slice(1000)), ("web", slice(1000, 1600)), ("unknown", slice(1600, 2000)):
        y0, y1 = (y[rows][variants[rows] == each] for each in (0, 1))
        expected[name] = y1.mean() - y0.mean(), by_hand.floored(y0, y1)
    (segment,), (estimates, variances) = stop.segments, np.array(list(expected.values())).T
    for each in segment.values:
        estimate, variance = expected.pop(each.value)
        assert (each.estimate, each.ci_high) == pytest.approx((estimate, estimate + norm.isf(0.05 / 6) * variance**0.5))
    q = (estimates**2 / variances).sum() - (estimates / variances).sum() ** 2 / (1 / variances).sum()
    assert (expected, segment.heterogeneity_p_value) == ({}, pytest.approx(chi2.sf(q, 2)))
    assert ("differs by platform" in stop.summary) == bool(effect)


def test_a_name_with_endless_values_keeps_20_and_other_in_bounded_state():
    def run(count):
        bench, *_ = segmented([str(u // 4) for u in range(count)], design=NO_GUARDS | {"rule": "fixed_width"})
        return sum(map(len, bench.stores["observations", 0].data.values())), bench.abort().segments[0].values

    (small, _), (large, values) = run(2000), run(20_000)
    assert [(each.value, each.control_n) for each in values] == [*((str(n), 2) for n in range(20)), ("other", 9960)]
    assert large < 1.05 * small


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_platform_that_gets_no_treatment_is_named_and_stops_nothing(partitions):
    values = ["tv" if u % 40 < 2 else "web" for u in range(2400)] * 2
    variants = np.where(np.array(values) == "tv", 0, np.arange(4800) % 2)
    variants[2::40] = 1  # so that the whole is in balance
    bench, *_ = segmented(values, variants=variants, partitions=partitions, on_mismatch="stop")
    (alert,) = bench.alerts
    assert (alert.kind, "where platform is 'tv'" in alert.summary, bench.stops) == ("sample_ratio_mismatch", True, [])
    assert "'tv'" in bench.abort().summary


def test_a_backlog_keyed_by_variant_is_no_mismatch_in_any_segment():
    bench = Bench(definition(segments="platform"), partitions=2)
    for variant in "ab":
        bench.assign(*(assignment(f"{variant}{u}", variant, attributes={"platform": u % 2}) for u in range(2000)))
    bench.wait(20)
    assert bench.alerts == []


@pytest.mark.parametrize("attributes", [[1], "web", {"platform": {"os": 1}, "": "x"}, {"platform": "x" * 999}])
def test_no_attribute_rejects_its_event(attributes):
    bench = Bench(definition(segments="platform"))
    bench.assign(assignment(1, attributes=attributes))
    assert (bench.rejected, bench.status().variants[0].enrolled) == ([], 1)


def test_a_name_that_no_assignment_has_is_an_alert():
    assert segmented(["ios"] * 200, segments=["platfrom"])[0].alert_kinds() == ["no_attributes"]


def test_a_repeated_assignment_takes_nothing_away():
    bench = Bench(definition(NO_GUARDS, segments="platform", metrics=[{"name": "m", "covariate": "x"}]))
    bench.assign(*(assignment(u, "ab"[u % 2], covariates={"x": u + 1}) for u in range(8)))
    bench.assign(*(assignment(u, "ab"[u % 2], attributes={"platform": "ios"}) for u in range(8)))
    bench.observe(*(outcome(u, u) for u in range(8)))
    assert bench.abort().comparisons[0].estimate == pytest.approx(0)


def test_a_progress_that_outgrows_a_record_is_stored_in_parts(monkeypatch):
    monkeypatch.setattr(ledger, "MAX_PACKED_BYTES", 1000)
    metrics = [{"name": "m", "quantile": 0.5}]
    stops = []
    for restarts in (False, True):
        bench, *_ = segmented(["ios", "ios", "web", "web"] * 300, metrics=metrics)
        store = bench.stores["observations", 0].data
        assert max(map(len, store.values())) < 1100 < len(store) * 100
        if restarts:
            bench.restart()
        stops.append(bench.abort())
        assert len(store) == 2
    assert stops[0] == stops[1]


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_with_every_key_a_stop_is_a_function_of_its_events(seed, partitions):
    draw, (assignments, outcomes) = random.Random(seed), everything.events()
    bench = Bench(everything.DEFINED, partitions=partitions)
    bench.now += 9000 * SECOND
    bench.start_worker()
    events = iter(draw.sample(assignments + outcomes, len(assignments + outcomes)))
    while some := list(itertools.islice(events, draw.choice([300, 5000]))):
        bench.assign(*(each for each in some if "variant" in each))
        bench.observe(*(each for each in some if "metric" in each))
        bench.restart()
    bench.wait(10)
    (stop,) = bench.stops
    assert everything.figures(stop) == pytest.approx(everything.figures(everything.replayed()))
