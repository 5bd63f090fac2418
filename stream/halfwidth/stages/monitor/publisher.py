"""Sends a monitor partition's statuses, alerts and stop events."""

from collections.abc import Iterator
from itertools import islice

import msgspec

from halfwidth.model.results import HEARTBEAT, MAY_BE_ADVICE, AlertKind, Status
from halfwidth.model.times import SECOND
from halfwidth.stages.alerts import Place, alert
from halfwidth.stages.monitor import data_checks, health
from halfwidth.stages.monitor.history import remember
from halfwidth.stages.monitor.ledger import Ledger
from halfwidth.stages.monitor.pending_alerts import WiringAlert
from halfwidth.stages.monitor.reporting import status_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.stage import Output, Round

_STATUS_EVERY = SECOND
_STATUSES_AT_ONCE = 25  # so that a thousand experiments' statuses don't crowd out their units


class Publisher:
    def __init__(self, ledger: Ledger, place: Place) -> None:
        self._ledger, self._origin, self._task = ledger, place.origin, place.partition
        self._owed = dict.fromkeys(ledger.trackers)  # longest first
        self._next_at = 0

    @property
    def wake_at(self) -> int | None:
        return self._next_at if self._owed else self._next_at + HEARTBEAT if self._ledger.trackers else None

    def owe_status(self, name: str) -> None:
        self._owed[name] = None

    def publish_statuses(self, done: Round, now: int) -> None:
        if not self._owed and self._ledger.trackers and now >= self._next_at + HEARTBEAT:
            self.owe_status(next(iter(self._ledger.trackers)))  # by which readers tell quiet from a dead worker
        if self._owed and now >= self._next_at:
            self._next_at = now + _STATUS_EVERY
            for name in list(islice(self._owed, _STATUSES_AT_ONCE)):
                self._publish_status(self._ledger.trackers[name], done, now)

    def publish_stop(self, tracker: Tracker, done: Round, now: int) -> Status:
        status = self._publish_status(tracker, done, now)
        done.outputs.append(Output("stops", msgspec.json.encode(status.stop), status.experiment_id.encode()))
        return status

    def withdraw_status(self, name: str, done: Round) -> None:
        self._owed.pop(name, None)
        done.outputs.append(Output("status", None, name.encode()))
        done.statuses[name] = None

    def alert(self, tracker: Tracker, kind: AlertKind, text: str, done: Round, now: int, key: str = "") -> None:
        if (key := key or kind) not in tracker.progress.alerted:
            tracker.progress.alerted.append(key)
        experiment, names = tracker.experiment, tracker.experiment.variant_names
        retired = [names[variant] for variant in tracker.progress.analysis.harmful]
        flag = {"assigned_as": experiment.label, "control": names[0], "turn_off": retired}
        fields = flag if kind == "variant_retired" else {}
        done.outputs.append(alert(self._origin, experiment.id, kind, text, experiment.labels, now, **fields))

    def _publish_status(self, tracker: Tracker, done: Round, now: int) -> Status:
        name = tracker.experiment.id
        self._owed.pop(name, None)
        status = done.statuses[name] = status_of(tracker, self._origin, now, tracker.experiment.blind)
        status.task, silences = self._task, data_checks.latest(tracker).silences
        if "outcomes_silent" in status.warnings and any(each.tells_of(tracker.experiment) for each in silences):
            tracker.progress.was_silent_in_a_variant = True
        done.outputs.append(Output("status", msgspec.json.encode(status), name.encode()))
        if status.stop is None and remember(tracker.progress.history, status):
            self._ledger.save_progress(done.writes, tracker)
        for kind, text, key in _alerts(tracker, status):
            if key not in tracker.progress.alerted:
                self.alert(tracker, kind, text, done, now, key)
                self._ledger.save_progress(done.writes, tracker)
        return status


def _alerts(tracker: Tracker, status: Status) -> Iterator[tuple[AlertKind, str, str]]:
    """Each with a key that says whether it is news, as advice is that turns into a warning."""
    incidents = health.incidents(tracker)
    for kind, text in (status.warnings | status.advice).items():
        yield from ((kind, each, f"{kind} {number}") for number, each in enumerate(incidents.get(kind, ())))
        if (kind == "sample_ratio_mismatch" or kind not in incidents) and health.deserves_an_alert(tracker, kind):
            key = WiringAlert(kind, text, is_advice=kind in MAY_BE_ADVICE and kind in status.advice).key
            if key == "outcomes_silent" and status.traffic and status.traffic.silences:  # another day's is news
                key += f" {max(each.start for each in status.traffic.silences).date()}"
            yield kind, text, key
