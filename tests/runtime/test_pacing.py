import asyncio
from types import SimpleNamespace

import pytest

from halfwidth.runtime.worker import pacing
from halfwidth.runtime.worker.ticker import Ends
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


def seconds_waited(clock, waiting):
    started = clock.now
    asyncio.run(waiting)
    return clock.now - started


@pytest.mark.parametrize(
    ("unread", "counts_on_arrival", "full_round", "seconds"),
    [(0, False, False, 0), (1, False, False, 5), (1, True, False, 0), (10**6, True, False, 5), (10**6, False, True, 0)],
)
def test_join_waits_for_ingest_unless_that_would_delay_a_stop(clock, unread, counts_on_arrival, full_round, seconds):
    paced = pacing.Pacing(SimpleNamespace(unread=unread), lambda: counts_on_arrival)
    waited = seconds_waited(clock, paced.downstream(5, SimpleNamespace(has_full_round=full_round)))
    assert waited == pytest.approx(seconds, abs=0.03)


CAUGHT_UP = SimpleNamespace(position=7, has_full_round=False, backlog=list)


def test_ingest_tasks_that_commit_one_after_another_start_their_next_rounds_together(clock):
    paced = pacing.Pacing(SimpleNamespace(ends={"in": Ends(7, 7)}), lambda: True)
    for _ in range(100):
        clock.now += 1
        paced.note_ingest_commit(0.04)
    for _ in range(8):
        clock.now += 0.005
        paced.note_ingest_commit(0.04)
    asyncio.run(paced.ingest("in", CAUGHT_UP))
    assert clock.now == pytest.approx(200.1, abs=0.001)


def test_a_commit_that_sat_out_an_outage_does_not_delay_the_next_rounds(clock):
    paced = pacing.Pacing(SimpleNamespace(ends={"in": Ends(7, 7)}), lambda: True)
    paced.note_ingest_commit(19)
    assert seconds_waited(clock, paced.ingest("in", CAUGHT_UP)) < 0.05


@pytest.mark.parametrize(("end", "waits"), [(7, True), (8, False)])
def test_under_windows_alone_ingest_waits_until_a_tick_needs_it(end, waits):
    async def run():
        ticker = SimpleNamespace(ends={"in": Ends(end, end)}, next_look=asyncio.Event())
        waiting = asyncio.ensure_future(pacing.Pacing(ticker, lambda: False).ingest("in", CAUGHT_UP))
        await asyncio.sleep(0)
        assert waiting.done() != waits
        ticker.next_look.set()
        await waiting

    asyncio.run(run())


def test_in_a_backlog_a_task_that_is_ahead_in_record_time_waits_but_not_for_long(clock):
    paced = pacing.Pacing(SimpleNamespace(ends={}), lambda: False)

    def wait(source, *times):
        inbox = SimpleNamespace(backlog=lambda: [SimpleNamespace(time=each) for each in times])
        return seconds_waited(clock, paced.ingest(source, inbox))

    assert [wait("a", 0, 10), wait("b", 5, 20), wait("b", 21, 30)] == pytest.approx([0, 0, 0.5], abs=0.03)
    clock.now += 2
    assert wait("b", 31, 40) == 0


@pytest.mark.parametrize(("seconds", "at_once"), [(2, 1), (0.02, 3)])
def test_steps_pause_after_a_long_one_or_a_few_short_ones(seconds, at_once, monkeypatch):
    """So `/healthz`, which takes several turns of the event loop, does not wait for all the tasks' steps."""
    steps, pauses = [], []
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: sum(steps)))

    async def step(turns):
        async with turns.to_step():
            steps.append(seconds)

    async def run():
        monkeypatch.setattr(asyncio.get_running_loop(), "call_later", lambda *pause: pauses.append(pause))
        turns = pacing.Turns()
        tasks = [asyncio.create_task(step(turns)) for _ in range(2 * at_once)]
        for done in at_once, 2 * at_once:
            for _ in range(10):
                await asyncio.sleep(0)
            length, end = pauses.pop()
            assert (len(steps), length) == (done, pytest.approx(at_once * seconds / 4))
            end()
        await asyncio.gather(*tasks)

    asyncio.run(run())


def test_a_lone_task_yields_between_its_short_steps(monkeypatch):
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: 0))
    turns, happened = pacing.Turns(), []

    async def run():
        for _ in range(2):
            asyncio.get_running_loop().call_soon(happened.append, "answer")
            async with turns.to_step():
                happened.append("step")

    asyncio.run(run())
    assert happened == ["answer", "step"] * 2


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
