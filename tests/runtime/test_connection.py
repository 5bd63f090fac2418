import asyncio
from contextlib import aclosing
from types import SimpleNamespace

import pytest
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import KafkaError, SaslAuthenticationFailed, TopicAuthorizationFailedError, for_code

from halfwidth.cli.status import follow
from halfwidth.runtime.cluster import causes, connection
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.cluster.client import Client as Cluster
from halfwidth.runtime.cluster.connection import Connection
from halfwidth.runtime.cluster.security import Security
from halfwidth.runtime.cluster.topics import Topics
from halfwidth.runtime.internals import connections
from harness.events import definition


class Client:
    """Like aiokafka's, it may raise the cancellation of a future of its own."""

    def __init__(self, **options):
        self._client = self

    async def start(self):
        pass

    async def stop(self):
        raise asyncio.CancelledError

    close = stop


def test_a_cancellation_inside_a_client_never_ends_the_task_that_uses_it():
    async def use(fail):
        async with Connection("127.0.0.1:1").open(Client) as client:
            if fail:
                await client.stop()
        return "went on"

    assert asyncio.run(use(fail=False)) == "went on"
    with pytest.raises(KafkaError):
        asyncio.run(use(fail=True))


def test_a_listed_broker_that_did_not_answer_is_not_asked_while_another_may(monkeypatch):
    brokers = [SimpleNamespace(nodeId=number, host="127.0.0.1", port=number) for number in (1, 2, 3)]
    client = SimpleNamespace(cluster=SimpleNamespace(brokers=lambda: brokers))
    monkeypatch.setattr(connections, "_answered", {("127.0.0.1", 1): False})
    assert {AIOKafkaClient.get_random_node(client) for _ in range(100)} == {2, 3}


def test_a_denial_ends_retries_only_once_it_has_lasted(monkeypatch):
    now, denials, error = 1000, causes.Denials(), TopicAuthorizationFailedError("orders")
    monkeypatch.setattr(causes, "time", SimpleNamespace(monotonic=lambda: now))
    for now, failure in (1000, error), (1014, error), (1015, KafkaError()), (1016, error):  # noqa: B007
        denials.note(failure)
    now = 1032
    with pytest.raises(causes.DeniedError, match="denies the topic orders"):
        denials.note(error)


@pytest.mark.parametrize(
    ("code", "cure"), [(43, "--compression"), (76, "--compression"), (50, "transaction.max.timeout.ms"), (35, "2.5")]
)
def test_a_brokers_refusal_is_named_under_aiokafkas_vaguer_error(code, cure):
    error = KafkaError("Unexpected error during batch delivery")
    error.__cause__ = for_code(code)()
    assert cure in causes.denial(error)


@pytest.mark.parametrize(("message", "is_refusal"), [("[446c]: Too many connects", False), ("Access denied", True)])
def test_a_limit_on_new_connections_is_no_refused_login(monkeypatch, message, is_refusal):
    async def probe(*_):
        return True, SaslAuthenticationFailed(message)

    monkeypatch.setattr(connection, "probe_broker", probe)
    security = Security(mechanism="PLAIN", username="u", password="p")
    error = asyncio.run(Connection("127.0.0.1:1", security)._diagnose(False))
    assert isinstance(error, connection.RefusedError) == is_refusal


def test_a_live_view_keeps_its_connections_and_sees_topics_that_come_later(deployment, monkeypatch):
    opened, connect = [], AIOKafkaConnection.connect
    monkeypatch.setattr(AIOKafkaConnection, "connect", lambda self: opened.append(self) or connect(self))

    async def watch():
        client, seen = Cluster(Connection(deployment.broker), Topics(deployment.prefix)), []
        async with aclosing(follow(client, Catalog())) as catalogs:
            async for catalog, in_touch in catalogs:
                seen.append((len(opened), catalog.ids, in_touch))
                if len(seen) in (2, 4):
                    await asyncio.to_thread(deployment.apply, definition(id=f"e{len(seen)}"))
                if len(seen) == 6:
                    break
        return seen

    seen = asyncio.run(watch())
    assert seen[-1] == (seen[2][0], ["e2", "e4"], True)
    assert seen[2][0] > 0
