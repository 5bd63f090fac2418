"""Records what a release leaves when it is killed: the broker's folder and the worker's, as they are.

python -m tests.upgrade.record CHECKOUT tests/upgrade/format-N.tar.xz

Its windows stay open for ten minutes, so the test can pass only after that.
"""

import os
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from halfwidth.runtime.local.kafka import LocalKafka
from halfwidth.runtime.local.processes import free_port
from harness.commands import until
from harness.deployment import Deployment
from tests.upgrade import scenario

FOR_EVER = str(2**50)
# The recording ages, and the broker must not remove any of it for that.
BROKER_SETTINGS = {
    "log.retention.check.interval.ms": FOR_EVER,
    "log.initial.task.delay.ms": FOR_EVER,
    "offsets.retention.minutes": str(2**31 - 1),
    "log.index.size.max.bytes": "4096",
}
# The release's own worker, but a task stands still once a file has its name.
STALLING = """
import asyncio, os, sys
from halfwidth.cli.main import main
from halfwidth.runtime.worker.task import Task

async def stalling(task, *arguments, step=Task._round):
    while os.path.exists(f"{os.environ['STALLS']}/{task.spec.stage_name}-{task.spec.source.partition}"):
        await asyncio.sleep(1)
    await step(task, *arguments)

Task._round = stalling
main()
"""


def record(checkout, deployment, began):
    def start():
        env = os.environ | {"PYTHONPATH": str(checkout / "stream"), "STALLS": str(deployment.folder)}
        return deployment.worker("--partitions", 2, command=[sys.executable, "-c", STALLING], env=env).ready()

    def send(phase, *stalled):
        for task in stalled:
            (deployment.folder / task).touch()
        time.sleep(2)
        deployment.send("outcomes", scenario.outcomes(phase, began), 2)
        deployment.send("assignments", scenario.assignments(phase, began), 2)
        time.sleep(6)

    for changelog in ("join-changelog", "monitor-changelog"):  # or the data folder would be too old to be used
        deployment.create(changelog, 2, cleanup_policy="compact", delete_retention_ms=FOR_EVER)
    worker = start()
    deployment.apply(*scenario.DEFINED_FIRST)
    send(scenario.FLUSHED)
    worker.stop()
    worker = start()
    send(scenario.LOGGED)
    send(scenario.REPORTED, "monitor-0")
    send(scenario.ROUTED, "join-0", "join-1")
    deployment.apply(scenario.DEFINED_UNHEARD)
    until(lambda: any(b"unheard" in each.value() for each in deployment.records("units")))
    worker.process.kill()
    send(scenario.UNREAD)


def main(checkout, archive):
    with tempfile.TemporaryDirectory() as scratch:
        folder, began = Path(scratch), int(time.time())
        with LocalKafka(free_port(), folder / "kafka", BROKER_SETTINGS) as kafka:
            record(checkout, Deployment(kafka.address, folder, prefix=scenario.PREFIX), began)
        (folder / "began").write_text(str(began))
        with tarfile.open(archive, "w:xz") as packed:
            for name in ("began", "kafka/topics", "worker"):
                packed.add(folder / name, name, filter=lambda each: None if "/LOG" in each.name else each)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
