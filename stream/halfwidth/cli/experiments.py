"""The commands that manage experiments on a cluster."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from halfwidth.cli import options

if TYPE_CHECKING:
    from halfwidth.runtime.connection import Connection
    from halfwidth.runtime.topics import Topics

_cluster = options.cluster("experiments", "status")


@click.command()
@click.argument("file", type=options.FILE)
@_cluster
@options.replication
@options.as_json
def apply(file: Path, connection: "Connection", topics: "Topics", replication: int | None, as_json: bool) -> None:
    """Check the experiments in a YAML or JSON file, and publish them."""
    import asyncio

    from halfwidth.cli.views import print_json
    from halfwidth.model.documents import load_experiments
    from halfwidth.runtime.client import Client

    changes = asyncio.run(Client(connection, topics).apply(load_experiments(file), replication))
    if as_json:
        print_json([{"experiment_id": name, "change": change} for name, change in changes.items()])
    else:
        click.echo("\n".join(f"{name}: {change}" for name, change in changes.items()))


@click.command()
@click.argument("experiment_id", metavar="[ID]", required=False)
@_cluster
@options.as_json
def status(experiment_id: str | None, connection: "Connection", topics: "Topics", as_json: bool) -> None:
    """Show where one experiment stands, or all of them."""
    import asyncio

    from halfwidth.cli import views
    from halfwidth.runtime.client import Client

    catalog = asyncio.run(Client(connection, topics).catalog())
    if experiment_id is not None:
        catalog.require(experiment_id)
    found = {name: catalog.statuses.get(name) for name in ([experiment_id] if experiment_id else catalog.ids)}
    if as_json:
        listed = [each or {"experiment_id": name, "state": "pending"} for name, each in found.items()]
        views.print_json(listed[0] if experiment_id else listed)
    else:
        views.console.print(views.of_statuses(found, in_detail=experiment_id is not None))


def _command(verb: Literal["abort", "delete"], text: str) -> click.Command:
    @click.command(verb, help=text)
    @click.argument("experiment_id", metavar="ID")
    @_cluster
    @options.as_json
    def command(experiment_id: str, connection: "Connection", topics: "Topics", as_json: bool) -> None:
        import asyncio

        from halfwidth.cli.views import print_json
        from halfwidth.model.events import Command
        from halfwidth.runtime.client import Client

        asyncio.run(Client(connection, topics).command(Command(experiment_id, verb)))
        if as_json:
            print_json({"experiment_id": experiment_id, "requested": verb})
        else:
            click.echo(f"{experiment_id}: asked the workers to {verb} it")

    return command


COMMANDS = [
    apply,
    status,
    _command("abort", "End an experiment now, with a stop event."),
    _command("delete", "Free an experiment and its status, with no stop event. Its id is never reused."),
]
