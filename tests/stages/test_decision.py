"""The decision, line by line of its table, and the wait for guardrails."""

import msgspec
import numpy as np
import pytest
from scipy.stats import norm

import halfwidth
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.stages.monitor.summary import of_definition
from harness.events import Bench, assignment, definition, outcome, track, windowed
from tests.support import by_hand
from tests.support.exact import ERROR, GOAL, HARM, exactly, guardrail, stop_of

SECONDARY = {"name": "s", "role": "secondary", "better": "higher"}
NO_WORSE = {"rule": "fixed_power", "sides": 1, "null_effect": -3 * ERROR, "effect": 0}


@pytest.mark.parametrize(
    ("metrics", "errors", "design", "decision", "reason", "verdicts"),
    [
        ([GOAL], [3], None, "ship", "better", ["better"]),
        ([GOAL | {"better": "lower"}], [-3], None, "ship", "better", ["better"]),
        ([GOAL], [-3], None, "dont_ship", "worse", ["worse"]),
        ([GOAL], [1], None, "inconclusive", "no_difference", ["no_difference"]),
        ([GOAL], [1], {"half_width": ERROR}, "inconclusive", "too_little_data", ["too_little_data"]),
        ([GOAL], [3], {"half_width": ERROR}, "ship", "better", ["better"]),
        ([{"name": "m"}], [3], None, "inconclusive", "no_direction", ["higher"]),
        ([GOAL, {"name": "n"}], [-3, 0], None, "inconclusive", "no_direction", ["worse", "no_difference"]),
        ([GOAL, GOAL | {"name": "n"}], [5, -3], None, "dont_ship", "worse", ["better", "worse"]),
        ([GOAL, GOAL | {"name": "n"}], [5, 0], None, "ship", "better", ["better", "no_difference"]),
        ([GOAL, SECONDARY], [3, -9], None, "ship", "better", ["better", "worse"]),
        ([GOAL, guardrail(2)], [3, 0.3], None, "ship", "better", ["better", "within_margin"]),
        ([GOAL, guardrail(2)], [3, 0.4], None, "inconclusive", "guardrail_undecided", ["better", "harm_not_ruled_out"]),
        (
            [GOAL, guardrail(2)],
            [0, 0.4],
            None,
            "inconclusive",
            "no_difference",
            ["no_difference", "harm_not_ruled_out"],
        ),
        ([GOAL, guardrail(2)], [3, 3.7], None, "dont_ship", "harm", ["better", "harm_likely"]),
        ([GOAL, HARM], [3, 1.6], None, "ship", "better", ["better", "no_harm_found"]),
        ([{"name": "m"}, HARM], [3, 1.7], None, "dont_ship", "harm", ["higher", "harm_likely"]),
        ([GOAL, HARM | {"relative": True}], [3, 0], None, "ship", "better", ["better", "no_harm_found"]),
        ([GOAL, guardrail(9, relative=True)], [3, 0], None, "inconclusive", "guardrail_undecided", None),
        ([GOAL, HARM | {"better": None}], [3, 40], None, "inconclusive", "no_direction", None),
        ([GOAL], [0], NO_WORSE, "ship", "better", ["better"]),
        ([GOAL], [-1.5], NO_WORSE, "inconclusive", "no_difference", ["no_difference"]),
        ([GOAL, GOAL | {"name": "n"}], [0, -2.5], NO_WORSE, "dont_ship", "worse", ["better", "worse"]),
        ([GOAL, guardrail(2, better=None)], [3, 0.3], None, "ship", "better", ["better", "within_margin"]),
        ([GOAL, guardrail(2, better=None)], [3, 0.4], None, "inconclusive", "guardrail_undecided", None),
        ([GOAL], [-6], NO_WORSE, "dont_ship", "worse", ["worse"]),
        (
            [GOAL],
            [0],
            {"half_width": 2 * ERROR, "null_effect": -3 * ERROR},
            "inconclusive",
            "no_difference",
            ["higher"],
        ),
        ([GOAL], [0], {"rule": "group_sequential", "looks": 2}, "inconclusive", "no_difference", ["no_difference"]),
    ],
)
def test_the_first_line_that_applies_decides(metrics, errors, design, decision, reason, verdicts):
    stop = stop_of(metrics, [errors], design).stop
    assert (stop.decision, stop.decision_reason) == (decision, reason)
    assert (stop.winner, stop.turn_off) == ("b" if decision == "ship" else None, ["b"] * (decision == "dont_ship"))
    assert verdicts in (None, [each.verdict for each in stop.comparisons])


def test_a_stop_names_the_flag_and_each_comparison_its_direction_and_margin():
    stop = stop_of([{"name": "m"}, guardrail(2, better=None)], [[0, 0]], assigned_as="flag", control="a").stop
    assert (stop.assigned_as, stop.control) == ("flag", "a")
    assert [(each.better, each.margin) for each in stop.comparisons] == [(None, None), ("higher", 2 * ERROR)]


def test_any_guardrail_can_find_harm_likely_and_all_must_rule_it_out():
    metrics = [GOAL, *(guardrail(3, name=f"g{n}") for n in range(3))]
    result = stop_of(metrics, [[3, 1, 0, 0], [0, 0, 0, 0]]).comparisons[2]
    bounds = (1 - norm.ppf(1 - 0.05 / 6)) * ERROR, (1 + norm.ppf(1 - 0.05 / 2)) * ERROR
    assert (result.metric, result.variant, result.harm) == ("g0", "b", "ruled out")
    assert (result.least_harm, result.harm_bound) == pytest.approx(bounds)


@pytest.mark.parametrize(
    ("errors", "decision", "reason", "winner", "turn_off"),
    [
        ([[4, 0], [9, 0], [-5, 0]], "ship", "better", "c", ["d"]),
        ([[4, 0], [20, 3]], "ship", "better", "b", ["c"]),
        ([[-4, 0], [9, 3]], "dont_ship", "harm", None, ["b", "c"]),
        ([[-4, 0], [0, 0]], "inconclusive", "no_difference", None, ["b"]),
    ],
)
def test_of_several_treatments_the_best_that_may_ship_wins(errors, decision, reason, winner, turn_off):
    stop = stop_of([GOAL, HARM], errors).stop
    assert (stop.decision, stop.decision_reason, stop.winner, stop.turn_off) == (decision, reason, winner, turn_off)


@pytest.mark.parametrize(("gap", "is_close"), [(2.2, True), (2.3, False)])  # two treatments differ by one ERROR too
def test_the_summary_says_if_the_runner_up_is_not_clearly_behind(gap, is_close):
    stop = stop_of([GOAL | {"better": "lower"}], [[-5], [-5 - gap]]).stop
    assert (stop.winner, "The runner-up, b, is not clearly behind on m." in stop.summary) == ("c", is_close)


@pytest.mark.parametrize(("column", "doubts"), [(0, ["heavy_tail"]), (1, []), (2, ["heavy_tail"])])
def test_a_heavy_tail_casts_doubt_unless_its_metric_is_secondary(column, doubts):
    variants, values = exactly([[9, 0, 0]])
    values[0, column] = 60
    stop = track(definition(metrics=[GOAL, SECONDARY, HARM], max_units=len(values)), variants, values).stop
    assert (len(stop.warnings), stop.doubts, stop.decision) == (1, doubts, "inconclusive" if doubts else "ship")


@pytest.mark.parametrize(("name", "reason"), [("m", "in_doubt"), ("s", "too_little_data")])
def test_late_outcomes_cast_doubt_unless_only_a_secondary_metric_reads_them(name, reason):
    bench = Bench(windowed("any", metrics=[each | {"aggregate": "any"} for each in (GOAL, SECONDARY)]))
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(40)))
    bench.wait(110)
    bench.observe(*(outcome(unit, metric=name) for unit in range(10)))
    assert list(bench.status().warnings) == ["late_outcomes"]
    assert bench.abort().decision_reason == reason


def test_harm_comes_before_an_uneven_split_and_that_before_a_gain():
    for errors, reason in ([9, 0], "in_doubt"), ([9, 3], "harm"):
        stop = stop_of([GOAL, HARM], [errors], variants={"a": 2, "b": 1}).stop
        assert (stop.decision_reason, stop.doubts) == (reason, ["sample_ratio_mismatch"])


def test_a_retirement_says_what_to_switch_off_and_the_worker_decides_as_the_api_does():
    metrics = [each | {"aggregate": "any"} for each in (GOAL, HARM)]
    shape = {"variants": dict.fromkeys("abc", 1), "on_harm": "retire", "assigned_as": "flag", "max_units": 2000}
    defined, units = windowed("any", metrics=metrics, design={"expected_units": 1000}, **shape), np.arange(3000)
    table = {"m": units // 3 % 10 < 2 + units % 3, "g": units // 3 % 10 < np.where(units % 3 == 2, 8, 2)}
    bench = Bench(defined)
    bench.assign(*(assignment(u, "abc"[u % 3], u / 1000, experiment_id="flag") for u in units.tolist()))
    bench.observe(*(outcome(u, at=5, metric=name) for name in table for u in units[table[name]].tolist()))
    bench.wait(115)
    (_, alert), (stop,) = bench.alerts, bench.stops  # the first says that enough are enrolled
    assert (alert.kind, alert.assigned_as, alert.control, alert.turn_off) == ("variant_retired", "flag", "a", ["c"])
    replayed = halfwidth.replay(Experiment.parse(defined), table | {"variant": np.array(list("abc"))[units % 3]})
    for each in stop, replayed:
        assert (each.decision, each.winner, each.turn_off) == ("ship", "b", ["c"])
        assert each.summary.startswith("e: Ship b. It raises m by")


def test_only_the_end_of_the_data_brings_a_decision_without_a_stop():
    variants, values = exactly([[1]])
    experiment = Experiment.parse(definition({"half_width": ERROR, "mode": "naive"}, metrics=[GOAL]))
    table = {"variant": np.array(["a", "b"])[variants], "m": values[:, 0]}
    ended = halfwidth.replay(experiment, table)
    assert (ended.stop, ended.decision, ended.decision_reason) == (None, "inconclusive", "too_little_data")
    assert ended.units_needed == pytest.approx(len(values) * 1.959964**2, abs=1)
    assert halfwidth.Replay(experiment).add(table).decision is None


@pytest.mark.parametrize("batch", [500, None])
@pytest.mark.parametrize(("margin", "rule"), [(0.1, "fixed_power"), (0.9, "fixed_power"), (0.1, "fixed_width")])
def test_the_wait_lasts_until_the_goal_and_each_margin_have_their_share_of_the_power(margin, rule, batch):
    random, variants = np.random.default_rng(1), np.arange(30_000) % 3
    values = random.normal(size=(30_000, 4)) * [1, 1, 1.2, 9]
    metrics = [GOAL, *(HARM | {"name": f"g{n}", "margin": each} for n, each in enumerate([margin, margin, 0]))]
    z_power = norm.ppf(1 - 0.1 / 3)
    targets = [(0.2 / (norm.ppf(0.975) + z_power)) ** 2, *[(margin / (norm.ppf(0.975) + z_power)) ** 2] * 2]
    target = {"effect": 0.2, "sides": 1} if rule == "fixed_power" else {"half_width": 2.2414027 * targets[0] ** 0.5}
    design = {"rule": rule, "mode": "naive", "power": 0.9, "wait_for_guardrails": True} | target
    defined = definition(design, metrics=metrics, variants=dict.fromkeys("abc", 1))

    def is_enough(n):
        pairs = ((values[:n:3, column], values[side:n:3, column], column) for column in range(3) for side in (1, 2))
        return all(by_hand.floored(y0, y1) <= targets[column] for y0, y1, column in pairs)

    stop = track(defined, variants, values, batch).stop
    assert is_enough(stop.n)
    assert not any(map(is_enough, range(stop.n - 300, stop.n)))
    early = track(defined, variants[: stop.n // 2], values[: stop.n // 2], blind=True)
    assert early.forecast.units == pytest.approx(stop.n, rel=0.1)
    assert ("g1 is furthest" in early.summary) == (margin == 0.1)


def test_the_wait_ends_where_quantiles_are_checked_at_different_counts():
    random = np.random.default_rng(1)
    values = random.lognormal(size=(40_000, 2))
    values[random.random(40_000) < 0.3, 1] = np.nan
    metrics = [GOAL | {"quantile": 0.5}, HARM | {"quantile": 0.5, "margin": 0.1}]
    defined = definition({"half_width": 0.2, "wait_for_guardrails": True}, metrics=metrics)
    # The median of a lognormal has the variance π / 2n, and 0.7 of the units have a value.
    needed = 2 * np.pi * ((norm.ppf(0.95) + norm.ppf(0.9)) / 0.1) ** 2 / 0.7
    assert track(defined, np.arange(40_000) % 2, values).stop.n == pytest.approx(needed, rel=0.25)


@pytest.mark.parametrize(
    ("design", "margin", "cause"),
    [
        ({}, 0, "needs a guardrail with a margin"),
        ({"rule": "always_valid_test"}, 1, "no meaning under always_valid_test"),
        ({"rule": "group_sequential"}, 1, "no meaning under group_sequential"),
        ({"as_published": True}, 1, "no meaning under as_published"),
    ],
)
def test_the_wait_is_refused_where_it_has_no_meaning(design, margin, cause):
    defined = definition(design | {"wait_for_guardrails": True}, metrics=[GOAL, guardrail(margin)], max_units=99)
    with pytest.raises(InputError, match=f"wait_for_guardrails.* {cause}"):
        Experiment.parse(defined)


def test_a_definition_is_told_what_it_leaves_open():
    def notes(goal, **keys):
        metrics = [each | {"aggregate": "any"} for each in (goal, HARM | keys)]
        return " ".join(of_definition(Experiment.parse(windowed("any", metrics=metrics, window="7d"))))

    assert notes(GOAL, window="10m") == ""
    assert "can't fire for 7 days; give it a shorter one of its own, as in `window: 10m`" in notes(GOAL)
    assert "the guardrail on g watches only for a fall" in notes(GOAL, window="10m", better=None)
    assert "can't say whether to ship" in notes({"name": "m"}, window="10m")


def test_enough_enrolled_says_until_when_the_variants_must_stay_on():
    metrics = [GOAL | {"aggregate": "any"}, SECONDARY | {"aggregate": "any", "window": "1h"}]
    bench = Bench(windowed("any", metrics=metrics, max_units=10))
    bench.assign(*(assignment(unit, "ab"[unit % 2], -unit) for unit in range(10)))
    advice = bench.status().advice["enough_enrolled"]  # T0 is 20:26:40
    assert (
        "stop adding units now. Keep the variants on for the units that have them until 2026-05-28T21:26:40Z" in advice
    )
    assert msgspec.to_builtins(bench.alerts[0])["turn_off"] == []


def test_a_primary_metric_that_fails_a_no_worse_test_is_a_setback():
    summary = stop_of([GOAL, GOAL | {"name": "n"}], [[0, -2]], NO_WORSE).summary
    assert "First read its setbacks, then roll it out. Not clearly above −0.0949: In b, n goes" in summary


@pytest.mark.parametrize(("crashes", "decision"), [(3, "ship"), (10, "inconclusive")])
def test_a_few_crashes_that_all_fall_in_one_treatment_keep_it_from_shipping(crashes, decision):
    variants, values = exactly([[9, 0]])
    values[:, 1] = variants * (np.arange(len(values)) < 2 * crashes)
    stop = track(definition(metrics=[GOAL, HARM], max_units=len(values)), variants, values).stop
    assert (stop.comparisons[1].guard, stop.decision) == ("min_events", decision)


def test_a_treatment_that_another_has_cut_short_has_too_little_data():
    stop = stop_of([GOAL], [[-30], [1]], {"rule": "always_valid_test"}, max_units=10**6).stop
    assert (stop.reason, stop.decision_reason, stop.turn_off) == ("significant", "too_little_data", ["b"])


def test_a_guardrails_stop_leads_with_the_harm_whatever_the_other_treatments_show():
    stop = stop_of([GOAL, HARM], [[0, 40], [0, 0]], {"half_width": ERROR}).stop
    assert (stop.reason, stop.decision) == ("guardrail", "inconclusive")
    assert stop.summary.startswith("e: Don't ship b. It raises g by 1.26, which is harm. Switch off b. For the rest:")


def test_a_guardrail_with_a_longer_window_is_behind_by_a_number_of_units():
    metrics = [GOAL | {"aggregate": "any", "window": "2s"}, HARM | {"aggregate": "any", "margin": 0.1, "window": "32s"}]
    design = {"half_width": 0.2, "mode": "naive", "wait_for_guardrails": True}
    bench = Bench(windowed("any", metrics=metrics, design=design, grace="1s", max_forecast_units=3000, blind=False))
    needed = 4 * 0.25 * ((norm.ppf(0.95) + norm.ppf(0.9)) / 0.1) ** 2 + 30 * 40
    for second in range(60):
        units = range(40 * second, 40 * second + 40)
        bench.assign(*(assignment(u, "ab"[u % 2], second) for u in units))
        bench.observe(*(outcome(u, at=second, metric=name) for u in units if u % 4 < 2 for name in "mg"))
        status = bench.status()
        if second == 25:
            assert "waits for the windows of g to close" in status.summary
        if second == 45:
            assert status.forecast.units == pytest.approx(needed, abs=45)
    assert (bench.stops[0].reason, bench.stops[0].n) == ("precision_reached", pytest.approx(needed, abs=45))
