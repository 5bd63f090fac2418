"""One monitor partition. It alone decides on its experiments' definitions and stops."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import msgspec
import numpy as np
from msgspec import field

from halfwidth.model.experiment import Experiment, refusal
from halfwidth.model.results import AlertKind, Status
from halfwidth.model.times import SECOND
from halfwidth.stages.monitor import health
from halfwidth.stages.monitor.ledger import Entry, Ledger
from halfwidth.stages.monitor.reporting import alert_of, status_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.rows import Loss, Order, Packed, Report, Reports, Request, pack, unpack_for_monitor
from halfwidth.stages.stage import RESERVED, Output, Record, Round, Store, Writes

_STATE = RESERVED + b"monitor"
_STATUS_EVERY = SECOND
_STATUSES_AT_ONCE = 25  # so that a thousand experiments' statuses don't crowd out their units


class _State(Packed, tag="monitor.1"):
    clocks: dict[int, int] = field(default_factory=dict)  # by join partition
    read_at: int = 0  # the latest so far


class Monitor:
    def __init__(self, store: Store, partitions: int, origin: str, in_order: bool) -> None:
        """`in_order` says that every topic has one partition, so that units come as they were written."""
        self._partitions, self._origin, self._in_order = partitions, origin, in_order
        stored = store.get_many([_STATE])[0]
        self._state = msgspec.msgpack.decode(stored, type=_State) if stored else _State()
        self._ledger = Ledger(store)
        self._stale = dict.fromkeys(self._ledger.trackers)  # whose status is owed, longest first
        self._next_statuses_at = 0
        self._round = Round(statuses=dict(self._ledger.final_statuses()))
        self._now = 0

    def checkpoint(self) -> Writes:
        return {_STATE: pack(self._state)}

    @property
    def wake_at(self) -> int | None:
        return self._next_statuses_at if self._stale or self._round.statuses else None

    def step(self, records: Sequence[Record], now: int) -> Round:
        self._now = now
        waiting: dict[str, list[Report]] = defaultdict(list)  # merged, as a tracker's cost is mostly per call
        for record in records:
            message = unpack_for_monitor(record.value or b"")
            if isinstance(message, Reports):
                self._gather(message, waiting)
                continue
            self._feed_all(waiting)
            if isinstance(message, Request):
                self._grant(message)
            else:
                self._note_loss(message)
        self._feed_all(waiting)
        self._publish_statuses()
        done, self._round = self._round, Round()
        done.consumed = len(records)
        return done

    def _gather(self, message: Reports, waiting: dict[str, list[Report]]) -> None:
        self._state.read_at = max(self._state.read_at, message.read_at)
        for report in message.reports:
            waiting[report.experiment].append(report)
            if report.paused:
                self._feed_all(waiting)
                self._note_pause(report.experiment, message.partition)
            elif report.past_deadline is not None:
                self._feed(report.experiment, waiting.pop(report.experiment))
                if tracker := self._ledger.trackers.get(report.experiment):
                    tracker.pass_deadline(report.past_deadline, message.partition, self._partitions)
                    self._settle(tracker)
        if message.clock > self._state.clocks.get(message.partition, 0):
            self._state.clocks[message.partition] = message.clock
            self._pass_time(waiting)

    def _pass_time(self, waiting: dict[str, list[Report]]) -> None:
        clock = min(self._state.clocks.get(partition, 0) for partition in range(self._partitions))
        for name, tracker in list(self._ledger.trackers.items()):
            if tracker.waits_for(clock):
                self._feed(name, waiting.pop(name, []))
                if tracker.reason is None:
                    tracker.pass_time(clock)
                    self._settle(tracker)

    def _feed_all(self, waiting: dict[str, list[Report]]) -> None:
        for name, reports in waiting.items():
            self._feed(name, reports)
        waiting.clear()

    def _feed(self, name: str, reports: list[Report]) -> None:
        tracker = self._ledger.trackers.get(name)
        if tracker is None or not reports:
            return
        for report in reports:
            tracker.progress.tally.add(report.tally)
        steps = np.frombuffer(b"".join(report.steps for report in reports), np.uint8)
        values = np.frombuffer(b"".join(report.values for report in reports), "<f8")
        before = tracker.n
        read_at = None if self._in_order else self._state.read_at
        tracker.feed(steps, values.reshape(-1, len(tracker.experiment.column_names)), self._now, read_at)
        self._round.counts["counted"] += tracker.n - before
        self._settle(tracker)

    def _settle(self, tracker: Tracker) -> None:
        """Store a tracker that has changed. If it has stopped, this is the one place that says so."""
        name = tracker.experiment.id
        if tracker.reason is None:
            self._ledger.save_progress(self._round.writes, tracker)
            self._stale[name] = None
            return
        status = self._publish_status(tracker)
        self._round.outputs.append(Output("stops", msgspec.json.encode(status.stop), name.encode()))
        self._close(name, Entry("stopped", tracker.experiment.to_json(), msgspec.json.encode(status)))

    def _close(self, name: str, entry: Entry) -> None:
        self._ledger.put(self._round.writes, name, entry)
        self._stale.pop(name, None)
        self._order(Order(name, "end"))

    def _grant(self, request: Request) -> None:
        name, tracker = request.experiment, self._ledger.trackers.get(request.experiment)
        if request.action == "apply":
            self._apply(Experiment.parse(request.definition))
        elif request.action == "delete":
            self._close(name, Entry("deleted"))
            self._round.outputs.append(Output("status", None, name.encode()))
            self._round.statuses[name] = None
        elif tracker is not None:
            tracker.end("aborted")
            self._settle(tracker)

    def _apply(self, new: Experiment) -> None:
        entry, tracker = self._ledger.entries.get(new.id), self._ledger.trackers.get(new.id)
        if entry is None:
            self._start(Tracker(new))
        elif entry.proposed:
            entry.proposed = new.to_json()
            self._ledger.put(self._round.writes, new.id, entry)
        elif tracker and not tracker.enrolled and tracker.experiment.frozen_changes(new):
            # Units may be on their way from join under the old definition, so ask before changing it.
            entry.proposed, entry.unanswered = new.to_json(), list(range(self._partitions))
            self._ledger.put(self._round.writes, new.id, entry)
            self._order(Order(new.id, "pause"))
        elif entry.definition != new.to_json() and not self._refused(entry, new) and tracker:
            self._start(Tracker(new, tracker.progress))

    def _note_pause(self, name: str, partition: int) -> None:
        entry, tracker = self._ledger.entries[name], self._ledger.trackers.get(name)
        if tracker is None:
            return
        entry.unanswered.remove(partition)
        self._ledger.put(self._round.writes, name, entry)
        if entry.unanswered:
            return
        new = Experiment.parse(entry.proposed)
        if not tracker.enrolled and tracker.experiment.frozen_changes(new):
            self._start(Tracker(new))
        else:
            self._start(tracker if self._refused(entry, new) else Tracker(new, tracker.progress))

    def _refused(self, entry: Entry, new: Experiment) -> bool:
        reason = refusal(Experiment.parse(entry.definition) if entry.definition else None, new, entry.state)
        if reason:
            self._alert(new, "definition_refused", f"The new definition was refused: {reason}.")
        return reason is not None

    def _start(self, tracker: Tracker) -> None:
        name, definition = tracker.experiment.id, tracker.experiment.to_json()
        self._ledger.put(self._round.writes, name, Entry("running", definition))
        self._order(Order(name, "run", definition))
        self._settle(tracker)

    def _note_loss(self, loss: Loss) -> None:
        for tracker in list(self._ledger.trackers.values()):
            tracker.progress.standing["input_lost"] = loss.summary
            tracker.progress.alerted.append("input_lost")
            self._alert(tracker.experiment, "input_lost", loss.summary)
            self._settle(tracker)

    def _publish_statuses(self) -> None:
        if not self._stale or self._now < self._next_statuses_at:
            return
        self._next_statuses_at = self._now + _STATUS_EVERY
        for name in list(islice(self._stale, _STATUSES_AT_ONCE)):
            del self._stale[name]
            self._publish_status(self._ledger.trackers[name])

    def _publish_status(self, tracker: Tracker) -> Status:
        experiment, alerted = tracker.experiment, tracker.progress.alerted
        status = self._round.statuses[experiment.id] = status_of(tracker, self._origin, self._now, experiment.blind)
        self._round.outputs.append(Output("status", msgspec.json.encode(status), experiment.id.encode()))
        for kind, text in (status.warnings | status.advice).items():
            if kind not in alerted and health.deserves_an_alert(tracker, kind):
                alerted.append(kind)
                self._alert(experiment, kind, text)
                self._ledger.save_progress(self._round.writes, tracker)
        return status

    def _alert(self, experiment: Experiment, kind: AlertKind, text: str) -> None:
        alert = alert_of(experiment.id, kind, text, experiment.labels, self._origin, self._now)
        self._round.outputs.append(Output("alerts", msgspec.json.encode(alert), experiment.id.encode()))

    def _order(self, order: Order) -> None:
        self._round.outputs += [Output("units", pack(order), partition=each) for each in range(self._partitions)]
