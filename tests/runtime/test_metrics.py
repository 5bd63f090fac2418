import asyncio
from collections import defaultdict
from unittest.mock import MagicMock, Mock

from halfwidth.model.times import DAY, SECOND
from halfwidth.runtime.worker import tasks as module
from harness.events import Bench, definition


def has_series(monkeypatch, status, now):
    """In the readings of a worker whose one task has this status."""

    async def read():
        task = Mock(running=asyncio.Future(), owned=Mock(statuses={"e": status}))
        monkeypatch.setattr(module, "Task", lambda *_: task)
        settings = Mock(inputs={}, topics=defaultdict(str), sources=[])
        tasks = module.Tasks(Mock(settings=settings, clock=Mock(now=lambda: now)), print)
        await tasks.serve(MagicMock(), ["observations"], lambda source: source)
        await tasks.assign(Mock(consumer=Mock(assignment=lambda: [("observations", 0)])))
        return any(name.startswith("experiment_") for name, *_ in tasks.readings())

    return asyncio.run(read())


def test_an_experiments_series_go_a_day_after_its_stop(monkeypatch):
    bench = Bench(definition())
    assert has_series(monkeypatch, bench.status(), bench.now + 100 * DAY)
    bench.abort()
    shown = [has_series(monkeypatch, bench.statuses["e"], bench.now + DAY + step) for step in (-SECOND, SECOND)]
    assert shown == [True, False]
