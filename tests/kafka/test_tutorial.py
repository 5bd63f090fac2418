"""docs/tutorial.md and its sequel are followed step by step, on the tests' Kafka in place of `halfwidth broker`."""

import os
import re
import subprocess
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from halfwidth.runtime.local.processes import free_port, is_listening, running
from harness.commands import HALFWIDTH, until

ROOT = Path(__file__).parents[2]
PAGES = "".join((ROOT / "docs" / name).read_text() for name in ("tutorial.md", "auditing.md"))
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGES, re.DOTALL | re.MULTILINE)
STEP = r'^\$ ((?:[^"\n]|"[^"]*")*)\n((?:(?!\$ ).*\n)*)'  # a command, whose quotes may span lines, and what it prints


def is_shown(shown, printed):
    """An ellipsis stands for any text, and so a table may be of any width."""
    parts = (re.escape(" ".join(part.replace("─", "").split())) for part in shown.split("…"))
    return not shown or re.fullmatch(".*".join(parts), " ".join(printed.replace("─", "").split()))


def check(command, shown, env, seconds):
    """It is tried again for so many seconds."""
    printed = []

    def prints_it():
        done = subprocess.run(command, shell=True, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, (command, done.stderr)
        printed[:] = [done.stdout]
        return is_shown(shown, done.stdout)

    until(prints_it, seconds, lambda: printed[0])


def test_the_tutorial_and_the_audit_give_what_they_show(deployment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    for name, text in re.findall(r"(?:as|in) `(\w+\.yaml)`.*?```yaml\n(.*?)```", PAGES, re.DOTALL):
        Path(name).write_text(text)
    path = f"{Path(HALFWIDTH).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "HALFWIDTH_BROKER": deployment.broker, "HALFWIDTH_PREFIX": deployment.prefix}
    steps = [step for language, text in BLOCKS if language == "console" for step in re.findall(STEP, text, re.M)]
    with ExitStack() as started:
        ports = {}
        for command, shown in steps:
            if command.endswith("&"):
                own = env | {"HALFWIDTH_PORT": str(port := free_port())}
                ports[command.split()[1]], last = port, started.enter_context(ExitStack())
                last.enter_context(running(["sh", "-c", f"exec {command[:-1]}"], tmp_path / "log", own))
            elif command.startswith("kill"):
                last.close()
            else:
                check(command, shown, env, seconds=60 if command.startswith("halfwidth status") else 0)
        until(lambda: is_listening(ports["ui"]))
        with urllib.request.urlopen(f"http://127.0.0.1:{ports['ui']}") as page:
            assert "checkout" in page.read().decode()
    (stop,) = deployment.read("stops")
    assert stop["summary"].split() == dict(BLOCKS)["text"].split()
    assert "raises" in Path("checkout.html").read_text()
