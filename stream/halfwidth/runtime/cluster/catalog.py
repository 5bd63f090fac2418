"""The experiments on a cluster, as a command sees them, and what it may ask of each."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import msgspec
from aiokafka import TopicPartition

from halfwidth.model import times
from halfwidth.model.changes import changed_keys, refusal, refusal_after_a_retirement
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.stages.ingest.ingest import read_requests
from halfwidth.stages.stage import Record

_OVERDUE = 25 * times.SECOND  # for a status, which a worker sends every 10 s


class Change(NamedTuple):
    kind: Literal["created", "updated", "amended", "unchanged", "needs_amend", "ended", "refused"]
    keys: list[str]
    refusal: str | None = None


@dataclass
class Catalog:
    """What has been asked for, and what the workers last said."""

    definitions: dict[str, Experiment] = field(default_factory=dict)
    aborted: set[str] = field(default_factory=set)
    deleted: set[str] = field(default_factory=set)
    statuses: dict[str, Status] = field(default_factory=dict)
    read_until: dict[TopicPartition, int] = field(default_factory=dict)

    @property
    def ids(self) -> list[str]:
        return sorted((self.definitions.keys() | self.statuses.keys()) - self.deleted)

    def add(self, requests: Sequence[Record], statuses: Iterable[bytes | None]) -> None:
        """What the two topics have gained."""
        for request in read_requests(requests)[0]:
            if request.definition:
                self.definitions[request.experiment] = Experiment.parse(request.definition)
            else:
                (self.aborted if request.action == "abort" else self.deleted).add(request.experiment)
        for value in filter(None, statuses):
            with suppress(ValueError, RecursionError):  # not a worker's record
                status = msgspec.json.decode(value, type=Status)
                self.statuses[status.experiment_id] = status
        self.note_unread(times.now())

    def note_unread(self, now: int) -> None:
        """Mark the running experiments of each task that has published nothing for too long."""
        latest: dict[int | None, datetime] = {}
        for each in self.statuses.values():
            latest[each.task] = max(each.updated_at, latest.get(each.task, each.updated_at))
        for name, each in self.statuses.items():
            is_watched = each.stop or each.task is None or times.from_datetime(latest[each.task]) > now - _OVERDUE
            if (since := None if is_watched else latest[each.task]) != each.unread_since:
                self.statuses[name] = msgspec.structs.replace(each, unread_since=since)

    def require(self, name: str) -> None:
        if name in self.deleted:
            raise InputError(f"the experiment {quoted(name)} was deleted")
        if name not in self.ids:
            raise InputError(f"there is no experiment {quoted(name)}; found {quoted(self.ids, 200)}")

    def blind_on(self, label: str) -> list[str]:
        """The blind experiments that run on the assignments with this `experiment_id`, or are about to."""
        running = (name for name in self.ids if not ((status := self.statuses.get(name)) and status.stop))
        # A worker may have refused the latest definition, and goes by an earlier one.
        known = ((name, each.model_dump(exclude_defaults=True)) for name, each in self.definitions.items())
        defined = dict(known) | {name: each.definition for name, each in self.statuses.items()}
        return [
            name
            for name in running
            if defined[name].get("blind", True) and defined[name].get("assigned_as", name) == label
        ]

    def current(self, name: str) -> Experiment:
        """As the workers run it, or are about to."""
        if status := self.statuses.get(name):
            return Experiment.parse(status.definition).with_lookback_version(status.lookback_version)
        return self.definitions[name]

    def change(self, new: Experiment, may_amend: bool = False) -> Change:
        """What applying a definition would do. The worker checks again, on what it knows."""
        published, status = self.definitions.get(new.id), self.statuses.get(new.id)
        if new.id in self.deleted:
            return Change("ended", [], refusal(None, new, "deleted"))
        if not (published or status):
            return Change("created", [])
        current = self.current(new.id)
        keys = changed_keys(current, new) or changed_keys(published or current, new)
        if new.id in self.aborted or (status and status.stop):
            return Change("ended", keys, refusal(current, new, "stopped"))
        is_retired = bool(status and any(each.retired for each in status.variants))
        if may_amend and any(changed_keys(old, new) not in ([], ["labels"]) for old in (current, published) if old):
            return Change("refused", keys, refusal_after_a_retirement(new)) if is_retired else Change("amended", keys)
        if status and (status.amendments or any(variant.enrolled for variant in status.variants)):
            latest = times.from_datetime(status.latest_start_at) if status.latest_start_at else times.now()
            if reason := refusal(current, new, "running", latest):
                return Change("refused" if is_retired else "needs_amend", keys, reason)
        is_same = published is not None and published.to_json() == new.to_json()
        return Change("unchanged", []) if is_same else Change("updated", keys)

    def drained(self, name: str, now: int) -> Experiment:
        """With the deadline by which the primary windows of today's units end, unless it has an earlier one."""
        current, status = self.current(name), self.statuses.get(name)
        if status and status.quiet_since and status.latest_start_at and not status.unread_since and current.windows:
            now = min(now, times.from_datetime(status.latest_start_at))
        deadline = min(now + current.primary_end, current.deadline or times.NEVER)
        return Experiment.parse(current.model_dump(mode="json") | {"deadline": times.format_time(deadline)})
