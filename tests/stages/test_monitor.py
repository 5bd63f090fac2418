import json

import msgspec
import pytest

from halfwidth.model.times import SECOND
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.stages.alerts import Place
from halfwidth.stages.ingest.ingest import DefinitionIngest, EventIngest
from halfwidth.stages.ingest.readers import AssignmentReader
from halfwidth.stages.stage import PlainRecord
from harness.events import T0, Bench, assignment, definition, outcome, windowed


def fill(bench, units, start=0):
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(start, start + units)))
    bench.observe(*(outcome(unit, 7770 + unit % 5) for unit in range(start, start + units)))


def test_an_experiment_stops_once_and_stays_stopped():
    bench = Bench(definition(max_units=10))
    fill(bench, 30)
    bench.restart()
    bench.apply(definition(max_units=10), definition(max_units=20), {"id": "e", "command": "abort"})
    fill(bench, 30, start=30)
    assert [(stop.reason, stop.n) for stop in bench.stops] == [("max_units", 10)]
    assert bench.alert_kinds().count("definition_refused") == 1
    assert bench.status().stop == bench.stops[0]


@pytest.mark.parametrize("blind", [True, False])
def test_a_blind_status_shows_no_mean(blind):
    bench = Bench(definition({"half_width": 0.01}, blind=blind))
    fill(bench, 400)
    status = bench.status()
    assert status.forecast.units > status.n == 400
    assert (b"7772" in msgspec.json.encode(status)) != blind
    assert (bench.abort().blind, bench.stops[0].comparisons[0].control_mean) == (blind, 7772)


def test_the_design_may_change_until_there_is_data():
    bench = Bench(definition(variants={"x": 1, "y": 1}), partitions=2)
    fill(bench, 10)
    bench.apply(definition())
    assert (bench.status().n, bench.status().tallies.unknown_variants) == (10, {})
    bench.apply(definition({"alpha": 0.1}))
    assert "design can't change" in bench.alerts[-1].summary
    fill(bench, 10, start=10)
    assert (bench.abort().n, bench.stops[0].design["alpha"]) == (20, 0.05)


def test_units_that_are_on_their_way_count_once_under_a_changed_design():
    bench = Bench(definition(), partitions=2)
    record = lambda value: [PlainRecord(json.dumps(value).encode())]  # noqa: E731
    change = DefinitionIngest(Place("experiments", 0, 2)).step(record(definition(control="b")), bench.now)
    units = EventIngest(Place("assignments", 0, 2), AssignmentReader()).step(record(assignment(0)), bench.now)
    bench.deliver(change.outputs + units.outputs)
    fill(bench, 10)
    assert bench.alert_kinds() == []
    assert [(each.name, each.enrolled, each.n) for each in bench.status().variants] == [("b", 5, 5), ("a", 5, 5)]


def test_limits_and_labels_may_change():
    bench = Bench(definition())
    fill(bench, 10)
    bench.apply(definition(max_units=5, labels={"team": "growth"}))
    assert [(stop.reason, stop.n, stop.labels) for stop in bench.stops] == [("max_units", 10, {"team": "growth"})]


def test_delete_frees_the_status_and_retires_the_id():
    bench = Bench(definition(max_units=10), {"id": "e", "command": "delete"}, definition(max_units=10))
    fill(bench, 10)
    assert (bench.alert_kinds(), bench.statuses, bench.stops) == (["definition_refused"], {}, [])


def test_a_deadline_leaves_open_windows_out():
    bench = Bench(windowed("any", deadline=T0 + 120), partitions=3)
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=0 if unit < 10 else 50) for unit in range(14)))
    bench.wait(124)  # a window that ends at the deadline has its grace too
    assert bench.stops == []
    bench.wait(1)
    assert [(stop.reason, stop.n, stop.tallies.waiting_units) for stop in bench.stops] == [("deadline", 10, 4)]


def test_an_outage_over_the_deadline_loses_no_window_that_ended_before_it():
    bench = Bench(windowed("any", deadline=T0 + 120), partitions=2)
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(10)))
    bench.jump(500)
    bench.wait(6)
    assert [(stop.reason, stop.n) for stop in bench.stops] == [("deadline", 10)]


def test_a_definition_with_a_past_deadline_first_counts_all_that_is_held():
    bench = Bench(definition(id="other"))
    for start in range(0, 30_000, 5000):
        fill(bench, 5000, start)
    bench.wait(20)
    bench.apply(definition(deadline=T0 + 5))
    assert [(stop.reason, stop.n) for stop in bench.stops] == [("deadline", 30_000)]


def test_an_outage_counts_no_window_that_ended_after_the_deadline():
    bench = Bench(windowed("any", deadline=T0 + 120))
    bench.assign(*(assignment(unit, "ab"[unit % 2], at=0 if unit < 10 else 50) for unit in range(14)))
    bench.jump(500)
    bench.wait(6)
    assert [stop.n for stop in bench.stops] == [10]


def test_frequent_gaps_do_not_hold_a_window_for_ever():
    bench = Bench(windowed("any", grace="60s", max_units=1))
    bench.assign(assignment("u"))
    for _ in range(7):
        bench.wait(50)
        bench.jump(4)
    assert [stop.n for stop in bench.stops] == [1]


def test_a_reader_misses_a_worker_within_30_seconds_and_a_quiet_one_never():
    bench, catalog = Bench(*(definition(id=f"e{n}") for n in range(8)), partitions=2), Catalog()
    for _ in range(60):
        bench.wait(1)
        catalog.statuses = dict(bench.statuses)
        catalog.note_unread(bench.now + 10 * SECOND)  # to spare
        assert not any(each.unread_since for each in catalog.statuses.values())
    catalog.note_unread(bench.now + 26 * SECOND)
    assert all(each.unread_since for each in catalog.statuses.values())
