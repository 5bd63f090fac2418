"""Reads the input topics into a replay, up to where they end now. It joins no group, and writes nothing."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Collection
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow.compute as pc
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from halfwidth.model import times
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.sources import Source
from halfwidth.model.times import NEVER
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_replay import EventReplay
from halfwidth.offline.files.streams import OnProgress
from halfwidth.offline.selection import Origin, Selected, Selection
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.cluster.client import Client
from halfwidth.runtime.cluster.reading import offsets, read_fetches, retention_loss
from halfwidth.runtime.cluster.topics import partition_counts
from halfwidth.runtime.http.registry import Registry
from halfwidth.runtime.internals.batches import RecordBatch, records_of
from halfwidth.stages.ingest.framing import Schemas
from halfwidth.stages.ingest.mapped import readers_for
from halfwidth.stages.ingest.readers import Reader
from halfwidth.stages.rows import ANY_METRIC

_WORTH_PROCESSES = 200_000  # records; on fewer, starting them takes longer than they save
_MOST_PROCESSES = 8
_AT_ONCE = 4096  # records


class _Stretch(NamedTuple):
    partition: TopicPartition
    offsets: range


@dataclass
class _Decoder:
    """It goes to each process before it has read anything."""

    selection: Selection
    own_topics: tuple[str, str]
    sources: list[Source]
    registry_fields: dict[str, Any] | None
    new_from: int  # a record's time, from which its events are given apart

    @cached_property
    def registry(self) -> Registry | None:
        return Registry(**self.registry_fields) if self.registry_fields else None

    @cached_property
    def readers(self) -> dict[str, Reader]:
        return readers_for(*self.own_topics, self.sources, self.registry.schemas if self.registry else Schemas())

    def decode(self, stretch: _Stretch, batches: list[RecordBatch]) -> list[tuple[bool, Selected]]:
        records = [each for batch in batches for each in records_of(batch, 0) if each.offset in stretch.offsets]
        if self.registry:
            asyncio.run(self.registry.fetch_for(stretch.partition.topic, records))
        origin, reader, found = Origin(*stretch.partition), self.readers[stretch.partition.topic], []
        for is_new, group in groupby(records, lambda each: (each.timestamp or 0) * 1000 >= self.new_from):
            own = list(group)
            for start in range(0, len(own), _AT_ONCE):
                parts = self.selection.of_records(origin, reader, own[start : start + _AT_ONCE])
                found += [(is_new, each) for each in parts]
        return found


_adopted: list[_Decoder] = []


def _adopt(decoder: _Decoder) -> None:
    if threading.current_thread() is threading.main_thread():  # of a pool's process
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its children
    _adopted[:] = [decoder]


def _decode(stretch: _Stretch, batches: list[RecordBatch]) -> list[tuple[bool, Selected]]:
    return _adopted[0].decode(stretch, batches)


@dataclass
class InputTopics:
    client: Client
    sources: list[Source]
    registry: Registry | None
    # For an audit: the events that were written from one time on, and dated before another.
    written_from: int = NEVER
    dated_before: int = NEVER
    written_late: int = 0
    notes: list[str] = field(default_factory=list)
    _gone_until: dict[str, int] = field(default_factory=dict)  # by topic

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """Each with the outcome names that it can give."""
        own = {self.client.topics["assignments"]: [], self.client.topics["outcomes"]: [ANY_METRIC]}
        return own | {each.topic: [ANY_METRIC] if each.metrics is None else each.metrics for each in self.sources}

    def read(self, log: EventLog, catalog: Catalog, unblind: bool, on_progress: OnProgress) -> EventReplay:
        """Return the replay to run."""
        blind, now = [] if unblind else catalog.blind_on(log.experiment.label), times.now()
        for name in blind:
            _check_is_blind(log.experiment, catalog.definitions.get(name, log.experiment))
        if blind:
            self.notes.append(f"The result is hidden while {blind[0]} runs blind on these assignments; see --unblind.")
        asyncio.run(self._read(log, unblind, on_progress))
        # Most topics have lost their oldest records, which is of no concern if that was long before the experiment.
        since = _needed_since(log.experiment, log.assignments.first if log.assignments.count else None)
        gone = (topic for topic, until in self._gone_until.items() if until >= since)
        log.notices = [f"Kafka no longer has the first records of {topic}." for topic in gone]
        return EventReplay(log, now=now, blind=bool(blind))

    async def _read(self, log: EventLog, unblind: bool, on_progress: OnProgress) -> None:
        async with self.client.admin() as admin, self.client.connection.reader(auto_offset_reset="none") as reader:
            counts = await partition_counts(admin)
            if not unblind:
                _check_prefix(self.client.topics.prefix, counts)
            if missing := [each.topic for each in self.sources if each.topic not in counts]:
                raise InputError(f"there is no topic {quoted(missing[0])}, which --sources names")
            if not (partitions := [TopicPartition(t, n) for t in self.names for n in range(counts.get(t, 0))]):
                raise InputError(
                    f"there is no topic {quoted(min(self.names))}; give the worker's --prefix and --sources"
                )
            stretches = [await self._stretch(log, admin, reader, each) for each in partitions]
            total, done = sum(len(each.offsets) for each in stretches), 0
            cores = min(os.cpu_count() or 1, _MOST_PROCESSES) if total > _WORTH_PROCESSES else 1
            with self._pool(log.selection, cores) as pool:
                coming: deque[asyncio.Future[list[tuple[bool, Selected]]]] = deque()
                for stretch in stretches:
                    async for fetch in read_fetches(
                        reader, stretch.partition, stretch.offsets.start, stretch.offsets.stop
                    ):
                        own = stretch._replace(offsets=range(fetch.start, stretch.offsets.stop))
                        coming.append(asyncio.wrap_future(pool.submit(_decode, own, fetch.batches)))
                        on_progress(done := done + fetch.end - fetch.start, total)
                        if len(coming) > 2 * cores:
                            self._add(log, await coming.popleft())
                while coming:
                    self._add(log, await coming.popleft())

    async def _stretch(
        self, log: EventLog, admin: AIOKafkaAdminClient, reader: AIOKafkaConsumer, partition: TopicPartition
    ) -> _Stretch:
        start, end = first, _ = await offsets(reader, partition)
        if since := _needed_since(log.experiment, log.experiment.starts_at):
            found = (await reader.offsets_for_times({partition: since // 1000}))[partition]
            start = min(found.offset, end) if found else end
        if start == first > 0:
            loss = await retention_loss(
                admin, reader, partition, range(first, end), self.names[partition.topic], times.now()
            )
            if loss.end >= since + times.DAY:
                log.losses.append(loss)
                self._gone_until[partition.topic] = max(loss.end, self._gone_until.get(partition.topic, 0))
        return _Stretch(partition, range(start, end))

    def _pool(self, selection: Selection, cores: int) -> Executor:
        own = self.client.topics["assignments"], self.client.topics["outcomes"]
        keys = (each.name for each in fields(Registry) if each.name != "schemas")
        registry = {key: getattr(self.registry, key) for key in keys} if self.registry else None
        decoder = _Decoder(replace(selection), own, self.sources, registry, self.written_from)
        if cores == 1:
            return ThreadPoolExecutor(1, initializer=_adopt, initargs=(decoder,))
        return ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _adopt, (decoder,))

    def _add(self, log: EventLog, parts: list[tuple[bool, Selected]]) -> None:
        log.add(each for _, each in parts)
        for table in (table for is_new, each in parts if is_new for table in each.tables):
            self.written_late += pc.sum(pc.less(table["time"], self.dated_before), min_count=0).as_py()


def _check_prefix(prefix: str, topics: Collection[str]) -> None:
    """Under another prefix than the worker's, nothing would say that its experiments are blind."""
    others = sorted(each.removesuffix(".experiments") for each in topics if each.endswith(".experiments"))
    if others and not any(each.startswith(f"{prefix}.") for each in topics):
        raise InputError(
            f"no topic has the prefix {quoted(prefix)}, and a blind experiment may run under {quoted(others, 200)}; "
            "give the worker's --prefix, or --unblind"
        )


def _check_is_blind(tried: Experiment, running: Experiment) -> None:
    """Without a window only units with an outcome count, and fewer variants would give each one's own variance."""
    if set(tried.variants) != set(running.variants) or (running.windows and not tried.windows):
        raise InputError(
            f"{running.id} runs blind on these assignments, and the counts of a definition with other variants, "
            "or with no window, would tell its result; see --unblind"
        )


def _needed_since(experiment: Experiment, start: int | None) -> int:
    """Or 0. An event may be dated up to a day after its record."""
    return max((start or 0) - experiment.reach - times.DAY, 0)
