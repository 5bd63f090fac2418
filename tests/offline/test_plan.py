import json

import numpy as np
import pytest
from scipy.stats import norm

from halfwidth.model.experiment import Experiment
from halfwidth.offline import planning
from halfwidth.offline.simulation.distributions import Bernoulli, Normal
from halfwidth.stats.forecast import of_rate, of_sd
from harness import paper
from harness.commands import refusal, run, run_json
from harness.events import definition


def sizes(design, baseline):
    return {
        (size.rule, size.mode): size
        for size in planning.Plan(Experiment.parse(definition(design, max_units=10**6)), [baseline]).sizes()
    }


@pytest.mark.parametrize(("half_width", "n_bar"), [(0.01, 108_222), (0.02, 27_055), (0.49, 45), (0.5, 43)])
def test_fixed_sample_sizes_are_the_papers(half_width, n_bar):
    planned = sizes({"half_width": half_width, "alpha": 0.1}, of_sd(1))
    assert planned["fixed sample", None].units == pytest.approx(n_bar, abs=1)
    assert planned["fixed_width", "naive"].units == pytest.approx(max(n_bar, 200), abs=1)


@pytest.mark.parametrize("mode", ["naive", "conservative", "always_valid"])
def test_a_precision_rule_takes_what_was_planned(mode):
    design = {"half_width": 0.015, "mode": mode}
    simulated = paper.simulate(definition(design), (Bernoulli(0.1),) * 2, 100, 1)["n"].mean()
    assert sizes(design, of_rate(0.1))["fixed_width", mode].units == pytest.approx(simulated, rel=0.02)


@pytest.mark.parametrize(
    ("rule", "looks"), [("always_valid_test", None), ("group_sequential", 5), ("group_sequential", None)]
)
def test_a_sequential_test_has_the_planned_power_and_length(rule, looks):
    design = {"rule": rule, "effect": 0.1, "looks": looks}
    (size,) = (each for each in sizes(design, of_sd(1)).values() if each.rule == rule)
    found = paper.simulate(definition(design, max_units=size.max_units), (Normal(), Normal(0.1)), 700, 1)
    assert found["power"].mean() == pytest.approx(0.8, abs=0.05)
    assert size.units == pytest.approx(found["n"].mean(), rel=0.06)


def test_the_command_gives_days_widths_and_a_plot(tmp_path):
    fixed = run_json("plan", "--rate", 0.1, "--effect", 0.01, "--units-per-day", 1000, "--plot", tmp_path / "p.svg")[0]
    assert (fixed["units"], fixed["days"]) == (pytest.approx(4 * 0.09 * (2.8016 / 0.01) ** 2, abs=2), 28.3)
    assert b"<svg" in (tmp_path / "p.svg").read_bytes()
    naive = run_json("plan", "--pilot", "-", "--metric", "spend", "--units", 10_000, stdin="Spend\n1\n5\n")[0]
    assert naive["half_width"] == pytest.approx(1.959964 * np.sqrt(4 * 4 / 10_000))
    assert "give one of --rate" in refusal(run("plan", "--effect", 1))


def test_units_without_a_value_add_to_the_size_and_the_days(tmp_path):
    metrics = [{"name": "m"}, {"name": "n", "role": "secondary"}]
    (file := tmp_path / "e.json").write_text(json.dumps(definition({"half_width": 0.1}, metrics=metrics)))
    pilot = "m,n\n1,1\n3,2\n" + "NA,1\n" * 8 + "NA,NA\n" * 10
    fixed = run_json("plan", file, "--pilot", "-", "--units-per-day", 100, stdin=pilot)[0]
    assert (fixed["units"], fixed["days"]) == (pytest.approx(5 * 4 * 19.59964**2, abs=1), pytest.approx(153.7, abs=0.1))
    file.write_text(json.dumps(definition(metrics=[{"name": "m", "cap": 0}])))
    assert "no variance to plan from" in refusal(run("plan", file, "--pilot", "-", stdin="m\n1\n3\n"))


def guarded(file, wait):
    guardrails = [{"name": f"g{n}", "role": "guardrail", "better": "lower", "margin": 0.06} for n in range(3)]
    design = {"rule": "fixed_power", "effect": 0.1, "mode": "naive", "wait_for_guardrails": wait}
    return file(definition(design, metrics=[{"name": "m", "better": "higher"}, *guardrails]))


@pytest.mark.parametrize("wait", [False, True])
def test_a_plan_shows_what_the_wait_for_guardrails_costs(file, wait):
    without, waiting = 4 * (2.80158 / 0.1) ** 2, 4 * (2 * 1.644854 / 0.06) ** 2  # z(0.05) twice, as b is 0.2 / 4
    (own,) = (each for each in run_json("plan", guarded(file, wait), "--sd", 1) if each["is_default"])
    found = own["units"], own["units_without_wait"], own["units_with_wait"]
    assert found == pytest.approx((waiting if wait else without, without, waiting), abs=1)
    assert "takes 12,025 units, 3.8 times the 3,140 without" in run("plan", guarded(file, wait), "--sd", 1).stdout


def test_a_simulation_says_how_often_each_decision_comes(file):
    flags = "--distribution", "normal:0,1", "--effect", 0.1, "--runs", 150, "--cores", 1
    found = run_json("simulate", guarded(file, True), *flags)
    ships = 0.95**3 * norm.cdf(0.1 / 0.06 * 2 * 1.644854 - 1.96)
    assert found["decisions"]["ship"]["value"] == pytest.approx(ships, abs=0.08)
    assert sum(each["value"] for each in found["decisions"].values()) == pytest.approx(1)
    assert list(found["decision_reasons"])[:2] == ["better", "guardrail_undecided"]
