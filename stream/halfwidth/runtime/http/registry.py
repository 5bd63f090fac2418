"""Fetches schemas from a Confluent-compatible registry. While it is away, events wait and none is rejected."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, wait_exponential

from halfwidth.model.errors import InputError, UnavailableError, quoted
from halfwidth.model.extras import require
from halfwidth.runtime.http.addresses import basic_auth, checked_url
from halfwidth.runtime.http.registry_api import NoSchemaError, RegistryApi, Schema
from halfwidth.runtime.http.tls import tls_context
from halfwidth.stages.ingest.framing import Decode, SchemaId, Schemas
from halfwidth.stages.stage import Record

log = logging.getLogger(__name__)

_FORGET_UNUSABLE_SECONDS = 60


@dataclass
class Registry:
    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None
    lenient: bool = False
    schemas: Schemas = field(default_factory=Schemas)

    def __post_init__(self) -> None:
        address = checked_url(self.url, "--schema-registry")
        if address.user or address.password:
            raise InputError(
                "--schema-registry: give the password in HALFWIDTH_SCHEMA_REGISTRY_PASSWORD, not in the URL"
            )
        self._tls = tls_context(self.ca, self.lenient)
        self._forgot_at = time.monotonic()

    async def wait_for(self, topic: str, records: Sequence[Record]) -> None:
        """Return once the schemas of these records are known, however long that takes."""
        if time.monotonic() > self._forgot_at + _FORGET_UNUSABLE_SECONDS:
            self._forgot_at = time.monotonic()
            self.schemas.unusable.clear()
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(UnavailableError), wait=wait_exponential(0.25, 10), before_sleep=_log_wait
        )
        await retrying(self.fetch_for, topic, records)

    async def fetch_for(self, topic: str, records: Sequence[Record]) -> None:
        refused: dict[SchemaId, str] = {}
        while missing := self.schemas.missing(records, topic):
            async with self._api() as api:
                for each in missing:
                    try:
                        self.schemas.decoders[each] = await _decoder(api, each)
                    except NoSchemaError as error:
                        refused[each] = self.schemas.unusable[each] = str(error)
            self.schemas.unusable |= refused  # another task may have forgotten them meanwhile

    async def probe(self) -> None:
        """Raise UnavailableError unless the address is a registry that takes our credentials."""
        async with self._api() as api:
            await api.probe()

    @asynccontextmanager
    async def _api(self) -> AsyncIterator[RegistryApi]:
        headers = basic_auth(self.username, self.password or "") if self.username else {}
        async with aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(10)) as session:
            yield RegistryApi(session, self.url, self._tls)


async def _decoder(api: RegistryApi, named: SchemaId) -> Decode:
    schema, number = await api.schema(named), named.number
    kind = schema.kind or "AVRO"
    if kind == "JSON":
        return bytes
    if kind == "AVRO":
        require("avro")
    try:
        if kind == "PROTOBUF":
            return await _protobuf_decoder(api, named, schema)
        if kind != "AVRO":
            raise InputError(f"schema {number} is {quoted(kind)}, and only Avro, Protobuf and JSON are read")
        from halfwidth.stages.ingest.avro import AvroDecoder

        return AvroDecoder(number, await api.texts(number, schema))
    except InputError as error:
        raise NoSchemaError(str(error)) from None


async def _protobuf_decoder(api: RegistryApi, named: SchemaId, schema: Schema) -> Decode:
    """The source comes first, since every registry gives it. Only some can give a sound descriptor instead."""
    number = named.number
    try:
        require("protobuf")
    except InputError as error:
        raise InputError(f"schema {number} is Protobuf, and {error}") from None
    from halfwidth.stages.ingest.protobuf import ProtobufDecoder

    texts = await api.texts(number, schema)
    try:
        return await asyncio.to_thread(ProtobufDecoder, number, texts)
    except InputError:
        with suppress(InputError, NoSchemaError):
            return await asyncio.to_thread(ProtobufDecoder, number, await api.serialized_texts(named))
        raise


def _log_wait(state: RetryCallState) -> None:
    if state.outcome and state.attempt_number.bit_count() == 1:
        log.warning("%s; its events wait until it answers", state.outcome.exception())
