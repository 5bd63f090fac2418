"""A worker goes on from what the worker of each release left when it was killed."""

import os
import re
import shutil
import sys
import tarfile
from pathlib import Path

import click
import numpy as np
import pytest

from halfwidth.runtime.local.kafka import LocalKafka
from halfwidth.runtime.local.processes import free_port
from harness.deployment import Deployment
from tests.upgrade import scenario
from tests.upgrade.record import BROKER_SETTINGS


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")


@pytest.fixture
def left(java, tmp_path, version):
    unpack(f"format-{version}", tmp_path)
    with (
        LocalKafka(free_port(), tmp_path / "kafka", BROKER_SETTINGS) as kafka,
        Deployment(kafka.address, tmp_path, prefix=scenario.PREFIX) as deployment,
    ):
        yield deployment


def adjusted_estimate():
    """CUPED, with one slope from the covariance within the variants."""
    x, y, treated = scenario.BEFORE, scenario.FIRST, scenario.VARIANT == 1
    within = sum(np.cov(x[group], y[group], bias=True) for group in (treated, ~treated))
    y = y - within[0, 1] / within[0, 0] * x
    return y[treated].mean() - y[~treated].mean()


def send_the_rest(left):
    began = int((left.folder / "began").read_text())
    # Without a window the first outcome to arrive stands, so a unit's own must not overtake each other.
    left.send("outcomes", scenario.outcomes(scenario.AFTER, began), 2, place=lambda event: event["unit_id"])
    left.send("assignments", scenario.assignments(scenario.AFTER, began), 2)
    left.apply(scenario.DEFINED_AFTER)


def check_the_stops(left, stopped):
    stops = {stop["experiment_id"]: stop for stop in left.wait_for("stops", 6)}
    assert (len(left.read("stops")), stops.pop("stopped")) == (6, stopped)
    assert {(stop["n"], stop["tallies"]["late_outcomes"]) for stop in stops.values()} == {(scenario.UNITS, 0)}
    assert stops.pop("adjusted")["comparisons"][0]["estimate"] == pytest.approx(adjusted_estimate())
    for name, means in scenario.means().items():
        found = [each[f"{side}_mean"] for each in stops[name]["comparisons"] for side in ("control", "variant")]
        assert found == pytest.approx(means), name
    of_the_scenario = {"enough_enrolled", "heavy_tail", "duplicate_outcomes", "shared_event_id"}
    assert {alert["kind"] for alert in left.read("alerts")} <= of_the_scenario


@pytest.mark.parametrize(("version", "has_folder"), [(1, True), (1, False), (2, True), (2, False)])
def test_every_experiment_ends_with_the_exact_result(left, version, has_folder):
    (stopped,), logged = left.read("stops"), len(left.records("join-changelog"))
    if not has_folder:
        shutil.rmtree(left.folder / "worker")
    send_the_rest(left)
    worker = left.worker().ready()
    assert (worker.metric("halfwidth_restored_records_total", stage="join") < logged) == has_folder
    check_the_stops(left, stopped)
    (adjusted,) = left.wait_for("stops", experiment_id="adjusted")
    assert (adjusted["first_unit_at"] is None) == (version == 1)  # which kept no starts


NEEDS_CLICK = pytest.mark.skipif(not hasattr(click.exceptions, "NoArgsIsHelpError"), reason="it needs a later click")


@pytest.mark.parametrize("version", [pytest.param(1, marks=NEEDS_CLICK), 2])
def test_an_old_worker_beside_a_new_one_exits_and_spoils_nothing(left, version):
    unpack(f"format-{version}-source", left.folder)  # from `git archive cb41d85 stream`, or 6da77bd
    command = [sys.executable, "-c", "from halfwidth.cli.main import main; main()"]
    (stopped,) = left.read("stops")
    send_the_rest(left)
    old = left.worker(command=command, env=os.environ | {"PYTHONPATH": str(left.folder / "stream")})
    left.worker(name="new")
    assert old.process.wait(120) == 1
    assert re.search(r"Invalid value '[a-z_]+\.[23]'|newer format version", old.log.read_text())
    left.workers.remove(old)  # the first release's last words are a traceback
    check_the_stops(left, stopped)
