"""A seeded run of faults against real workers and real brokers, under load."""

import json
import os
import random
import shutil
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import psutil
from confluent_kafka.admin import NewPartitions

from halfwidth.runtime.cluster.topics import INTERNAL
from harness.cluster import GROUP_LOG, TRANSACTION_LOG, Cluster
from harness.commands import until
from harness.deliveries import Windows
from harness.deployment import Deployment
from harness.expected import differences, results
from harness.load import Load

ROOT = Path(__file__).parents[1]
SESSION_SECONDS = 3
PARTITIONS = 3  # of the changelogs, and so of every stage
FAULTS = [
    "terminate",
    "terminate_in_rebalance",
    "kill",
    "kill_after_commit",
    "wipe",
    "stale",
    "corrupt",
    "pause",
    "pause_before_commit",
    "repeat_fetch",
    "drop_fetch",
    "join_or_leave",
    "kill_broker",
    "abort_transaction",
    "add_partition",
]
LEADER_FAULTS = ["kill_leader", "freeze_leader"]  # these need replicas
# Every restore then reads a changelog that the broker keeps compacting.
COMPACTING = {"cleanup_policy": "compact", "segment_ms": "2000", "min_cleanable_dirty_ratio": "0.01"}


def schedule(seed, count, brokers=1):
    """Every kind once in a random order, over and over."""
    draw, kinds = random.Random(seed), FAULTS + LEADER_FAULTS if brokers > 1 else FAULTS
    return [fault for _ in range(0, count, len(kinds)) for fault in draw.sample(kinds, len(kinds))][:count]


def windows_for(faults, brokers):
    """Long enough that the load is in time under these faults, and no longer, since a run ends by waiting for them.

    A worker need not notice a change of leader, so the grace alone must cover one. It must not cover an outage
    too, or the wait after an outage would go untested. The long window covers both.
    """
    return Windows(short=2, long=40 if "kill_broker" in faults else 15, grace=10 if brokers > 1 else 6)


def run_faults(folder, seed, faults, take_out="", report=lambda line: None, brokers=1):
    """Return what went wrong, and what was done."""
    with (
        Cluster(folder / "kafka", brokers, {"log.cleaner.backoff.ms": "1000"}) as cluster,
        Deployment(cluster.address, folder) as deployment,
    ):
        run = _Run(cluster, deployment, seed, take_out, windows_for(faults, brokers))
        try:
            for fault in faults:
                report(f"{fault}: {run.strike(fault):.1f} s")
            run.load.finish()
            cluster.wait_until_in_sync()
            for role, spare in run.load.deliveries.least_spare().items():
                report(f"the slowest {role} had {spare:.1f} s to spare")
            if copies := run.load.take_in_copies():
                report(f"the producer wrote {copies} outcomes twice")
            expected = results(run.load.units)
            ended = time.monotonic()
            problems = run.load.deliveries.problems() + run.problems(expected)
            report(f"the stops were checked {time.monotonic() - ended:.0f} s after the load had ended")
            return problems, Counter(faults) + Counter(units=len(run.load.units), stops=len(expected))
        finally:
            run.load.ending.set()


def _join_tasks(worker):
    return worker.metric("halfwidth_task_ready", stage="join")


class _Run:
    def __init__(self, cluster, deployment, seed, take_out, windows):
        self.cluster, self.deployment, self.draw = cluster, deployment, random.Random(seed)
        self.env = os.environ | {"TAKE_OUT": take_out, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'stream'}"}
        self.workers = {}
        for changelog in ("join-changelog", "monitor-changelog"):
            deployment.create(changelog, PARTITIONS, **COMPACTING)
        for name in ("one", "two"):
            self._start(name)
        self.settle()
        self.load = Load(deployment, seed, windows)
        self.load.start()

    def strike(self, fault):
        """Return the seconds that it took, with the wait for the last fault to pass."""
        started = time.monotonic()
        self.settle()
        getattr(self, fault)(self.draw.choice(sorted(self.workers)))
        return time.monotonic() - started

    def settle(self):
        """Mostly wait until all work again, so that a fault meets live tasks. No worker may have exited."""
        for worker in self.workers.values():
            assert worker.process.poll() is None, worker.log.read_text()
        if self.draw.random() < 0.8 or not hasattr(self, "load"):
            for worker in self.workers.values():
                worker.ready()
        time.sleep(self.draw.random())

    def problems(self, expected):
        deployment, load = self.deployment, self.load
        came = -1
        while not (found := differences(stops := deployment.read("stops"), expected)):
            missing = expected.keys() - {stop["experiment_id"] for stop in stops}
            if len(stops) > came:  # workers that lag are still at work, and a lost stop shows once they have done
                came, deadline = len(stops), time.monotonic() + load.windows.long + 260
            if not missing or time.monotonic() > deadline:
                break
            time.sleep(0.5)
        else:
            return found
        time.sleep(2)  # for a second stop event, should one be on its way
        found = differences(deployment.read("stops"), expected) + [f"{name} never stopped" for name in missing]
        alerts = [alert for alert in deployment.read("alerts") if alert["kind"] != "enough_enrolled"]  # that is advice
        found += [f"an alert: {alert['summary']}" for alert in alerts]
        found += [f"{name} exited" for name, worker in self.workers.items() if worker.process.poll() is not None]
        if (rejected := len(deployment.read("rejected"))) != load.bad:
            found.append(f"{rejected} events were rejected, not {load.bad}")
        if deployment.records("monitor-changelog")[0].offset() == 0:
            found.append("the changelog was never compacted, so that went untested")
        return found

    def terminate(self, name):
        self._flushed(name)
        self._start(name)

    def terminate_in_rebalance(self, name):
        """One worker leaves, and the other is told to end while it takes over."""
        first, second = (self.workers[each].ready() for each in (name, min(self.workers.keys() - {name})))
        first.process.terminate()
        time.sleep(1.5 * self.draw.random())
        assert (second.stop(), first.process.wait(30)) == (0, 0), self.deployment.logs()
        for worker in first, second:
            self._start(worker.data_dir.name)

    def kill(self, name):
        self._kill(name)
        self._start(name)

    def kill_after_commit(self, _):
        name = self._arm("kill_after_commit")
        assert self.workers[name].process.wait(30) == -signal.SIGKILL
        self._start(name)

    def wipe(self, name):
        shutil.rmtree(self._kill(name), ignore_errors=True)
        self._start(name)

    def stale(self, name):
        """The folder goes back to a copy made some commits ago."""
        folder, copy = self._flushed(name), self.deployment.folder / "copy"
        shutil.copytree(folder, copy)
        self._start(name).ready()
        time.sleep(1)
        shutil.rmtree(self._flushed(name))
        copy.rename(folder)
        self._start(name)

    def corrupt(self, name):
        files = sorted(self._flushed(name).rglob("*"))
        for file in (each for each in files if each.suffix in (".sst", ".blob") or each.name.startswith("MANIFEST")):
            data, harm = bytearray(file.read_bytes()), self.draw.random()
            if harm < 0.1:
                file.unlink()
            elif harm < 0.2:
                file.write_bytes(data[: len(data) // 2])
            elif harm < 0.7 and data:
                data[self.draw.randrange(len(data))] ^= 0xFF
                file.write_bytes(data)
        self._start(name)

    def pause(self, name):
        self.workers[name].process.send_signal(signal.SIGSTOP)
        self._resume(name)

    def pause_before_commit(self, _):
        name = self._arm("pause_before_commit")
        until(lambda: psutil.Process(self.workers[name].process.pid).status() == psutil.STATUS_STOPPED)
        self._resume(name, once_replaced=True)  # a commit that lands before the takeover is a right one

    def repeat_fetch(self, _):
        self._arm("repeat_fetch")

    def drop_fetch(self, _):
        self._arm("drop_fetch")

    def join_or_leave(self, _):
        if "three" in self.workers:
            self._flushed("three")
            del self.workers["three"]
        else:
            self._start("three")

    def kill_broker(self, _):
        self._recover()
        # With the time that brokers take to start, about as long as the short window and its grace, or longer.
        self.load.deliveries.outages.append(self.cluster.outage(self.load.windows.grace / 2))

    def kill_leader(self, _):
        self._recover()
        self.cluster.kill(self._leader())

    def freeze_leader(self, _):
        self._recover()
        with self.cluster.frozen(self._leader()):
            time.sleep(1 + 2 * self.draw.random())  # its successors take writes that it knows nothing of

    def abort_transaction(self, _):
        producer, now = self.deployment.producer(transactional_id="aborting"), int(time.time() * 1000)
        producer.init_transactions(60)
        producer.begin_transaction()
        for unit in range(len(self.load.units) - 200, len(self.load.units) + 200):
            purchase = {"unit_id": unit, "metric": "spend", "value": 1e6, "timestamp": now}
            stranger = {"unit_id": f"x{unit}", "experiment_id": "all", "variant": "a"}
            producer.produce(self.deployment.topic("outcomes"), json.dumps(purchase))
            producer.produce(self.deployment.topic("assignments"), json.dumps(stranger))
        producer.flush(60)
        time.sleep(1)
        producer.abort_transaction(60)

    def add_partition(self, _):
        role = self.draw.choice(["assignments", "outcomes"])
        more = NewPartitions(self.deployment.topic(role), len(self.deployment.partitions(role)) + 1)
        self.deployment.admin.create_partitions([more])[more.topic].result(60)

    def _recover(self):
        """Broker faults must not add up: to fewer replicas than Kafka needs, or to a longer delay of the load."""
        self.cluster.wait_until_in_sync()
        self.load.deliveries.wait_for_those_sent()

    def _leader(self):
        """The group's coordinator, that of the transactions, or the leader of a partition in steady use."""
        busy = [self.deployment.topic(role) for role in ("assignments", "outcomes", *INTERNAL)]
        return self.draw.choice(self.cluster.leaders(self.draw.choice([[GROUP_LOG], [TRANSACTION_LOG], busy])))

    def _start(self, name):
        command = [sys.executable, "-m", "harness.faulty_worker"]
        flags = ["--session-timeout", f"{SESSION_SECONDS}s", "--hold", "2m"]
        self.workers[name] = self.deployment.worker(*flags, name=name, command=command, env=self.env)
        return self.workers[name]

    def _kill(self, name):
        self.workers[name].process.kill()
        self.workers[name].process.wait()
        return self.workers[name].data_dir

    def _flushed(self, name):
        worker = self.workers[name].ready()
        assert (status := worker.stop()) == 0, f"{name} ended with {status}\n{worker.log.read_text()[-10_000:]}"
        return worker.data_dir

    def _arm(self, fault):
        """Arm a worker that has a join task, and wait until the fault has struck."""

        def joining():
            return [name for name, each in self.workers.items() if _join_tasks(each)]

        name = self.draw.choice(until(joining))
        (arm := self.workers[name].data_dir / "arm").write_text(fault)
        until(lambda: not arm.exists(), 90, f"{fault}\n{self.deployment.logs()}")
        return name

    def _resume(self, name, once_replaced=False):
        time.sleep(SESSION_SECONDS + 2 + 2 * self.draw.random())
        if once_replaced:
            others = [each for key, each in self.workers.items() if key != name]
            until(lambda: sum(map(_join_tasks, others)) == PARTITIONS, 120, self.deployment.logs)
        self.workers[name].process.send_signal(signal.SIGCONT)
