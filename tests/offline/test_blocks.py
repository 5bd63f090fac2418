"""A file is read in blocks, some by pyarrow and some row by row. Where the blocks end must not show."""

import csv
import io
import json
import random
import signal
import sys
from contextlib import nullcontext

import pyarrow as pa
import pytest

from halfwidth.model.errors import InputError
from halfwidth.model.events import Assignment, Outcome
from halfwidth.model.experiment import Experiment
from halfwidth.offline.files import streams
from halfwidth.offline.files.chunks import listed
from halfwidth.offline.files.delimited import read_delimited
from halfwidth.offline.files.events import EventFiles
from halfwidth.offline.files.numbers import NumberColumn
from halfwidth.offline.sorting import Spool
from halfwidth.stages.ingest.readers import Events
from harness.events import T0, definition, replay_of, windowed

CELLS = ["a", "12", "é", "", " b", '"x,y"', '"say ""hi"""', '"two\nlines"', '5" disk', ' "spaced, quoted"', '""']


def stream_of(text):
    return streams.Stream(io.BytesIO(text.encode()), "", streams.Decoding())


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(streams, "_BLOCK", 64)


@pytest.mark.parametrize("seed", range(30))
def test_every_row_and_its_number_are_those_of_the_csv_module(small_blocks, seed):
    draw = random.Random(seed)
    odd, end = draw.choice([0.02, 0.3]), draw.choice(["\n", "\r\n", "\r"])
    lines = [",".join(draw.choice(CELLS if draw.random() < odd else CELLS[:3]) for _ in "xyz") for _ in range(200)]
    text = end.join(["x,y,z", *(draw.choice(["", ",,", " "]) if draw.random() < odd / 4 else each for each in lines)])
    rows = enumerate(csv.reader(io.StringIO(text, newline=""), skipinitialspace=True), 1)
    expected = [(number, row[0], row[2]) for number, row in rows if "".join(row).strip()][1:]
    chunks = list(read_delimited(stream_of(text), ["x", "z"], []))
    found = [row for each in chunks for row in zip(each.rows, *map(listed, each.columns.values()), strict=True)]
    assert found == expected
    assert len({type(each.columns["x"]) for each in chunks}) == 2


@pytest.mark.parametrize("row", ['a,"1', 'a,"1"2', "a,1,2", "a"])
def test_a_bad_row_is_named_in_any_block(small_blocks, row):
    text = "x,y\n" + "a,1\n" * 100 + f"{row}\n" + 'a,"1"\n' * 100
    with pytest.raises(InputError, match="row 102"):
        list(read_delimited(stream_of(text), ["x"], []))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1.5|-2|NA||1e3|1,000|yes|+4", [1.5, -2, None, None, 1000, 1000, 1, 4]),
        ("1,5|-2|1.000|2,250|null", [1.5, -2, 1000, 2.25, None]),
        ("7|1 000|−3|TRUE", [7, 1000, -3, 1]),
    ],
)
def test_numbers_in_arrow_and_in_lists(cells, expected):
    for given in cells.split("|"), pa.array(cells.split("|")):
        values = NumberColumn("m").read(given, range(len(expected)), ";").tolist()
        assert [None if each != each else each for each in values] == expected


def read(text, kind="outcomes", **keys):
    files, stream = EventFiles(Experiment.parse(windowed("sum", **keys))), stream_of(text)
    parts = [events for _, events in files.read([stream], stream.is_json, kind)]
    events = [each for part in parts for each in part.assignments + part.outcomes]
    return events, [(each.offset, each.reason) for part in parts for each in part.unusable]


def test_the_last_row_settles_the_dates_and_the_numbers_of_the_first(small_blocks):
    events, _ = read("unit_id,value,timestamp\n" + '1,"1,234",03/04/2026\n' * 50 + "2,0.5,20/04/2026\n")
    assert events[0] == Outcome("1", "m", 1234, 1_775_174_400_000_000)


def test_an_unusual_event_costs_no_other(small_blocks):
    usual = {"unit_id": "u", "metric": "m", "value": 2, "timestamp": T0 * 1000}
    changes = [{}, {"unit_id": 7}, {"unit_id": "null"}, {"value": None}, {"timestamp": ""}, {"timestamp": 9e10}, {}]
    events, unusable = read("# a comment\n" + "".join(json.dumps(usual | each) + "\n" for each in changes))
    at = T0 * 10**6
    assert events == [Outcome(unit, "m", 2, time) for unit, time in [("u", at), ("7", at), ("u", None), ("u", at)]]
    assert [(row, reason[:9]) for row, reason in unusable] == [
        (1, "not JSON:"),
        (4, "unit_id: "),
        (5, "value is "),
        (7, "timestamp"),
    ]


def test_a_broken_array_in_the_first_line_costs_no_other():
    events, unusable = read('[{"unit_id": "u"\n' + '{"unit_id": "u", "metric": "m", "value": 2}\n' * 2)
    assert (len(events), [row for row, _ in unusable]) == (2, [1])


@pytest.mark.parametrize(
    ("metric", "lines", "refused"),
    [
        ({"aggregate": "sum"}, [{"value": 0}, {"amount": 342}], True),
        ({"aggregate": "sum"}, [{"metric": "other", "value": 5}, {}], True),
        ({"aggregate": "first"}, [{"amount": 342}], True),
        ({"aggregate": "sum"}, [{"value": 2}, {}], False),
        ({"aggregate": "sum", "cap": 1}, [{"amount": 342}], False),
        ({"aggregate": "first"}, [{}], False),
        ({"aggregate": "count"}, [{"amount": 342}], False),
    ],
)
def test_an_absent_value_is_1_only_where_that_can_be_meant(metric, lines, refused):
    text = "\n".join(json.dumps({"unit_id": "u", "metric": "m"} | each) for each in lines)
    with pytest.raises(InputError, match="no column 'value'") if refused else nullcontext():
        assert read(text, metrics=[{"name": "m"} | metric])[0][-1].value == 1


def test_an_interrupted_query_is_no_crash():
    def leave(*_):
        sys.exit(143)

    before = signal.signal(signal.SIGALRM, leave)
    try:
        signal.setitimer(signal.ITIMER_REAL, 1)
        with Spool() as spool:
            spool.add(pa.table({"x": [1]}), is_one_of_many=True)
            with pytest.raises((SystemExit, KeyboardInterrupt)):
                list(spool.sorted_on_disk("SELECT sum(hash(range)) FROM range(1e12::BIGINT)"))
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("first", [0, -5000, -(10**6)])
@pytest.mark.parametrize("defined", [windowed("sum"), definition()])
def test_events_may_be_dated_at_or_before_1970(first, defined):
    starts = [Assignment("e", str(unit), "ab"[unit % 2], (first + 10 * unit) * 10**6) for unit in range(1000)]
    orders = [Outcome(each.unit_id, "m", int(each.unit_id), each.timestamp + 10**6) for each in starts]
    (result,) = replay_of(Experiment.parse(defined), Events(starts, orders)).comparisons
    assert (result.control_n, result.control_mean, result.variant_mean) == pytest.approx((500, 499, 500))


def test_a_table_has_a_column_for_each_id_covariate_and_attribute(small_blocks):
    metrics = [{"name": "m", "aggregate": "sum", "covariate": "before"}]
    text = "account,variant,timestamp,before,country\n" + f"9.0,a,{T0},3,NA\n" * 9 + f"NULL,a,{T0},,\n9,a,,,\n"
    events, unusable = read(text, "assignments", unit="account", metrics=metrics, segments=["country"])
    assert events == [Assignment("e", "", "a", T0 * 10**6, {"before": 3}, {"account": "9"}, {"country": "NA"})] * 9
    assert unusable == [(11, "unit_id is missing"), (12, "timestamp is missing")]
