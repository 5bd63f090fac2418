"""Steady traffic for the fault test."""

import json
import random
import threading
import time

from harness.deliveries import Deliveries
from harness.expected import BLOCK, Unit, draft, of_block, pair

# The producer never gives up, and is quick to leave a broker that is dead or frozen.
_RESENDING = {
    "message_timeout_ms": 0,
    "socket_timeout_ms": 2000,
    "request_timeout_ms": 2000,
    "reconnect_backoff_max_ms": 200,
    "retry_backoff_max_ms": 200,
    "topic_metadata_refresh_interval_ms": 1000,
}


class Load(threading.Thread):
    """No outcome has an event id, so anything read twice shows."""

    def __init__(self, deployment, seed, windows, units_a_second=400):
        super().__init__(daemon=True)
        self.deployment, self.windows, self.pace, self.draw = deployment, windows, units_a_second, random.Random(seed)
        self.producer = deployment.producer(linger_ms=100, **_RESENDING)  # replicating each small batch is costly
        self.deliveries = Deliveries(windows)
        self.units, self.bad = [], 0
        self.ending = threading.Event()

    def run(self):
        self._define(pair("all", self.windows))
        started, owed, now = time.monotonic(), [], None
        while not self.ending.is_set() or len(self.units) % BLOCK:
            behind = int((time.monotonic() - started) * self.pace) - len(self.units)
            count = -len(self.units) % BLOCK if self.ending.is_set() else behind
            self._send("outcomes", owed, now)  # a little after their assignments, so an outage can part them
            now = int(time.time() * 1000)  # one for the batch, so that a stop mostly falls among ties
            owed = [outcome for _ in range(count) for outcome in self._unit(now)]
            self.producer.poll(0)
            time.sleep(0.05)
        self._send("outcomes", owed, now)

    def finish(self):
        self.ending.set()
        self.join()
        for each in pair("all", self.windows, max_units=len(self.units)):
            self._amend(each) if "window" in each else self._define([each])
        assert self.producer.flush(120) == 0

    def take_in_copies(self):
        """After an outage, even an idempotent producer may write a batch again. A worker must count what is there."""
        seen, copies = set(), 0
        events = self.deployment.read("outcomes")
        self.bad = events.count("not an event")
        for each in (each for each in events if each != "not an event"):
            if (key := (each["unit_id"], each["metric"], each["value"])) in seen:
                unit, copies = self.units[key[0]], copies + 1
                self.units[key[0]] = unit._replace(total=unit.total + each["value"] * (each["metric"] == "spend"))
            seen.add(key)
        return copies

    def _unit(self, now):
        draw, number = self.draw, len(self.units)
        block = f"block {number // BLOCK}"
        if number % BLOCK == BLOCK * 2 // 3:  # one is amended, and one comes late
            self._amend((defined := of_block(block, self.windows))[1])
            self._define(defined[2:])
        if number % BLOCK == 0:
            first, summed, _ = of_block(block, self.windows)
            self._define([first, draft(summed)])
            self._send("outcomes", ["not an event"])
            self.bad += 1
        variant, first = draw.randrange(2), draw.gauss(5, 2)
        purchases = [draw.expovariate(0.1) for _ in range(draw.choice([0, 0, 1, 3]))]
        self.units.append(Unit(number, now, variant, first, sum(purchases)))
        assigned = {"unit_id": number, "variant": "ab"[variant], "timestamp": now}
        self._send("assignments", [assigned | {"experiment_id": label} for label in ("all", block)], now)
        values = [("m", first)] + [("spend", value) for value in purchases]
        return [{"unit_id": number, "metric": name, "value": value, "timestamp": now + 500} for name, value in values]

    def _define(self, definitions):
        for each in definitions:
            self._send("experiments", [each], key=each["id"])

    def _amend(self, defined):
        self._send("experiments", [{"id": defined["id"], "command": "amend", "definition": defined}], key=defined["id"])

    def _send(self, role, events, assigned_at=None, key=None):
        for event in events:
            delivered = self.deliveries.expect(role, assigned_at and assigned_at / 1000)
            # A key of no meaning spreads the records over every partition, new ones included.
            spread = key or str(self.draw.random())
            self.producer.produce(self.deployment.topic(role), json.dumps(event), spread, on_delivery=delivered)
