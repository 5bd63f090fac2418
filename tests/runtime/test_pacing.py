import asyncio
from types import SimpleNamespace

import pytest

from halfwidth.runtime.worker import pacing
from halfwidth.runtime.worker.waiting import Wait


@pytest.fixture
def clock(monkeypatch):
    """Time passes only in a sleep."""
    clock = SimpleNamespace(now=100.0)

    async def sleep(seconds):
        clock.now += seconds

    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(pacing, "asyncio", SimpleNamespace(sleep=sleep))
    return clock


@pytest.mark.parametrize(
    ("in_backlog", "full_round", "ingest_has_work", "tick_is_due", "seconds"),
    [
        (False, False, False, False, 0),
        (False, True, False, True, 0.5),  # or closing windows would pass for an outage
        (True, True, True, True, 0),
        (True, True, False, False, 0.5),
        (True, False, True, False, 5),
    ],
)
def test_how_long_join_waits_after_a_long_step(clock, in_backlog, full_round, ingest_has_work, tick_is_due, seconds):
    join = pacing.JoinPacing(lambda: in_backlog, lambda: ingest_has_work, lambda: tick_is_due)
    join.note_step(0.5)
    asyncio.run(join.wait(lambda: full_round))
    assert clock.now - 100 == pytest.approx(seconds, abs=0.03)


def test_join_goes_on_as_soon_as_the_tick_is_sent(clock):
    join = pacing.JoinPacing(lambda: False, lambda: False, lambda: clock.now < 100.1)
    join.note_step(0.5)
    asyncio.run(join.wait(lambda: True))
    assert clock.now == pytest.approx(100.1, abs=0.03)


def test_a_short_step_before_a_tick_costs_only_its_own_time(clock):
    join = pacing.JoinPacing(lambda: False, lambda: False, lambda: True)
    join.note_step(0.003)
    asyncio.run(join.wait(lambda: True))
    assert clock.now == pytest.approx(100.003, abs=1e-6)


def test_ingest_tasks_that_commit_one_after_another_start_their_next_rounds_together(clock):
    ingest, starts = pacing.IngestPacing(), []
    for _ in range(100):
        clock.now += 1
        ingest.linger(0, 0.04)
    clock.now += 1
    for _ in range(8):
        starts.append(clock.now + ingest.linger(0, 0.04))
        clock.now += 0.005
    assert starts == pytest.approx([201.1] * 8, abs=0.001)


def test_a_commit_that_sat_out_an_outage_does_not_delay_the_next_rounds(clock):
    assert pacing.IngestPacing().linger(0, 19) < 0.05


def test_an_empty_round_does_not_end_the_wait_of_a_task_whose_records_cannot_be_committed():
    wait = Wait()
    wait.begin_commit(5, 9)
    wait.fail("denied", 5)
    wait.begin_commit(5, 5)
    assert not wait.end_commit()
    assert wait.reason == "committing, after: denied"
    wait.begin_commit(5, 9)
    assert wait.end_commit()
    assert wait.seconds == 0
