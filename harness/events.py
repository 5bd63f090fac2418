"""Definitions and events for tests, and the in-process pipeline with plain values in and out."""

import json

import numpy as np

from halfwidth.model.experiment import Experiment
from halfwidth.model.times import NEVER, SECOND
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_replay import EventReplay
from halfwidth.offline.selection import Origin, Selection
from halfwidth.stages.in_memory import Pipeline
from halfwidth.stages.monitor.reporting import status_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stats.rows import Rows

T0 = 1_780_000_000  # seconds


def replay_of(experiment, events, until=NEVER):
    """The last status of a replay that keeps the first values of a segment, as a worker does."""
    with EventLog(Selection(experiment)) as log:
        log.add([log.selection.of_events(Origin("file"), events)])
        for counts in log.segment_counts.values():
            counts.clear()
        return EventReplay(log, until, is_of_files=True).run()


def definition(design=None, **keys):
    """Its half-width is out of reach, unless the design says otherwise."""
    design = design or {}
    rule = {} if "rule" in design else {"rule": "fixed_width", "half_width": 1e-12}
    return {"id": "e", "variants": {"a": 0.5, "b": 0.5}, "metrics": [{"name": "m"}], "design": rule | design} | keys


def windowed(aggregate, **keys):
    return definition(**{"window": "100s", "grace": "5s", "metrics": [{"name": "m", "aggregate": aggregate}]} | keys)


def with_metric(design=None, **keys):
    return definition(design, metrics=[{"name": "m", **keys}])


def assignment(unit, variant="a", at=0, **fields):
    return {"experiment_id": "e", "unit_id": unit, "variant": variant, "timestamp": T0 + at} | fields


def outcome(unit, value=1, at=1, **fields):
    return {"unit_id": unit, "metric": "m", "value": value, "timestamp": T0 + at} | fields


def track(defined, variants, values, batch=None, starts=None, blind=False):
    """The status after these units, fed in batches of this size. `starts` are seconds after T0."""
    tracker = Tracker(Experiment.parse(defined))
    variants, values = np.asarray(variants, np.uint8), np.asarray(values, float)
    values = values[:, None] if values.ndim == 1 else values
    rows = Rows.of(
        variants, values, None if starts is None else np.round(starts).astype(np.int64) * SECOND + T0 * SECOND
    )
    batch = batch or len(rows) or 1
    for start in range(0, len(rows), batch):
        tracker.feed_units(rows[start : start + batch], 1)
    return status_of(tracker, "test", 1, blind)


class Bench(Pipeline):
    def __init__(self, *definitions, hold=3600, at=0, **options):
        self._is_stalled, self._stalled_at = False, {}
        super().__init__((T0 + at) * SECOND, hold * SECOND, **options)
        self.tick(self.now)
        self.apply(*definitions)

    def put(self, topic, *events):
        self.send(
            topic, [each if each is None or isinstance(each, bytes) else json.dumps(each).encode() for each in events]
        )

    def apply(self, *definitions):
        self.put("experiments", *definitions)

    def assign(self, *events):
        self.put("assignments", *events)

    def observe(self, *events):
        self.put("outcomes", *events)

    def wait(self, seconds):
        for _ in range(seconds):
            self.tick(self.now + SECOND)

    def jump(self, seconds):
        """An outage or a backlog."""
        self.tick(self.now + seconds * SECOND)

    def stall(self):
        """Let a second pass within a join's step, as in a long recount. The step after it gives way to the ticks."""
        self._is_stalled = True

    def _step(self, source):
        """A stalled join takes no step until the clock has moved."""
        if source[0] == "units" and self._stalled_at.get(source) == self.now:
            return False
        self._is_stalled = False
        stepped = super()._step(source)
        if self._is_stalled:
            self._stalled_at[source] = self.now
        return stepped

    def status(self, name="e"):
        self.wait(1)
        return self.statuses[name]

    def amend(self, defined):
        self.put("experiments", {"id": defined["id"], "command": "amend", "definition": defined})

    def abort(self, name="e"):
        self.put("experiments", {"id": name, "command": "abort"})
        return next(stop for stop in self.stops if stop.experiment_id == name)

    def alert_kinds(self):
        self.wait(1)
        return [alert.kind for alert in self.alerts]

    def join_keys(self):
        return [key for (name, _), store in self.stores.items() if name == "units" for key in store.data]
