"""How to reach the cluster. Every client that halfwidth opens is made here."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from halfwidth.model.errors import InputError, UnavailableError, shown
from halfwidth.runtime.internals.kafka import abandon

CONNECT_SECONDS = 5
REQUEST_SECONDS = 15


class UnreachableError(UnavailableError):
    """No broker took the connection."""


BROKER_ERRORS = (KafkaError, OSError, UnreachableError)  # OSError includes time-outs

Client = TypeVar("Client", AIOKafkaConsumer, AIOKafkaProducer, AIOKafkaAdminClient)

_SERVER = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(?::(\d{1,5}))?")


@dataclass(frozen=True)
class Connection:
    brokers: str  # HOST:PORT, or several with commas between

    def __post_init__(self) -> None:
        for server in self.servers:
            if not (match := _SERVER.fullmatch(server)) or int(match[2] or 0) > 65535:
                raise InputError(f"--broker: {shown(server)} is not HOST:PORT")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.brokers.split(",")]

    def options(self, **extra: Any) -> dict[str, Any]:
        """The arguments of an aiokafka client."""
        common = {"client_id": "halfwidth", "request_timeout_ms": REQUEST_SECONDS * 1000}
        return {"bootstrap_servers": self.servers} | common | extra

    @asynccontextmanager
    async def open(self, kind: type[Client], **options: Any) -> AsyncIterator[Client]:
        client = kind(**self.options(**options))
        try:
            try:
                await asyncio.wait_for(client.start(), CONNECT_SECONDS * len(self.servers))
            except BROKER_ERRORS as error:
                raise UnreachableError(f"can't reach Kafka at {self.brokers}") from error
            yield client
        finally:
            await _close(client)

    def reader(self, **options: Any) -> Any:
        """A consumer of committed records that joins no group."""
        defaults = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 100}
        return self.open(AIOKafkaConsumer, enable_auto_commit=False, **defaults | options)


async def _close(client: Any) -> None:
    """A client that has lost its broker may wait for it for ever, so its sockets are closed in any case."""
    closing = asyncio.ensure_future(client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())
    try:
        await asyncio.wait([closing], timeout=1)
    finally:
        if not closing.done() or closing.cancelled() or closing.exception():
            closing.cancel()
            await abandon(client)
