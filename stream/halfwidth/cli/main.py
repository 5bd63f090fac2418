"""The `halfwidth` command. Bad input exits 2, and something unavailable 1, with a line for each cause."""

import logging
import os
import signal
import sys
import warnings
from io import TextIOWrapper
from typing import NoReturn

import click

from halfwidth.cli import audit, check, experiments, operations, pages, plan, replay, send, services, simulate
from halfwidth.model.errors import InputError, UnavailableError, is_printable
from halfwidth.runtime.local.system import WINDOWS

_UNIX_ONLY = ("worker", "broker", "doctor")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="halfwidth")
def halfwidth() -> None:
    """Say when an A/B test has enough data.

    A unit is what you randomize, usually a user. The half-width is the result's margin of error. halfwidth stops a test
    once its half-width is as small as you asked.

    Start with `halfwidth demo`. Then `plan` a test, `check` it on your events, start a `worker`, `apply` it, and watch
    the `ui`. For a test that is over, use `replay`, or `audit` its stop.

    Every option is also an environment variable: --data-dir is HALFWIDTH_DATA_DIR.
    """


def _refuse_on_windows(**_: object) -> NoReturn:
    name = click.get_current_context().info_name
    raise UnavailableError(f"`halfwidth {name}` does not run on Windows; use Linux, macOS, WSL or a container")


for _module in (services, experiments, pages, replay, audit, simulate, plan, check, send, operations):
    for _command in _module.COMMANDS:
        if WINDOWS and _command.name in _UNIX_ONLY:
            _command.callback = _refuse_on_windows
        halfwidth.add_command(_command)


class _NoPandas:
    """pyarrow loads pandas if it finds it, which takes as long as replaying a million events. No command needs it."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def main() -> None:
    sys.meta_path.insert(0, _NoPandas())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no matrix here is large, and its idle threads spin
    logging.getLogger().addHandler(logging.NullHandler())  # a command's own message says it better
    warnings.showwarning = lambda message, *_, **__: click.echo(message, err=True)  # without a line of our source
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # where the locale lacks a character
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):  # Windows has no SIGHUP
        signal.signal(number, lambda received, _: sys.exit(128 + received))  # so that clean-up runs
    try:
        halfwidth.main(None if sys.argv[1:] else ["--help"], prog_name="halfwidth", standalone_mode=False)
    except click.ClickException as error:
        _fail(2, error.format_message())
    except InputError as error:
        _fail(2, *error.problems)
    except UnavailableError as error:
        _fail(1, str(error))
    except click.Abort:
        sys.exit(130)


def _fail(status: int, *messages: str) -> NoReturn:
    for message in messages:
        line = "".join(character if is_printable(character) else " " for character in message)
        click.echo(f"halfwidth: {line}", err=True)
    sys.exit(status)
