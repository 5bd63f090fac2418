"""Feeds the reading clock: once a second, notes where the input ends, and tells join when that is read.

A tick only states what is already committed, so it is true whoever sends it, and needs no transaction.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from halfwidth.model import times
from halfwidth.runtime.cluster.connection import BROKER_ERRORS, Connection
from halfwidth.runtime.cluster.topics import partition_counts
from halfwidth.runtime.worker.task import Task
from halfwidth.stages.rows import Tick, pack

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 10


class Ticker:
    def __init__(
        self,
        connection: Connection,
        units: Sequence[TopicPartition],
        inputs: Sequence[str],
        tasks: Mapping[TopicPartition, Task],
    ) -> None:
        self.ends: dict[TopicPartition, int] = {}  # of every assigned partition
        self.in_touch = False
        self._connection, self._units, self._inputs, self._tasks = connection, units, inputs, tasks
        self._noted: dict[TopicPartition, deque[tuple[int, int]]] = defaultdict(deque)  # time, end offset

    async def run(self) -> None:
        while True:
            try:
                async with (
                    self._connection.open(AIOKafkaAdminClient) as admin,
                    self._connection.reader(isolation_level="read_uncommitted") as probe,
                    self._connection.open(AIOKafkaProducer, acks="all") as producer,
                ):
                    while True:
                        async with asyncio.timeout(_ANSWER_SECONDS):
                            await self._tick(admin, probe, producer)
                        self.in_touch = True
                        await asyncio.sleep(1 - times.now() % times.SECOND / times.SECOND)
            except BROKER_ERRORS as error:
                if self.in_touch:
                    log.warning("lost touch with Kafka, so no window closes until it is back: %r", error)
                self.in_touch = False
                await asyncio.sleep(1)

    async def _tick(self, admin: AIOKafkaAdminClient, probe: AIOKafkaConsumer, producer: AIOKafkaProducer) -> None:
        now, assigned = times.now(), list(self._tasks)
        counts = await partition_counts(admin, self._inputs)  # after `now`, so it misses no partition of that time
        self.ends = await probe.end_offsets(assigned) if assigned else {}
        for partition in self._noted.keys() - self.ends.keys():
            del self._noted[partition]
        for partition, end in self.ends.items():
            if partition.topic in self._inputs:
                self._noted[partition].append((now, end))
        read = [(each.topic, each.partition, time) for each in self._noted if (time := self._read_until(each))]
        if read and len(counts) == len(self._inputs):
            tick = pack(Tick(read, counts))
            await asyncio.gather(*[await producer.send(topic, tick, partition=number) for topic, number in self._units])

    def _read_until(self, partition: TopicPartition) -> int | None:
        task, noted, time = self._tasks.get(partition), self._noted[partition], None
        while task and task.stage and noted and noted[0][1] <= task.position:
            time, _ = noted.popleft()
        return time
