"""Runs the command as a user does, in a process of its own."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HALFWIDTH = str(Path(sys.executable).with_name("halfwidth"))

# Most of a short command's time goes on imports, so it is forked from a process that has done those.
_FORKS = multiprocessing.get_context("forkserver")
_LOADED = "cli.main", "cli.views", "cli.rehearse", "offline.api", "offline.planning", "runtime.cluster.input_topics"
_FORKS.set_forkserver_preload([f"halfwidth.{name}" for name in _LOADED])


def run(*arguments, env=None, stdin=None, timeout=120):
    """With `env`, it starts the installed command afresh, as a variable may act on an import."""
    command = [HALFWIDTH, *map(str, arguments)]
    if env is not None:
        return subprocess.run(
            command, capture_output=True, text=True, input=stdin, timeout=timeout, env=os.environ | env
        )
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        streams[0].write_text(stdin or "")
        (process := _FORKS.Process(target=_main, args=(command, dict(os.environ), streams))).start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, process.exitcode, *(each.read_text() for each in streams[1:]))


def _main(command, environment, streams):
    from halfwidth.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for number, (name, path) in enumerate(zip(("stdin", "stdout", "stderr"), streams, strict=True)):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
        setattr(sys, name, open(number, "w" if number else "r", closefd=False))  # noqa: SIM115
    sys.argv = command
    multiprocessing.set_start_method(None, force=True)
    main()


def run_json(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=_no_constant)


def refusal(done, status=2):
    """The one line with which a command failed."""
    assert done.returncode == status, (done.stdout, done.stderr)
    (line,) = done.stderr.splitlines()
    return line


def is_shown(shown, printed):
    """As a page of the manual shows it: an ellipsis stands for any text, and a table may be of any width."""
    parts = (re.escape(" ".join(part.replace("─", "").split())) for part in shown.split("…"))
    return not shown or re.fullmatch(".*".join(parts), " ".join(printed.replace("─", "").split()))


def until(probe, timeout=60, what="the condition"):
    """The first true result of `probe`."""
    deadline = time.monotonic() + timeout
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what() if callable(what) else what}")
        time.sleep(0.1)
    return result


def _no_constant(name):
    raise AssertionError(f"{name} is not JSON")
