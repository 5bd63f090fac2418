"""`halfwidth replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from halfwidth.cli import options
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from halfwidth.model.experiment import Experiment
    from halfwidth.model.results import Status
    from halfwidth.offline.files.events import EventFiles, Kind


@click.command()
@click.argument("file", type=FILE)
@click.argument("data", type=FILE, required=False)
@option("--assignments", type=FILE, help="A file of assignments, in place of DATA.")
@option("--outcomes", type=FILE, help="A file of outcomes, with --assignments.")
@option("--variant-column", metavar="NAME", help="The column of each row's variant.  [default: variant]")
@option("--unit-column", metavar="NAME", help="The column of each row's unit. In a table, none may repeat.")
@options.columns
@options.date_order
@options.plot
@options.as_json
def replay(
    file: Path,
    data: Path | None,
    assignments: Path | None,
    outcomes: Path | None,
    variant_column: str | None,
    unit_column: str | None,
    columns: dict[str, str],
    date_order: Literal["dmy", "mdy"] | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Find where the experiment in FILE would have stopped.

    DATA is a table with one row a unit: CSV, TSV, JSON Lines or Parquet, gzipped or not, or - for standard input.
    """
    from halfwidth.cli import views
    from halfwidth.model.documents import load_experiment
    from halfwidth.offline.files.events import EventFiles
    from halfwidth.offline.table_replay import Columns, replay_table

    experiment = load_experiment(file)
    if data and not assignments and not outcomes:
        named = Columns(variant_column or "variant", unit_column, columns)
        with views.progress("Replaying") as on_progress:
            history = replay_table(experiment, named, data, on_progress, with_history=plot is not None)
    elif assignments and outcomes and not data:
        renamed = {name: column for name, column in (("variant", variant_column), ("unit_id", unit_column)) if column}
        reader = EventFiles(experiment, renamed | columns, date_order)
        history = _replay_events(experiment, reader, {"assignments": assignments, "outcomes": outcomes})
    else:
        raise InputError("give either a table as DATA, or both --assignments and --outcomes")
    status = history[-1]
    if status.forecast:
        status.forecast.seconds_left = None
    if as_json:
        views.print_json(status.stop or status)
    else:
        views.console.print(views.of_replay(status))
    if plot:
        from halfwidth.offline.plots import plot_replay

        plot_replay(plot, history)


def _replay_events(experiment: "Experiment", reader: "EventFiles", paths: "dict[Kind, Path]") -> "list[Status]":
    from halfwidth.cli import views
    from halfwidth.offline.event_replay import replay_events

    with views.progress("Reading") as on_progress:
        files = {f"the {kind}": reader.read(path, kind, on_progress) for kind, path in paths.items()}
    with views.progress("Replaying") as on_progress:
        return replay_events(experiment, files, on_progress)


COMMANDS = [replay]
