import asyncio

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import CoordinatorLoadInProgressError
from aiokafka.protocol.commit import OffsetFetchResponse_v3

from halfwidth.runtime.internals.kafka import group_offsets


class Admin:
    def __init__(self, topics, error_code):
        self.response = OffsetFetchResponse_v3(0, topics, error_code)

    async def find_coordinator(self, group):
        return 1

    async def _send_request(self, request, node):
        return self.response


def test_a_coordinator_that_is_still_loading_does_not_mean_reading_from_the_start():
    with pytest.raises(CoordinatorLoadInProgressError):
        asyncio.run(group_offsets(Admin([], CoordinatorLoadInProgressError.errno), "group"))


def test_only_committed_partitions_have_an_offset():
    admin = Admin([("t", [(0, 7, "", 0), (1, -1, "", 0)])], 0)
    assert asyncio.run(group_offsets(admin, "group")) == {TopicPartition("t", 0): 7}
