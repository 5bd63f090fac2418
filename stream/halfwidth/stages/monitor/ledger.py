"""What one monitor partition stores: an entry for every id it has ever seen, and each running tracker."""

from typing import Literal

import msgspec
import numpy as np

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.stages.monitor.progress import Progress
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.packing import MAX_PACKED_BYTES, Packed, pack, unpacker
from halfwidth.stages.stage import RESERVED, Store, Writes
from halfwidth.stages.timeline import Timeline

_ENTRY = RESERVED + b"entry" + RESERVED
_PROGRESS = RESERVED + b"progress" + RESERVED
_MORE = RESERVED + b"more" + RESERVED  # the further parts of a progress that one record can't hold
_DAY = RESERVED + b"day" + RESERVED


class Entry(Packed, tag="entry.1"):
    state: Literal["running", "stopped", "deleted"]
    definition: bytes = b""
    final_status: bytes = b""
    proposed: bytes = b""  # a changed definition, for which an earlier release had paused join


class _Part(Packed, tag="part.2"):
    data: bytes


class _Day(Packed, tag="day.3"):
    """Of one name in an experiment's timeline."""

    name: int
    day: int
    counts: list[tuple[int, int, list[int]]]  # after their series and variant


_unpack_day = unpacker(_Day)
_unpack_entry, _unpack_part, _unpack_progress = unpacker(Entry), unpacker(_Part), unpacker(Progress)
_unpack_first = unpacker(Progress | _Part)


class Ledger:
    def __init__(self, store: Store) -> None:
        self.entries = {key.removeprefix(_ENTRY).decode(): _unpack_entry(value) for key, value in store.scan(_ENTRY)}
        self.trackers: dict[str, Tracker] = {}
        self._further_parts: dict[str, int] = {}
        for key, value in store.scan(_PROGRESS):
            name, progress = key.removeprefix(_PROGRESS).decode(), _unpack_first(value)
            if isinstance(progress, _Part):
                rest = [_unpack_part(part).data for _, part in store.scan(_MORE + name.encode() + RESERVED)]
                progress, self._further_parts[name] = _unpack_progress(b"".join([progress.data, *rest])), len(rest)
            self.trackers[name] = Tracker(
                Experiment.parse(self.entries[name].definition), progress, _timeline(store, name)
            )

    def final_statuses(self) -> dict[str, Status]:
        stopped = {name: entry.final_status for name, entry in self.entries.items() if entry.final_status}
        return {name: msgspec.json.decode(status, type=Status) for name, status in stopped.items()}

    def put(self, writes: Writes, name: str, entry: Entry) -> None:
        self.entries[name] = entry
        writes[_ENTRY + name.encode()] = pack(entry)
        if entry.state != "running" and (ended := self.trackers.pop(name, None)):
            self._write(writes, name, None, [])
            _forget(writes, name, ended.timeline)

    def save_progress(self, writes: Writes, tracker: Tracker) -> None:
        before = self.trackers.get(name := tracker.experiment.id, tracker)
        if before.timeline is not tracker.timeline:
            _forget(writes, name, before.timeline)
        _save(writes, name, tracker.timeline)
        self.trackers[name], packed = tracker, pack(tracker.progress)
        if len(packed) <= MAX_PACKED_BYTES:
            self._write(writes, name, packed, [])
        else:
            parts = [pack(_Part(packed[at : at + MAX_PACKED_BYTES])) for at in range(0, len(packed), MAX_PACKED_BYTES)]
            self._write(writes, name, parts[0], parts[1:])

    def _write(self, writes: Writes, name: str, first: bytes | None, further: list[bytes]) -> None:
        writes[_PROGRESS + name.encode()] = first
        for number in range(max(len(further), self._further_parts.pop(name, 0))):
            part = further[number] if number < len(further) else None
            writes[_MORE + name.encode() + RESERVED + number.to_bytes(4)] = part
        if further:
            self._further_parts[name] = len(further)


def _timeline(store: Store, experiment: str) -> Timeline:
    timeline = Timeline()
    for each in (_unpack_day(value) for _, value in store.scan(_DAY + experiment.encode() + RESERVED)):
        counts = {(series, variant): np.array(own, np.int64) for series, variant, own in each.counts}
        timeline.days.setdefault(each.name, {})[each.day] = counts
    return timeline


def _save(writes: Writes, experiment: str, timeline: Timeline) -> None:
    while timeline.changed:
        name, day = timeline.changed.pop()
        counts = [(*key, own.tolist()) for key, own in timeline.days.get(name, {}).get(day, {}).items()]
        key = _DAY + experiment.encode() + RESERVED + f"{name} {day}".encode()
        writes[key] = pack(_Day(name, day, counts)) if counts else None


def _forget(writes: Writes, experiment: str, timeline: Timeline) -> None:
    gone = Timeline()
    gone.changed = timeline.changed.union((name, day) for name, days in timeline.days.items() for day in days)
    _save(writes, experiment, gone)
