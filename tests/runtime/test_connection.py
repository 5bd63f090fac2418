import asyncio

import pytest
from aiokafka.errors import KafkaError

from halfwidth.runtime.cluster.connection import Connection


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
