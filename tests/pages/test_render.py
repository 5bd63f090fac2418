import html
import re
from datetime import UTC, datetime, timedelta
from typing import get_args

import numpy as np
import pytest
from msgspec.structs import replace

from halfwidth.model.results import AlertKind, Forecast
from halfwidth.pages import figures
from halfwidth.pages.cures import CURES
from halfwidth.pages.render import experiment_page, list_page
from halfwidth.stages.monitor.history import remember
from harness.events import definition, track, with_metric
from tests.support.statuses import shop


def text_of(page, section=None):
    part = re.search(rf'<section id="{section}".*?</section>', page, re.S)[0] if section else page.split("<main>")[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub("</?bdi>", "", part))).split())


def rates(defined, control, treatment, units=1000):
    """Two variants with exactly these rates, at their size limit."""
    values = np.column_stack([np.arange(units) < round(rate * units) for rate in (control, treatment)]).ravel()
    return track(defined | {"max_units": 2 * units}, [0, 1] * units, values)


@pytest.fixture(scope="module")
def running():
    return shop(1000)


def test_a_result_is_given_in_points_and_as_a_share_of_the_control():
    page = experiment_page(rates(definition(), 0.2, 0.3), "report")
    assert text_of(page, "verdict").startswith("b raises m by 10 points. From a to b, m goes from 20.0% to 30.0%")
    # 0.1 ± 1.96 sqrt((0.16 + 0.21) / 1000), and that over 0.2
    assert "+10.0 points +50.0% +6.23 to +13.8 points +31.1 to +68.9% ● Clear increase" in text_of(page, "results")


@pytest.mark.parametrize(
    ("defined", "treatment", "verdict", "badge"),
    [
        (definition(), 0.21, "b shows no clear difference from a in m.", "No clear difference"),
        (definition(), 0.1, "b lowers m by 10 points.", "Clear decrease"),
        (with_metric(better="lower"), 0.3, "b raises m by 10 points.", "Clearly worse"),
        (with_metric(relative=True), 0.3, "b raises m by 50%.", "Clear increase"),
        (definition(), 0, "There is too little data for a verdict.", "Too little data"),
        (definition({"null_effect": -0.05}), 0.2, "The effect of b on m is clearly above −5.00 points.", "above"),
    ],
)
def test_the_verdict_follows_the_interval(defined, treatment, verdict, badge):
    page = experiment_page(rates(defined, 0.2 if treatment else 0, treatment), "report")
    assert text_of(page, "verdict").startswith(verdict)
    assert badge in text_of(page, "results")


def test_a_guardrail_that_fired_leads_the_verdict_and_its_bias_is_said():
    metrics = [{"name": "m"}, {"name": "crash", "role": "guardrail", "better": "lower"}]
    random, variants = np.random.default_rng(1), np.arange(4000) % 2
    values = np.column_stack([random.normal(size=4000), random.random(4000) < 0.1 + 0.3 * variants])
    page = experiment_page(track(definition({"half_width": 0.05}, metrics=metrics), variants, values), "report")
    assert text_of(page, "verdict").startswith("b harms crash.")
    assert "biased" in text_of(page, "caveats")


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
    timed = replace(running, updated_at=at, forecast=Forecast(9, 9, 9, timedelta(days=3).total_seconds()))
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
