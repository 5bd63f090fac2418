"""The commands that manage experiments on a cluster."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from halfwidth.cli import access, options
from halfwidth.cli.options import option
from halfwidth.model import times
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from halfwidth.model.definition_files import DefinitionFiles
    from halfwidth.runtime.cluster.catalog import Change
    from halfwidth.runtime.cluster.client import Client

_cluster = access.cluster("experiments", "status")
_id = click.argument("experiment_id", metavar="ID")


@click.command(cls=options.Command)
@click.argument(
    "paths", metavar="FILE_OR_FOLDER...", type=click.Path(allow_dash=True, path_type=Path), nargs=-1, required=True
)
@option("--amend", is_flag=True, help="Change any key of a running experiment, and count it again.")
@option("--dry-run", is_flag=True, help="Show what each experiment would get, and every error. It changes nothing.")
@option("--offline", is_flag=True, help="Only check the files, with no Kafka.")
@options.library
@_cluster
@options.replication
@options.as_json
def apply(
    paths: tuple[Path, ...],
    amend: bool,
    dry_run: bool,
    offline: bool,
    library: tuple[Path, ...],
    client: "Client",
    replication: int | None,
    as_json: bool,
) -> None:
    """Start or change the experiments in YAML or JSON files.

    It publishes all of them, or none if one is refused. In a folder, those that have ended are passed over.
    """
    import asyncio

    from halfwidth.cli.views import print_notes
    from halfwidth.model.definition_files import DefinitionFiles

    files, is_trial = DefinitionFiles(list(paths), library), dry_run or offline
    experiments, errors = list(files.experiments.values()), list(map(str, files.errors))
    is_asked = experiments and not offline and (dry_run or not errors)
    changes = asyncio.run(client.changes(experiments, amend)) if is_asked else {}
    passed_over = {name for name in files.from_folders & changes.keys() if changes[name].kind == "ended"}
    errors += [f"{name}: {each.refusal}" for name, each in changes.items() if each.refusal and name not in passed_over]
    if errors and not is_trial:
        raise InputError(errors[0] + f" (--dry-run lists all {len(errors)} errors)" * (len(errors) > 1))
    if not is_trial:
        changed = [each for each in experiments if changes[each.id].kind not in ("unchanged", "ended")]
        amended = [name for name, each in changes.items() if each.kind == "amended"]
        asyncio.run(client.apply(changed, replication, amended))
    _show([_row(name, changes.get(name), is_trial, name in passed_over) for name in files.experiments], as_json)
    print_notes(f"{name}: it has ended, and is passed over" for name in sorted(passed_over))
    print_notes(_notes(client, files, changes))
    if errors:
        raise InputError.of_all(errors)
    print_notes(["This was a dry run, and nothing has changed."] * dry_run)


def _row(name: str, change: "Change | None", is_trial: bool, is_passed_over: bool) -> dict[str, Any]:
    if not is_trial and change:
        return {
            "experiment_id": name,
            "change": "unchanged" if change.kind == "ended" and not is_passed_over else change.kind,
        }
    kind = "valid" if change is None else "changed" if change.kind == "updated" else change.kind
    return {"experiment_id": name, "change": kind, "keys": change.keys if change else []}


def _show(rows: list[dict[str, Any]], as_json: bool) -> None:
    from halfwidth.cli.views import print_json

    if as_json:
        print_json(rows)
    for row in () if as_json else rows:
        keys = f" ({', '.join(row['keys'])})" if row.get("keys") else ""
        click.echo(f"{row['experiment_id']}: {row['change'].replace('needs_', 'needs --')}{keys}")


def _notes(client: "Client", files: "DefinitionFiles", changes: "dict[str, Change]") -> "Iterator[str]":
    import asyncio

    from halfwidth.stages.monitor.summary import of_definition

    for name, experiment in files.experiments.items():
        if (change := changes.get(name)) is None or change.kind != "ended":
            yield from (f"{name}: {text}" for text in of_definition(experiment))
        if change and change.kind in ("updated", "amended") and "deadline" in change.keys and not experiment.deadline:
            yield f"{name}: this takes away its deadline, such as `abort --drain` sets; to keep it, put it in the file"
    if created := [files.experiments[name] for name, each in changes.items() if each.kind == "created"]:
        yield from (f"{name}: {text}" for name, text in asyncio.run(client.notes_on_the_log(created)).items())


@click.command(cls=options.Command)
@click.argument("experiment_id", metavar="[ID]", required=False)
@options.option("--watch", is_flag=True, help="Keep it up to date, until Ctrl-C or until that experiment stops.")
@_cluster
@options.as_json
def status(experiment_id: str | None, watch: bool, client: "Client", as_json: bool) -> None:
    """Show where one experiment stands, or all of them."""
    import asyncio

    from halfwidth.cli.status import show

    asyncio.run(show(client, experiment_id, watch, as_json))


@click.command(cls=options.Command)
@_id
@option("--drain", is_flag=True, help="Count no later unit, and end it once today's windows have closed.")
@_cluster
@options.as_json
def abort(experiment_id: str, drain: bool, client: "Client", as_json: bool) -> None:
    """End an experiment now, with a stop event.

    That leaves out every unit whose window is still open. To keep them, give --drain.
    """
    import asyncio

    from halfwidth.model.events import Command
    from halfwidth.model.figures import units

    catalog = asyncio.run(client.catalog())
    catalog.require(experiment_id)
    if (known := catalog.statuses.get(experiment_id)) and known.stop:
        raise InputError(f"{experiment_id} has already stopped: {known.stop.reason}")
    if drain:
        asyncio.run(client.apply([drained := catalog.drained(experiment_id, times.now())]))
        deadline = times.format_time(drained.deadline or 0)
        text = (
            f"it ends at {deadline}. Stop adding units, and keep the variants on for the others until then. "
            f"Put `deadline: {deadline}` in its file, or the next apply takes that away."
        )
        _answer(experiment_id, text, as_json, requested="drain", deadline=deadline)
        return
    asyncio.run(client.command(Command(experiment_id, "abort")))
    waiting, text = known.tallies.waiting_units if known else 0, "asked the workers to abort it"
    text += f". That leaves out {units(waiting)} that had yet to count, for which --drain waits." * bool(waiting)
    _answer(experiment_id, text, as_json, requested="abort", waiting_units=waiting)


@click.command(cls=options.Command)
@_id
@_cluster
@options.as_json
def delete(experiment_id: str, client: "Client", as_json: bool) -> None:
    """Remove an experiment, with no stop event. Its id can never be used again."""
    import asyncio

    from halfwidth.model.events import Command

    asyncio.run(client.catalog()).require(experiment_id)
    asyncio.run(client.command(Command(experiment_id, "delete")))
    _answer(experiment_id, "asked the workers to delete it", as_json, requested="delete")


def _answer(name: str, text: str, as_json: bool, **fields: object) -> None:
    from halfwidth.cli.views import print_json

    if as_json:
        print_json({"experiment_id": name} | fields)
    else:
        click.echo(f"{name}: {text}")


COMMANDS = [apply, status, abort, delete]
