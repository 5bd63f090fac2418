"""The commands that need no Kafka."""

from pathlib import Path

import click

from halfwidth.cli import options
from halfwidth.cli.options import FILE, option


@click.command()
@click.argument("file", type=FILE)
@click.argument("data", type=FILE)
@option("--variant-column", default="variant", metavar="NAME", help="The column of each row's variant.")
@option("--unit-column", metavar="NAME", help="The column of each row's unit, to check that none repeats.")
@options.as_json
def replay(file: Path, data: Path, variant_column: str, unit_column: str | None, as_json: bool) -> None:
    """Find where the experiment in FILE would have stopped on DATA, a table with one row a unit."""
    from halfwidth.cli import views
    from halfwidth.model.documents import load_experiment
    from halfwidth.offline.tables import Columns, TableReplay, replay_table

    with views.progress("Replaying") as on_progress:
        status = replay_table(
            TableReplay(load_experiment(file), Columns(variant_column, unit_column)), data, on_progress
        )
    if as_json:
        views.print_json(status.stop or status)
    else:
        views.console.print(views.of_replay(status))


COMMANDS = [replay]
