"""What `replay` and `plan` say to someone who tries them for the first time."""

import json
import re

import numpy as np
import pytest

from halfwidth.model.definition_files import load_experiment
from halfwidth.model.errors import InputError
from halfwidth.offline.files.numbers import NumberColumn
from harness.commands import refusal, run, run_json
from harness.events import definition, track
from tests.support.public_data import rows_of
from tests.support.statuses import NAMES, text_of


def test_cookie_cats_is_told_in_rows_points_and_against_the_whole(shared, file, tmp_path):
    shape = {"variants": {"gate_30": 1, "gate_40": 1}, "metrics": [{"name": "retention_7"}]}
    arguments = file(definition({"half_width": 0.008}, **shape)), shared / "data/cookie_cats.csv"
    shown = run("replay", *arguments, "--variant-column", "version", "--report", tmp_path / "r.html").stdout
    rows = rows_of(shared, "cookie_cats.csv")

    def change(rows):
        a, b = (
            np.mean([r["retention_7"] == "TRUE" for r in rows if r["version"] == name]) for name in shape["variants"]
        )
        return f"{a:.2%} to {b:.2%}, a change of −{100 * (a - b):.3f} points (−{1 - b / a:.2%})"

    report = (tmp_path / "r.html").read_text()
    assert f"All the rows give, for retention_7 in gate_40: {change(rows)}" in shown
    assert "the verdict differs: ● Clear decrease In gate_40, retention_7 goes from 19.02% to 18.20%" in text_of(
        report, "verdict"
    )
    assert "all the rows 19.02% 44,700 units 18.20% 45,489 units −0.820 points −4.31%" in text_of(report, "results")
    assert "--" not in text_of(report)
    for text in shown, report:
        assert "37,087 (41%) of 90,189 rows" in text
        assert change(rows[:37_087]) in text
        assert "order was taken as the order of arrival" in text


def report_of(file, tmp_path, defined, rows, header="variant,m"):
    table = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
    shown = run("replay", file(defined), "-", "--report", tmp_path / "r.html", stdin=table).stdout
    return shown, (tmp_path / "r.html").read_text()


def test_a_warning_that_only_the_later_rows_raise_stands_beside_their_verdict(file, tmp_path):
    rows = [("ab"[n % 2], n % 5) for n in range(1000)] + [("b", n % 5) for n in range(500)]
    shown, report = report_of(file, tmp_path, definition(max_units=400), rows)
    assert "same verdict" not in text_of(report, "verdict")  # since those rows are not split as planned
    assert all("All the rows raise a warning" in text for text in (shown, text_of(report, "verdict")))


def test_a_one_sided_test_stays_one_for_all_the_rows(file, tmp_path):
    rows = [("ab"[n % 2], n // 2 % 5 - 0.08 * (n % 2)) for n in range(4200)]  # z is −1.79 at the stop, then −1.83
    defined = definition({"rule": "fixed_power", "sides": 1, "effect": -0.001}, max_units=4000)
    told = text_of(report_of(file, tmp_path, defined, rows)[1], "verdict")
    assert "b lowers m by 0.08." in told
    assert "it falls by at least 0.006" in told  # 0.08 − 1.645 sqrt(2 · 2 / 2000)
    assert "the primary metrics have the same verdict" in told


GUARDED = [{"name": "m"}, {"name": "g", "role": "guardrail", "better": "higher"}]


def test_harm_in_the_later_rows_stands_beside_their_gain(file, tmp_path):
    rows = [("ab"[n % 2], n // 2 % 5 + 0.1 * (n % 2), n // 2 % 5 - 0.1 * (n % 2)) for n in range(20_000)]
    shown, report = report_of(file, tmp_path, definition(metrics=GUARDED, max_units=400), rows, "variant,m,g")
    assert "the verdict differs: ● Clear increase In b, m goes from 2.00 to 2.10" in text_of(report, "verdict")
    for text in shown, text_of(report, "verdict"):
        assert "All the rows show harm to the guardrail g in b: 2.00 to 1.90" in text


def test_a_variant_that_did_harm_is_no_winner_with_all_the_rows(file, tmp_path):
    rows = [("ab"[n % 2], n // 2 % 5 + 0.1 * (n % 2), n // 2 % 5 - 3 * (n % 2)) for n in range(20_000)]
    report = report_of(file, tmp_path, definition({"half_width": 0.1}, metrics=GUARDED), rows, "variant,m,g")[1]
    assert "Don't ship b. It lowers g by 3, which is harm." in text_of(report, "verdict")
    assert not re.search("raises|increase|same verdict", text_of(report, "verdict"))
    assert "No warnings" not in report


def test_a_sequential_test_has_no_verdict_before_its_look(file, tmp_path):
    defined = definition({"rule": "group_sequential", "looks": 2}, max_units=40_000)
    report = report_of(file, tmp_path, defined, [("ab"[n % 2], n // 2 % 5 + n % 2) for n in range(4000)])[1]
    assert text_of(report, "verdict").startswith(
        "Too little data to tell. It has 4,000 units, and may need up to 40,000."
    )
    assert "Clear" not in text_of(report)


def test_an_uneven_split_is_the_headline_though_it_stopped_nothing(file, tmp_path):
    rows = [("abb"[n % 3], n % 5 + (n % 3 > 0)) for n in range(3000)]
    assert text_of(report_of(file, tmp_path, definition(), rows)[1], "verdict").startswith("Don't rely on this")


def test_data_that_ends_first_has_a_verdict_and_names_the_metric_that_holds_it_back(file, tmp_path):
    rows = [("ab"[n % 2], int(n // 2 % 10 < 2 + n % 2), 100 * (n // 2 % 5) + 9000 * (n == 0)) for n in range(2000)]
    defined = definition({"half_width": 0.05}, metrics=[{"name": "bought"}, {"name": "spent"}])
    shown, report = report_of(file, tmp_path, defined, rows, "variant,bought,spent")
    assert "Clear increase In b, bought goes from 20.0% to 30.0%" in text_of(report, "verdict")
    for text in shown, text_of(report, "verdict"):
        assert "spent is furthest from its target. That target is also the one for the rate bought" in text
    spread = np.sqrt(sum(np.var([row[2] for row in rows[variant::2]]) / 1000 for variant in (0, 1)))
    assert f"The interval itself reaches ±{2.2414 * spread:.1f}." in text_of(report, "precision")  # z at 97.5%
    assert "Expected stop" not in report  # which is too far off to draw
    assert "<code>cap</code>" in report


@pytest.mark.parametrize(
    ("header", "flags", "cure"),
    [("arm,m", [], "--variant-column NAME"), ("variant,x", ["--column", "m=y"], "--column m=NAME")],
)
def test_a_missing_column_names_its_flag(file, header, flags, cure):
    assert cure in run("replay", file(definition()), "-", *flags, stdin=f"{header}\na,1\n").stderr


def test_all_the_rows_are_taken_though_the_first_have_no_variance(file):
    table = "variant,m\n" + "".join(f"{'ab'[n % 2]},{int(n > 50 and n % 3 == 0)}\n" for n in range(900))
    defined = definition({"rule": "always_valid_test", "as_published": True}, max_units=300)
    assert " of 900 rows" in run("replay", file(defined), "-", stdin=table).stdout


def test_a_time_column_orders_the_rows_and_dates_the_stop(file):
    table = "variant,m,day\n" + "".join(f"{'ab'[n % 2]},{n % 3},2026-03-{9 - n // 100:02}\n" for n in range(900))
    shown = run("replay", file(definition(max_units=300)), "-", "--time-column", "day", stdin=table).stdout
    assert "Its units started from 1 Mar 2026, 00:00 UTC to 3 Mar 2026, 00:00 UTC." in shown
    assert "order of arrival" not in shown


def test_a_guess_at_a_comma_is_said_until_a_cell_bears_it_out(file):
    done = run("replay", file(definition()), "-", "--json", stdin="variant;m\na;950\nb;1,200\n")
    assert "1,200 was read as 1.200" in done.stderr
    assert json.loads(done.stdout)["comparisons"][0]["variant_mean"] == 1.2
    pilot = run("plan", "--pilot", "-", "--metric", "m", "--effect", 9, stdin="variant;m\na;950\nb;1,200\n")
    assert "1,200 was read as 1.200" in pilot.stderr
    column = NumberColumn("m")
    column.read(["1,200"], [2], ";")
    assert column.note
    column.read(["2,5"], [3], ";")
    assert column.note is None


def test_names_in_any_script_are_taken_shown_and_drawn(file, tmp_path):
    table = "variant,m\n" + "".join(f"{NAMES[2 + n % 3]},{n % 7}\n" for n in range(900))
    defined = file(definition(variants=dict.fromkeys(NAMES[2:], 1), id=NAMES[2]))
    done = run("replay", defined, "-", "--plot", tmp_path / "p.png", stdin=table)
    assert (done.returncode, done.stderr) == (0, "")  # Matplotlib warns of each box that it draws
    assert all(name in done.stdout for name in NAMES[2:])
    with pytest.raises(InputError, match="control character"):
        load_experiment(file(definition(id="a\u202eb")))


@pytest.mark.parametrize(("name", "rows"), [("data.csv", 3), ("export", 300_000)])
def test_data_in_place_of_the_definition_is_recognized(tmp_path, name, rows):
    (tmp_path / name).write_text("variant,m\n" + "a,1\n" * rows)
    assert "the experiment file comes first" in refusal(run("replay", tmp_path / name))


def test_limits_are_stated_in_plain_words(file, tmp_path):
    with pytest.raises(InputError, match="variants: has 5,000 entries, and may have 32"):
        load_experiment(file(definition(variants={f"v{n}": 1 for n in range(5000)})))
    (long := tmp_path / "long.yaml").write_text("id: [" + "1," * 500_000 + "}")  # its broken end is never reached
    with pytest.raises(InputError, match="line 1: a list or mapping has more than 12,000 entries"):
        load_experiment(long)


def test_a_summary_says_that_its_intervals_are_corrected():
    values = np.random.default_rng(1).normal(size=800)
    four = track(definition(variants=dict.fromkeys("abcd", 1), max_units=800), np.arange(800) % 4, values)
    assert "corrected for 3 comparisons, so a p-value shows a difference only below 0.017." in four.summary
    assert "corrected" not in track(definition(max_units=800), np.arange(800) % 2, values).summary


def test_a_plan_takes_percentages_restates_its_question_and_writes_a_definition(tmp_path):
    question = "plan", "--rate", "3%", "--effect", "5%", "--units-per-day", 20_000
    shown = run(*question, "--relative", "--output", tmp_path / "e.yaml").stdout
    assert "of +5%, from 3% to 3.15%, with 80% power" in shown
    (marked,) = re.findall(r"^(\w+) \* +(\w+) .* ([\d.]+) +([\d.]+) *$", shown, re.M)
    assert (*marked[:2], marked[3]) == ("fixed_power", "conservative", "20.7")
    assert float(marked[2]) == pytest.approx(0.05 * 1.96 / 2.8016, rel=0.02)
    started = load_experiment(tmp_path / "e.yaml")
    assert (started.design.effect, started.metrics[0].relative, started.metrics[0].aggregate) == (0.05, True, "any")
    assert "File exists" in refusal(run(*question, "--output", tmp_path / "e.yaml"))
    assert "of +5 points, from 3% to 8%" in run(*question).stdout


@pytest.mark.parametrize(
    ("metric", "figures"),  # 1.96 and 2.80 standard errors, of 0.006 for the rate and 0.2 for the amount
    [
        (["--rate", "10%"], "±1.18 points +1.68 points"),
        (["--rate", "10%", "--relative"], "±11.8% +16.8%"),
        (["--sd", 10], "±0.392 +0.56"),
    ],
)
def test_what_a_size_buys_reads_as_the_metrics_result_would(metric, figures):
    assert re.search(f"naive +{figures}", run("plan", *metric, "--units", 10_000).stdout)


def test_a_plan_for_a_size_writes_the_half_width_that_it_buys(tmp_path):
    run_json("plan", "--sd", 1, "--units", 10**6, "--output", tmp_path / "e.yaml")
    assert load_experiment(tmp_path / "e.yaml").design.half_width == pytest.approx(1.96 * 2 / 1000, rel=0.01)


@pytest.mark.parametrize(
    ("target", "cause"),
    [(["--effect", 5], "from 3% to 503%"), (["--effect", "-4%"], "to -1%"), (["--half-width", 1], "spans every rate")],
)
def test_a_plan_refuses_a_target_that_no_rate_can_reach(target, cause):
    assert cause in refusal(run("plan", "--rate", 0.03, *target))
