"""Reads the stop and alert topics, and commits each record's offset only once it has been dealt with."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial

import aiohttp
import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from halfwidth.model.errors import InputError, UnavailableError
from halfwidth.runtime.cluster.client import Client
from halfwidth.runtime.cluster.connection import retry_until_reachable
from halfwidth.runtime.cluster.topics import partition_counts
from halfwidth.runtime.http.tls import tls_context
from halfwidth.runtime.http.webhook import Notice, Receiver, Request, Sender
from halfwidth.stages.stage import Record

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notifier:
    client: Client
    receiver: Receiver
    only: Collection[str]  # if empty, every record is wanted

    @property
    def topics(self) -> list[str]:
        return [self.client.topics["stops"], self.client.topics["alerts"]]

    async def run(self, sender: Sender, group: str, from_now: bool) -> None:
        connector = aiohttp.TCPConnector(ssl=tls_context(None, self.client.connection.security.lenient))
        async with aiohttp.ClientSession(connector=connector) as session:
            deliver = partial(sender.deliver, session)
            await retry_until_reachable(lambda: self._follow(deliver, group, from_now))

    async def preview(self) -> AsyncIterator[Request]:
        """The requests for all that the topics hold, without their secrets. It joins no group."""
        for topic in self.topics:
            for records in (await self.client.head(topic, sys.maxsize)).values():
                for record in records:
                    if wanted := self._wanted(topic, record):
                        yield self.receiver.shown(wanted[0], record.value or b"")

    async def _follow(self, deliver: Callable[[Notice, Request], Awaitable[None]], group: str, from_now: bool) -> None:
        async with self.client.connection.open(AIOKafkaAdminClient) as admin:
            counts = at_first = await partition_counts(admin)
            while missing := set(self.topics) - counts.keys():
                log.info("waiting for a worker to make the topic %s", min(missing))
                await asyncio.sleep(5)
                counts = await partition_counts(admin)
        if from_now:
            await self._skip(group, [TopicPartition(t, n) for t in self.topics for n in range(counts[t])], at_first)
        # A receiver may be down for days, and this member keeps its partitions meanwhile.
        patient = {"max_poll_interval_ms": 2**31 - 1, "fetch_max_wait_ms": 500}
        consumer: AIOKafkaConsumer
        async with self.client.connection.reader(group_id=group, **patient) as consumer:
            consumer.subscribe(self.topics)
            log.info("posting what comes to %s", " and ".join(self.topics))
            async for record in consumer:
                if wanted := self._wanted(record.topic, record):
                    await deliver(*wanted)
                await consumer.commit({TopicPartition(record.topic, record.partition): record.offset + 1})
        raise UnavailableError("the consumer ended")

    async def _skip(self, group: str, partitions: list[TopicPartition], old_topics: Collection[str]) -> None:
        """Only a new group skips, and it commits at once, so that a restart loses nothing that came meanwhile."""
        async with self.client.connection.reader(group_id=group) as consumer:
            consumer.assign(partitions)
            if all([await consumer.committed(each) is None for each in partitions]):
                ends = await consumer.end_offsets(partitions)
                await consumer.commit({each: ends[each] if each.topic in old_topics else 0 for each in partitions})

    def _wanted(self, topic: str, record: Record) -> tuple[Notice, Request] | None:
        try:
            if not (notice := msgspec.json.decode(value := record.value or b"", type=Notice)).id:
                raise ValueError
            words = notice.reason, notice.decision, notice.decision_reason, notice.kind
            if not self.only or any(word in self.only for word in words):
                return notice, self.receiver.request(notice, value)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else "it is no stop event or alert"
            log.warning("skipped offset %d of %s: %s", record.offset, topic, cause)
        return None
