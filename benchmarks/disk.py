"""Checks the manual's sizing rule, and what an idle worker writes: `python -m benchmarks.disk`."""

import random
import sys
import tempfile
import time
import uuid
from pathlib import Path

from halfwidth.runtime.local.kafka import LocalKafka
from halfwidth.runtime.local.processes import free_port
from harness.commands import until
from harness.deployment import Deployment
from harness.events import windowed

EXPERIMENTS, UNITS, EACH_IN, OUTCOMES_EACH = 50, 100_000, 10, 5
# Bytes, as docs/operate.md gives them.
AN_ENROLMENT, AN_OUTCOME, AN_EVENT_IN_THE_LOG = 250, 150, 100


def size(folder: Path, pattern: str) -> int:
    return sum(each.stat().st_size for each in folder.glob(pattern) if each.is_file())


def load(deployment: Deployment) -> None:
    """Every id is a UUID, and every window stays open."""
    draw = random.Random(1)
    units = [str(uuid.UUID(bytes=draw.randbytes(16))) for _ in range(UNITS)]
    metrics = [{"name": "Order Completed", "aggregate": "sum"}]
    deployment.apply(*(windowed("sum", id=f"experiment-{n}", window="7d", metrics=metrics) for n in range(EXPERIMENTS)))
    assigned = (
        {
            "experiment_id": f"experiment-{(number + 5 * step) % EXPERIMENTS}",
            "unit_id": unit,
            "variant": draw.choice("ab"),
        }
        for step in range(EACH_IN)
        for number, unit in enumerate(units)
    )
    bought = (
        {"unit_id": unit, "metric": metrics[0]["name"], "value": draw.random(), "event_id": str(uuid.uuid4())}
        for unit in units * OUTCOMES_EACH
    )
    for role, events in ("assignments", assigned), ("outcomes", bought):
        deployment.create(role, 4)
        deployment.send(role, events, 4)


def main(folder: Path, deployment: Deployment) -> None:
    load(deployment)
    worker, enrolments, outcomes = deployment.worker().ready(), UNITS * EACH_IN, UNITS * OUTCOMES_EACH
    until(lambda: worker.metric("halfwidth_experiment_enrolled_units") == enrolments, 600)
    until(lambda: worker.metric("halfwidth_events_total") == enrolments + outcomes, 600)
    time.sleep(65)
    before = size(folder, "kafka/topics/*/*.log")
    time.sleep(60)
    print(
        f"idle: {(size(folder, 'kafka/topics/*/*.log') - before) * 1440 / 1e6:.0f} MB a day, in all of Kafka's topics"
    )
    worker.stop()
    shares = {
        "the worker's folder": size(worker.data_dir, "**/*") / (AN_ENROLMENT * enrolments + AN_OUTCOME * outcomes),
        "the log": size(folder, "kafka/topics/*.units-*/*.log") / (AN_EVENT_IN_THE_LOG * (enrolments + outcomes)),
    }
    for name, share in shares.items():
        print(f"{name}: {share:.2f} of the rule")
    sys.exit(max(shares.values()) > 1)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalKafka(free_port(), Path(scratch, "kafka")) as kafka,
        Deployment(kafka.address, Path(scratch)) as running,
    ):
        main(Path(scratch), running)
