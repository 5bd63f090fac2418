"""The commands and the Python API, without the modules and names that Windows lacks, and without UTF-8."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness.commands import refusal, run, run_json
from harness.events import definition

UNIX_ONLY = "halfwidth.runtime.worker", "halfwidth.runtime.internals.faust_"


@pytest.fixture
def windows(tmp_path):
    (tmp_path / "sitecustomize.py").symlink_to(Path(__file__).parents[1] / "support/like_windows.py")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    return {"PYTHONPATH": path, "PYTHONIOENCODING": "ascii", "PYTHONWARNDEFAULTENCODING": "1"}


@pytest.fixture
def experiment(tmp_path):
    text = json.dumps(definition(id="結帳", max_units=50), ensure_ascii=False)
    (file := tmp_path / "e.yaml").write_text(text, "utf-8")
    return file


def test_all_but_the_worker_imports_and_the_demo_asks_for_wsl(windows):
    code = (
        "import halfwidth, importlib, pkgutil\n"
        "from halfwidth import *\n"
        "for each in pkgutil.walk_packages(halfwidth.__path__, 'halfwidth.'):\n"
        f"    each.name.startswith({UNIX_ONLY}) or importlib.import_module(each.name)\n"
        "print(halfwidth.runtime.local.kafka.missing_tools())"
    )
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | windows, capture_output=True, text=True)
    assert "WSL" in done.stdout, done.stderr


def test_replay_reads_a_spreadsheets_file_and_prints_any_name(windows, experiment, tmp_path):
    (table := tmp_path / "units.csv").write_bytes("variant;m;città\r\na;1;é\r\nb;3;é\r\n".encode("cp1252"))
    done = run("replay", experiment, table, env=windows)
    assert r"\u7d50\u5e33" in done.stdout, done.stderr


def test_simulate_shares_its_runs_among_processes(windows, experiment):
    command = "simulate", experiment, "--distribution", "normal:0,1", "--runs", 4
    assert run_json(*command, "--cores", 2, env=windows) == run_json(*command, "--cores", 1)


@pytest.mark.parametrize("command", ["worker", "broker"])
def test_what_needs_unix_says_so(windows, tmp_path, command):
    line = refusal(run(command, "--data-dir", tmp_path, env=windows), 1)
    assert f"`halfwidth {command}` does not run on Windows" in line
