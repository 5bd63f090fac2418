"""What the race leaves out, on one worker with default settings: `python -m benchmarks.worker --help`."""

import json
import math
import os
import random
import shlex
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import click
import psutil
from confluent_kafka import Consumer, Message

from benchmarks.backlogs import BACKLOGS, Backlog
from harness.commands import HALFWIDTH, until
from harness.deployment import Deployment, Worker
from harness.events import definition, windowed

WINDOW_SECONDS = GRACE_SECONDS = 1
COMMAND = shlex.split(os.environ.get("HALFWIDTH", "")) or [HALFWIDTH]


class Cost(NamedTuple):
    events: int
    seconds: float  # from the worker's being ready
    cpu_seconds: float
    peak_mib: float
    stall: float  # the longest wait for /healthz, in seconds


@click.group(chain=True)
@click.option("--broker", default="127.0.0.1:9092", show_default=True)
@click.pass_context
def main(context: click.Context, broker: str) -> None:
    """Run any of these in turn. Each checks the worker's answer. $HALFWIDTH may name another release's command."""
    context.obj = broker


@main.command()
@click.option("--only", type=click.Choice(list(BACKLOGS)), multiple=True)
@click.option("--events", default=2_000_000, show_default=True)
@click.pass_obj
def backlogs(broker: str, only: tuple[str, ...], events: int) -> None:
    """Other kinds of traffic, against the race's job."""
    plain = None
    for name in only or BACKLOGS:
        with deployed(broker) as deployment:
            cost, _ = drain(deployment, BACKLOGS[name], events)
        plain = plain or cost
        show(name, cost, plain)


@main.command()
@click.pass_obj
def scale(broker: str) -> None:
    """Ten million units against one million."""
    costs = []
    for events in (2_000_000, 20_000_000):
        with deployed(broker) as deployment:
            costs.append(drain(deployment, BACKLOGS["plain"], events)[0])
        show(f"{events // 2:,} units", costs[-1], costs[0])


@main.command()
@click.pass_obj
def restore(broker: str) -> None:
    """Restoring a million running units to an empty disk, against processing them."""
    with deployed(broker) as deployment:
        cost, worker = drain(deployment, BACKLOGS["plain"], 2_000_000, to_the_stop=False)
        worker.stop()
        shutil.rmtree(worker.data_dir)
        worker = deployment.worker(command=COMMAND)
        until(lambda: worker.samples("halfwidth_task_ready"))
        started = time.monotonic()
        seconds = worker.ready() and time.monotonic() - started
        records = worker.metric("halfwidth_restored_records_total")
    click.echo(f"restore: {records:,.0f} records in {seconds:.1f} s, {seconds / cost.seconds:.2f} of processing")


@main.command()
@click.option("--stops", default=40, show_default=True)
@click.option("--rate", default=4000, show_default=True, help="Events a second for another experiment.")
@click.pass_obj
def latency(broker: str, stops: int, rate: int) -> None:
    """Until a stop can be read, beside other traffic; then CPU when idle."""
    with deployed(broker) as deployment:
        worker = deployment.worker(command=COMMAND).ready()
        lengths = {"window": f"{WINDOW_SECONDS}s", "grace": f"{GRACE_SECONDS}s"}
        deployment.apply(
            definition(),
            *(definition(id=f"first{n}", max_units=1) for n in range(stops)),
            *(windowed("any", id=f"windowed{n}", max_units=1, **lengths) for n in range(stops)),
        )
        deployment.wait_for("status", 2 * stops + 1)
        with closing(deployment.consumer("stops")) as consumer:
            traffic = Traffic(deployment, consumer, rate // 2)
            traffic.run_for(3)
            _show_delays("the deciding event", [_after_event(traffic, f"first{n}") for n in range(stops)])
            _show_delays("the end of grace", [_after_grace(traffic, f"windowed{n}") for n in range(stops)])
        time.sleep(12)
        process = psutil.Process(worker.process.pid)
        click.echo(f"idle: {process.cpu_percent(30):.1f}% of a core, with an experiment running")


class Traffic:
    """Sends units to an experiment that never stops, whenever it is waiting."""

    def __init__(self, deployment: Deployment, stops: Consumer, units_a_second: int) -> None:
        self._deployment, self._producer, self._stops = deployment, deployment.producer(linger_ms=0), stops
        self._started, self._units, self._rate = time.monotonic(), 0, units_a_second

    def send(self, role: str, **event: object) -> None:
        self._producer.produce(self._deployment.topic(role), json.dumps(event), partition=self._units % 4)

    def run_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            assert self._poll() is None

    def run_until_stop(self, experiment: str) -> None:
        while (stop := self._poll()) is None:
            pass
        assert stop.key() == experiment.encode()

    def _poll(self) -> Message | None:
        while self._units < self._rate * (time.monotonic() - self._started):
            self._units += 1
            self.send("assignments", experiment_id="e", unit_id=f"u{self._units}", variant="ab"[self._units % 2])
            self.send("outcomes", unit_id=f"u{self._units}", metric="m", value=self._units % 7)
        return self._stops.poll(0.005)


def _after_event(traffic: Traffic, experiment: str) -> float:
    traffic.send("assignments", experiment_id=experiment, unit_id=experiment, variant="a")
    traffic.run_for(0.537)  # out of step with the ticks
    traffic.send("outcomes", unit_id=experiment, metric="m")
    sent_at = time.monotonic()
    traffic.run_until_stop(experiment)
    return time.monotonic() - sent_at


def _after_grace(traffic: Traffic, experiment: str) -> float:
    traffic.run_for(random.random())  # or each would start just after a tick
    start = time.time()
    traffic.send("assignments", experiment_id=experiment, unit_id=experiment, variant="a", timestamp=start)
    traffic.send("outcomes", unit_id=experiment, metric="m", timestamp=start)
    traffic.run_until_stop(experiment)
    return time.time() - start - WINDOW_SECONDS - GRACE_SECONDS


def _show_delays(since: str, seconds: list[float]) -> None:
    median, worst = 1000 * statistics.median(seconds), 1000 * max(seconds)
    click.echo(f"from {since}: median {median:.0f} ms, worst {worst:.0f} ms, of {len(seconds)} stops")


@contextmanager
def deployed(broker: str) -> Iterator[Deployment]:
    with tempfile.TemporaryDirectory() as folder, Deployment(broker, Path(folder)) as deployment:
        yield deployment


def drain(deployment: Deployment, backlog: Backlog, events: int, to_the_stop: bool = True) -> tuple[Cost, Worker]:
    events, estimates = backlog.load(deployment, events)
    if not to_the_stop:
        deployment.apply(json.loads((deployment.folder / "experiment.json").read_text())[0] | {"max_units": None})
    worker = deployment.worker(command=COMMAND)
    until(lambda: worker.samples("halfwidth_task_ready"))
    process, started, peak = psutil.Process(worker.process.pid), time.monotonic(), 0
    cpu_before, stall = _usage(process)[0], 0.0
    with closing(deployment.consumer("stops")) as stops:
        while estimates:
            peak, asked_at = max(peak, _usage(process)[1]), time.monotonic()
            assert worker.get("/healthz")[0] == 200
            stall = max(stall, time.monotonic() - asked_at)
            for stop in (json.loads(message.value()) for message in stops.consume(1000, 0.1)):
                expected = estimates.pop(stop["experiment_id"])
                assert math.isclose(stop["comparisons"][0]["estimate"], expected, rel_tol=1e-9), stop
            if not to_the_stop and worker.metric("halfwidth_counted_units_total") == events // backlog.events_a_unit:
                break
    return Cost(events, time.monotonic() - started, _usage(process)[0] - cpu_before, peak / 2**20, stall), worker


def _usage(worker: psutil.Process) -> tuple[float, int]:
    """CPU seconds and resident bytes, with those of the process that a backlog starts."""
    processes = [worker, *worker.children()]
    return sum(sum(each.cpu_times()[:4]) for each in processes), sum(each.memory_info().rss for each in processes)


def show(name: str, cost: Cost, peer: Cost) -> None:
    rate = cost.events / cost.seconds
    click.echo(
        f"{name}: {rate:,.0f} events/s ({rate / (peer.events / peer.seconds):.2f}× the first), "
        f"{1e6 * cost.cpu_seconds / cost.events:.1f} µs of CPU an event, "
        f"{cost.peak_mib:.0f} MiB ({cost.peak_mib / peer.peak_mib:.2f}×), longest stall {cost.stall:.1f} s"
    )


if __name__ == "__main__":
    main()
