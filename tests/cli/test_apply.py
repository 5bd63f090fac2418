"""Definitions as a team keeps them in git: folders, a library of metrics, and a preview."""

import json
import time
from pathlib import Path

import pytest

import halfwidth
from harness.commands import refusal, run, run_json
from harness.events import assignment, outcome, windowed

LIBRARY = """\
metrics:
  - {name: purchase, event: m, aggregate: any, better: higher, baseline: 0.3}
  - {name: spend, aggregate: sum, cap: 500}
"""


def write(name, *documents):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n---\n".join(each if isinstance(each, str) else json.dumps(each) for each in documents))


def using(name, *metrics, **keys):
    return windowed("any", id=name, metrics=[*(metrics or [{"use": "purchase"}])], **keys)


@pytest.fixture(autouse=True)
def _repository(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("tests/shared/metrics.yml", LIBRARY)
    write("tests/a.yaml", using("a"))
    write("tests/sources.yaml", "sources: []")
    write("tests/.github/ci.yaml", "on: push")


def test_a_metric_from_a_library_is_written_out_in_full_with_its_changes():
    guardrail = {"use": "spend", "name": "net spend", "role": "guardrail", "cap": None}
    write("b.yaml", using("b", {"use": "purchase"}, guardrail))
    in_full = [
        {"name": "purchase", "event": "m", "aggregate": "any", "better": "higher", "baseline": 0.3},
        {"name": "net spend", "event": "spend", "aggregate": "sum", "role": "guardrail"},
    ]
    expected = halfwidth.Experiment.parse(using("b", *in_full)).to_json()
    write("one.yaml", using("b", {"use": "purchase"}, guardrail), LIBRARY)
    for path, library in ("b.yaml", "tests"), ("b.yaml", [Path("tests/shared/metrics.yml")]), ("one.yaml", ()):
        assert halfwidth.load_experiment(path, library).to_json() == expected


@pytest.mark.parametrize(
    "command",
    [
        "plan tests/a.yaml",
        "replay tests/a.yaml units.csv",
        "simulate tests/a.yaml --distribution bernoulli:0.3 --runs 2 --cores 1",
        "check --experiment tests/a.yaml --assignments units.csv --outcomes units.csv",
        "apply tests/a.yaml --offline",
    ],
)
def test_each_command_can_be_given_the_library(command):
    write("tests/a.yaml", using("a", design={"half_width": 0.2}))
    write("units.csv", "unit_id,timestamp,variant,purchase\n1,2026-01-01,a,0\n2,2026-01-01,b,1")
    assert "no library has the metric 'purchase'; give its file or folder as --library" in refusal(
        run(*command.split())
    )
    done = run(*command.split(), "--library", "tests/shared")
    assert done.returncode == 0, done.stderr


def test_offline_needs_no_kafka_and_lists_every_error():
    assert run_json("apply", "tests", "tests/a.yaml", "--offline") == [
        {"experiment_id": "a", "change": "valid", "keys": []}
    ]
    write("tests/b.yaml", using("b", {"use": "purchse"}), using("c", window="soon", max_units=0), using("a"))
    write("tests/c.yaml", "a: [")
    write("tests/d.yaml", {"metrics": [{"name": "spend"}, {"name": "x", "cap": "high"}]})
    done = run("apply", "tests", "--offline")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "a: valid\n", 7)
    for text in (
        "b.yaml, experiment 1: metrics[0].use: no library has the metric 'purchse'; did you mean 'purchase'?",
        "experiment 2: window: 'soon' is not a duration",
        "experiment 2: max_units: ",
        "experiment 3: id: 'a' is used twice",
        "c.yaml, line 1: not YAML",
        "a library already has another metric 'spend'",
        "d.yaml: metrics[1]: cap: ",
    ):
        assert text in done.stderr
    assert refusal(run("apply", "tests")).endswith("(--dry-run lists all 7 errors)")
    assert "holds no experiment" in refusal(run("apply", "tests/shared", "--offline"))


def test_a_dry_run_says_what_each_would_get_and_a_folder_passes_over_the_ended(deployment):
    names = "changed", "ended", "frozen"
    write("tests/b.yaml", *(using(name, assigned_as="e", window="1d") for name in names))
    assert deployment.run("apply", "tests", "--dry-run").stdout.split()[1::2] == ["created"] * 4
    assert not deployment.partitions("experiments")
    deployment.run_json("apply", "tests")
    assert not any(b"use" in each.value() for each in deployment.records("experiments"))
    deployment.worker("--partitions", 1).ready()
    deployment.send("assignments", [assignment(unit, "ab"[unit % 2], timestamp=None) for unit in range(10)])
    for name in names:
        deployment.wait_for("status", experiment_id=name, waits_for_windows=True)
    assert (
        "leaves out 10 units that had yet to count, for which --drain waits" in deployment.run("abort", "ended").stdout
    )
    deployment.wait_for("stops")

    changes = {"changed": {"max_units": 50}, "ended": {"max_units": 50}, "frozen": {"window": "2d"}, "new": {}}
    write(
        "tests/b.yaml", *(using(name, **{"assigned_as": "e", "window": "1d"} | keys) for name, keys in changes.items())
    )
    before, done = len(deployment.records("experiments")), deployment.run("apply", "tests", "--dry-run")
    expected = "a: unchanged\nchanged: changed (max_units)\nended: ended (max_units)\n"
    expected += "frozen: needs --amend (window)\nnew: created\n"
    assert (done.returncode, done.stdout, done.stderr.count("halfwidth: ")) == (2, expected, 1)
    assert "frozen: window can't change" in refusal(deployment.run("apply", "tests"))
    assert "ended: it has ended" in refusal(deployment.run("apply", "tests/b.yaml", "--library", "tests", "--amend"))
    assert deployment.run("apply", "tests", "--amend", "--dry-run").returncode == 0
    assert len(deployment.records("experiments")) == before
    done = deployment.run("apply", "tests", "--amend")
    assert (done.returncode, done.stdout.split()[1::2]) == (0, ["unchanged", "amended", "ended", "amended", "created"])
    assert "ended: it has ended, and is passed over" in done.stderr


def test_a_triggered_experiment_is_rehearsed_drained_and_audited_on_a_real_worker(deployment):
    write("e.yaml", defined := windowed("any", window="6s", grace="2s", trigger="screen"))
    deployment.run_json("apply", "e.yaml")
    deployment.worker("--partitions", 2).ready()

    def visit(units):
        now = {"timestamp": time.time()}
        deployment.send("outcomes", [outcome(u, metric=m, **now) for u in units for m in ("screen", "m")[: u % 3]])
        deployment.send("assignments", [assignment(unit, "ab"[unit % 2], **now) for unit in units])

    visit(range(600))
    deadline = deployment.run_json("abort", "e", "--drain")["deadline"]
    visit(range(600, 900))
    assert "takes away its deadline" in deployment.run("apply", "e.yaml", "--dry-run").stderr
    (stop,) = deployment.wait_for("stops")
    assert (stop["reason"], stop["n"], stop["comparisons"][0]["control_mean"]) == ("deadline", 400, 0.5)
    assert deployment.wait_for("status", state="stopped")[0]["definition"]["deadline"] == deadline
    assert deployment.run_json("audit", "e")["agrees"]
    write("e.yaml", defined | {"trigger": None, "window": "0.001s", "max_units": 300})
    found = deployment.run_json(
        "plan", "e.yaml", "--enrol-on", "screen", "--from-kafka", "--launch", stop["first_unit_at"]
    )
    assert found["units"] == 300
