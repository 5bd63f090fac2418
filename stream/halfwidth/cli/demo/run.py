"""`halfwidth demo`: simulated traffic through a real Kafka and worker, or through the stages alone."""

import asyncio
import os
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from rich.console import Console

from halfwidth.cli import views
from halfwidth.cli.demo.traffic import EXPECTED_UNITS, RATES, Shoppers, demo_experiment
from halfwidth.model import times
from halfwidth.model.errors import UnavailableError
from halfwidth.model.events import Command
from halfwidth.model.results import Status
from halfwidth.pages.render import write_report
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.cluster.client import Client
from halfwidth.runtime.cluster.connection import Connection
from halfwidth.runtime.cluster.topics import Topics
from halfwidth.runtime.http.site import Site
from halfwidth.runtime.local.kafka import KAFKA_VERSION, LocalKafka, missing_tools
from halfwidth.runtime.local.processes import free_port, last_line, running
from halfwidth.stages.in_memory import Pipeline

Send = Callable[[list[bytes], list[bytes]], Awaitable[None]]
Look = Callable[[], Awaitable[Status | None]]
Show = Callable[[Status], None]

_BATCHES_A_SECOND = 4
_LINES = 10
_KEPT = 3
_LAST_LOOK_SECONDS = 5  # in which an open page gets the result


def run_demo(in_process: bool, seconds: float, report: Path | None, as_json: bool) -> None:
    console = views.errors if as_json else views.console
    missing = None if in_process else missing_tools()
    if missing:
        console.print(f"To run this on real Kafka, install {missing}.")
    if in_process or missing:
        console.print("Running the same three stages in one process, without Kafka.")
        last = asyncio.run(_with_page(console, report, partial(_in_process, console, seconds)))
    else:
        last = _on_local_kafka(console, seconds, report)
    _show(console, last, report, as_json)


def run_on_cluster(client: Client, seconds: float, repeat: bool, report: Path | None, as_json: bool) -> None:
    """An id is never reused, so each experiment is named after its time. Only the latest few are kept."""
    console = views.errors if as_json else views.console
    names: list[str] = []
    while repeat or not names:
        names.append(f"demo-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}")
        last = asyncio.run(_on_cluster(console, seconds, client, names[-1], lambda: None, lambda _: None))
        _show(console, last, report, as_json)
        if len(names) > _KEPT:
            asyncio.run(client.command(Command(names.pop(0), "delete")))


def _show(console: Console, last: Status, report: Path | None, as_json: bool) -> None:
    console.print()
    console.print(views.of_status(last))
    if as_json:
        views.print_json(last.stop)
    else:
        console.print("\nAll that is in one stop event, which `halfwidth demo --json` prints.")
    if report:
        write_report(report, last)
        console.print(f"\nThe report is in {report}. Open it in a browser.")


async def _with_page(console: Console, report: Path | None, run: Callable[[Show], Awaitable[Status]]) -> Status:
    def show(status: Status) -> None:
        site.statuses = {"checkout": status}

    site = Site()
    async with site.serving("127.0.0.1", free_port()) as address:
        console.print(f"Watch it live at {address}experiment?id=checkout (the page ends with the demo)")
        site.statuses = {"checkout": None}
        last = await run(show)
        kept = f"Its report is in {report.resolve()}." if report else "With --report FILE it leaves a report."
        site.farewell = f"The demo has ended, and this is its result. {kept}"
        await asyncio.sleep(_LAST_LOOK_SECONDS if site.was_viewed else 0)
        return last


def _on_local_kafka(console: Console, seconds: float, report: Path | None) -> Status:
    console.print(f"Starting Apache Kafka {KAFKA_VERSION} and a worker. The first run downloads Kafka.")
    with (
        tempfile.TemporaryDirectory(prefix="halfwidth-demo-") as scratch,
        LocalKafka(free_port(), Path(scratch)) as kafka,
    ):
        log = Path(scratch, "worker.log")
        command = [sys.executable, "-m", "halfwidth", "worker", "--broker", kafka.address, "--partitions", "1"]
        command += ["--data-dir", f"{scratch}/worker", "--port", str(free_port())]
        # The user's own settings are for their cluster, not for this one.
        env = {name: value for name, value in os.environ.items() if not name.startswith("HALFWIDTH_")}
        with running(command, log, env) as worker:
            client = Client(Connection(kafka.address), Topics("halfwidth"))

            def check() -> None:
                if worker.poll() is not None:
                    raise UnavailableError(f"the demo's worker ended: {last_line(log)}")

            run = partial(_on_cluster, console, seconds, client, "checkout", check)
            return asyncio.run(_with_page(console, report, run))


async def _on_cluster(
    console: Console, seconds: float, client: Client, name: str, check: Callable[[], None], show: Show
) -> Status:
    catalog = Catalog()

    async def look() -> Status | None:
        check()
        return (await update(catalog)).statuses.get(name)

    async def send(assignments: list[bytes], outcomes: list[bytes]) -> None:
        await publish(client.topics["outcomes"], outcomes)
        await publish(client.topics["assignments"], assignments)

    await client.apply([demo_experiment(name)])
    console.print(f"Applied the experiment {name}; waiting for a worker to take it up.")
    async with client.watching() as update:
        while await look() is None:  # until a worker has made the topics
            await asyncio.sleep(0.2)
        async with client.sender() as publish:
            return await _drive(console, seconds, name, send, look, show)


async def _in_process(console: Console, seconds: float, show: Show) -> Status:
    pipeline, experiment = Pipeline(times.now()), demo_experiment()
    pipeline.send("experiments", [experiment.to_json()])

    async def send(assignments: list[bytes], outcomes: list[bytes]) -> None:
        pipeline.send("assignments", assignments)
        pipeline.send("outcomes", outcomes)
        pipeline.tick(times.now())

    async def look() -> Status | None:
        return pipeline.statuses.get(experiment.id)

    return await _drive(console, seconds, experiment.id, send, look, show)


async def _drive(console: Console, seconds: float, name: str, send: Send, look: Look, show: Show) -> Status:
    rates = " and ".join(f"{rate:.0%} in {variant}" for variant, rate in RATES.items())
    console.print(f"Shoppers buy at {rates}. The estimate is hidden until the stop.\n")
    console.print(f"{'units':>8}  {'half-width':>10}  {'target':>8}  {'forecast':>8}")
    shoppers, shown, next_look = Shoppers(name), 0, 0.0
    batch = max(1, round(EXPECTED_UNITS / max(1, seconds * _BATCHES_A_SECOND)))
    while True:
        started = time.monotonic()
        await send(*shoppers.arrive(batch if shoppers.sent < 2 * EXPECTED_UNITS else 0, times.now()))
        if started >= next_look and (status := await look()):
            next_look = started + 1
            show(status)
            if status.stop:
                return status
            if status.forecast and (not shown or status.n >= shown + EXPECTED_UNITS / _LINES * 0.9):
                shown = status.n
                console.print(_line(status))
        await asyncio.sleep(started + 1 / _BATCHES_A_SECOND - time.monotonic())


def _line(status: Status) -> str:
    assert status.forecast is not None
    half_width, target = status.precision[0].half_width or 0, status.precision[0].target_half_width or 1
    arm = "─" * min(18, round(3 * half_width / target))
    figures = f"{status.n:8,}    ±{half_width:.5f}  ±{target:.5f}  {status.forecast.units:8,}"
    return f"{figures}  {f'├{arm}?{arm}┤':^39}".rstrip()
