"""Reads the workers' log: for a join task's recount, and to tell a command how far back it reaches."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import OffsetOutOfRangeError

from halfwidth.model import times
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.model.times import HOUR, NEVER
from halfwidth.runtime.cluster.connection import Connection
from halfwidth.runtime.cluster.reading import offsets, read_fetches, read_range
from halfwidth.runtime.cluster.topics import Topics, partition_counts
from halfwidth.runtime.internals.batches import records_of
from halfwidth.stages.event_counts import EventCounts
from halfwidth.stages.rows import Assignments
from halfwidth.stages.stage import Fetched, Log
from halfwidth.stages.upgrade.rows import first_time, messages_in

_MOST_SEARCHED = 20 << 20  # bytes at the start of a partition
_BY_CHANCE = 20  # events


@dataclass
class LogReader:
    """Gives a stage what it wants of its own partition, a fetch at a time."""

    connection: Connection
    partition: TopicPartition
    log: Log
    _fetches: AsyncGenerator[Fetched, None] | None = None
    _reached: int = -1

    async def fetch(self) -> None:
        log = self.log
        if log.fetched is None and (not log.wanted or log.wanted.start != self._reached):
            await self.close()
        if log.fetched is None and log.wanted:
            self._fetches = self._fetches or self._read()
            log.fetched = await anext(self._fetches)
            self._reached = log.fetched.offsets.stop

    async def close(self) -> None:
        fetches, self._fetches = self._fetches, None
        if fetches:
            await fetches.aclose()

    async def _read(self) -> AsyncGenerator[Fetched, None]:
        """Where records are gone, it goes on with those that are left."""
        log = self.log
        async with self.connection.reader(auto_offset_reset="none") as reader:
            while True:
                first, end = await offsets(reader, self.partition)
                start = max(first, log.wanted.start)
                if start >= log.wanted.stop:
                    yield Fetched(range(start, start), [])
                    continue
                if start >= end:  # a new leader may not yet show all that is committed
                    await asyncio.sleep(0.5)
                with suppress(OffsetOutOfRangeError):
                    async for fetch in read_fetches(reader, self.partition, start, end):
                        own = range(fetch.start, min(fetch.end, log.wanted.stop))
                        records = (record for batch in fetch.batches for record in records_of(batch, own.start))
                        yield Fetched(own, [record for record in records if record.offset in own])
                        if own.stop < fetch.end:
                            break


@dataclass
class OpenLog:
    reader: AIOKafkaConsumer
    spans: dict[TopicPartition, tuple[int, int]]  # of offsets

    async def start(self) -> int:
        """All that was read after this time is there. 0 if nothing has been removed."""
        found = 0
        for partition, (first, end) in self.spans.items():
            time = None
            async for records in read_range(self.reader, partition, first, end if first else 0):
                if time := first_time(records):
                    break
            found = max(found, time or times.now() if first else 0)
        return found

    async def notes(self, experiments: list[Experiment]) -> dict[str, str]:
        """Assignments in the log's first hour are a sign that there were earlier ones."""
        start = await self.start()
        if not (early := [each for each in experiments if start and (each.starts_at or 0) <= start]):
            return {}
        labels, has_events = set[str](), False
        for partition, span in self.spans.items():
            searched = 0
            async for records in read_range(self.reader, partition, *span):
                found = [each for _, each in messages_in(records, [b"assignments."]) if isinstance(each, Assignments)]
                labels.update(label for each in found for label in each.experiments)
                has_events, searched = has_events or bool(found), searched + sum(len(e.value or b"") for e in records)
                if searched > _MOST_SEARCHED or (first_time(records) or 0) > start + HOUR:
                    break
        text = (
            f"The workers' log reaches back only to {times.format_time(start)}, so no earlier assignment counts; "
            "if there were any, set `starts_at`, or see their result with `replay --from-kafka`."
        )
        return {each.id: text for each in early if each.label in labels or not has_events}

    async def check_amendment(self, new: Experiment, status: Status | None) -> None:
        first = times.from_datetime(status.first_start_at) if status and status.first_start_at else NEVER
        if status and (start := await self.start()):
            old = Experiment.parse(status.definition)
            reaches_further = (new.starts_at or 0) < (old.starts_at or 0) or new.label != old.label
            first = -NEVER if reaches_further and await self.notes([new]) else first
            # A lookback may start short, but must not lose the history that it has.
            history = min(int(max(status.history_seconds.values(), default=0) * times.SECOND), new.reach)
            earliest = start + max([history, *(-window.delay for window in new.windows)])
            if max(first, new.starts_at or 0) <= earliest:
                raise InputError(
                    f"the workers' log reaches back only to {times.format_time(start)}, which is too short "
                    f"to count it again; set `starts_at` after {times.format_time(earliest)}, "
                    "or try the change with `replay --from-kafka`"
                )
        if (
            status
            and _reads_other_ids(Experiment.parse(status.definition), new)
            and not await self._has_ids_throughout(new)
        ):
            raise InputError(
                f"the workers' log lacks the id {quoted(new.unit or 'unit_id')} on some of its events; "
                "set `starts_at` to when the sources began to give it, or try the change with `replay --from-kafka`"
            )

    async def _has_ids_throughout(self, experiment: Experiment) -> bool:
        """Of each name, the first and the last events must have it, give or take a few that lack it by chance."""
        counts: dict[tuple[bool, str], list[tuple[int, int, bool]]] = {}
        for partition, span in self.spans.items():
            async for records in read_range(self.reader, partition, *span):
                for _, event_counts in messages_in(records, [b"census."]):
                    assert isinstance(event_counts, EventCounts)
                    own = [(True, each) for each in event_counts.assignments if each.name == experiment.label]
                    own += [(False, each) for each in event_counts.outcomes if each.name in experiment.events]
                    for is_assignment, each in own:
                        row = event_counts.read_at, each.accepted, experiment.kind_of_id in each.by_kind
                        counts.setdefault((is_assignment, each.name), []).append(row)
        first = min((row[0] for row in counts.get((True, experiment.label), ())), default=0)
        since = max(first, experiment.starts_at or 0)
        return all(_is_covered(sorted(row for row in rows if row[0] >= since)) for rows in counts.values())


def _reads_other_ids(old: Experiment, new: Experiment) -> bool:
    has_other_events = new.label != old.label or not new.events.keys() <= old.events.keys()
    return new.unit != old.unit or (new.unit is not None and has_other_events)


def _is_covered(rows: list[tuple[int, int, bool]]) -> bool:
    """Each has a time, a number of events, and whether any of them has the id."""
    places = [place for place, (_, _, has_id) in enumerate(rows) if has_id]
    lacking = rows[: places[0]] + rows[places[-1] + 1 :] if places else rows
    return sum(count for _, count, _ in lacking) <= (_BY_CHANCE if places else 0)


@asynccontextmanager
async def opened(connection: Connection, admin: AIOKafkaAdminClient, topics: Topics) -> AsyncIterator[OpenLog]:
    name = topics["units"]
    partitions = [TopicPartition(name, number) for number in range((await partition_counts(admin)).get(name, 0))]
    async with connection.reader() as reader:
        yield OpenLog(reader, {each: await offsets(reader, each) for each in partitions})
