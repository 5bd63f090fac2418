"""`plan --enrol-on`, against what pandas makes of the same past traffic."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import norm

import halfwidth
from halfwidth.offline import sorting
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.files.events import EventFiles
from halfwidth.offline.rehearsal import Rehearsal, to_read
from halfwidth.offline.selection import Selection
from harness.commands import refusal, run, run_json
from harness.events import windowed

DAY, FIRST = 86_400, 1_767_571_200  # a Monday
LAUNCH = FIRST + 35 * DAY
Z = norm.isf(0.025)


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    """Ten weeks of visitors who return at rates of their own, and order on a third of their visits."""
    random = np.random.default_rng(1)
    units = np.repeat(np.arange(9000), random.poisson(70 * random.gamma(0.5, 0.12, 9000)))
    visits = pd.DataFrame(
        {"unit_id": units, "metric": "visit", "timestamp": FIRST + random.integers(70 * DAY, size=len(units))}
    )
    orders = visits[random.random(len(visits)) < 1 / 3].assign(metric="order")
    orders = orders.assign(timestamp=orders.timestamp + 60, value=random.lognormal(3, 0.8, len(orders)).round(2))
    events = pd.concat([visits, orders]).query(f"timestamp < {FIRST + 70 * DAY}")
    events.to_csv(path := tmp_path_factory.mktemp("past") / "past.csv", index=False)
    return path, events


def revenue(half_width, metric=None, **keys):
    metrics = [{"name": "revenue", "event": "order", "aggregate": "sum"} | (metric or {})]
    return windowed(
        "sum",
        **{"window": "7d", "grace": "1h", "metrics": metrics, "design": {"half_width": half_width, "mode": "naive"}}
        | keys,
    )


def units_of(events, enrol_on="visit", launch=LAUNCH):
    """Each unit's start and its revenue in the week after that, in order."""
    starts = events.query("metric == @enrol_on and timestamp >= @launch").groupby("unit_id").timestamp.min()
    orders = events.query("metric == 'order'").join(starts.rename("start"), on="unit_id")
    values = orders.query(f"start < timestamp < start + {7 * DAY}").groupby("unit_id").value.sum()
    return pd.DataFrame({"start": starts, "value": values}).fillna({"value": 0}).sort_values("start")


def rehearsed(file, past, defined, *flags, enrol_on="visit"):
    return run_json("plan", file(defined), "--enrol-on", enrol_on, "--outcomes", past[0], *flags)


@pytest.mark.parametrize("enrol_on", ["visit", "order"])
def test_it_gives_the_units_both_days_and_the_baseline(file, past, tmp_path, enrol_on):
    units, output = units_of(past[1], enrol_on), tmp_path / "planned.yaml"
    found = rehearsed(file, past, revenue(3), "--launch", LAUNCH, "--output", output, enrol_on=enrol_on)
    counted = units[: found["units"]]
    assert 2 * Z * counted.value.std() / np.sqrt(len(counted)) == pytest.approx(3, rel=0.01)
    assert found["enrolment_days"] == round((counted.start.max() - LAUNCH) / DAY, 2)
    assert found["days"] == pytest.approx(found["enrolment_days"] + 7 + 1 / 24, abs=0.011)
    baseline = halfwidth.load_experiment(output).metrics[0].baseline
    assert (baseline.mean, baseline.sd) == pytest.approx((counted.value.mean(), counted.value.std()), rel=2e-3)
    planned = next(each for each in run_json("plan", output) if each["is_default"])
    assert planned["units"] == pytest.approx(found["units"], rel=0.02)


def test_without_a_launch_it_gives_the_median_and_the_range_of_several(file, past):
    found = rehearsed(file, past, revenue(3.5))
    units, launches = (
        [each["units"] for each in found["launches"]],
        [pd.Timestamp(e["launch"]) for e in found["launches"]],
    )
    assert (len(set(launches)) >= 3, {each.day_name() for each in launches}) == (True, {"Monday"})
    assert (found["units"], found["ranges"]["units"]) == (sorted(units)[len(units) // 2], [min(units), max(units)])
    assert rehearsed(file, past, revenue(3.5), "--launch", launches[1].isoformat())["units"] == units[1]
    text = run("plan", file(revenue(3.5)), "--enrol-on", "visit", "--outcomes", past[0]).stdout
    assert text.splitlines()[1].startswith(f"About {found['units']:,} units. Enrolment can end after")
    assert f"They took {min(units):,} to {max(units):,} units" in text


def test_it_says_what_a_lookback_and_a_cap_would_save(file, past):
    found = rehearsed(file, past, revenue(2.5), "--launch", LAUNCH)
    values = units_of(past[1])[: found["units"]].value
    *lookbacks, cap = found["savings"]
    assert [each["values"] for each in lookbacks] == [{"revenue": "28d"}, {"revenue": "34d"}]
    assert cap["values"]["revenue"] == pytest.approx(values[values != 0].quantile(0.99), rel=0.005)
    assert cap["mean_changes"]["revenue"] == pytest.approx(
        values.clip(upper=cap["values"]["revenue"]).mean() / values.mean() - 1
    )
    for each in lookbacks[0], cap:
        changed = rehearsed(file, past, revenue(2.5, {each["key"]: each["values"]["revenue"]}), "--launch", LAUNCH)
        assert 0 < each["units_saved"] == round(1 - changed["units"] / found["units"], 3)


def test_if_the_data_ends_first_it_gives_further_weeks_and_whether_the_target_is_in_reach(file, past, tmp_path):
    (shorter := tmp_path / "short.csv").write_text(past[1].query(f"timestamp < {FIRST + 28 * DAY}").to_csv(index=False))
    found, units = rehearsed(file, [shorter], revenue(1.4), "--launch", FIRST), units_of(past[1], launch=FIRST)
    assert (found["units"], found["days"], found["shortfall"]["out_of_reach"]) == (None, None, False)
    for week in found["shortfall"]["weeks"][:4]:
        real = units.query(f"start <= {FIRST + week['enrolment_days'] * DAY}").value
        assert (week["units"], week["half_width"]) == pytest.approx(
            (len(real), 2 * Z * real.std() / np.sqrt(len(real))), rel=0.12
        )
    text = run("plan", file(revenue(0.1)), "--enrol-on", "visit", "--outcomes", past[0]).stdout
    assert "This traffic can't reach the target" in text
    assert "The data ends first" in text


def test_cycles_phases_and_a_trigger_have_their_say(file, past):
    plain = rehearsed(file, past, revenue(3.5), "--launch", LAUNCH)
    weekly = rehearsed(file, past, revenue(3.5, cycle="7d"), "--launch", LAUNCH)
    assert (weekly["enrolment_days"], weekly["units"]) == (
        7,
        len(units_of(past[1]).query(f"start < {LAUNCH + 7 * DAY}")),
    )
    ramp = {"variants": {"a": 0.99, "b": 0.01}, "phases": [{"from": "2030-01-04", "variants": {"a": 1, "b": 1}}]}
    ramped = rehearsed(file, past, revenue(3.5, **ramp), "--launch", LAUNCH, "--start", "2030-01-01")
    assert 3 < ramped["enrolment_days"] < plain["enrolment_days"] + 6
    assert ramped["units"] > plain["units"]
    triggered = rehearsed(file, past, revenue(1e-3, trigger="order", max_units=500), "--launch", LAUNCH)
    assert triggered["enrolment_days"] == pytest.approx(
        (units_of(past[1], "order").start.iloc[499] - LAUNCH) / DAY, abs=0.02
    )


def test_events_that_go_through_the_disk_give_the_same(past, monkeypatch):
    experiment = halfwidth.Experiment.parse(revenue(4))

    def result():
        with EventLog(Selection(to_read(experiment, "visit"))) as log:
            log.add(EventFiles(log.experiment).select([past[0]], "outcomes", log.selection, lambda *_: None))
            return Rehearsal(experiment, log, "visit", None).run(FIRST * 10**6).launches

    in_memory = result()
    monkeypatch.setattr(sorting, "_MOST_BYTES", 1000)
    monkeypatch.setattr(sorting, "_AT_ONCE", 9000)
    assert result() == in_memory


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--enrol-on", "vist"], "there is no outcome 'vist'; found ['order']"),
        (["--enrol-on", "visit", "--launch", "2020-01-01"], "--launch: the outcomes reach from 2026-01-05"),
        (["--enrol-on", "visit", "--launch", "2026-03-12"], "give more data, or an earlier --launch"),
        (["--enrol-on", "visit", "--rate", "0.1"], "--rate has no part in a rehearsal"),
        ([], "needs --enrol-on"),
    ],
)
def test_what_is_refused(file, past, flags, cause):
    assert cause in refusal(run("plan", file(revenue(3)), "--outcomes", past[0], *flags))


def test_real_orders_need_no_metric_column(shared, file):
    events = pd.read_csv(path := shared / "data/retail_orders.csv").assign(metric="order")
    events["timestamp"] = (pd.to_datetime(events.timestamp) - pd.Timestamp(0)) // pd.Timedelta("1s")
    found = rehearsed(file, [path], revenue(25, {"cap": 1000}), "--launch", "2011-05-02", enrol_on="order")
    counted = units_of(events, "order", 1_304_294_400)[: found["units"]].value.clip(upper=1000)
    assert found["baselines"]["revenue"]["mean"] == pytest.approx(counted.mean(), rel=0.02)
    assert 2 * Z * counted.std() / np.sqrt(len(counted)) == pytest.approx(25, rel=0.03)


def test_a_heavy_tailed_baseline_gives_about_the_rehearsals_units_in_the_default_mode(shared, file, tmp_path):
    defined, flags = revenue(100, design={"half_width": 100}), ("--output", tmp_path / "planned.yaml")
    found = rehearsed(file, [shared / "data/retail_orders.csv"], defined, *flags, enrol_on="order")
    planned = next(each for each in run_json("plan", flags[1]) if each["is_default"])
    assert planned["units"] == pytest.approx(found["units"], rel=0.25)


def test_a_funnel_may_begin_at_a_trigger_that_also_enrols(file, past):
    funnel = revenue(0.04, {"aggregate": "any", "after": "visit"}, trigger="visit")
    found = rehearsed(file, past, funnel, "--launch", LAUNCH)
    expected = (units_of(past[1])[: found["units"]].value > 0).mean()
    assert found["baselines"]["revenue"] == pytest.approx(expected, abs=1e-3)


def test_a_plain_plan_leads_with_the_answer_and_tells_both_days_apart(file):
    defined = revenue(0.01, {"aggregate": "any", "baseline": 0.3})
    units = int(np.ceil(4 * 0.21 * (Z / 0.01) ** 2))
    own = next(each for each in run_json("plan", file(defined), "--units-per-day", 1000) if each["is_default"])
    assert (own["units"], own["enrolment_days"], own["days"]) == (units, 32.3, 39.3)
    assert run("plan", file(defined), "--units-per-day", 1000).stdout.splitlines()[:2] == [
        "To know the change in revenue to within ±1 point, from a rate of 30%:",
        f"About {units:,} units. Enrolment can end after 32.3 days, and the result comes after 39.3.",
    ]
    assert "or each primary metric a baseline" in refusal(run("plan", file(revenue(1))))


def test_a_mean_allows_a_relative_plan_and_is_written_as_the_baseline(tmp_path):
    flags = "plan", "--sd", 27, "--half-width", "5%", "--relative"
    fixed = run_json(*flags, "--mean", 15, "--output", tmp_path / "e.yaml")[0]
    assert fixed["units"] == pytest.approx(4 * (Z * 27 / 15 / 0.05) ** 2, abs=1)
    assert yaml.safe_load((tmp_path / "e.yaml").read_text())["metrics"][0]["baseline"] == {"mean": 15, "sd": 27}
    assert "needs --mean" in refusal(run(*flags))
