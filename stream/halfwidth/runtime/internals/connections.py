"""aiokafka's connections, made to pass over a silent broker, to bear a quota, and to log in again in time.

Importing this module puts them in the place of aiokafka's own.
"""

import asyncio
import copy
import random
import time
from collections.abc import Awaitable
from typing import Any

import aiokafka.conn
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import AIOKafkaConnection, CloseReason, OAuthAuthenticator, collect_hosts
from aiokafka.errors import KafkaConnectionError, SaslAuthenticationFailed
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.util import create_task

from halfwidth.runtime.internals.throttle import THROTTLE

_GREETING_SECONDS = 5  # for TCP, TLS and a first answer
_HEAD_START_SECONDS = 0.3  # of each bootstrap server over the next
_SESSION_SHARE = 0.85  # of a login's lifetime, after which its connection is replaced

_answered: dict[tuple[str, int], bool] = {}  # whether each address did, when this process last tried it


def _doubt(host: str, port: int) -> int:
    return {True: 0, None: 1, False: 2}[_answered.get((host, port))]


class _Connection(AIOKafkaConnection):  # type: ignore[misc]
    _muted_until = 0.0
    _renew_at = float("inf")

    async def connect(self) -> Any:
        self._usual_timeout: float = self._request_timeout  # type: ignore[has-type]
        self._request_timeout = min(self._usual_timeout, _GREETING_SECONDS)
        try:
            streams = await super().connect()
        except BaseException:
            _answered[self.host, self.port] = False
            raise
        _answered[self.host, self.port] = True
        return streams

    def send(self, request: Any, expect_response: bool = True) -> Any:
        self._close_if_broken()
        if self._versions:
            # A broker that throttles reads no request meanwhile, and one that is sent again counts twice.
            self._request_timeout = self._usual_timeout + max(0, self._muted_until - time.monotonic())
        return self._heed(super().send(request, expect_response), isinstance(request, ProduceRequest))

    def _send_sasl_token(self, payload: bytes, expect_response: bool = True) -> Any:
        self._close_if_broken()
        return super()._send_sasl_token(payload, expect_response)

    def _close_if_broken(self) -> None:
        """Its reader may not have noticed yet, and uvloop answers a write with a RuntimeError, which nobody expects."""
        if self._writer is not None and self._writer.is_closing():
            self.close(CloseReason.CONNECTION_BROKEN)

    async def _heed(self, answer: Awaitable[Any], is_produce: bool) -> Any:
        response = await answer
        if (milliseconds := getattr(response, "throttle_time_ms", 0)) > 0:
            self._muted_until = time.monotonic() + milliseconds / 1000
            THROTTLE.note(milliseconds / 1000, is_produce)
        if (milliseconds := getattr(response, "session_lifetime_ms", 0)) > 0:
            self._renew_at = time.monotonic() + _SESSION_SHARE * milliseconds / 1000
        return response

    def connected(self) -> bool:
        """The broker would drop the first request after the login has run out (KIP-368)."""
        if time.monotonic() > self._renew_at and not self._requests and not self._loop.is_closed():
            self.close(CloseReason.IDLE_DROP)
        return bool(super().connected())


class _BearerLogin(OAuthAuthenticator):  # type: ignore[misc]
    async def step(self, payload: bytes | None) -> Any:
        """A broker turns a token down with a challenge (RFC 7628), which aiokafka takes for success."""
        if payload:
            raise SaslAuthenticationFailed(payload.decode(errors="replace"))
        return await super().step(payload)


_bootstrap_in_turn = AIOKafkaClient.bootstrap


async def _bootstrap(client: Any) -> None:
    """The first server to answer wins. aiokafka would wait out each one's time-out in turn."""
    hosts = sorted(collect_hosts(client._bootstrap_servers), key=lambda each: _doubt(*each[:2]))
    waiting = [f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port, _ in hosts]
    attempts: set[asyncio.Future[bool]] = set()
    try:
        while waiting or attempts:
            if waiting:
                attempts.add(asyncio.ensure_future(_bootstrap_from(client, waiting.pop(0))))
            patience = _HEAD_START_SECONDS if waiting else None
            done, attempts = await asyncio.wait(attempts, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
            if any(each.result() for each in done):
                client._sync_task = client._sync_task or create_task(client._md_synchronizer())
                return
    finally:
        for attempt in attempts:
            attempt.cancel()
    raise KafkaConnectionError("no bootstrap server answers")


async def _bootstrap_from(client: Any, server: str) -> bool:
    alike = copy.copy(client)  # it shares the client's metadata, and must start no task of its own
    alike._bootstrap_servers, alike._sync_task = [server], NotImplemented
    try:
        await _bootstrap_in_turn(alike)
    except KafkaConnectionError:
        return False
    return True


def _any_broker(client: Any) -> int | None:
    """For a request that any broker can answer. A frozen one stays in the metadata for some seconds."""
    brokers = list(client.cluster.brokers())
    random.shuffle(brokers)
    return min(brokers, key=lambda each: _doubt(each.host, each.port)).nodeId if brokers else None


aiokafka.conn.AIOKafkaConnection, aiokafka.conn.OAuthAuthenticator = _Connection, _BearerLogin
AIOKafkaClient.bootstrap, AIOKafkaClient.get_random_node = _bootstrap, _any_broker
