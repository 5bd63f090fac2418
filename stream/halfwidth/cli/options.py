"""Options that several commands share. Each can also be set as a `HALFWIDTH_*` variable."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from halfwidth.model import times
from halfwidth.model.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
PORT = click.IntRange(1, 65535)


class Duration(click.ParamType):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return times.parse_duration(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    variable = "HALFWIDTH_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, *names, envvar=variable, show_default=True, **settings)


def stacked(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


as_json = option("--json", "as_json", is_flag=True, help="Print JSON.")
replication = option(
    "--replication", type=click.IntRange(1), help="Replicas of new topics.  [default: up to 3, as the cluster allows]"
)
partitions = option(
    "--partitions", type=click.IntRange(1, 1000), help="Partitions of new input and internal topics.  [default: 4]"
)


def cluster(*roles: str) -> Decorator:
    """The options that name a cluster and these topics. The command gets them as `connection` and `topics`."""

    def gather(command: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(command)
        def run(broker: str, prefix: str, **others: Any) -> Any:
            from halfwidth.runtime.connection import Connection
            from halfwidth.runtime.topics import Topics

            renamed = {role: name for role in roles if (name := others.pop(f"{role}_topic"))}
            return command(connection=Connection(broker), topics=Topics(prefix, renamed), **others)

        return run

    return stacked(
        option("--broker", default="127.0.0.1:9092", metavar="HOST:PORT", help="Kafka; several with commas between."),
        option("--prefix", default="halfwidth", help="Starts every topic's name, and names the consumer group."),
        *(option(f"--{role}-topic", metavar="NAME", help=f"In place of PREFIX.{role}.") for role in roles),
        gather,
    )
