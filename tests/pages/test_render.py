import json
import re
from datetime import UTC, datetime, timedelta
from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace

from halfwidth.model import figures
from halfwidth.model.results import AlertKind, Forecast
from halfwidth.pages.cures import CURES
from halfwidth.pages.render import experiment_page, list_page
from halfwidth.stages.in_memory import Pipeline
from halfwidth.stages.monitor.history import remember
from harness.events import T0, Bench, assignment, definition, track, with_metric
from tests.support.statuses import shop, text_of

ONE_SIDED = definition({"rule": "fixed_power", "sides": 1, "effect": 0.001})
CRASH = {"name": "crash", "role": "guardrail", "better": "lower"}


def rates(defined, control, treatment, units=1000):
    """Two variants with exactly these rates, at their size limit."""
    values = np.column_stack([np.arange(units) % 100 < round(rate * 100) for rate in (control, treatment)]).ravel()
    return track(defined | {"max_units": 2 * units}, [0, 1] * units, values)


@pytest.fixture(scope="module")
def running():
    return shop(1000)


def test_a_result_is_given_in_points_and_as_a_share_of_the_control():
    page = experiment_page(rates(definition(), 0.2, 0.3), "report")
    assert text_of(page, "verdict").startswith("b raises m by 10 points.")
    assert "In b, m goes from 20.0% to 30.0%" in text_of(page, "verdict")
    # 0.1 ± 1.96 sqrt((0.16 + 0.21) / 1000), and that over 0.2
    assert "+10.0 points +50.0% +6.23 to +13.8 points +31.1 to +68.9% ● Clear increase" in text_of(page, "results")


@pytest.mark.parametrize(
    ("defined", "treatment", "verdict", "badge"),
    [
        (definition(), 0.21, "Too little data to tell.", "Too little data to tell"),
        (definition({"half_width": 0.0355, "mode": "naive"}), 0.21, "No clear gain.", "No clear difference"),
        (definition(), 0.1, "b lowers m by 10 points.", "Clear decrease"),
        (with_metric(better="lower"), 0.3, "Don't ship b. It raises m by 10 points", "Clearly worse"),
        (with_metric(relative=True), 0.3, "b raises m by 50%.", "Clear increase"),
        (definition(), 0, "Too little data to tell.", "Too little data"),
        (definition({"null_effect": -0.05}), 0.2, "b has an effect on m that is clearly above −5.00 points.", "above"),
        (ONE_SIDED, 0.1, "b lowers m by 10 points.", "Clear decrease"),
        (definition({"rule": "fixed_power", "sides": 1, "effect": 0.06}), 0.2, "No clear gain.", "Not clearly above 0"),
    ],
)
def test_the_verdict_follows_the_interval(defined, treatment, verdict, badge):
    page = experiment_page(rates(defined, 0.2 if treatment else 0, treatment), "report")
    assert text_of(page, "verdict").startswith(verdict)
    assert badge in text_of(page, "results")


def test_a_guardrail_that_fired_leads_the_verdict_and_its_bias_is_said():
    metrics = [{"name": "m"}, CRASH]
    random, variants = np.random.default_rng(1), np.arange(4000) % 2
    values = np.column_stack([random.normal(size=4000), random.random(4000) < 0.1 + 0.3 * variants])
    page = experiment_page(track(definition({"half_width": 0.05}, metrics=metrics), variants, values), "report")
    assert text_of(page, "verdict").startswith("Don't ship b. It raises crash by")
    assert "biased" in text_of(page, "caveats")


def verdict(defined, variants, *columns):
    return text_of(experiment_page(track(defined, variants, np.column_stack(columns)), "report"), "verdict")


def test_a_loss_in_one_primary_metric_is_told_before_a_gain_in_another():
    variants, noise = np.arange(2000) % 2, np.arange(2000) // 2 % 5
    defined = definition(metrics=[{"name": "clicks"}, {"name": "revenue"}], max_units=2000)
    told = verdict(defined, variants, noise + variants, noise - 2 * variants)
    assert re.match(
        "b lowers revenue by 2.*In b, revenue goes from 2.00 to 0,.*In b, clicks goes from 2.00 to 3.00", told
    )


def test_a_retired_variant_does_not_hide_the_winner():
    variants, random = np.arange(9000) % 3, np.random.default_rng(1)
    shape = {"variants": dict.fromkeys("abc", 1), "metrics": [{"name": "m"}, CRASH], "on_harm": "retire"}
    values = random.normal(size=9000) + (variants > 0), random.random(9000) < 0.1 + 0.4 * (variants == 2)
    told = verdict(definition({"half_width": 0.08}, **shape), variants, *values)
    assert re.match(r"b raises m by [\d.]+\. .* Switch off c\. .* Harm In c, crash", told)


def test_harm_that_is_likely_stands_in_the_verdict():
    variants, place = np.arange(2000) % 2, np.arange(2000) // 2
    defined = definition({"half_width": 0.01}, metrics=[{"name": "m"}, CRASH], max_units=2000)
    told = verdict(defined, variants, place % 5 + variants, place % 100 < 10 + 3 * variants)  # z is 2.1
    assert told.startswith("Don't ship b. It raises crash by 3 points, which is likely harm.")


def test_a_quantile_is_named_as_one():
    variants = np.arange(4000) % 2
    values = np.random.default_rng(1).lognormal(size=4000) * (1 + variants)
    told = verdict(with_metric(quantile=0.9) | {"max_units": 4000}, variants, values)
    assert told.startswith("b raises the 0.9 quantile of m by")


def test_no_share_is_given_of_a_control_mean_below_zero():
    status = track(definition(max_units=400), [0, 1] * 200, [-5, -2, -3, -4] * 100)
    assert "+1.00 +0.804 to +1.20 " in text_of(experiment_page(status, "report"), "results")
    assert "percent of the control" not in experiment_page(status, "report")


def test_a_blind_page_is_the_same_whatever_estimates_its_status_holds(running):
    opened = shop(1000, blind=False)
    assert "Results so far" in experiment_page(opened, "live")
    page = experiment_page(running, "live")
    assert experiment_page(replace(running, comparisons=opened.comparisons), "live") == page
    assert "Sealed" in text_of(page, "progress")
    assert "error b Any rise beyond 5 points ✓ Has not fired" in text_of(page, "guardrails")


def test_before_its_first_window_closes_it_says_when_a_unit_will_count():
    pipeline = Pipeline(T0 * 10**6)
    pipeline.send("experiments", [json.dumps(with_metric(aggregate="any") | {"window": "1h", "grace": "10m"}).encode()])
    pipeline.send("assignments", [json.dumps({"experiment_id": "e", "unit_id": "u", "variant": "a"}).encode()])
    pipeline.tick((T0 + 60) * 10**6)
    due = datetime.fromtimestamp(T0 + 70 * 60, UTC)
    assert pipeline.statuses["e"].summary.startswith(
        f"e has enrolled 1 unit, and waits for their windows to close. The first counts at {due:%F %T} UTC"
    )


def test_the_history_holds_only_what_earlier_statuses_showed(running):
    assert [point.n for point in running.history] == [200, 400, 600, 800, 1000]
    assert running.history[2].half_widths == [shop(600).precision[0].half_width]


def test_a_long_history_is_thinned_and_keeps_both_ends(running):
    history = []
    for n in range(100, 1_000_001, 100):
        remember(history, replace(running, n=n))
    sizes = [n for n, _ in history]
    assert (len(sizes), sizes[0]) == (40, 100)
    assert sizes[-1] > 970_000
    assert max(np.diff(sizes)) < 100_000


def test_each_warning_comes_with_its_cure(running):
    assert set(CURES) == set(get_args(AlertKind))
    shown = text_of(experiment_page(replace(running, warnings={"late_outcomes": "7 came <late>."}), "live"), "warnings")
    assert "7 came <late>. What to do. Send them sooner" in shown


def test_the_list_puts_trouble_first_and_gives_the_expected_date(running):
    at = datetime(2026, 3, 1, 9, tzinfo=UTC)
    timed = replace(running, updated_at=at, forecast=Forecast(9, 9, 9, None, stops_at=at + timedelta(days=3)))
    statuses = {f"e{n:04}": timed for n in range(1000)} | {"a-done": rates(definition(), 0.2, 0.3), "a-new": None}
    statuses["z-bad"] = replace(running, warnings={"heavy_tail": "…"})
    first, last = list_page(statuses), list_page(statuses, page=99)
    assert re.findall(r'id="to-([\w-]+)', first)[:3] == ["z-bad", "a-new", "e0000"]
    assert re.findall(r'id="to-([\w-]+)', last) == ["e0998", "e0999", "a-done"]
    assert "4 Mar 2026, 09:00 UTC Expected" in text_of(first)
    assert re.findall(r'id="to-([\w-]+)', list_page(statuses, "DONE")) == ["a-done"]


@pytest.mark.parametrize(
    ("value", "text"), [(0, "0"), (-0.0072645, "−0.00726"), (1234567.8, "1,234,568"), (9.999, "10.0"), (2e-9, "2e−09")]
)
def test_numbers_are_written_plainly(value, text):
    assert figures.number(value) == text


def test_amendments_are_shown_while_it_runs_and_at_its_stop():
    bench = Bench(definition())
    bench.assign(assignment("u"), assignment("v", "b"))
    bench.amend(definition(exclude={"units": ["u"]}))
    running, _ = bench.status(), bench.abort()
    for status in running, bench.status():
        page = experiment_page(status, "report")
        assert ("It was amended in exclude at 2026-05-28" in page, "Left out by exclude" in page) == (True, True)
