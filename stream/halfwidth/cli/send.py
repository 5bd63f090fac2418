"""`halfwidth send`."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from halfwidth.cli import access, options
from halfwidth.cli.event_files import spelling
from halfwidth.cli.options import FILE, option

if TYPE_CHECKING:
    from halfwidth.runtime.cluster.client import Client


@click.command(cls=options.Command)
@click.argument("file", type=FILE)
@option("--to", required=True, metavar="TOPIC", help="`assignments`, `outcomes`, or a topic's own name.")
@option("--create", is_flag=True, help="Create the topic if it is missing.")
@option("--experiment", type=FILE, help="A definition, to fill in the experiment or metric that a table leaves out.")
@options.library
@options.columns
@options.date_order
@options.spelling
@access.cluster("assignments", "outcomes")
@options.as_json
def send(
    file: Path,
    to: str,
    create: bool,
    experiment: Path | None,
    library: tuple[Path, ...],
    columns: dict[str, str],
    date_order: Literal["dmy", "mdy"] | None,
    timezone: str | None,
    normalize_ids: bool,
    client: "Client",
    as_json: bool,
) -> None:
    """Publish a file of events to Kafka.

    Each line of JSON is sent as it is. Each row of a table becomes an assignment or an outcome.
    """
    import asyncio

    from halfwidth.cli import views
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.offline.files.events import FIELDS, EventFiles
    from halfwidth.offline.files.samples import records_in

    topic = client.topics[to] if to in FIELDS else to
    tables = EventFiles(
        load_experiment(experiment, library) if experiment else None,
        columns,
        date_order,
        spelling(timezone, normalize_ids),
    )
    with views.progress("Sending") as on_progress:
        sent = asyncio.run(client.send_all(topic, records_in(file, to, tables, on_progress), create))
    views.print_notes(tables.notes)
    if as_json:
        views.print_json({"topic": topic, "records": sent})
    else:
        click.echo(f"sent {sent:,} records to {topic}")


COMMANDS = [send]
