"""The commands for connecting existing events: `check` and `send`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from halfwidth.cli import access, options
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from halfwidth.model.sources import Source
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.http.registry import Registry
    from halfwidth.stages.ingest.readers import Reader
    from halfwidth.stages.stage import Record


@click.command()
@click.argument("file", type=FILE, required=False)
@option("--topic", metavar="NAME", help="The topic to read; with FILE, the source to read it as.")
@option("--limit", default=20, type=click.IntRange(1, 100_000), help="Records to show, of each topic or the file.")
@access.sources
@access.preset
@access.registry
@access.cluster("assignments", "outcomes")
@options.as_json
def check(
    file: Path | None,
    topic: str | None,
    limit: int,
    sources: "list[Source]",
    preset: str | None,
    registry: "Registry | None",
    client: "Client",
    as_json: bool,
) -> None:
    """Show how the JSON events in FILE, or at the head of the input topics, would be read. It changes nothing."""
    import asyncio

    from halfwidth.cli import views
    from halfwidth.model.sources import source_for
    from halfwidth.offline.files.samples import read_sample
    from halfwidth.stages.ingest.framing import Schemas
    from halfwidth.stages.ingest.mapped import MappedReader, readers_for

    schemas = registry.schemas if registry else Schemas()
    if file:
        found = {str(file): (MappedReader(source_for(sources, preset, topic), schemas), read_sample(file, limit))}
        verdicts = [each for name, (reader, records) in found.items() for each in _verdicts(name, reader, records)]
    else:
        if preset and not topic:
            raise InputError("--preset needs a FILE or a --topic")
        readers = readers_for(client.topics["assignments"], client.topics["outcomes"], sources, schemas)
        if topic and (preset or topic not in readers):
            readers[topic] = MappedReader(source_for([], preset, topic), schemas)
        verdicts = []
        for name in [topic] if topic else [source.topic for source in sources] or readers:
            for partition, records in asyncio.run(client.head(name, limit)).items():
                if registry:
                    asyncio.run(registry.fetch_for(records))
                verdicts += _verdicts(f"{name}-{partition}", readers[name], records)
    if as_json:
        views.print_json(verdicts)
    else:
        views.console.print(views.of_verdicts(verdicts))


def _verdicts(where: str, reader: "Reader", records: "list[Record]") -> "Iterator[dict[str, Any]]":
    import msgspec

    from halfwidth.model import times
    from halfwidth.stages.ingest.readers import micros_of

    for record in records:
        events, place = reader.read([record], times.now()), {"source": where, "offset": record.offset}
        for kind, some in ("assignment", events.assignments), ("outcome", events.outcomes):
            for event in some:
                fields = msgspec.to_builtins(event) | {
                    "timestamp": times.to_datetime(micros_of(event) or 0).isoformat()
                }
                yield place | {
                    "read_as": kind,
                    "event": {name: value for name, value in fields.items() if value is not None},
                }
        yield from (place | {"read_as": "skipped", "reason": reason} for reason in events.skipped)
        yield from (place | {"read_as": "rejected", "reason": each.reason} for each in events.unusable)


@click.command()
@click.argument("file", type=FILE)
@option("--to", required=True, metavar="TOPIC", help="`assignments`, `outcomes`, or a topic's own name.")
@option("--experiment", type=FILE, help="A definition, to fill in the experiment or metric that a table leaves out.")
@options.columns
@options.date_order
@access.cluster("assignments", "outcomes")
@options.as_json
def send(
    file: Path,
    to: str,
    experiment: Path | None,
    columns: dict[str, str],
    date_order: Literal["dmy", "mdy"] | None,
    client: "Client",
    as_json: bool,
) -> None:
    """Publish a file as events: each line of JSON as it is, or each row of a table in halfwidth's own shape."""
    import asyncio

    from halfwidth.cli import views
    from halfwidth.model.documents import load_experiment
    from halfwidth.offline.files.events import FIELDS, EventFiles
    from halfwidth.offline.files.samples import records_in

    topic = client.topics[to] if to in FIELDS else to
    tables = EventFiles(load_experiment(experiment) if experiment else None, columns, date_order)
    with views.progress("Sending") as on_progress:
        sent = asyncio.run(client.send_all(topic, records_in(file, to, tables, on_progress)))
    if as_json:
        views.print_json({"topic": topic, "records": sent})
    else:
        click.echo(f"sent {sent:,} records to {topic}")


COMMANDS = [check, send]
