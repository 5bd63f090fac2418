"""`halfwidth check`."""

from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from halfwidth.cli import access, event_files, options
from halfwidth.cli.event_files import Files
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from halfwidth.model.experiment import Experiment
    from halfwidth.offline.files.streams import OnProgress
    from halfwidth.offline.selection import Selected, Selection
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.http.registry import Registry
    from halfwidth.stages.ingest.readers import Reader
    from halfwidth.stages.stage import Record

    _Sample = dict[str, tuple[Reader, list[Record]]]  # by file, topic or partition

_SHOWN, _RUN = 20, 100_000  # records


@click.command(cls=options.Command)
@click.argument("file", type=options.FILES, required=False)
@option("--experiment", type=FILE, help="Run the sample for this definition, and show its tallies and warnings.")
@option("--topic", metavar="NAME", help="The topic to read; with FILE, the source to read it as.")
@option(
    "--limit",
    type=click.IntRange(1, 1_000_000),
    help=f"Records of each topic or JSON file.  [default: {_SHOWN}, or {_RUN:,} with --experiment]",
)
@options.library
@event_files.files
@access.registry
@access.cluster("assignments", "outcomes")
@options.as_json
def check(
    file: Path | None,
    experiment: Path | None,
    topic: str | None,
    limit: int | None,
    library: tuple[Path, ...],
    files: Files,
    registry: "Registry | None",
    client: "Client",
    as_json: bool,
) -> None:
    """Try your events before an experiment depends on them.

    It shows how each JSON event in FILE would be read, or without FILE a sample from Kafka. With --experiment it shows
    who would be enrolled, what becomes of each outcome, and any warning. It changes nothing.
    """
    from halfwidth.cli import views
    from halfwidth.model.definition_files import load_experiments

    limit = limit or (_RUN if experiment else _SHOWN)
    files.opener.keeps_json_bytes = True
    if files.paths and not experiment:
        raise InputError("--assignments and --outcomes need --experiment")
    if is_offline := bool(file or files.paths or files.events):
        sample = _from_files(file, topic, limit, files, registry, keeps_undated=experiment is not None)
    else:
        sample = _from_topics(topic, limit, files, registry, client, latest=experiment is not None)
    if experiment:
        _show_wiring(
            load_experiments(experiment, library), sample, files, None if is_offline else client, limit, as_json
        )
    else:
        verdicts = [each for name, (reader, records) in sample.items() for each in _verdicts(name, reader, records)]
        if as_json:
            views.print_json(verdicts)
        else:
            views.console.print(views.of_verdicts(verdicts))
    views.print_notes(files.opener.notes)


def _from_files(
    file: Path | None, topic: str | None, limit: int, files: Files, registry: "Registry | None", keeps_undated: bool
) -> "_Sample":
    from halfwidth.offline.files.samples import read_sample
    from halfwidth.stages.ingest.mapped import MappedReader

    mapped = list(product(files.opener.files([file]), [files.source(topic)])) if file else []
    sample: _Sample = {}
    for number, (path, source) in enumerate(mapped + files.split()[1], 1):
        reader = MappedReader(source, registry.schemas if registry else None, from_file=keeps_undated)
        name = f"{path} (file {number})" if str(path) in sample else str(path)
        sample[name] = reader, read_sample(files.opener, path, limit)
    return sample


def _from_topics(
    topic: str | None, limit: int, files: Files, registry: "Registry | None", client: "Client", latest: bool
) -> "_Sample":
    """The latest records of every input, or the first of those that the user has named."""
    import asyncio

    from halfwidth.model.sources import source_for
    from halfwidth.stages.ingest.framing import Schemas
    from halfwidth.stages.ingest.mapped import MappedReader, readers_for

    if files.preset and not topic:
        raise InputError("--preset needs a FILE or a --topic")
    if files.timezone or files.normalize_ids:
        raise InputError("--timezone and --normalize-ids are for files; for a topic, set them in its source")
    schemas = registry.schemas if registry else Schemas()
    readers = readers_for(client.topics["assignments"], client.topics["outcomes"], files.sources, schemas)
    if topic and (files.preset or topic not in readers):
        readers[topic] = MappedReader(source_for([], files.preset, topic).model_copy(update={"topic": topic}), schemas)
    names = [topic] if topic else [source.topic for source in files.sources]
    sample: _Sample = {}
    if latest:
        existing = asyncio.run(client.topic_names())
        for name in [topic] if topic else [each for each in readers if each in existing or each in names]:
            sample[name] = readers[name], asyncio.run(client.tail(name, limit))
    for name in () if latest else names or readers:
        sample |= {
            f"{name}-{at}": (readers[name], found) for at, found in asyncio.run(client.head(name, limit)).items()
        }
    for reader, records in sample.values():
        if registry and isinstance(reader, MappedReader):
            asyncio.run(registry.fetch_for(reader.source.topic, records))
    return sample


def _show_wiring(
    experiments: "list[Experiment]", sample: "_Sample", files: Files, client: "Client | None", limit: int, as_json: bool
) -> None:
    import asyncio

    from halfwidth.cli import views
    from halfwidth.offline.wiring_check import Cuts, check_wiring
    from halfwidth.stages.ingest.idle_filters import idle_filters
    from halfwidth.stages.ingest.mapped import MappedReader

    results = []
    idle = [
        f"{name}: {text}"
        for name, (reader, records) in sample.items()
        if isinstance(reader, MappedReader)
        for text in idle_filters(reader.source, list(reader.opened(records)))
    ]
    cut = [name for name, (_, records) in sample.items() if _is_cut(records, limit, is_of_a_topic=bool(client))]
    late = asyncio.run(client.notes_on_the_log(experiments)) if client else {}
    for experiment in experiments:
        with views.progress("Checking") as on_progress:
            read = partial(_selected, sample, files, on_progress)
            results.append(check_wiring(experiment, read, idle, on_progress, Cuts(cut) if client else Cuts((), cut)))
        results[-1].notes += [late[experiment.id]] if experiment.id in late else []
    if as_json:
        views.print_json(results[0] if len(results) == 1 else results)
    else:
        views.console.print(*map(views.of_wiring, results))


def _is_cut(records: "list[Record]", limit: int, is_of_a_topic: bool) -> bool:
    """A topic's records come one partition after another, and a whole partition starts at offset 0."""
    starts = (now.offset for last, now in pairwise(records[-1:] + records) if now.offset <= last.offset)
    return len(records) >= limit or (is_of_a_topic and any(starts))


def _selected(
    sample: "_Sample", files: Files, on_progress: "OnProgress", selection: "Selection"
) -> "Iterator[Selected]":
    from halfwidth.offline.selection import Origin

    for name, (reader, records) in sample.items():
        yield from selection.of_records(Origin(name), reader, records)
    yield from files.select_plain(selection, on_progress)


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
                    "event": {name: value for name, value in fields.items() if value not in (None, "")},
                }
        yield from (place | {"read_as": "skipped", "reason": reason} for reason in events.skipped)
        yield from (place | {"read_as": "rejected", "reason": each.reason} for each in events.unusable)


COMMANDS = [check]
