"""`halfwidth audit`."""

from collections.abc import Iterator
from math import isclose
from typing import TYPE_CHECKING

import click

from halfwidth.cli import access, analysis, options
from halfwidth.cli.analysis import Asked
from halfwidth.model import times
from halfwidth.model.errors import UnavailableError

if TYPE_CHECKING:
    from halfwidth.model.experiment import Experiment
    from halfwidth.model.results import Status, Stop
    from halfwidth.model.sources import Source
    from halfwidth.offline.event_log import EventLog
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.cluster.input_topics import InputTopics
    from halfwidth.runtime.http.registry import Registry


@click.command(cls=options.Command)
@click.argument("experiment_id", metavar="ID")
@access.sources
@analysis.flags
@access.registry
@access.cluster("experiments", "status", "assignments", "outcomes")
@options.as_json
def audit(
    experiment_id: str,
    sources: "list[Source]",
    asked: Asked,
    registry: "Registry | None",
    client: "Client",
    as_json: bool,
) -> None:
    """Count an experiment again from the topics, and compare that with its stop.

    Give it the worker's --sources. It changes nothing, and exits 1 if N or an estimate differs.
    """
    import asyncio
    from dataclasses import replace

    from halfwidth.cli import views
    from halfwidth.pages.replayed import Replayed
    from halfwidth.runtime.cluster.input_topics import InputTopics

    catalog = asyncio.run(client.catalog())
    catalog.require(experiment_id)
    published = catalog.statuses.get(experiment_id)
    experiment = catalog.current(experiment_id)
    stop, topics = published.stop if published else None, InputTopics(client, sources, registry)
    if stop:
        topics.written_from = topics.dated_before = times.from_datetime(stop.stopped_at)
    if stop and stop.last_unit_at:
        reach = max([0, *(each.end for each in experiment.windows)])
        topics.dated_before = times.from_datetime(stop.last_unit_at) + reach
    if ended_as := stop if published and stop and _is_by_the_clock(experiment, published, stop) else None:
        experiment = experiment.model_copy(update={"on_mismatch": "alert", "deadline": None})
    with analysis.event_log(experiment, asked, any(each.normalize_ids for each in sources)) as log:
        with views.progress("Reading") as on_progress:
            replay = topics.read(log, catalog, asked.unblind, on_progress)
        replay.ended_as = ended_as
        status = analysis.run(replay)
        explanation = analysis.answer(replay, asked)
        counted = analysis.run(replace(replay, blind=False, history=[])) if stop and replay.blind else status
        causes = dict(_causes(log, topics, stop)) if stop and not _agree(stop, counted) else {}
    verdict = _verdict(experiment_id, stop, causes)
    if as_json and not explanation:
        results = {"published": stop, "replayed": status.stop or status}
        views.print_json({"experiment_id": experiment_id, "agrees": stop and not causes, "causes": causes} | results)
        views.print_notes(topics.notes)
    elif explanation:
        analysis.show([status], Replayed(status, topics.notes), None, None, as_json, explanation)
        views.print_notes([verdict])
    else:
        views.console.print(views.plain(verdict, "bold"), *map(views.plain, causes.values()), "", sep="\n")
        if causes and published:
            views.console.print("As published:", views.of_status(published), "", "Counted again:", sep="\n")
        if stop and published and not causes:  # whose warnings and tallies only the worker knows
            views.console.print(views.of_status(published))
            views.print_notes(topics.notes)
        else:
            views.console.print(views.of_status(status, Replayed(status, topics.notes)))
    if causes:
        raise UnavailableError(f"{experiment_id} differs from its stop: {', '.join(causes)}")


def _verdict(name: str, stop: "Stop | None", causes: dict[str, str]) -> str:
    if stop is None:
        return f"{name} has not stopped, so there is nothing to compare yet."
    if causes:
        return f"{name} differs from its published stop at {stop.n:,} units."
    return f"{name} agrees with its published stop: {stop.n:,} units, and every estimate."


def _is_by_the_clock(experiment: "Experiment", status: "Status", stop: "Stop") -> bool:
    """Then the events alone don't say where it stopped. A limit may have been moved to before what had counted."""
    past_a_limit = stop.n > (experiment.max_units or stop.n) or "counted_past_deadline" in status.warnings
    return past_a_limit or stop.reason in ("aborted", "sample_ratio_mismatch")


def _agree(stop: "Stop", counted: "Status") -> bool:
    again = {(each.metric, each.variant): each for each in counted.comparisons}
    for each in stop.comparisons:
        ours, theirs = again[each.metric, each.variant].estimate, each.estimate
        if ours != theirs and (
            ours is None or theirs is None or not isclose(ours, theirs, abs_tol=1e-6 * (each.std_error or 0))
        ):
            return False
    return stop.n == counted.n


def _causes(log: "EventLog", topics: "InputTopics", stop: "Stop") -> Iterator[tuple[str, str]]:
    found = {
        "no_window": not log.experiment.windows
        and "It has no window, so the worker counted units as they arrived, and a replay goes by their times.",
        "events_gone": (log.notices and " ".join(log.notices))
        or (stop.tallies.unobserved_units and "The worker left units out, as their outcomes might have been lost."),
        "late_outcomes": (late := stop.tallies.late_outcomes + topics.written_late)
        and f"{late:,} events came late for the worker, which a replay takes by their own times.",
    }
    yield from ((kind, str(text)) for kind, text in found.items() if text)
    if not any(found.values()) or not log.assignments.count:
        yield (
            "other_sources",
            "These may be other sources than the worker's were: check --sources, and the topics' names. "
            "If they are the same, a source's `start` skipped events, some came late with old times on their records, "
            "or Kafka has compacted them.",
        )


COMMANDS = [audit]
