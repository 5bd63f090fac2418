import asyncio

import pytest
from aiokafka import TopicPartition

from halfwidth.runtime.internals import faust_store
from halfwidth.runtime.internals.faust_driver import BatchingApp
from halfwidth.runtime.worker.table import TableSpec


def test_a_faust_table_shows_what_rounds_have_committed_and_takes_no_other_write(tmp_path):
    async def check():
        table = BatchingApp("group", {}, store=faust_store.URL, datadir=tmp_path).bytes_table("join", "changelog")
        with table.data.open(TableSpec(TopicPartition("changelog", 1), 2, "cluster", 1, 256)) as partition:
            partition.keep([(b"unit", b"state")], 0)
            assert (table[b"unit"], b"other" in table) == (b"state", False)
            with pytest.raises(TypeError, match="only by a task's round"):
                table.data[b"unit"] = b"other"
        assert b"unit" not in table

    asyncio.run(check())
