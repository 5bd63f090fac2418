"""docs/tutorial.md and its sequel are followed step by step, with halfwidth installed outside the checkout.

The tests' Kafka stands in for `halfwidth broker`.
"""

import os
import re
import shutil
import subprocess
import sys
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import pytest

from halfwidth.runtime.local.processes import free_port, is_listening, running
from harness.commands import HALFWIDTH, is_shown, until
from tests.support.needs import lacking

ROOT = Path(__file__).parents[2]
PAGES = "".join((ROOT / "docs" / name).read_text() for name in ("tutorial.md", "correct.md"))
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGES, re.DOTALL | re.MULTILINE)
STEP = r'^\$ ((?:[^"\n]|"[^"]*")*)\n((?:(?!\$ ).*\n)*)'  # a command, whose quotes may span lines, and what it prints


@pytest.fixture(scope="module")
def from_a_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--wheel-dir", folder, ROOT)
    pip("install", "--target", folder / "installed", *folder.glob("*.whl"))
    return folder / "installed"


def pip(*arguments):
    """The dependencies are the tests' own, so that no network is needed."""
    subprocess.run([sys.executable, "-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "-q"], check=True)


def test_a_git_url_installs_the_same_files_as_a_wheel(from_a_wheel, tmp_path):
    """From a repository of its own, which has what is not yet committed here, less what git ignores."""
    if not shutil.which("git"):
        lacking("it needs git")
    shutil.copytree(ROOT / "stream", (repository := tmp_path / "repository") / "stream")
    for name in ".gitignore", "LICENSE", "README.md", "pyproject.toml":
        shutil.copy(ROOT / name, repository)
    for command in "init -q", "add .", "-c user.name=test -c user.email= -c commit.gpgsign=false commit -qm test":
        subprocess.run(["git", *command.split()], cwd=repository, check=True)
    pip("install", "--target", tmp_path, f"git+{repository.as_uri()}")
    assert files_in(tmp_path) == files_in(from_a_wheel) == files_in(ROOT / "stream")


def files_in(folder):
    found = (each for each in folder.glob("halfwidth/**/*") if each.is_file() and each.suffix != ".pyc")
    return {each.relative_to(folder): each.read_bytes() for each in found}


def check(command, shown, env, seconds):
    """It is tried again for so many seconds."""
    printed = []

    def prints_it():
        done = subprocess.run(command, shell=True, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, (command, done.stderr)
        printed[:] = [done.stdout]
        return is_shown(shown, done.stdout)

    until(prints_it, seconds, lambda: printed[0])


def test_the_tutorial_and_the_audit_give_what_they_show(from_a_wheel, deployment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/shop_events.py", ".")
    for name, text in re.findall(r"(?:as|in) `(\w+\.yaml)`.*?```yaml\n(.*?)```", PAGES, re.DOTALL):
        Path(name).write_text(text)
    path = f"{Path(HALFWIDTH).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "HALFWIDTH_BROKER": deployment.broker, "HALFWIDTH_PREFIX": deployment.prefix}
    env["PYTHONPATH"] = str(from_a_wheel)
    check('python -c "import halfwidth; print(halfwidth.__file__)"', f"{from_a_wheel}/…", env, 0)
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
    assert stop["summary"].split() == next(text for language, text in BLOCKS if language == "text").split()
    assert "raises" in Path("checkout.html").read_text()
