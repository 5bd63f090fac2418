"""What the commands other than `worker` and `notify` do on the cluster."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from math import ceil

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from aiokafka.partitioner import DefaultPartitioner

from halfwidth.model.errors import InputError, UnavailableError, quoted
from halfwidth.model.events import Command
from halfwidth.model.experiment import Experiment
from halfwidth.runtime.cluster import log
from halfwidth.runtime.cluster.catalog import Catalog, Change
from halfwidth.runtime.cluster.causes import cause_of, denial
from halfwidth.runtime.cluster.connection import Connection
from halfwidth.runtime.cluster.reading import offsets, read_range
from halfwidth.runtime.cluster.topics import INTERNAL, ROLES, Layout, Topics, ensure, partition_counts
from halfwidth.runtime.internals.throttle import THROTTLE
from halfwidth.stages.stage import Record


@dataclass(frozen=True)
class Client:
    connection: Connection
    topics: Topics

    async def catalog(self) -> Catalog:
        async with self.watching() as update:
            return await update(Catalog())

    @asynccontextmanager
    async def watching(self) -> AsyncIterator[Callable[[Catalog], Awaitable[Catalog]]]:
        """A function that adds what is new to a catalog. It keeps its connections, since some hosts ration new ones."""
        async with self.admin() as admin, self.connection.reader() as one, self.connection.reader() as other:

            async def update(catalog: Catalog) -> Catalog:
                counts, read_until = await partition_counts(admin), catalog.read_until
                requests = [each async for each in _read_new(one, self.topics["experiments"], counts, read_until)]
                new = _read_new(other, self.topics["status"], counts, read_until)
                catalog.add(requests, {each.key: each.value async for each in new}.values())
                return catalog

            yield update

    async def create_topics(self, layout: Layout) -> dict[str, int]:
        async with self.admin() as admin:
            counts = await ensure(admin, self.topics, ROLES, layout)
        return {self.topics[role]: counts[self.topics[role]] for role in ROLES}

    async def head(self, topic: str, limit: int) -> dict[int, list[Record]]:
        """A topic's first records, by partition, `limit` in all."""
        found: dict[int, list[Record]] = {}
        async with self.admin() as admin, self.connection.reader() as reader:
            for number in range(await _require(admin, topic)):
                partition, kept = TopicPartition(topic, number), found.setdefault(number, [])
                async for records in read_range(reader, partition, *await offsets(reader, partition)):
                    kept += records[:limit]
                    if not (limit := max(0, limit - len(records))):
                        return found
        return found

    async def tail(self, topic: str, limit: int) -> list[Record]:
        """About so many of a topic's latest records, evenly from its partitions."""
        found: list[Record] = []
        async with self.admin() as admin, self.connection.reader() as reader:
            partitions = await _require(admin, topic)
            for partition in (TopicPartition(topic, number) for number in range(partitions)):
                first, end = await offsets(reader, partition)
                async for records in read_range(reader, partition, max(first, end - ceil(limit / partitions)), end):
                    found += records
        return found

    async def topic_names(self) -> set[str]:
        async with self.admin() as admin:
            return set(await partition_counts(admin))

    async def send_all(self, topic: str, values: Iterator[bytes], create: bool = False) -> int:
        """Return how many records were written. `create` makes a topic that is missing, as an input topic is made."""
        if topic in (self.topics[role] for role in INTERNAL):
            raise InputError(f"{topic} is internal, and only workers may write to it; send events to an input topic")
        async with self.admin() as admin:
            if create:
                own = [role for role in ROLES if self.topics[role] == topic]
                topics = self.topics if own else Topics(self.topics.prefix, {"outcomes": topic})
                await ensure(admin, topics, own or ["outcomes"], Layout())
            await _require(admin, topic)
        sent = 0
        async with self.sender() as send:
            while some := list(islice(values, 1000)):
                await send(topic, some)
                sent += len(some)
        return sent

    async def changes(self, experiments: list[Experiment], may_amend: bool = False) -> dict[str, Change]:
        """What applying each would do. It writes nothing."""
        catalog = await self.catalog()
        changes = {each.id: catalog.change(each, may_amend) for each in experiments}
        for each in (each for each in experiments if changes[each.id].kind == "amended"):
            try:
                async with self.admin() as admin, log.opened(self.connection, admin, self.topics) as opened:
                    await opened.check_amendment(each, catalog.statuses.get(each.id))
            except InputError as error:
                changes[each.id] = changes[each.id]._replace(kind="refused", refusal=str(error))
        return changes

    async def apply(
        self, experiments: list[Experiment], replication: int | None = None, amended: Collection[str] = ()
    ) -> None:
        async with self.admin() as admin:
            await ensure(admin, self.topics, ["experiments"], Layout(replication=replication))
        messages = []
        for each in experiments:
            value = each.to_json()
            if each.id in amended:
                value = msgspec.json.encode(Command(each.id, "amend", msgspec.json.decode(value)))
            messages.append((each.id, each.id, value))
        await self._publish(messages)

    async def notes_on_the_log(self, experiments: list[Experiment]) -> dict[str, str]:
        """For those that come too late for their first assignments. Not everyone may read the log."""
        with suppress(UnavailableError):
            async with self.admin() as admin, log.opened(self.connection, admin, self.topics) as opened:
                return await opened.notes(experiments)
        return {}

    async def command(self, command: Command) -> None:
        await self._publish([(command.id, command.key, msgspec.json.encode(command))])

    @asynccontextmanager
    async def sender(self) -> AsyncIterator[Callable[[str, Iterable[bytes]], Awaitable[None]]]:
        """A function that writes records to a topic, and returns once the broker has them."""
        async with (
            self.admin(),
            self.connection.open(AIOKafkaProducer, enable_idempotence=True, max_batch_size=500_000) as producer,
        ):

            async def send(topic: str, values: Iterable[bytes]) -> None:
                async with THROTTLE.timeout(60):
                    await asyncio.gather(*[await producer.send(topic, value) for value in values])

            yield send

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        """Also turns a broker's errors inside the block into one line."""
        try:
            async with self.connection.open(AIOKafkaAdminClient) as admin:
                yield admin
        except (KafkaError, OSError, NotImplementedError) as error:
            failure = f"Kafka at {self.connection.brokers} failed: {cause_of(error)}"
            raise UnavailableError(denial(error) or failure) from error

    async def _publish(self, messages: list[tuple[str, str, bytes]]) -> None:
        """A command has a key of its own, and must still follow its experiment's definition in one partition."""
        topic = self.topics["experiments"]
        async with self.admin(), self.connection.open(AIOKafkaProducer, acks="all") as producer:
            partitions = sorted(await producer.partitions_for(topic))
            sent = [
                await producer.send(topic, value, key.encode(), DefaultPartitioner()(name.encode(), partitions, []))
                for name, key, value in messages
            ]
            for acknowledged in sent:
                await acknowledged


async def _read_new(
    reader: AIOKafkaConsumer, topic: str, counts: dict[str, int], read_until: dict[TopicPartition, int]
) -> AsyncIterator[Record]:
    for partition in (TopicPartition(topic, number) for number in range(counts.get(topic, 0))):
        first, end = await offsets(reader, partition)
        async for records in read_range(reader, partition, max(first, read_until.get(partition, 0)), end):
            for record in records:
                yield record
        read_until[partition] = end
    reader.pause(*reader.assignment())  # or it would go on fetching


async def _require(admin: AIOKafkaAdminClient, topic: str) -> int:
    """A topic's partition count."""
    if topic not in (counts := await partition_counts(admin)):
        raise InputError(
            f"there is no topic {quoted(topic)}; a worker or `halfwidth topics --create` makes halfwidth's own"
        )
    return counts[topic]
