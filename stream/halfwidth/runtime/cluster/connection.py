"""How to reach the cluster. Every client that halfwidth opens is made here."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from halfwidth.model.errors import InputError, UnavailableError, quoted
from halfwidth.runtime.cluster.causes import DeniedError, cause_of, chain, denial
from halfwidth.runtime.cluster.security import Security
from halfwidth.runtime.cluster.tokens import TokenError
from halfwidth.runtime.internals import connections  # noqa: F401
from halfwidth.runtime.internals.kafka import abandon
from halfwidth.runtime.internals.probes import probe_broker

log = logging.getLogger(__name__)

CONNECT_SECONDS = 4
REQUEST_SECONDS = 15
_IDLE_SECONDS = 180  # Azure drops a connection that is idle for 240, without a word


class UnreachableError(UnavailableError):
    """No broker took the connection."""


class RefusedError(UnreachableError):
    """A broker turned the credentials down, or ours did not trust its certificate."""


BROKER_ERRORS = (KafkaError, OSError, NotImplementedError, UnreachableError)  # OSError includes time-outs

Client = TypeVar("Client", AIOKafkaConsumer, AIOKafkaProducer, AIOKafkaAdminClient)
Result = TypeVar("Result")

_SERVER = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(?::(\d{1,5}))?")


@dataclass(frozen=True)
class Connection:
    brokers: str  # HOST:PORT, or several with commas between
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.servers:
            if not (match := _SERVER.fullmatch(server)) or int(match[2] or 0) > 65535:
                raise InputError(f"--broker: {quoted(server)} is not HOST:PORT")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.brokers.split(",")]

    def options(self, **extra: Any) -> dict[str, Any]:
        """The arguments of an aiokafka client."""
        limits = {"request_timeout_ms": REQUEST_SECONDS * 1000, "connections_max_idle_ms": _IDLE_SECONDS * 1000}
        return {"bootstrap_servers": self.servers, "client_id": "halfwidth"} | limits | self.security.options | extra

    @asynccontextmanager
    async def open(self, kind: type[Client], **options: Any) -> AsyncIterator[Client]:
        await self.fetch_token()
        client = kind(**self.options(**options))
        try:
            try:
                await asyncio.wait_for(client.start(), CONNECT_SECONDS * len(self.servers))
            except BROKER_ERRORS as error:
                if denial(error):
                    raise
                raise await self._diagnose("transactional_id" in options) from error
            yield client
        except asyncio.CancelledError as error:
            # aiokafka lets the cancellation of its own futures escape, which would end this task without a word.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise KafkaError("a request was dropped") from error
        finally:
            await _close(client)

    def reader(self, **options: Any) -> Any:
        """A consumer of committed records that joins no group."""
        defaults = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 100}
        return self.open(AIOKafkaConsumer, enable_auto_commit=False, **defaults | options)

    async def fetch_token(self) -> None:
        """Ahead of a connection, which would have no time for it and would hide why it failed."""
        try:
            if self.security.tokens:
                await self.security.tokens.token()
        except TokenError as error:
            raise (UnreachableError if error.is_passing else RefusedError)(error.reason) from None

    async def _diagnose(self, is_transactional: bool) -> UnreachableError:
        """aiokafka only says that it could not connect, so greet the brokers again and see what goes wrong."""
        failures = await asyncio.gather(*(probe_broker(server, self.security.options) for server in self.servers))
        for _, failure in failures:
            if any("Too many connects" in str(each) for each in chain(failure)):  # as MSK fails a sound login
                return UnreachableError(f"Kafka at {self.brokers} takes no more new connections for now")
            if failure and (reason := self.security.refusal(failure)):
                return RefusedError(f"can't use Kafka at {self.brokers}: {reason}")
        if is_transactional and any(failure is None for _, failure in failures):
            return UnreachableError(
                f"Kafka at {self.brokers} answers, but starts no transaction; if that lasts, its plan has none, "
                "or it has fewer live brokers than transaction.state.log.replication.factor"
            )
        if any(listening and failure for listening, failure in failures):
            return UnreachableError(
                f"Kafka at {self.brokers} takes the connection and gives no answer; {self.security.suspicion}"
            )
        return UnreachableError(f"can't reach Kafka at {self.brokers}")


async def retry_until_reachable(attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Try until the broker answers. Waiting doesn't mend wrong credentials or missing rights."""
    for number in count(1):
        try:
            return await attempt()
        except BROKER_ERRORS as error:
            if isinstance(error, RefusedError):
                raise
            if cause := denial(error):
                raise DeniedError(cause) from error
            if number.bit_count() == 1:
                log.warning("%s; trying again until it answers", cause_of(error))
            await asyncio.sleep(min(number / 4, 3))
    raise AssertionError("count() has no end")


async def _close(client: Any) -> None:
    """A client that has lost its broker may wait for it for ever, so its sockets are closed in any case."""
    closing = asyncio.ensure_future(client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())
    try:
        await asyncio.wait([closing], timeout=1)
    finally:
        if not closing.done() or closing.cancelled() or closing.exception():
            closing.cancel()
            await abandon(client)
