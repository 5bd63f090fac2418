"""What `replay` and `audit` share: replaying events, and showing the result, its table of units, or one unit."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from halfwidth.cli import access, options
from halfwidth.cli.event_files import Files
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from halfwidth.model.experiment import Experiment
    from halfwidth.model.results import Status
    from halfwidth.offline.event_log import EventLog
    from halfwidth.offline.event_replay import EventReplay
    from halfwidth.offline.explanation import Explanation
    from halfwidth.pages.replayed import Replayed
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.http.registry import Registry


@dataclass
class Asked:
    units_output: Path | None
    explain: str | None
    unblind: bool


def _gather(arguments: dict[str, Any]) -> None:
    arguments["asked"] = Asked(*map(arguments.pop, ("units_output", "explain", "unblind")))


flags = options.stacked(
    option(
        "--units-output",
        type=FILE,
        callback=options.file_to_write(".parquet", ".csv"),
        help="Write a row for each enrolled unit, in this .parquet or .csv file.",
    ),
    option("--explain", metavar="UNIT", help="Show this unit's events, windows and values, in place of the result."),
    option("--unblind", is_flag=True, help="Show the result even while a blind experiment runs on these assignments."),
    access.gathering(_gather),
)


def event_log(experiment: "Experiment", asked: Asked, normalizes_ids: bool) -> "EventLog":
    from halfwidth.model.ids import normalized
    from halfwidth.offline.event_log import EventLog
    from halfwidth.offline.selection import Selection
    from halfwidth.offline.unit_table import check_names

    if asked.units_output or asked.explain:
        check_names(experiment)
    if asked.explain and normalizes_ids:
        asked.explain = normalized(asked.explain)
    return EventLog(Selection(experiment, asked.explain))


def read_files(log: "EventLog", files: Files, until: int) -> "tuple[EventReplay, list[str]]":
    """Return the replay to run, and the guesses at how they were meant."""
    from halfwidth.cli import views
    from halfwidth.offline.event_replay import EventReplay
    from halfwidth.offline.files.events import select_mapped
    from halfwidth.offline.selection import Origin

    with views.progress("Reading") as on_progress:
        log.add(files.select_plain(log.selection, on_progress))
        for number, (path, source) in enumerate(files.split()[1], 1):
            origin = Origin(f"{path.name} (file {number})")
            log.add(select_mapped(files.opener, path, origin, source, log.selection, on_progress))
    return EventReplay(log, until, is_of_files=True), files.opener.notes


def read_topics(
    log: "EventLog", files: Files, registry: "Registry | None", client: "Client", unblind: bool, until: int
) -> "tuple[EventReplay, list[str]]":
    import asyncio

    from halfwidth.cli import views
    from halfwidth.runtime.cluster.input_topics import InputTopics

    if files.columns or files.preset or files.timezone or files.normalize_ids or files.opener.encoding:
        raise InputError("--from-kafka reads as the worker does; say how in its --sources, and not by flags for files")
    topics = InputTopics(client, files.sources, registry)
    with views.progress("Reading") as on_progress:
        done = topics.read(log, asyncio.run(client.catalog()), unblind, on_progress)
    done.until = until
    return done, topics.notes


def run(replay: "EventReplay") -> "Status":
    from halfwidth.cli import views

    with views.progress("Replaying") as on_progress:
        return replay.run(on_progress)


def answer(replay: "EventReplay", asked: Asked) -> "Explanation | None":
    """Write the table of units, and explain one, if that was asked for."""
    from halfwidth.cli import views
    from halfwidth.offline.explanation import explain
    from halfwidth.offline.unit_table import unit_rows, write_units

    explanation = explain(replay, asked.explain) if asked.explain else None
    if asked.units_output:
        write_units(asked.units_output, unit_rows(replay))
        views.print_notes([f"Wrote {asked.units_output}"])
    return explanation


def show(
    history: "list[Status]",
    replayed: "Replayed",
    report: Path | None,
    plot: Path | None,
    as_json: bool,
    explanation: "Explanation | None" = None,
) -> None:
    from halfwidth.cli import views

    status = history[-1]
    if as_json:
        views.print_json(explanation or status.stop or status)
    else:
        views.console.print(views.of_explanation(explanation) if explanation else views.of_status(status, replayed))
    if as_json or explanation:
        views.print_notes(views.notes_of(replayed))
    if report:
        from halfwidth.pages.render import write_report

        write_report(report, status, replayed if status.decision else None)
        views.print_notes([f"Wrote {report}"])
    if plot:
        from halfwidth.offline.plots import plot_replay

        plot_replay(plot, history)
