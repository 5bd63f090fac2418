"""One monitor partition. It alone decides on its experiments' definitions and stops."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
from msgspec import field

from halfwidth.model.changes import changed_keys, frozen_changes, refusal, refusal_after_a_retirement
from halfwidth.model.errors import quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import AlertKind
from halfwidth.model.times import NEVER, BrokerTime, format_time
from halfwidth.stages import segment_values
from halfwidth.stages.alerts import Place, refusal_alert
from halfwidth.stages.junk import JunkFilter, fits, has_room
from halfwidth.stages.monitor import data_checks, wiring
from halfwidth.stages.monitor.accounting import unmatched
from halfwidth.stages.monitor.ledger import Entry, Ledger
from halfwidth.stages.monitor.merge import Merges
from halfwidth.stages.monitor.publisher import Publisher
from halfwidth.stages.monitor.reporting import status_of
from halfwidth.stages.monitor.tracker import Steps, Tracker
from halfwidth.stages.packing import Packed, pack, unpacker
from halfwidth.stages.rows import (
    ANY_METRIC,
    Control,
    ForMonitor,
    InputLost,
    JoinOutput,
    Observations,
    Request,
    SourcesChanged,
    broadcast,
    experiment_of,
)
from halfwidth.stages.stage import RESERVED, Record, Round, Store, Writes
from halfwidth.stages.upgrade.rows import unpack_for_monitor

KEY = RESERVED + b"monitor"
_MOST_SOURCE_CHANGES = 50

_UNFINISHED = "It was aborted in mid-recount, so most units are missing; `replay --from-kafka` gives the whole result."

_Waiting = dict[str, list[Observations]]  # gathered by experiment, as a tracker's cost is mostly for each call


class MonitorState(Packed, tag="monitor.2"):
    watermarks: dict[int, int] = field(default_factory=dict)  # by join partition
    read_at: int = 0  # the latest so far
    source_changes: list[SourcesChanged] = field(default_factory=list)  # for the counts that begin later


class Monitor:
    def __init__(self, store: Store, place: Place, in_order: bool) -> None:
        """`in_order` says that every topic has one partition, so that units come as they were written."""
        self._partitions, self._origin, self._in_order = place.partitions, place.origin, in_order
        stored = store.get_many([KEY])[0]
        self._state: MonitorState = unpacker(MonitorState)(stored) if stored else MonitorState()
        self._ledger = Ledger(store)
        self._merges = Merges(store, place.partitions)
        self._publisher = Publisher(self._ledger, place)
        self._junk: JunkFilter[ForMonitor] = JunkFilter(place, unpack_for_monitor)
        self._round = Round(statuses=dict(self._ledger.final_statuses()))
        self._now = BrokerTime(0)
        self._proposed = {name: entry.proposed for name, entry in self._ledger.entries.items() if entry.proposed}

    def checkpoint(self) -> Writes:
        return {KEY: pack(self._state)}

    @property
    def wake_at(self) -> int | None:
        return 0 if self._merges.changed or self._round.statuses else self._publisher.wake_at

    def step(self, records: Sequence[Record], now: BrokerTime) -> Round:
        self._now, done = now, self._round
        while self._proposed:
            name, definition = self._proposed.popitem()
            self._start(self._ledger.trackers[name])
            self._grant(Request(name, "apply", definition))
        waiting: _Waiting = defaultdict(list)
        for record in records:
            message = self._junk.read(record, done, now)
            done.consumed += 1
            if isinstance(message, JoinOutput):
                if all(map(self._fits, message.observations)):
                    self._gather(message, waiting)
                else:
                    self._junk.reject(record, "its rows don't fit their experiment", done, now)
            elif message is not None:
                self._feed_all(waiting)
                if isinstance(message, Request):
                    self._grant(message)
                elif isinstance(message, InputLost):
                    self._warn(self._ledger.trackers.values(), "input_lost", message.summary)
                else:
                    self._note_sources(message)
            elif not has_room(done):
                break
        self._feed_all(waiting)
        self._merge()
        self._publisher.publish_statuses(done, now)
        self._round = Round()
        return done

    def _read_at(self, tracker: Tracker) -> int | None:
        """None where a sample-ratio crossing is certain at once. A guardrail may yet explain one by a retirement."""
        return None if self._in_order and not tracker.design.retires else self._state.read_at

    def _tracker_of(self, name: str) -> Tracker | None:
        """None for a count that has ended, or that an amendment has replaced."""
        tracker = self._ledger.trackers.get(experiment_of(name))
        return tracker if tracker and tracker.name == name else None

    def _fits(self, observations: Observations) -> bool:
        tracker = self._tracker_of(observations.experiment)
        is_bare = not (observations.steps or observations.values or observations.closed)  # as most are
        return tracker is None or is_bare or fits(observations, tracker.experiment)

    def _gather(self, message: JoinOutput, waiting: _Waiting) -> None:
        self._state.read_at = max(self._state.read_at, message.read_at)
        self._merges.note_worker_start(message.worker_start)
        for each in message.observations:
            if (tracker := self._tracker_of(each.experiment)) is None:
                continue
            if each.closed or each.output_watermark is not None:
                self._merges.add(message, each)
            elif each.recounted is not None or each.waits_for is not None:
                self._note_state(tracker, message.partition, each)
            else:
                waiting[each.experiment].append(each)
        before = self._watermark
        self._state.watermarks[message.partition] = max(
            message.watermark, self._state.watermarks.get(message.partition, 0)
        )
        if self._watermark > before:
            self._feed_all(waiting)
            for tracker in [each for each in self._ledger.trackers.values() if not each.progress.recounted]:
                self._pass_time(tracker, self._watermark)

    def _note_state(self, tracker: Tracker, partition: int, observations: Observations) -> None:
        progress = tracker.progress
        if observations.recounted is not None:
            progress.recounted[partition] = observations.recounted
            progress.recounted = {} if min(progress.recounted.values()) == 1 else progress.recounted
        elif progress.waits_for == observations.waits_for:
            return
        else:
            progress.waits_for = observations.waits_for or ""
        self._settle(tracker)

    @property
    def _watermark(self) -> int:
        return min(self._state.watermarks.get(partition, 0) for partition in range(self._partitions))

    def _pass_time(self, tracker: Tracker, watermark: int) -> None:
        progress = tracker.progress
        progress.read_until = max(watermark, progress.read_until)
        changed = data_checks.review(tracker)
        active_alerts = {each.key: each.pending_for for each in wiring.active_alerts(tracker)}
        changed |= progress.pending_alerts.review(active_alerts, unmatched(tracker), self._now, watermark)
        changed |= progress.pauses.review(watermark, tracker.mean_pause)
        if tracker.design.retires:
            watermark = min(watermark, self._merges.counted_until(tracker))
        changed |= tracker.progress.segment_balance.review(tracker.allocation, self._now, watermark)
        if changed or tracker.waits_for(watermark):
            tracker.pass_time(watermark)
            self._settle(tracker)

    def _feed_all(self, waiting: _Waiting) -> None:
        for name, observations in waiting.items():
            self._feed(name, observations)
        waiting.clear()

    def _feed(self, name: str, observations: list[Observations]) -> None:
        tracker = self._tracker_of(name)
        if tracker is None or not observations:
            return
        for each in observations:
            tracker.progress.tally.add(each.tally)
            tracker.timeline.add(each.timeline)
        if any(each.tally.assignments.read for each in observations):
            tracker.progress.pauses.note_read(self._now, tracker.progress.tally.assignments.read)
        steps = np.frombuffer(b"".join(each.steps for each in observations), np.uint8)
        values = np.frombuffer(b"".join(each.values for each in observations), "<f8")
        # Zeros say that the start is not known, as in rows of format 1.
        starts = b"".join(each.starts or bytes(8 * len(each.steps)) for each in observations)
        before, rows = tracker.n, values.reshape(-1, tracker.experiment.row_length)
        packed = [row for each in observations for row in each.segments]
        segments = segment_values.unpacked(packed, len(tracker.experiment.segments))
        fed = Steps(steps, np.frombuffer(starts, "<i8"), rows, self._now, segments)
        tracker.feed(fed, self._now, self._read_at(tracker))
        self._round.counts["counted"] += tracker.n - before
        self._settle(tracker)

    def _merge(self) -> None:
        for name in self._merges.to_feed(self._round.writes):
            tracker = self._ledger.trackers[experiment_of(name)]
            before = tracker.n
            if self._merges.feed(tracker, self._round.writes, self._now, self._read_at(tracker)):
                self._round.counts["counted"] += tracker.n - before
                self._settle(tracker)

    def _settle(self, tracker: Tracker) -> None:
        """Store a tracker that has changed. If it has stopped, this is the one place that says so."""
        for change in (each for each in self._state.source_changes if _spans(tracker, each)):
            tracker.progress.standing["sources_changed"] = _text_of(change)
        if tracker.reason is None:
            self._ledger.save_progress(self._round.writes, tracker)
            self._publisher.owe_status(tracker.experiment.id)
            return
        status = self._publisher.publish_stop(tracker, self._round, self._now)
        self._close(tracker.experiment.id, Entry("stopped", tracker.experiment.to_json(), msgspec.json.encode(status)))

    def _close(self, name: str, entry: Entry) -> None:
        if tracker := self._ledger.trackers.get(name):
            self._end_count(tracker)
        self._ledger.put(self._round.writes, name, entry)

    def _end_count(self, tracker: Tracker) -> None:
        self._merges.forget(tracker.name, self._round.writes)
        self._control(Control(tracker.name, "end"))

    def _grant(self, request: Request) -> None:
        name, tracker = request.experiment, self._ledger.trackers.get(request.experiment)
        if request.action in ("apply", "amend"):
            try:
                new = Experiment.parse(request.definition)
                status_of(Tracker(new), self._origin, self._now, new.blind)
            except Exception as error:  # or the same request would end the worker at every start
                self._refuse(name, {}, f"it can't be run: {quoted(error, 200)}")
            else:
                if reason := self._apply(new, request.action == "amend"):
                    self._refuse(name, new.labels, reason)
        elif request.action == "delete":
            self._close(name, Entry("deleted"))
            self._publisher.withdraw_status(name, self._round)
        elif tracker is not None:
            if tracker.progress.amendments and tracker.progress.recounted:
                tracker.progress.standing["assignments_expired"] = _UNFINISHED
            tracker.end("aborted")
            self._settle(tracker)

    def _apply(self, new: Experiment, may_amend: bool) -> str | None:
        """Return why it is refused, if it is."""
        entry, tracker = self._ledger.entries.get(new.id), self._ledger.trackers.get(new.id)
        if entry is None:
            self._count(Tracker(new))
        elif tracker is None:
            return refusal(Experiment.parse(entry.definition) if entry.definition else None, new, entry.state)
        elif _needs_a_recount(tracker, new, may_amend):
            if tracker.progress.analysis.harmful:
                return refusal_after_a_retirement(new)
            self._end_count(tracker)
            self._count(tracker.anew(new, self._now))
        elif reason := refusal(tracker.experiment, new, "running", tracker.latest_start(self._now)):
            return reason
        elif entry.definition != new.to_json():
            self._start(Tracker(new, tracker.progress, tracker.timeline))
        return None

    def _refuse(self, name: str, labels: dict[str, str], reason: str) -> None:
        self._round.outputs.append(refusal_alert(self._origin, name, reason, labels, self._now))

    def _count(self, tracker: Tracker) -> None:
        tracker.progress.recounted = dict.fromkeys(range(self._partitions), 0)
        self._start(tracker)

    def _start(self, tracker: Tracker) -> None:
        definition = tracker.experiment.to_json()
        self._ledger.put(self._round.writes, tracker.experiment.id, Entry("running", definition))
        self._ledger.save_progress(self._round.writes, tracker)
        self._merges.forget_watermarks(tracker.name)
        by_start, version = bool(tracker.progress.amendments), tracker.progress.lookback_version
        self._control(Control(tracker.name, "run", definition, self._now, by_start, version))
        self._settle(tracker)

    def _note_sources(self, change: SourcesChanged) -> None:
        self._state.source_changes = [*self._state.source_changes, change][-_MOST_SOURCE_CHANGES:]
        affected = (each for each in self._ledger.trackers.values() if _spans(each, change))
        self._warn(affected, "sources_changed", _text_of(change))

    def _warn(self, trackers: Iterable[Tracker], kind: AlertKind, text: str) -> None:
        for tracker in list(trackers):
            tracker.progress.standing[kind] = text
            self._publisher.alert(tracker, kind, text, self._round, self._now)
            self._settle(tracker)

    def _control(self, control: Control) -> None:
        self._round.outputs += broadcast("units", control, self._partitions)


def _spans(tracker: Tracker, change: SourcesChanged) -> bool:
    """Whether it has units from before the change, unless its owner has excluded that time."""
    experiment = tracker.experiment
    is_within = tracker.progress.enrolled_starts.first < change.time <= (experiment.deadline or NEVER)
    is_excluded = any(each.start <= change.time <= each.until for each in experiment.exclude.periods)
    return is_within and not is_excluded and not {ANY_METRIC, *experiment.events}.isdisjoint(change.names)


def _text_of(change: SourcesChanged) -> str:
    return (
        f"Since {format_time(change.time)} a worker reads {change.topic} by other --sources, so units before and after "
        "may not be alike; amend the experiment with a later `starts_at`, or `exclude` a period around that time."
    )


def _needs_a_recount(tracker: Tracker, new: Experiment, may_amend: bool) -> bool:
    if tracker.has_data:
        return may_amend and changed_keys(tracker.experiment, new) not in ([], ["labels"])
    return bool(frozen_changes(tracker.experiment, new))  # units may be on their way under the old definition
