"""A schema registry's REST API. It tells an answer that can never give a schema from one that may change."""

import re
import ssl
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp
import msgspec
from yarl import URL

from halfwidth.model.errors import UnavailableError, quoted
from halfwidth.runtime.http.addresses import failure_of, proxy_for
from halfwidth.stages.ingest.framing import SchemaId, SchemaText

# A registry's own codes are the status and two digits. A bare 404 may be from a proxy or a wrong address.
_NOT_THERE = {40401, 40402, 40403, 40404, 40406}  # the subject, version or schema; the last two if soft-deleted
_NOT_VALID = range(42200, 42300)
_NO_SUCH_FORMAT = (400, 422, 501)  # statuses

_MOST_BYTES = 16 << 20  # in one answer
_MOST_REFERENCES, _LONGEST_CHAIN = 1000, 100
_TRIES = 3
_CONTEXT = re.compile(r":\.[^:]*:")  # with which a subject outside the default context starts


class NoSchemaError(Exception):
    """Waiting would not help. The message is the reason for rejecting the records."""


class ForbiddenError(UnavailableError):
    """The login was taken, and lacks a right."""


class _SerializingError(UnavailableError):
    pass


class Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int
    name: str | None = None


class Schema(msgspec.Struct):
    text: str = msgspec.field(name="schema")
    kind: str | None = msgspec.field(name="schemaType", default=None)
    subject: str | None = None
    references: list[Reference] | None = None


class _Answer(NamedTuple):
    status: int
    body: Any  # None if it is not JSON
    too_large: bool

    @property
    def code(self) -> int | None:
        code = self.body.get("error_code") if isinstance(self.body, dict) else None
        return code if isinstance(code, int) else None


@dataclass
class RegistryApi:
    session: aiohttp.ClientSession
    url: str
    tls: ssl.SSLContext

    async def probe(self) -> None:
        """It lists subjects, since Karapace gives `schemas/types` to anyone."""
        answer = await self._get("subjects", {"limit": "1"})
        if answer.status != 200 or not isinstance(answer.body, list):
            raise _unavailable(answer, "list of subjects")

    async def schema(self, named: SchemaId, serialized: bool = False) -> Schema:
        """By the topic's usual subject, the registry finds an id in that subject's context. It may have another."""
        topic, number = named
        if isinstance(number, str):
            return await self._schema(f"schemas/guids/{number}", {}, f"schema {number}", serialized)
        with suppress(NoSchemaError, ForbiddenError):
            return await self._schema(
                f"schemas/ids/{number}", {"subject": f"{topic}-value"}, f"schema {number}", serialized
            )
        return await self._schema(f"schemas/ids/{number}", {}, f"schema {number}", serialized)

    async def texts(self, number: int | str, schema: Schema, serialized: bool = False) -> list[SchemaText]:
        """Each schema that this one refers to, after those that it needs in turn, and last its own."""
        texts: list[SchemaText] = []
        seen: set[tuple[str | None, str, int]] = set()

        async def add(name: str, schema: Schema, chain: int) -> None:
            if len(seen) > _MOST_REFERENCES or chain > _LONGEST_CHAIN:
                limits = f"{_MOST_REFERENCES:,} references, or {_LONGEST_CHAIN} in a chain"
                raise NoSchemaError(f"schema {number} has more than {limits}")
            for each in schema.references or ():
                if (key := (each.name, subject := _in_context(each.subject, schema.subject), each.version)) not in seen:
                    seen.add(key)
                    found = await self._version(subject, each.version, number, serialized)
                    await add(each.name or each.subject, found, chain + 1)
            texts.append(SchemaText(name, schema.text))

        await add(f"schema {number}", schema, 0)
        return texts

    async def serialized_texts(self, named: SchemaId) -> list[SchemaText]:
        """Protobuf descriptors in Base64, from a registry that has them."""
        for _ in range(_TRIES):
            try:
                return await self.texts(named.number, await self.schema(named, serialized=True), serialized=True)
            except _SerializingError:
                # Karapace fails so on any schema with references. In an outage, this request fails too.
                await self.schema(named)
        raise NoSchemaError(f"the registry can't serialize schema {named.number}")

    async def _version(self, subject: str, version: int, number: int | str, serialized: bool) -> Schema:
        path = f"subjects/{quote(subject, safe='')}/versions/{version}"
        what = f"version {version} of {quoted(subject)}, to which schema {number} refers"
        return await self._schema(path, {"deleted": "true"}, what, serialized)

    async def _schema(self, path: str, query: dict[str, str], what: str, serialized: bool) -> Schema:
        answer = await self._get(path, query | ({"format": "serialized"} if serialized else {}))
        if answer.status == 200 and isinstance(answer.body, dict) and "schema" in answer.body:
            try:
                return msgspec.convert(answer.body, Schema, strict=False)
            except msgspec.ValidationError as error:
                raise NoSchemaError(f"the registry's answer is malformed for {what}: {error}") from None
        if answer.too_large:
            raise NoSchemaError(f"the registry's answer is over {_MOST_BYTES >> 20} MiB for {what}")
        if 400 <= answer.status < 500 and answer.code in _NOT_THERE:
            raise NoSchemaError(f"the registry has no {what}")
        if (answer.status == 422 and answer.code in _NOT_VALID) or (serialized and answer.status in _NO_SUCH_FORMAT):
            raise NoSchemaError(f"the registry gives error {answer.code} for {what}")
        if serialized and answer.status == 500 and answer.code in (None, 500):
            raise _SerializingError
        raise _unavailable(answer, what)

    async def _get(self, path: str, query: dict[str, str]) -> _Answer:
        address, content = f"{self.url.rstrip('/')}/{path}", bytearray()
        try:
            proxy = proxy_for(URL(self.url))
            async with self.session.get(
                address, params=query, ssl=self.tls, proxy=proxy, allow_redirects=False
            ) as response:
                while len(content) <= _MOST_BYTES and (chunk := await response.content.readany()):
                    content += chunk
        except (aiohttp.ClientError, OSError) as error:
            raise UnavailableError(f"can't reach the schema registry: {failure_of(error)}") from None
        try:
            return _Answer(response.status, msgspec.json.decode(content), False)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return _Answer(response.status, None, len(content) > _MOST_BYTES and content.startswith(b"{"))


def _in_context(subject: str, parent: str | None) -> str:
    """A reference that names no context is in that of the schema which holds it."""
    context = _CONTEXT.match(parent or "")
    return context[0] + subject if context and not _CONTEXT.match(subject) else subject


def _unavailable(answer: _Answer, what: str) -> UnavailableError:
    hint = ""
    if answer.status == 401:
        hint = "; it refuses the login, so check --schema-registry-username and its password"
    elif answer.status == 403:
        hint = "; give this user the right to read its subjects"
    elif answer.status < 500 and answer.status not in (408, 429):
        hint = "; check that --schema-registry is the address of a Confluent-compatible API"
    kind = ForbiddenError if answer.status == 403 else UnavailableError
    return kind(f"the schema registry gave status {answer.status} and no {what}{hint}")
