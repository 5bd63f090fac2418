"""The page, the list, the terminal and Slack lead to the same choice."""

import json
import re

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace
from rich.console import Console

from halfwidth.cli import views
from halfwidth.cli.replay import replay
from halfwidth.model.results import Status
from halfwidth.pages.render import experiment_page, list_page
from halfwidth.runtime.http.webhook import Notice, slack_message
from harness.commands import run_json
from harness.events import Bench, assignment, definition, outcome, track, windowed, with_metric
from tests.support.exact import ERROR, GOAL, HARM, exactly, guardrail, stop_of
from tests.support.statuses import text_of

SECONDARY = {"name": "s", "role": "secondary", "better": "higher"}
LEADS = {
    "better": ([GOAL, guardrail(3)], [5, 0], "Ship b. It raises m by 0.158, and no guardrail shows harm. Roll it out."),
    "harm": ([GOAL, HARM], [5, 3], "Don't ship b. It raises g by 0.0949, which is likely harm. Switch it off, and"),
    "worse": ([GOAL | {"better": "lower"}], [5], "Don't ship b. It raises m by 0.158, which is clearly worse. Switch"),
    "no_difference": ([GOAL], [1], "No clear gain. It had the data that it planned for"),
    "no_direction": ([{"name": "m"}], [5], "b raises m by 0.158. There is no decision, as the definition does not"),
    "guardrail_undecided": ([GOAL, guardrail(1)], [5, 0], "b is not shown to be safe. It is better on its goal, but"),
}


def in_terminal(renderable):
    with (console := Console(width=1000)).capture() as captured:
        console.print(renderable)
    return " ".join(captured.get().split())


def is_green(page):
    return bool(re.search(r'class="[^"]*good|var\(--good\)', page.split("<main>")[1]))


@pytest.fixture
def replayed(tmp_path):
    """What the terminal and the report say of a table."""

    def run(defined, columns, *flags):
        (tmp_path / "e.json").write_text(json.dumps(defined))
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        (tmp_path / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        paths = (str(tmp_path / name) for name in ("e.json", "t.csv", "r.html"))
        done = CliRunner().invoke(replay, [next(paths), next(paths), "--report", next(paths), *flags])
        assert done.exit_code == 0, done.exception
        return " ".join(done.output.split()), (tmp_path / "r.html").read_text()

    return run


@pytest.mark.parametrize("reason", LEADS)
def test_every_view_leads_with_the_decision(reason):
    metrics, errors, words = LEADS[reason]
    status = stop_of(metrics, [errors])
    slack = json.loads(slack_message(Notice(status.stop.summary, stop_id="x")))["text"]
    page = experiment_page(status, "report")
    assert (status.stop.decision_reason, 'class="headline good"' in page) == (reason, reason == "better")
    assert text_of(page, "verdict").startswith(words)
    assert all(each.startswith(f"e: {words}") for each in (status.summary, slack, in_terminal(views.of_status(status))))
    headline = words.partition(". ")[0]
    assert headline in text_of(list_page({"e": status}))
    assert headline in in_terminal(views.of_statuses({"e": status}, in_detail=False))


def test_the_stop_of_an_earlier_release_gets_the_same_decision():
    status = stop_of([GOAL, HARM | {"better": None}], [[5, 40]])
    old = msgspec.to_builtins(replace(status, warnings={}))
    for result in old, old["stop"]:
        result |= {"decision": None, "decision_reason": None}
        result["comparisons"] = [each | {"verdict": None, "better": None} for each in result["comparisons"]]
        result["comparisons"][1]["harm"] = "ruled out"
    page = experiment_page(msgspec.convert(old, Status), "report")
    assert text_of(page, "verdict").startswith("b may do harm. It raises g by 1.26, and that guardrail has no better")
    assert not re.search("ruled out|Within its margin|No harm", page + status.summary)


def test_setbacks_come_first_then_gains_from_the_largest_down_and_not_every_metric():
    quiet = [SECONDARY | {"name": f"quiet{n}"} for n in range(3)]
    variants, values = exactly([[each, 0, 0, 0, 0] for each in (4, 5, 4.5)] + [[22, -6, 0, 0, 0]])
    shape = {"variants": dict.fromkeys("abcde", 1), "metrics": [GOAL, SECONDARY, *quiet], "max_units": len(values)}
    status = track(definition(**shape), variants, values + 1)
    assert status.summary.startswith("e: Ship e. It raises m by 0.696. First read its setbacks, then roll it out.")
    told = re.findall(r"(Clearly \w+): In (\w), (\w+)", status.summary)
    assert told == [("Clearly worse", "e", "s"), *(("Clearly better", name, "m") for name in "ecdb")]
    assert "quiet" not in status.summary
    page = experiment_page(status, "report")
    assert ('class="headline good"' in page, "No warnings" in page) == (False, False)
    gains, setback = re.findall(r"<svg.*?</svg>", page, re.S)[:2]
    assert [("var(--good)" in each, "var(--bad)" in each) for each in (gains, setback)] == [
        (True, False),
        (False, True),
    ]


def test_a_guardrail_that_could_not_be_judged_is_named_at_the_top():
    variants, values = exactly([[5, 0]])
    values[:, 1] = np.arange(len(values)) < 4
    status = track(definition(metrics=[GOAL, HARM], max_units=len(values)), variants, values)
    top = text_of(experiment_page(status, "report"), "verdict")
    assert top.startswith("Ship b. It raises m by 0.158. First read its setbacks")
    assert "Too little data to tell In b, g, a guardrail" in top


@pytest.mark.parametrize(
    ("errors", "words"),
    [(0, "Within its margin It rises by at most 0.052"), (5, "Harm likely It rises by at least 0.106")],
)
def test_the_bound_that_decides_is_given_and_drawn(errors, words):
    status = stop_of([GOAL, guardrail(2)], [[5, errors]])
    assert status.comparisons[1].ci_low < 2 * ERROR < status.comparisons[1].ci_high
    page = experiment_page(status, "report")
    assert words in text_of(page, "results")
    goal, guarded = re.findall(r"<svg.*?</svg>", page, re.S)[:2]
    assert [len(re.findall(r"<use [^>]*fill: var\(--ink\)", each)) for each in (goal, guarded)] == [0, 1]


@pytest.mark.parametrize(
    ("keys", "subject"),
    [
        ({"denominator": "x"}, "m per x"),
        ({"quantile": 0.5}, "the 0.5 quantile of m"),
        ({"floor": 1, "cap": 5000}, "m (floored at 1, capped at 5,000)"),
        ({"covariate": "x"}, "m (adjusted for x)"),
    ],
)
def test_a_figure_is_always_named_for_what_it_is(replayed, keys, subject):
    random, units = np.random.default_rng(1), np.arange(3000)
    x = random.gamma(9, size=3000)
    table = {"variant": np.where(units % 2, "b", "a"), "m": x + random.normal(3 - units % 2), "x": x, "os": units % 3}
    shown, report = replayed(with_metric(better="higher", **keys) | {"segments": ["os"], "max_units": 2000}, table)
    for text in shown, *(text_of(report, part) for part in ("verdict", "results", "segments", "precision")):
        assert subject in text
        assert not re.search(r"\bm\b", re.sub(f"{re.escape(subject)}|m, b:|used for m", "", text))


def test_too_few_rows_are_not_taken_for_no_difference(replayed):
    units = np.arange(1500)
    table = {"variant": np.where(units % 2, "b", "a"), "m": (units // 2 % 10 == 0) * 1}
    shown, report = replayed(definition({"half_width": 0.0048, "mode": "naive"}, metrics=[GOAL]), table)
    for text in shown, text_of(report):
        assert "Too little data to tell. It has 1,500 units, and needs about 60,023." in text  # 0.36 (1.96 / 0.0048)²
        assert "No clear" not in text


def test_all_treatments_share_one_axis_at_the_stop_and_with_all_the_rows(replayed):
    variants, values = exactly([[4], [4], [4], [20]])
    defined = definition(metrics=[GOAL], variants=dict.fromkeys("abcde", 1), max_units=9000)
    report = replayed(defined, {"variant": np.array(list("abcde"))[variants], "m": values[:, 0]})[1]
    (chart,) = re.findall(r"<svg.*?</svg>", report.partition('id="results"')[2].partition("</section>")[0], re.S)
    assert all(f">{name}, {rows}<" in chart for name in "bcde" for rows in ("at the stop", "all the rows"))
    assert "At that point: Ship e." in text_of(report, "verdict")


def test_nothing_is_green_beside_an_uneven_split():
    pages = (
        experiment_page(stop_of([GOAL, guardrail(3)], [[9, 0]], variants={"a": a, "b": 1}), "report") for a in (1, 2)
    )
    assert list(map(is_green, pages)) == [True, False]


@pytest.mark.parametrize(("harm", "extra", "green"), [(0, 0, True), (1, 0, False), (0, 2000, False)])
def test_nothing_is_green_if_the_later_rows_show_harm_or_a_warning(replayed, harm, extra, green):
    units = np.arange(4000 + extra)
    treated = (units % 2) | (units >= 4000)
    values = {"m": units // 2 % 5 + treated, "g": units // 2 % 5 + harm * treated * (units >= 1000)}
    defined = definition(metrics=[GOAL, HARM], max_units=1000)
    shown, report = replayed(defined, {"variant": np.where(treated, "b", "a")} | values)
    assert (is_green(report), "Roll it out" in shown, "Roll it out" in report) == (green, green, green)


def test_the_list_gives_what_a_guardrail_judged_and_finds_a_label():
    metrics = [GOAL | {"aggregate": "any"}, HARM | {"aggregate": "any", "window": "2s"}]
    bench = Bench(windowed("any", metrics=metrics, window="7d", grace="1s", labels={"team": "Payments"}))
    bench.assign(*(assignment(unit, "ab"[unit % 2], unit / 1000) for unit in range(900)))
    bench.observe(*(outcome(unit, metric="g") for unit in range(900) if unit % 10 in (0, 1, 3, 5, 7)))
    bench.wait(6)
    statuses = {"e": bench.statuses["e"], "other": stop_of([GOAL], [[1]])}
    row = text_of(list_page(statuses, "team=pay"), "experiments")
    assert (statuses["e"].n, "No warnings" in row, "other" in row) == (0, False, False)
    assert "which is harm. Switch it off, and go back to a." in row
    assert f"{bench.stops[0].comparisons[1].variant_n + bench.stops[0].comparisons[1].control_n:,} units" in row
    assert "m in b: +0.0316" in text_of(list_page(statuses, "OTHER"))


def test_segments_stand_where_the_data_ends_with_the_commonest_values_of_a_file(replayed):
    units = np.arange(25 + 6000)
    country = np.where(units < 25, units, np.where(units % 6 < 2, 98, 99))
    m = np.random.default_rng(1).normal(units % 2 * np.where(country == 98, -0.5, 0.7))
    table = {"variant": np.where(units % 2, "b", "a"), "m": m, "country": country}
    shown, report = replayed(definition(metrics=[GOAL], segments=["country"]), table)
    for text in shown, text_of(report):
        assert re.search("First read its setbacks.*Clearly worse:? In b, where country is '98', m changes by −0", text)
    assert re.search(r"\b17 1 — — ○ Too little data to tell other 7 ", text_of(report, "segments"))
    assert "99 Clearly better 4,000" in shown
    (chart,) = re.findall(r"<svg.*?</svg>", report.partition('id="segments"')[2].partition("</section>")[0], re.S)
    assert "fill: var(--card)" not in chart  # as an open dot has


def test_event_files_keep_the_commonest_values_too(tmp_path):
    (tmp_path / "e.json").write_text(json.dumps(windowed("sum", segments=["city"])))
    rows = (f"{u},{'ab'[u % 2]},{1_780_000_000 + u},{u if u < 30 else 'big'}\n" for u in range(500))
    (tmp_path / "a.csv").write_text("unit_id,variant,timestamp,city\n" + "".join(rows))
    (tmp_path / "o.csv").write_text(
        "unit_id,value,timestamp\n" + "".join(f"{u},{u % 7},{1_780_000_001 + u}\n" for u in range(500))
    )
    flags = ["--assignments", tmp_path / "a.csv", "--outcomes", tmp_path / "o.csv"]
    (segment,) = run_json("replay", tmp_path / "e.json", *flags)["segments"]
    assert ([each["value"] for each in segment["values"]], segment["too_little_data"]["other"]) == (["big"], 11)


UNITS = np.arange(2000)
ALTERNATING, BUYS = np.where(UNITS % 2, "b", "a"), UNITS // 2 % 4 == 0


@pytest.mark.parametrize(
    ("aggregate", "variants", "values", "cure"),
    [
        ("any", ALTERNATING, BUYS * 19.9, "for a rate, write 1 for each amount, and for amounts, set"),
        ("any", np.sort(ALTERNATING), BUYS * 1, "if the table is sorted by variant, give --time-column"),
        ("any", ALTERNATING, np.where(BUYS, "1", ""), "1,500 rows have no value for m and are left out"),
        (None, ALTERNATING, np.where(BUYS, "19.9", ""), "If a blank means none, write 0. If they are meant"),
        ("first", ALTERNATING, np.where(BUYS | (UNITS % 4 == 3), UNITS.astype(str), ""), "write 0"),
    ],
)
def test_a_tables_warnings_give_advice_for_a_file(replayed, aggregate, variants, values, cure):
    shown, report = replayed(windowed(aggregate) if aggregate else definition(), {"variant": variants, "m": values})
    for text in shown, text_of(report):
        assert (cure in text, "Don't rely on this result" in text) == (True, True)
        assert not re.search("flag service|give the experiment a window", text)


def test_the_rows_that_are_left_out_are_counted_beside_the_files_total(replayed):
    table = {"variant": np.array(list("abx"))[UNITS % 3], "m": UNITS % 7, "at": 1_780_000_000 + UNITS}
    shown, report = replayed(definition(starts_at=1_780_000_300, max_units=500), table, "--time-column", "at")
    for text in shown, text_of(report):
        assert "after 500 (44%) of 1,134 rows in the experiment, of the file's 2,000." in text
        assert "It leaves out 666 of variants that are not defined and 200 from before starts_at." in text


def test_means_have_the_digits_that_show_their_difference():
    variants, values = exactly([[0.179 / ERROR]])
    status = track(definition(max_units=len(values)), variants, values + 100.42)
    assert "from 100.42 to 100.60, a change of +0.179" in status.summary
    assert "100.42 100.60 +0.179" in in_terminal(views.of_status(status))


def test_a_name_that_runs_from_right_to_left_does_not_reorder_its_sentence():
    page = experiment_page(stop_of([GOAL], [[5]], names=["a", "نسخه دو"]), "report")
    assert "Ship <bdi>نسخه دو</bdi>." in page
