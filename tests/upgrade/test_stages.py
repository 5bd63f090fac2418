"""The stages go on from stores and rows in format 2, of the kinds that the recorded brokers don't hold.

Those are windows that are due apart, values that wait in monitor, a loss, a lookback, quantiles and segments.
`python -m tests.upgrade.test_stages` made the recording from `everything`, so its events must stay as they are.
"""

import lzma
from pathlib import Path

import pytest
from msgspec import msgpack

from halfwidth.model.times import SECOND
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.stages.rows import Loss
from halfwidth.stages.stage import PlainRecord
from harness.events import T0, Bench, windowed
from tests.support import everything

RECORDING = Path(__file__).with_name("format-2-stages.msgpack.xz")
RECORDED_AT = 140  # seconds
# The units that start from 50 to 59 s, four a second, have a window that overlaps the loss and ends by the deadline.
LOSSY = windowed("any", id="lossy", assigned_as="e", metrics=[{"name": "x", "aggregate": "any"}], deadline=T0 + 159)
LOSS = Loss((T0 + 149) * SECOND, (T0 + 150) * SECOND, ["x"], "the cause")


def send(bench, seconds):
    assignments, outcomes = everything.events()
    for second in seconds:
        bench.assign(*(each for each in assignments if each["timestamp"] == T0 + second))
        bench.observe(*(each for each in outcomes if max(each["timestamp"], T0) == T0 + second))
        bench.wait(1)


def record():
    bench = Bench(everything.DEFINED, LOSSY, partitions=2)
    bench.tell_join(LOSS)
    send(bench, range(RECORDED_AT - 20))
    del bench._stages["units", 1]  # so that the other's values wait in monitor
    send(bench, range(RECORDED_AT - 20, RECORDED_AT - 10))
    del bench._stages["observations", 0], bench._stages["observations", 1]
    send(bench, range(RECORDED_AT - 10, RECORDED_AT))
    assert not bench.stops
    left = [(at, dict(store.data), [each.value for each in bench.topics[at]]) for at, store in bench.stores.items()]
    RECORDING.write_bytes(lzma.compress(msgpack.encode(left)))


def test_both_experiments_end_as_if_nothing_had_happened():
    bench = Bench(partitions=2)
    for at, stored, rows in msgpack.decode(lzma.decompress(RECORDING.read_bytes())):
        bench.stores[tuple(at)].data.clear()
        bench.stores[tuple(at)].write(stored)
        bench.topics[tuple(at)] = list(map(PlainRecord, rows))
    bench.now = (T0 + RECORDED_AT) * SECOND
    bench.restart()
    bench.start_worker()
    bench.apply(everything.DEFINED | {"labels": {"applied": "again"}})
    send(bench, range(RECORDED_AT, 730))
    lossy, stop = bench.stops
    assert (lossy.reason, lossy.n, "the cause" in lossy.summary) == ("deadline", 4 * 50, True)
    audited = Catalog(statuses=bench.statuses).current("e")
    replayed = everything.replayed(audited.lookback_version)
    assert (stop.lookback_version, "keeps the old covariate" in stop.summary) == (1, True)
    assert everything.figures(stop) == pytest.approx(everything.figures(replayed))
    assert (stop.first_unit_at, stop.last_unit_at) == (replayed.first_unit_at, replayed.last_unit_at)


if __name__ == "__main__":
    record()
