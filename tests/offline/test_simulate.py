import json

import numpy as np
import pytest

from halfwidth.offline.simulation.distributions import parse_distribution, process
from harness import paper
from harness.commands import refusal, run, run_json
from harness.events import definition


@pytest.fixture
def file(tmp_path):
    def write(*arguments, **keys):
        (tmp_path / "e.json").write_text(json.dumps(definition(*arguments, **keys)))
        return tmp_path / "e.json"

    return write


@pytest.mark.parametrize(
    ("table", "rows"),
    [("fixed_width", (0, 13, 38, 67)), ("hypothesis_tests", (2, 6, 10)), ("everyday_metrics", (2, 7))],
)
def test_seeded_rows_match_an_independent_simulation(shared, table, rows):
    reference_runs, simulate = paper.TABLES[table]
    for index in rows:
        row = paper.rows_of(shared / "reference", table)[index]
        assert max(paper.distances(row, simulate(row, 400, index), reference_runs).values()) < 3.5, row


@pytest.mark.parametrize("number", range(1, 9))
def test_each_process_has_unit_variance_and_its_effect(number):
    control, treatment = (each.draw(np.random.default_rng(1), 2_000_000) for each in process(number))
    assert (control.var() + treatment.var()) / 2 == pytest.approx(1, rel=0.03)
    assert treatment.mean() - control.mean() == pytest.approx(0.2 if number > 2 else 0, abs=0.004)


@pytest.mark.parametrize("text", ["bernoulli:0.3", "normal:2,3", "lognormal:0,0.5", "zero-inflated:0.2,1,0.5"])
def test_an_effect_raises_a_named_distributions_mean(text):
    control = parse_distribution(text)
    means = [each.draw(np.random.default_rng(1), 10**6).mean() for each in (control, control.raised(0.1))]
    assert (means[0], means[1] - means[0]) == pytest.approx((control.mean, 0.1), abs=0.01)


def test_power_is_as_designed_and_the_same_on_any_number_of_cores(file, tmp_path):
    arguments = "simulate", file({"rule": "fixed_power", "effect": 0.05, "mode": "naive"}), "--runs", 600
    arguments += "--distribution", "bernoulli:0.3", "--effect", 0.05
    found = run_json(*arguments, "--plot", tmp_path / "p.png")
    (result,) = found["comparisons"]
    assert found == run_json(*arguments, "--cores", 1) != run_json(*arguments, "--cores", 1, "--seed", 1)
    assert result["rejection_rate"] == {"value": pytest.approx(0.8, abs=0.05), "error": pytest.approx(0.0163, rel=0.1)}
    assert result["coverage"]["value"] == pytest.approx(0.95, abs=0.03)
    assert found["n"]["mean"]["value"] == pytest.approx(2 * (0.21 + 0.2275) * (2.8016 / 0.05) ** 2, rel=0.01)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("cells", "effect"), [("0001", 0.1), ("0001", -0.1), ("1259", 0.5), ("1259", 0)])
def test_a_column_of_ones_own_is_resampled(file, cells, effect):
    arguments = "simulate", file(max_units=1000), "--data", "-", "--column", "m=spend", "--cores", 1, "--runs", 400
    done = run(*arguments, "--effect", effect, "--json", stdin="spend\nNA\n" + "\n".join(cells))
    (result,) = json.loads(done.stdout)["comparisons"]
    assert "1 of 5 rows have no value" in done.stderr
    assert result["true_effect"] == pytest.approx(effect)
    assert abs(result["bias"]["value"]) < 3.5 * result["bias"]["error"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give one of"),
        (["--distribution", "poisson:3"], "bernoulli:RATE"),
        (["--distribution", "bernoulli:0.9", "--effect", "0.2"], "between 0 and 1"),
        (["--process", "1", "--plot", "p.doc"], ".png"),
    ],
)
def test_bad_input_names_the_cause(file, arguments, cause):
    assert cause in refusal(run("simulate", file(max_units=100), *arguments))
