import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from halfwidth.stats.boundaries import tightest, z_power
from harness.events import definition, track
from tests.support import by_hand

MODES = ["naive", "conservative", "always_valid"]
Z = norm.ppf(0.975)


def units(seed, n=4000, share=0.5):
    random = np.random.default_rng(seed)
    variants = (random.random(n) < share).astype(int)
    return variants, np.round(random.gamma(2, size=n) * (1 + 0.1 * variants) * 64) / 64  # exact beside 1e9


@pytest.mark.parametrize(("sides", "alpha"), by_hand.K)
def test_boundaries_are_tightest_at_the_known_constants(sides, alpha):
    assert tightest(alpha, sides) == pytest.approx(by_hand.K[sides, alpha], abs=1e-4)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("share", [0.5, 0.2])
def test_fixed_width_stops_where_the_formulas_say(mode, share):
    variants, values = units(3, share=share)
    n, variance = by_hand.precision_stop(variants, values, (0.25 / Z) ** 2, mode)
    stop = track(definition({"half_width": 0.25, "mode": mode}), variants, values, batch=97).stop
    estimate = values[:n][variants[:n] == 1].mean() - values[:n][variants[:n] == 0].mean()
    (result,) = stop.comparisons
    assert (stop.reason, stop.n, result.reject) == ("precision_reached", n, None)
    width = Z * np.sqrt(variance) if mode == "always_valid" else 0.25
    assert (result.ci_low, result.ci_high) == pytest.approx((estimate - width, estimate + width), abs=1e-6)


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize(("effect", "null"), [(0.2, 0), (-0.2, 0), (0, -0.2)])
def test_one_sided_fixed_power_tests_on_the_side_of_the_effect(mode, effect, null):
    variants, values = units(4)
    design = {"rule": "fixed_power", "effect": effect, "null_effect": null, "sides": 1, "mode": mode}
    target = (0.2 / (norm.ppf(0.95) + norm.ppf(0.8))) ** 2
    n, variance = by_hand.precision_stop(variants, values, target, mode)
    stop = track(definition(design), variants, values).stop
    (result,) = stop.comparisons
    statistic = np.sign(effect - null) * (result.estimate - null) / np.sqrt(variance)
    assert (stop.reason, stop.n) == ("power_reached", n)
    assert result.reject == (statistic > norm.ppf(0.95)) == (effect >= 0)
    assert result.p_value == pytest.approx(norm.sf(statistic), rel=1e-3)
    assert result.ci_high - result.estimate == pytest.approx(
        Z * np.sqrt(by_hand.floored(*(values[:n][variants[:n] == each] for each in (0, 1))))
    )


def test_two_sided_power_counts_both_tails():
    z_beta = z_power(0.5, 0.3, 2)
    shift = norm.ppf(0.85) + z_beta
    assert norm.sf(norm.ppf(0.85) - shift) + norm.cdf(-norm.ppf(0.85) - shift) == pytest.approx(0.5)
    variants, values = units(5)
    n, _ = by_hand.precision_stop(variants, values, (0.2 / (Z + 0.8416180)) ** 2, "naive")
    assert track(definition({"rule": "fixed_power", "effect": 0.2, "mode": "naive"}), variants, values).n == n


@given(st.integers(0, 999), st.sampled_from(MODES), st.integers(5, 5000))
def test_n_depends_on_neither_the_batches_nor_a_constant(seed, mode, batch):
    variants, values = units(seed)
    defined = definition({"half_width": 0.25, "mode": mode, "min_events": 0})
    whole, parts = track(defined, variants, values), track(defined, variants, values + 1e9, batch)
    assert whole.stop.n == parts.stop.n
    assert whole.comparisons[0].estimate == pytest.approx(parts.comparisons[0].estimate, abs=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_the_forecast_band_holds_the_stop(mode):
    variants, values = units(6, 60_000)
    defined = definition({"half_width": 0.05, "mode": mode})
    forecast, n = track(defined, variants[:3000], values[:3000]).forecast, track(defined, variants, values).stop.n
    assert forecast.low < n < forecast.high
    assert forecast.units == pytest.approx(n, rel=0.1)


@pytest.mark.parametrize(
    ("limit", "reason"), [({"max_units": 500}, "max_units"), ({"max_forecast_units": 2000}, "forecast_exceeded")]
)
def test_a_limit_ends_with_the_ordinary_interval(limit, reason):
    variants, values = units(7)
    stop, again = (track(definition({"half_width": 0.05}, **limit), variants, values, size).stop for size in (None, 11))
    y0, y1 = (values[: stop.n][variants[: stop.n] == each] for each in (0, 1))
    (result,) = stop.comparisons
    assert (stop.reason, stop.n) == (reason, again.n)
    assert result.ci_high - result.estimate == pytest.approx(Z * np.sqrt(y0.var() / len(y0) + y1.var() / len(y1)))


def test_a_forecast_within_the_limit_ends_nothing():
    defined = definition({"half_width": 0.1}, max_forecast_units=5000)
    assert track(defined, *units(7, 6000)).stop.reason == "precision_reached"


@pytest.mark.parametrize(
    ("variants", "values", "guard"),
    [
        ([0, 1] * 500, [0.1] * 1000, "zero_variance"),
        ([0, 1] * 500, [0] * 960 + [1] * 40, "min_events"),
        ([0, 1] * 500, [1] * 960 + [0] * 40, "min_events"),
        ([0] * 500, range(500), "min_units"),
        ([0] * 499 + [1], range(500), "min_units"),
        ([], [], "min_units"),
    ],
)
def test_a_guard_holds_the_rule_and_is_named(variants, values, guard):
    status = track(definition({"half_width": 1000}), variants, values, batch=33)
    assert (status.stop, status.guard, status.forecast) == (None, guard, None)
    if guard == "min_units":
        assert "too little data" in status.summary
        assert (status.comparisons[0].std_error, status.precision[0].half_width) == (None, None)
    assert not any(word in repr(msgspec.to_builtins(status)) for word in (": nan", ": inf"))


def test_no_events_in_either_variant_gives_no_p_value():
    (result,) = track(definition(max_units=20), [0, 1] * 10, [0] * 20).stop.comparisons
    assert (result.estimate, result.p_value, result.ci_low) == (0, None, None)


@pytest.mark.parametrize(("base", "spread", "effect"), [(1, 5e-9, 0.01), (1e9, 1, -0.5)])
def test_extreme_scales_stay_finite(base, spread, effect):
    variants = np.arange(2000) % 2
    values = base + effect * variants + np.random.default_rng(0).normal(0, spread, 2000)
    (result,) = track(definition(max_units=2000), variants, values, batch=64).stop.comparisons
    assert result.estimate == pytest.approx(effect, rel=0.3)
    assert result.std_error == pytest.approx(spread * np.sqrt(2 / 1000), rel=0.05)


def test_one_unit_that_carries_the_variance_raises_a_warning():
    variants, values = units(8)
    assert "heavy_tail" not in track(definition(), variants, values).warnings
    values[2000] = 500
    assert "heavy_tail" in track(definition(), variants, values).warnings
