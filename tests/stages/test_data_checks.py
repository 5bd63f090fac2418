"""Broken data is noticed by its effects, live and in a replay, and sound data raises no alarm."""

import csv
import re
from datetime import UTC, datetime
from math import log

import msgspec
import numpy as np
import pytest
import yaml

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.stats import silence
from harness.events import T0, Bench, assignment, definition, outcome, track, windowed
from tests.support.shoppers import DAY, HOUR, MIDNIGHT, Live, replayed, shop_test, shoppers, without


def hours(moment):
    return (moment.timestamp() - T0 - MIDNIGHT) / HOUR


def stretches(status):
    return [hours(end) for each in status.traffic.silences for end in (each.start, each.until)]


def remedy(text):
    return yaml.load(re.search("`(exclude: .*?)`", text)[1], yaml.BaseLoader)


def first_alarm(k, r):
    """The formulas, bin by bin."""
    total = 0
    for j in range(len(k)):
        before = sum(k[:j])
        usual = np.mean(k[j - 100 : j - 96]) if j >= 100 else before / max(j, 1)
        expected = min(r[j] * before / sum(r[:j]), usual) if before >= 100 else 0
        total = max(0, total + 0.18 * expected - k[j] * log(10))
        if total >= log((j + 1) * (j + 2) / 0.001):
            return j
    return None


@pytest.mark.parametrize(("a_bin", "begins"), [(500, 30), (20, 30), (20, 150), (3, 250)])
def test_the_alarm_comes_at_the_bin_that_the_formulas_give(a_bin, begins):
    random = np.random.default_rng(1)
    r = random.poisson(3 * a_bin * (1.2 + np.sin(np.arange(400) * 2 * np.pi / 96))).astype(float)
    k = random.binomial(r.astype(int), 1 / 3) * (np.arange(400) < begins) * 1.0
    alarm = first_alarm(k, r)
    found = [silence.stretches(k[:end], silence.expected(k[:end], r[:end]), r[:end]) for end in (alarm, alarm + 1)]
    assert list(map(len, found)) == [0, 1]


def test_an_outage_on_busy_traffic_is_told_within_grace_and_half_an_hour_and_clears_with_its_backlog():
    starts, orders = shoppers(0.3, 60_000)
    bench, came = Live(shop_test(window="6h"), step=120), without(orders, 4.1, 5)
    assert bench.play(starts, came, 4.1).warnings == {}
    status = bench.play(starts, came, 4.1 + 40 / 60)
    assert (bench.alert_kinds(), stretches(status)) == (["outcomes_silent"], [4.25, 4.5])
    bench.play(starts, came, 6)
    bench.restart()
    assert stretches(bench.play(starts, came, 6.1)) == [4.25, 5]
    bench.observe(*(each for each in orders if without([each], 4.1, 5) == []))
    assert bench.play(starts, came, 6.3).warnings == {}


def test_the_line_that_the_warning_gives_mends_the_result_live_and_in_a_replay():
    starts, orders = shoppers(4, 3000, rates=(0.3, 0.4))
    came, defined = without(orders, 30, 70), shop_test()
    broken = (bench := Live(defined)).play(starts, came, 96)
    assert stretches(broken) == stretches(replay := replayed(defined, starts, came)) == pytest.approx([30, 70], abs=0.5)
    assert (replay.doubts, replay.comparisons[0].estimate < 0.07) == (["outcomes_silent"], True)
    bench.amend(defined := defined | remedy(broken.warnings["outcomes_silent"]))
    assert (bench.play([], [], 97).warnings, [each.kind for each in bench.alerts]) == ({}, ["outcomes_silent"])
    for result in bench.abort(), replayed(defined, starts, came):
        assert (result.doubts, result.comparisons[0].estimate_biased) == ([], False)
        assert result.comparisons[0].estimate == pytest.approx(0.1, abs=0.025)
    assert not [key for (topic, _), store in bench.stores.items() for key in store.data if b"day" in key]


def test_another_days_outage_is_another_alert():
    starts, orders = shoppers(2, 9000)
    (bench := Live(shop_test())).play(starts, without(without(orders, 10, 14), 40, 44), 48)
    assert bench.alert_kinds() == ["outcomes_silent"] * 2


def test_a_stop_in_an_outage_is_in_doubt_and_one_before_it_is_not():
    starts, orders = shoppers(4, 3000)
    came = without(orders, 48, 80)
    inside, before = (replayed(shop_test(max_units=units), starts, came) for units in (7000, 5000))
    assert (inside.stop.doubts, stretches(inside)) == (["outcomes_silent"], pytest.approx([48, 80], abs=0.5))
    assert before.stop.doubts == []


@pytest.mark.parametrize(
    ("gap", "variants"), [((0, 30), "ab"), ((60, 99), "ab"), ((30, 60), "b"), ((0, 30), "a")], ids=str
)
def test_outcomes_that_begin_late_are_cut_off_or_are_missing_in_one_variant(gap, variants):
    starts, orders = shoppers(4, 3000)
    came, bench = without(orders, *gap, variants), Live(shop_test())
    for status in replayed(shop_test(), starts, came), bench.play(starts, came, 96):
        assert stretches(status) == pytest.approx([gap[0], min(gap[1], 96)], abs=1.5)
        assert (f"of the units in {variants} " in status.warnings["outcomes_silent"]) == (variants != "ab")
    bench.amend(shop_test(**remedy(status.warnings["outcomes_silent"])))
    assert bench.play([], [], 97).warnings == {}
    assert bench.abort().comparisons[0].estimate_biased == (variants != "ab")  # as the alert told of a direction


def test_a_backlog_that_is_stamped_with_its_time_of_sending():
    starts, orders = shoppers(3, 3000)
    sent = {"timestamp": T0 + MIDNIGHT + 50 * HOUR + 7}
    stamped = [each if without([each], 30, 50) else each | sent for each in orders]
    assert stretches(replayed(shop_test(), starts, stamped)) == pytest.approx([30, 50], abs=0.5)


def test_where_assignments_pause_too_or_there_is_no_window_it_is_advice():
    starts, orders = shoppers(3, 3000)
    status = Live(shop_test()).play(without(starts, 30, 99), without(orders, 30, 99), 45)
    assert (status.warnings, "No assignments came then either" in status.advice["outcomes_silent"]) == ({}, True)
    status = replayed(definition(), starts, without(orders, 30, 50))
    assert ("outcomes_silent" in status.warnings, "exclude" in status.advice["outcomes_silent"]) == (False, False)


@pytest.mark.parametrize(("variants", "where"), [("b", "warnings"), ("ab", "advice")])
def test_an_outage_after_an_email_when_nobody_enrols(variants, where):
    starts, orders = shoppers(1 / 96, 1_500_000, waits=(DAY, DAY))
    defined, came = shop_test(window="3d"), without(orders, 12, 33, variants)
    for status in replayed(defined, starts, came), Live(defined).play(starts, came, 40):
        assert ("outcomes_silent" in getattr(status, where), stretches(status)[:2]) == (
            True,
            pytest.approx([12, 33], abs=1),
        )
    assert replayed(defined, starts, orders).warnings == {}


def test_each_name_is_judged_after_its_own_grace():
    starts, orders = shoppers(1, 9000)
    slow = {"name": "slow", "aggregate": "any", "role": "secondary", "grace": "8h"}
    bench = Live(shop_test(metrics=[{"name": "m", "aggregate": "any"}, slow]))
    batch = [each | {"metric": "slow"} for each in without(orders, 12, 99)]  # the next is due at hour 18
    assert bench.play(starts, orders + batch, 17.5).warnings == {}
    assert "'m'" in bench.play(starts, without(orders, 17.5, 99), 19.5).warnings["outcomes_silent"]


def test_retention_whose_tracking_begins_late():
    starts, orders = shoppers(10, 3000)
    visits = [each | {"timestamp": each["timestamp"] + 30 * HOUR} for each in orders]
    defined = shop_test(window="1d", metric={"delay": "1d"})
    assert replayed(defined, starts, visits).warnings == {}
    assert stretches(replayed(defined, starts, without(visits, 0, 6 * 24)))[1] == pytest.approx(6 * 24, abs=1)


def test_times_that_are_rounded_to_the_hour_hide_no_outage():
    starts, orders = shoppers(3, 9000)
    hourly = [each | {"timestamp": each["timestamp"] // HOUR * HOUR + HOUR} for each in orders]
    assert replayed(shop_test(), starts, hourly).warnings == {}
    assert stretches(replayed(shop_test(), starts, without(hourly, 30, 54))) == pytest.approx([30, 54], abs=1)


def test_the_end_of_a_burst_is_no_silence_and_office_hours_are_advice():
    starts, orders = shoppers(3, 20_000)
    rare = [each for n, each in enumerate(orders) if n % 60 == 0 or not without([each], 5, 7)]
    assert replayed(shop_test(), starts, rare).warnings == {}
    calls = [each for each in orders if 9 <= each["timestamp"] % DAY / HOUR < 17]
    status = replayed(shop_test(), starts, calls)
    assert (status.warnings, "as empty on another day" in status.advice["outcomes_silent"]) == ({}, True)


def test_an_outcome_after_the_window_is_not_one_before_the_start():
    starts, orders = shoppers(0.5, 6000, rates=(0.1, 0.6))
    later = [each | {"timestamp": each["timestamp"] + 3 * HOUR} for each in orders]
    before = [outcome(each["unit_id"], at=each["timestamp"] - T0 - 2000) for each in starts[::20]]
    status = Live(shop_test()).play(starts, shoppers(0.5, 6000)[1] + later + before, 16)
    assert (status.tallies.events["m"].early > 100, "imbalance_before_start" in status.warnings) == (True, False)


def calendar(at):
    """Nights at a twentieth of the noon, weekends at a third, and three days of a fourfold sale."""
    days = at // DAY
    return (1.1 - np.cos(2 * np.pi * at / DAY)) * np.where(days % 7 >= 5, 1 / 3, 1) * np.where(days // 3 == 5, 4, 1)


@pytest.mark.parametrize(
    ("days", "a_day", "wait", "pace"),
    [
        (30, 3000, 600, calendar),
        (30, 200, 600, calendar),
        (14, 6000, 2 * DAY, calendar),
        (3, 40_000, 10 * HOUR, lambda at: np.where(at < DAY, 0.02, 1)),  # a ramp, and outcomes that take their time
    ],
)
def test_a_month_of_nights_weekends_and_a_sale_raises_nothing(days, a_day, wait, pace):
    starts, orders = shoppers(days, a_day, waits=(wait, wait), pace=pace)
    status = replayed(shop_test(window=f"{wait * 12}s", metric={"baseline": 0.3}), starts, orders)
    assert (status.warnings, status.advice, len(status.traffic.assignments) <= 96) == ({}, {}, True)


def test_a_year_of_real_orders_raises_nothing(shared):
    with (shared / "data/retail_orders.csv").open() as file:
        rows = [
            (unit, datetime.fromisoformat(at).replace(tzinfo=UTC).timestamp() - T0, float(value))
            for unit, at, value, *_ in list(csv.reader(file))[1:]
        ]
    starts = [assignment(unit, "ab"[int(unit) % 2], at - 30) for unit, at, _ in rows]
    defined = shop_test(window="7d", metric={"aggregate": "sum", "cap": 5000})
    status = replayed(defined, starts, [outcome(unit, value, at) for unit, at, value in rows])
    assert (status.warnings, status.advice) == ({}, {})


def test_times_cut_to_the_minute_make_the_variants_differ_before_their_start():
    starts, orders = shoppers(1, 6000, waits=(60, 20))
    cut = [each | {"timestamp": each["timestamp"] // 60 * 60} for each in orders]
    for status in replayed(shop_test(), starts, cut), Live(shop_test()).play(starts, cut, 24):
        assert list(status.warnings) == ["imbalance_before_start"]
    mended = replayed(shop_test(metric={"delay": "-1m"}), starts, cut)
    assert (mended.warnings, mended.decision_reason) == ({}, "too_little_data")


def test_what_came_before_the_start_is_compared_within_each_phase():
    """The treatment is ramped up as earlier orders become common, with the same rate in both variants."""
    starts = [assignment(n, "ab"[n % 10 < (1 if n < 4000 else 5)], MIDNIGHT + n * 9) for n in range(8000)]
    before = [outcome(n, at=MIDNIGHT + n * 9 - 600) for n in range(8000) if n // 10 % 10 < (1 if n < 4000 else 6)]
    ramp = {"variants": {"a": 9, "b": 1}, "phases": [{"from": T0 + MIDNIGHT + 36_000, "variants": {"a": 1, "b": 1}}]}
    assert "imbalance_before_start" not in replayed(shop_test(**ramp), starts, before).warnings
    assert "imbalance_before_start" in replayed(shop_test(), starts, before).warnings


def test_a_unit_that_gets_an_earlier_start_is_judged_by_that_one():
    bench, units = Bench(windowed("any", window="1h"), at=2000), range(600)
    bench.observe(*(outcome(unit, at=100) for unit in units if unit % 2))
    bench.assign(*(assignment(unit, "ab"[unit % 2], 200) for unit in units))
    bench.wait(150)
    assert "imbalance_before_start" in bench.status().warnings
    bench.assign(*(assignment(unit, "ab"[unit % 2], 50) for unit in units))
    bench.wait(30)
    assert bench.status().warnings == {}


@pytest.mark.parametrize(
    ("baseline", "mean", "units", "way"),
    [
        # The control's values are its mean ± 10, so with 400 of them the allowance is 2, or 8 under an sd of 40.
        ({"mean": 30, "sd": 0}, 47.1, 400, "high"),
        ({"mean": 30, "sd": 0}, 46.9, 400, None),
        ({"mean": 30, "sd": 40}, 52.9, 400, None),
        ({"mean": 30, "sd": 0}, 17.9, 400, "low"),
        ({"mean": 30, "sd": 0}, 18.1, 400, None),
        ({"mean": 30, "sd": 0}, -30, 400, "low"),
        ({"mean": -30, "sd": 0}, -30, 400, None),
        ({"mean": 30, "sd": 0}, 3000, 98, None),
    ],
)
def test_a_control_that_is_far_from_its_baseline(baseline, mean, units, way):
    values = np.array([mean - 10, 30, mean + 10, 31] * (units // 2))
    defined = definition(metrics=[{"name": "m", "baseline": baseline}])
    seen, blind = (track(defined, np.arange(2 * units) % 2, values, blind=each).warnings for each in (False, True))
    assert list(seen) == list(blind) == ["unexpected_mean"] * bool(way)
    if way:
        assert f"of m is too {way} for its baseline of 30.0." in blind["unexpected_mean"]
        assert f"{abs(mean):.1f}, is too {way}" in seen["unexpected_mean"]


def test_a_baseline_puts_missing_orders_in_doubt_and_can_be_mended_without_a_recount():
    starts, orders = shoppers(0.5, 3000, rates=(0.03, 0.03))
    assert replayed(shop_test(metric={"baseline": 0.3}), starts, orders).doubts == ["unexpected_mean"]
    bench = Live(shop_test(metric={"baseline": 0.3}))
    assert (list(bench.play(starts, orders, 12).warnings), bench.alert_kinds()) == (["unexpected_mean"],) * 2
    bench.apply(shop_test(metric={"baseline": 0.03}))
    status = bench.status()
    assert (status.warnings, status.amendments, sum(status.traffic.assignments)) == ({}, [], len(starts))


@pytest.mark.parametrize("baseline", [15, 0, True, "often", {"mean": 15}, {"mean": 15, "sd": 2}, {"mean": 0, "sd": -1}])
def test_a_baseline_that_cant_be_right_is_refused(baseline):
    with pytest.raises(InputError, match="baseline"):
        Experiment.parse(shop_test(metric={"baseline": baseline}))


@pytest.mark.parametrize("ages", [[6], [20], [20_000, 5, 4.5, 3, 2, 1], list(np.linspace(0.5, 3, 20))], ids=len)
def test_strays_move_neither_the_cycles_nor_the_span(ages):
    starts, orders = shoppers(9, 600)
    strays = [assignment(f"odd{n}", "a", MIDNIGHT - int(age * DAY)) for n, age in enumerate(ages)]
    defined = shop_test(cycle="7d", design={"half_width": 0.08})
    (bench := Live(defined)).assign(*strays)
    assert hours(bench.play(starts, orders, 6 * 24).cycle_ends_at) == pytest.approx(7 * 24, abs=0.5)
    live, stop = bench.play(starts, orders, 9 * 24).stop, replayed(defined, strays + starts, orders).stop
    assert (stop.n, stop.first_unit_at, stop.last_unit_at) == (live.n, live.first_unit_at, live.last_unit_at)
    assert [hours(stop.first_unit_at), hours(stop.last_unit_at)] == pytest.approx([0, 7 * 24], abs=0.5)


def test_the_status_shows_the_traffic_and_the_values_of_all_variants_together():
    starts, orders = shoppers(2, 1000)
    orders[0]["value"] = -99
    defined = shop_test(metric={"aggregate": "sum"}, window="6h")
    live, replay = Live(defined).play(starts, orders, 55), replayed(defined, starts, orders)
    for status in live, replay:
        traffic, (values,) = status.traffic, status.values
        for counts, events in (traffic.assignments, starts), (traffic.outcomes["m"], orders):
            steps = [(each["timestamp"] - traffic.start.timestamp()) // traffic.step_seconds for each in events]
            assert counts == np.bincount(np.array(steps, int), minlength=len(counts)).tolist()
        mean = sum(each["value"] for each in orders) / len(starts)
        assert msgspec.structs.astuple(values)[1:] == pytest.approx((len(starts), len(orders), mean, -99, 30), rel=0.03)


def test_a_blind_status_does_not_follow_single_units():
    bench, shown = Bench(windowed("sum", window="1s", grace="0s")), set()
    for unit in range(150):
        bench.assign(assignment(unit, "ab"[unit % 2], unit))
        bench.observe(outcome(unit, unit, unit))
        (values,) = bench.status().values
        shown.add((values.not_zero, values.mean, values.greatest))
    assert shown == {(0, None, None), (99, 49.5, 99), (119, 59.5, 119), (139, 69.5, 139)}
