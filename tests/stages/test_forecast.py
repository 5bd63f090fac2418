"""The forecast of units and dates, against the manual's formulas worked out apart."""

from datetime import UTC, datetime
from math import exp, hypot, log, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import kurtosis, norm

from halfwidth.cli import views
from halfwidth.model.times import SECOND
from halfwidth.pages.render import experiment_page, list_page
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.worker.metrics import readings_of
from harness.events import T0, Bench, assignment, definition, outcome, track, windowed, with_metric
from tests.support.shoppers import DAY, HOUR, MIDNIGHT, Live, replayed, shoppers
from tests.support.statuses import text_of

LAUNCH = T0 + MIDNIGHT
NAIVE = {"half_width": 0.036, "mode": "naive"}
NEEDED = 4 * 0.3 * 0.7 * (norm.isf(0.025) / 0.036) ** 2  # 2,490


def week_long(baseline=0.3, design=NAIVE, **keys):
    metric = {"name": "m", "aggregate": "any", "better": "higher", "baseline": baseline}
    return windowed("any", **{"window": "7d", "grace": "1h", "metrics": [metric], "design": design} | keys)


def live(defined, a_day, hours, **options):
    bench = Live(defined)
    bench.play(*shoppers(hours / 24, a_day, **options), until=hours)
    return bench


def day_of(moment):
    return (moment.timestamp() - LAUNCH) / DAY


def by_the_manual(starts, today, units, spread):
    """The day on which enrolment ends, between the ends of its range."""
    earlier, weight = max(today / 2, today - 7), today**2 / (today**2 + 4)

    def grown(day, tau):
        return (1 + day / tau) ** 0.3 - 1

    wanted = weight * len(starts) / (starts <= earlier).sum() + (1 - weight) * grown(today, 10) / grown(earlier, 10)
    tau = brentq(lambda tau: grown(today, tau) / grown(earlier, tau) - wanted, 0.01, 10_000)

    def day(units):
        return max(today, tau * ((1 + grown(today, tau) * units / len(starts)) ** (1 / 0.3) - 1))

    def end(sign):
        by_pace = today + (day(units) - today) * exp(sign * 1.5 / sqrt(max(today, 1)))
        return day(units) * exp(
            sign * hypot(log(day(units * exp(sign * spread)) / day(units)), log(by_pace / day(units)))
        )

    return max(end(-1), today), day(units), end(1)


@pytest.mark.parametrize("hours", [1, 24, 96])
def test_a_baseline_gives_a_date_from_the_first_hour(hours):
    slowing = {"pace": lambda at: (1 + at / DAY / 3) ** -0.7}
    status = live(week_long(blind=False), 700, hours, **slowing).status()
    starts = np.array([each["timestamp"] - LAUNCH for each in shoppers(hours / 24, 700, **slowing)[0]]) / DAY
    forecast, first = status.forecast, starts[0]
    assert (forecast.low, forecast.units, forecast.high) == pytest.approx(NEEDED * np.exp([-0.4, 0, 0.4]), abs=1)
    found = [
        day_of(each) - first
        for each in (forecast.enrolment_ends_low, forecast.enrolment_ends_at, forecast.enrolment_ends_high)
    ]
    assert found == pytest.approx(by_the_manual(starts - first, hours / 24 - first, NEEDED, 0.4), rel=0.02)
    assert (forecast.stops_at - forecast.enrolment_ends_at).total_seconds() == 7 * DAY + HOUR
    assert (status.n, forecast.limit, status.advice) == (0, None, {})


@pytest.mark.parametrize("planned", [None, 0.5, 1, 3])
def test_closed_windows_and_the_plan_are_weighed(planned):
    values, variants = np.random.default_rng(1).gamma(2, size=2000).repeat(2), np.arange(4000) % 2
    measured = 4 * values.var() * (norm.isf(0.025) / 0.04) ** 2
    spread = hypot(1.645 * sqrt((kurtosis(values, fisher=False) - 1) / 4000), 0.6 * (1 - 4000 / measured))
    units, design = measured, {"half_width": 0.04, "mode": "naive"}
    if planned:
        design["expected_units"], weights = round(planned * measured), (1 / 0.4**2, 1 / spread**2)
        units = exp(np.average(np.log([planned * measured, measured]), weights=weights))
        spread = max(sum(weights) ** -0.5, abs(log(planned)) / 2)
    forecast = track(definition(design), variants, values).forecast
    assert (forecast.low, forecast.units, forecast.high) == pytest.approx(
        units * np.exp([-spread, 0, spread]), rel=1e-3
    )


@pytest.mark.parametrize("sd", [0.3, 3])
def test_near_the_stop_a_wrong_baseline_has_no_say(sd):
    values, variants = np.random.default_rng(1).lognormal(size=30_000), np.arange(30_000) % 2
    defined = with_metric({"half_width": 0.07, "mode": "naive"}, baseline={"mean": 1.6, "sd": 2.2 * sd})
    n = track(defined, variants, values).stop.n
    progress = [track(defined, variants[:some], values[:some]).progress for some in (n // 2, n - 1)]
    assert progress[0] < 0.8
    assert 0.99 < progress[1] < 1


def test_enough_enrolled_comes_on_the_second_day_if_there_are_enough_by_then():
    bench, events = Live(week_long()), shoppers(2, 2400)
    assert (bench.play(*events, until=30).advice, bench.alerts) == ({}, [])
    status = bench.play(*events, until=48)
    assert [each.kind for each in bench.alerts] == ["enough_enrolled"]
    assert day_of(bench.alerts[0].raised_at) == pytest.approx(3700 / 2400, abs=0.07)
    assert day_of(status.forecast.stops_at) == pytest.approx(2500 / 2400 + 7 + 1 / 24, abs=0.04)


@pytest.mark.parametrize(
    ("keys", "limit"), [({"design": NAIVE | {"expected_units": 2500}}, None), ({"max_units": 2500}, "max_units")]
)
def test_without_a_baseline_a_number_of_units_gives_the_date(keys, limit):
    forecast, same = (live(each, 500, 24).status().forecast for each in (week_long(None, **keys), week_long()))
    assert (forecast.units, forecast.enrolment_ends_at, forecast.limit) == (2500, same.enrolment_ends_at, limit)


def test_where_only_some_units_have_a_value_the_date_waits_for_their_share():
    metrics = [{"name": "m", "aggregate": "mean", "baseline": {"mean": 30, "sd": 0.1}}]
    status = live(week_long(metrics=metrics), 500, 24).status()
    assert (status.forecast, status.advice, "Only closed windows can say" in status.summary) == (None, {}, True)
    bench, events = Live(week_long(metrics=metrics, window="12h", max_units=300)), shoppers(1, 600)
    assert (bench.play(*events, until=12).forecast.stops_at, bench.alerts) == (None, [])
    assert day_of(bench.play(*events, until=24).forecast.enrolment_ends_at) == pytest.approx(300 / 180, rel=0.25)


@pytest.mark.parametrize(
    "keys",
    [
        {"exclude": {"periods": [{"from": LAUNCH + 3 * DAY, "until": LAUNCH + 4 * DAY}]}},
        {"baseline": None, "design": NAIVE | {"expected_units": 600, "min_units": 2000}},
    ],
)
def test_units_are_not_enough_if_they_will_be_excluded_or_a_guard_asks_for_more(keys):
    assert [live(week_long(**each), 16_000, 6).alert_kinds() for each in ({}, keys)] == [["enough_enrolled"], []]


def test_with_none_of_those_it_says_not_before_and_the_key():
    status = live(week_long(None), 500, 24).status()
    assert (status.forecast, status.guard, status.waits_for_windows) == (None, "min_units", True)
    said = "not before 5 Jun 2026, 01:0", "give each primary metric a", "baseline", "waits for"
    page, row = text_of(experiment_page(status, "live")), text_of(list_page({"e": status}))
    with views.console.capture() as printed:
        views.console.print(views.of_statuses({"e": status}, False), views.of_status(status))
    for text in (status.summary, page, printed.get()):
        assert [each for each in said if each not in text] == []
        assert "min_units" not in text
    assert "Target ±3.6 points" in page
    assert "±3.6 points" in printed.get()
    assert f"{status.tallies.waiting_units} enrolled 0 counted, waiting for windows" in row
    assert "Not before" in row


def test_the_page_the_list_and_the_metrics_lead_with_the_enrolled_and_the_dates():
    status = live(week_long(), 500, 24).status()
    page, at, stop = (
        text_of(experiment_page(status, "live"), "progress"),
        status.forecast.enrolment_ends_at,
        status.forecast.stops_at,
    )
    assert page.startswith(f"It has enrolled {status.tallies.waiting_units} units. Launch 29 May 2026, 00:0")
    assert f"Today 30 May 2026, 00:00 UTC Stop enrolling {at.day} Jun 2026, {at:%H:%M} UTC Likely from" in page
    assert f"Result {stop.day} Jun 2026, {stop:%H:%M} UTC Expected" in page
    assert f"Launch 29 May Today 30 May Stop enrolling {at.day} Jun Result {stop.day} Jun" in text_of(
        list_page({"e": status})
    )
    assert ("experiment_date_timestamp_seconds", ["e", "expected_stop"], stop.timestamp()) in readings_of(status)


def test_a_backlog_a_recount_and_a_stray_bend_no_date():
    assignments, outcomes = shoppers(3, 100)
    expected = live(week_long(), 100, 72).status().forecast
    late = Bench(week_long(), at=MIDNIGHT + 3 * DAY, partitions=2)
    late.assign(assignment("tester", at=MIDNIGHT - 20 * DAY), *assignments)
    late.observe(*outcomes)
    found = [late.status().forecast]
    late.amend(week_long(exclude={"units": ["tester"]}))
    late.wait(120)  # at its own pace, that is no pause
    for forecast in (*found, late.status().forecast):
        assert day_of(forecast.enrolment_ends_at) == pytest.approx(day_of(expected.enrolment_ends_at), rel=0.03)


@pytest.mark.parametrize(("a_day", "weeks"), [(1500, 1), (330, 2)])
def test_enrolment_ends_with_a_whole_cycle(a_day, weeks):
    forecast = live(week_long(cycle="7d", starts_at=LAUNCH), a_day, 96).status().forecast
    assert [day_of(forecast.enrolment_ends_at), day_of(forecast.stops_at)] == pytest.approx(
        [7 * weeks, 7 * weeks + 7 + 1 / 24]
    )


def test_a_ramp_that_is_still_to_come_is_allowed_for():
    ramp = {"variants": {"a": 0.95, "b": 0.05}, "blind": False}
    events = [assignment(unit, "ab"[unit % 20 == 0], MIDNIGHT + unit) for unit in range(2000)], []
    found = []
    for phases in [], [{"from": LAUNCH + 4000, "variants": {"a": 0.5, "b": 0.5}}]:
        bench = Bench(week_long(phases=phases, **ramp), at=MIDNIGHT + 2000)
        bench.assign(*events[0])
        found.append(bench.status().forecast.units)
    assert found == pytest.approx([NEEDED / 0.19, 4000 + NEEDED - 4000 * 0.19], rel=0.005)


def test_a_deadline_is_not_called_a_forecast():
    status = live(week_long(deadline=LAUNCH + 9 * DAY), 500, 24).status()
    forecast = status.forecast
    assert (forecast.limit, day_of(forecast.enrolment_ends_at), day_of(forecast.stops_at)) == ("deadline", 2, 9)
    for page in experiment_page(status, "live"), list_page({"e": status}):
        assert "7 Jun 2026, 00:00 UTC Deadline" in text_of(page)
        assert "Expected" not in page
    assert "Its deadline, 7 Jun 2026, 00:00 UTC, comes first" in status.summary
    assert live(week_long(deadline=LAUNCH + 90 * DAY), 500, 24).status().forecast.limit is None


def test_an_abort_says_what_it_left_out_and_shows_no_full_progress():
    bench = live(week_long(), 500, 24)
    stop = bench.abort()
    assert f"leaves out {stop.tallies.waiting_units} units that would have counted after the stop" in stop.summary
    assert bench.status().progress == 0


def test_a_drain_counts_todays_units_and_no_later_one():
    bench, events = Live(defined := week_long(window="1d", design={"half_width": 0.001})), shoppers(3, 500)
    bench.play(*events, until=12)
    bench.apply(Catalog(statuses=bench.statuses).drained("e", (LAUNCH + 12 * HOUR) * SECOND).to_json())
    status = bench.play(*events, until=24)
    assert (status.stop, status.advice, status.forecast.stops_at) == (
        None,
        {},
        datetime.fromtimestamp(LAUNCH + 36 * HOUR, UTC),
    )
    stop, todays = bench.play(*events, until=40).stop, [e for e in events[0] if e["timestamp"] <= LAUNCH + 12 * HOUR]
    expected = replayed(defined | {"max_units": len(todays)}, todays, events[1])
    assert (stop.reason, stop.n, stop.doubts) == ("deadline", len(todays), [])
    assert stop.comparisons[0].estimate == pytest.approx(expected.comparisons[0].estimate)


def test_a_drain_does_not_wait_for_units_that_have_stopped_coming():
    bench = Bench(windowed("any", window="1d"))
    bench.assign(*(assignment(unit, "ab"[unit % 2], -unit) for unit in range(500)))
    bench.observe(outcome(1))
    bench.wait(70)
    assert Catalog(statuses=bench.statuses).drained("e", bench.now).deadline == (T0 + DAY) * SECOND
