import json
import subprocess
import sys
from typing import get_args

import pytest

from halfwidth.cli.access import PRESETS
from halfwidth.cli.main import halfwidth
from halfwidth.model.sources import Preset, presets
from halfwidth.runtime.local.processes import free_port
from harness.commands import refusal, run, run_json
from harness.events import definition


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from halfwidth.cli.main import halfwidth as h\n"
        "for name in h.commands: h([name, '--help'], standalone_mode=False)\n"
        "print({'faust', 'scipy', 'numpy', 'aiokafka', 'pydantic', 'rich', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


def test_every_option_is_also_a_variable():
    for command in halfwidth.commands.values():
        for option in (each for each in command.params if each.param_type_name == "option"):
            assert option.envvar == "HALFWIDTH_" + option.opts[0][2:].upper().replace("-", "_")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["apply", "absent.yaml"], "can't read absent.yaml"),
        (["worker", "--hold", "soon"], "--hold"),
        (["status", "--broker", "http://x"], "--broker"),
        (["status", "--prefix", "a b"], "can't name a topic"),
        (["replay"], "FILE"),
        (["stauts"], "stauts"),
    ],
)
def test_bad_input_exits_2_with_one_line(arguments, cause):
    assert cause in refusal(run(*arguments))


def test_a_bad_experiment_file_names_the_key(tmp_path):
    (file := tmp_path / "e.yaml").write_text(json.dumps(definition({"alhpa": 0.1})))
    assert "design: unknown key 'alhpa'; did you mean 'alpha'?" in refusal(run("apply", file))


def test_an_absent_broker_is_named():
    broker = f"127.0.0.1:{free_port()}"
    assert f"can't reach Kafka at {broker}" in refusal(run("status", env={"HALFWIDTH_BROKER": broker}), 1)


def test_names_stay_text_in_the_terminal(tmp_path):
    (file := tmp_path / "e.yaml").write_text(json.dumps(definition(id="[red]:smile:[/nope]")))
    shown = run("replay", file, "-", stdin="variant,m\na,1\nb,2\n\x1b[2J,3\n").stdout
    assert "[red]:smile:[/nope]" in shown
    assert "\x1b" not in shown


def test_without_java_the_demo_runs_in_one_process_and_says_what_to_install(tmp_path):
    bare = {"PATH": str(tmp_path), "JAVA_HOME": "", "XDG_CACHE_HOME": str(tmp_path)}
    done = run("demo", "--seconds", "1", "--json", "--report", tmp_path / "r.html", env=bare)
    assert "Watch it live at http://127.0.0.1:" in done.stderr
    assert "raises" in (tmp_path / "r.html").read_text()
    assert "install Java 17 or later and Maven" in done.stderr
    stop = json.loads(done.stdout)
    assert stop["reason"] == "precision_reached"
    assert stop["comparisons"][0]["ci_low"] < 0.01 < stop["comparisons"][0]["ci_high"]


def test_replay_prints_the_status_when_the_data_runs_out(tmp_path):
    (file := tmp_path / "e.yaml").write_text(json.dumps(definition()))
    status = run_json("replay", file, "-", stdin="variant,m\na,1\nb,3\n")
    assert (status["state"], status["comparisons"][0]["estimate"]) == ("running", 2)


def test_a_missing_extra_names_the_command_that_installs_it():
    code = "import sys; sys.modules['aws_msk_iam_sasl_signer'] = None; from halfwidth.cli.main import main; main()"
    arguments = ["status", "--broker", f"127.0.0.1:{free_port()}", "--msk-region", "eu-west-1"]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert "pip install 'halfwidth[msk]'" in refusal(done)


def test_the_command_offers_every_preset():
    assert PRESETS == list(presets()) == list(get_args(Preset))
