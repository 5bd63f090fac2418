"""`halfwidth replay`."""

import gc
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click

from halfwidth.cli import access, analysis, event_files, options
from halfwidth.cli.analysis import Asked
from halfwidth.cli.event_files import Files
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError
from halfwidth.model.times import NEVER

if TYPE_CHECKING:
    from halfwidth.model.experiment import Experiment
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.http.registry import Registry

_DATA_SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".gz")


@click.command(cls=options.Command)
@click.argument("file", type=FILE)
@click.argument("data", type=options.FILES, nargs=-1)
@options.library
@event_files.files
@option("--variant-column", metavar="NAME", help="The column of each row's variant.  [default: variant]")
@option("--unit-column", metavar="NAME", help="The column of each row's unit. In a table, none may repeat.")
@option("--time-column", metavar="NAME", help="The column that says when each unit was assigned, to order the rows.")
@option("--until", metavar="TIME", help="With events: leave out the windows that end after this time.")
@option("--from-kafka", is_flag=True, help="Read the events in the input topics, up to where they end now.")
@analysis.flags
@access.registry
@access.cluster("experiments", "status", "assignments", "outcomes", only_with="from_kafka")
@options.report
@options.plot
@options.as_json
def replay(
    file: Path,
    data: tuple[Path, ...],
    library: tuple[Path, ...],
    files: Files,
    variant_column: str | None,
    unit_column: str | None,
    time_column: str | None,
    until: str | None,
    from_kafka: bool,
    asked: Asked,
    registry: "Registry | None",
    report: Path | None,
    plot: Path | None,
    as_json: bool,
    client: "Client | None" = None,
    **_: object,
) -> None:
    """Show where a past experiment would have stopped.

    FILE is its definition. DATA is a table with a row for each unit, a column `variant` and a column for each metric:

        halfwidth replay checkout.yaml units.csv --report checkout.html

    It may be CSV, TSV, Excel, JSON or Parquet, gzipped or not, or - for standard input. Several files, or a
    folder of them, are read as one. If you have events and no such table, give --assignments and --outcomes, or
    --events, in place of DATA. With --from-kafka and the worker's --sources, it tries the definition on the events in
    your topics, and changes nothing there.
    """
    experiment = _load(file, library)  # before the slow imports, so that a refusal comes soon

    from halfwidth.pages.replayed import Replayed

    # Rows live briefly and form no cycles, and the default collector would scan SciPy's objects for each few thousand.
    gc.freeze()
    gc.set_threshold(200_000)
    if sum(map(bool, (data, files.paths or files.events, from_kafka))) != 1 or (
        len(files.paths) == 1 and not files.events
    ):
        cure = "; for events in many parts, give their folder or put the pattern in quotes" * bool(data)
        raise InputError(
            f"give a table as DATA, or --events, or both --assignments and --outcomes, or --from-kafka{cure}"
        )
    named = {"variant": variant_column, "unit_id": unit_column, "timestamp": time_column}
    if data:
        _check_flags_of_table(files, time_column, until, asked)
        _replay_table(experiment, data, files, named, report, plot, as_json)
        return
    inputs = [*chain(*files.paths.values()), *(path for _, path in files.events)]
    if asked.units_output and asked.units_output.resolve() in [each.resolve() for each in inputs]:
        raise InputError(f"--units-output would write over {asked.units_output}, which has the events")
    files.columns = {name: column for name, column in named.items() if column} | files.columns
    normalizes_ids = files.normalize_ids or any(each.normalize_ids for each in files.sources)
    with files.opener.explaining(), analysis.event_log(experiment, asked, normalizes_ids) as log:
        if client:
            done, notes = analysis.read_topics(log, files, registry, client, asked.unblind, _moment(until))
        else:
            done, notes = analysis.read_files(log, files, _moment(until))
        if done.blind and plot:
            raise InputError(
                "--plot draws the estimates, and a blind experiment runs on these assignments; see --unblind"
            )
        done.with_history = bool(plot or report)
        status = analysis.run(done)
        analysis.show(done.history, Replayed(status, notes), report, plot, as_json, analysis.answer(done, asked))


def _moment(until: str | None) -> int:
    from halfwidth.model.fields import parse_moment

    try:
        return parse_moment(until) if until else NEVER
    except InputError as error:
        raise InputError(f"--until: {error}") from None


def _check_flags_of_table(files: Files, time_column: str | None, until: str | None, asked: Asked) -> None:
    if until:
        raise InputError("--until needs event files, since a table's rows have no windows")
    joined = {"--normalize-ids": files.normalize_ids, "--units-output": asked.units_output, "--explain": asked.explain}
    if flag := next((flag for flag, is_given in joined.items() if is_given), None):
        raise InputError(f"{flag} needs event files, since a table's rows are already joined")
    if files.timezone and not time_column:
        raise InputError("--timezone needs event files, or a table's --time-column")


def _replay_table(
    experiment: "Experiment",
    data: tuple[Path, ...],
    files: Files,
    named: dict[str, str | None],
    report: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    from halfwidth.cli import views
    from halfwidth.offline.table_replay import Columns, TableReplay, replay_table

    variant, zone = named["variant"] or "variant", files.spelling.zone
    columns = Columns(variant, named["unit_id"], files.columns, named["timestamp"], files.date_order, zone)
    table = TableReplay(experiment, columns, bool(plot or report), with_whole=bool(report or not as_json))
    with views.progress("Replaying") as on_progress:
        history = replay_table(table, files.opener.files(data), files.opener, on_progress)
    analysis.show(history, table.replayed(history[-1], files.opener.notes), report, plot, as_json)


def _load(file: Path, library: tuple[Path, ...]) -> "Experiment":
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.model.documents import NoDefinitionError

    try:
        return load_experiment(file, library)
    except InputError as error:
        suffix = file.suffix.lower()
        if suffix in _DATA_SUFFIXES or (isinstance(error, NoDefinitionError) and suffix not in (".yaml", ".yml")):
            cause = "it looks like data" if suffix in _DATA_SUFFIXES else str(error)
            raise InputError(
                f"the experiment file comes first, as in `halfwidth replay test.yaml {file}` ({cause})"
            ) from None
        raise


COMMANDS = [replay]
