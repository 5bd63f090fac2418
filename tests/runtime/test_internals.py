"""`runtime/internals` relies on private parts of these files. When one changes, read it again beside that code."""

import asyncio
import socket
from hashlib import sha256
from pathlib import Path

import aiokafka
import pytest
import uvloop
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.admin import ApiVersionRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from halfwidth.runtime.internals.batches import RecordBatch, records_of
from halfwidth.runtime.internals.connections import _Connection
from halfwidth.stages.ingest.json_text import UNREADABLE

REVIEWED = {
    "faust/app/base.py": "badc50a8856d8025",
    "faust/stores/base.py": "159dc36696b22c4e",
    "faust/tables/manager.py": "528448a72514ae2d",
    "faust/transport/consumer.py": "ea232dca6b71d51c",
    "faust/transport/drivers/aiokafka.py": "aed1bce0b0d98a0f",
    "aiokafka/client.py": "d20532ad5b41aa62",
    "aiokafka/conn.py": "b841c4f64a9767e1",
    "aiokafka/consumer/fetcher.py": "d7ee9eeb185c5c6e",
    "aiokafka/consumer/group_coordinator.py": "de3548a072bb0b22",
    "aiokafka/producer/sender.py": "e5b7fbdb7379ef9c",
    "aiokafka/record/default_records.py": "26e0d095e7d6b60d",
}


@pytest.mark.parametrize("path", REVIEWED)
def test_the_private_parts_are_those_that_were_reviewed(path):
    source = (Path(aiokafka.__file__).parents[1] / path).read_text()
    assert sha256(source.encode()).hexdigest()[:16] == REVIEWED[path]


def test_a_header_name_that_is_not_utf8_costs_only_its_own_record():
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 10_000)
    for offset, name in (0, "fine"), (2, "cafX"), (3, "fine"), (7, "cafX"), (8, "fine"):  # as compaction leaves them
        builder.append(offset, 1000 * offset, None, b"%d" % offset, [(name, b"1")])
    data = bytes(builder.build()).replace(b"cafX", b"caf\xe9")
    found = [(each.offset, each.value) for each in records_of(RecordBatch(0, 9, False, data), 0)]
    assert found == [(0, b"0"), (2, UNREADABLE), (3, b"3"), (7, UNREADABLE), (8, b"8")]


def test_a_request_on_a_connection_that_has_just_broken_is_a_connection_error():
    async def send(own):
        connection = _Connection("127.0.0.1", 9092)
        connection._reader, connection._writer = await asyncio.open_connection(sock=own)
        connection._read_task = asyncio.ensure_future(asyncio.sleep(9))  # which has yet to notice
        connection._writer.transport.abort()
        await asyncio.sleep(0.01)
        await connection.send(ApiVersionRequest())

    own, other = socket.socketpair()
    with own, other, pytest.raises(KafkaConnectionError):
        uvloop.run(send(own))
