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
@click.argument("files", metavar="FILE...", type=options.FILES, nargs=-1, required=True)
@option("--to", required=True, metavar="TOPIC", help="`assignments`, `outcomes`, or a topic's own name.")
@option("--create", is_flag=True, help="Create the topic if it is missing.")
@option("--experiment", type=FILE, help="A definition, to fill in the experiment or metric that a table leaves out.")
@options.library
@options.columns
@options.date_order
@options.encoding
@options.spelling
@access.cluster("assignments", "outcomes")
@options.as_json
def send(
    files: tuple[Path, ...],
    to: str,
    create: bool,
    experiment: Path | None,
    library: tuple[Path, ...],
    columns: dict[str, str],
    date_order: Literal["dmy", "mdy"] | None,
    encoding: str | None,
    timezone: str | None,
    normalize_ids: bool,
    client: "Client",
    as_json: bool,
) -> None:
    """Publish files of events to Kafka.

    Each line of JSON is sent as it is. Each row of a table becomes an assignment or an outcome.
    """
    import asyncio

    from halfwidth.cli import views
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.offline.files.events import FIELDS, EventFiles
    from halfwidth.offline.files.opening import Opener
    from halfwidth.offline.files.samples import records_in

    topic = client.topics[to] if to in FIELDS else to
    tables = EventFiles(
        load_experiment(experiment, library) if experiment else None,
        columns,
        date_order,
        spelling(timezone, normalize_ids),
        Opener(encoding),
    )
    with views.progress("Sending") as on_progress:
        sent = asyncio.run(
            client.send_all(topic, records_in(tables.opener.files(files), to, tables, on_progress), create)
        )
    views.print_notes(tables.opener.notes)
    if as_json:
        views.print_json({"topic": topic, "records": sent})
    else:
        click.echo(f"sent {sent:,} records to {topic}")


COMMANDS = [send]
