"""A late or amended definition is counted from the log, and stops where a replay does."""

import asyncio
import random
from contextlib import nullcontext
from operator import itemgetter
from unittest.mock import AsyncMock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from halfwidth.model.errors import InputError
from halfwidth.model.events import assignment_from, outcome_from
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import SECOND
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.cluster.log import OpenLog
from halfwidth.stages import in_memory
from halfwidth.stages.in_memory import INPUT
from halfwidth.stages.ingest.readers import Events
from halfwidth.stages.join.recount import Recount
from halfwidth.stages.rows import Control, InputTopic, ReadProgress, Tick, WorkerStart, broadcast
from harness.events import T0, Bench, assignment, definition, outcome, replay_of, windowed
from tests.offline.test_evaluator import RULE, any_metrics, figures, tallies

DAY = 86_400
CRASH = {"name": "crash", "aggregate": "any", "window": "2s", "grace": "1s", "role": "guardrail", "better": "lower"}


def fill(bench, units, at=0):
    bench.assign(*(assignment(unit, "ab"[unit % 2], at) for unit in units))
    bench.observe(*(outcome(unit, unit, at + 1) for unit in units))


def means(stop):
    return stop.n, stop.comparisons[0].control_mean, stop.comparisons[0].variant_mean


def traffic(draw):
    events = []
    for unit in range(200):
        start = 10 + draw.randrange(60)
        for later in draw.choice([[], [0], [0], [0, 0], [0, 9]]):
            events.append(assignment(unit, draw.choice("ab"), start + later))
        for number in range(draw.randrange(7)):
            fields = {"metric": draw.choice("mn"), "event_id": draw.choice([None, number])}
            event = outcome(unit, draw.choice([-2, 0, 1, 4]), start + draw.randrange(-6, 32), **fields)
            events += [event] * draw.choice([1, 1, 2])
    return sorted(events, key=itemgetter("timestamp"))


def any_definition(draw, is_last):
    periods = [{"from": T0 + 40, "until": T0 + 42}]
    keys = draw.choice([{}, {"starts_at": T0 + 20}, {"exclude": {"units": list(range(30)), "periods": periods}}])
    rule = draw.choice([RULE, {}]) if is_last else {}
    return definition(rule, metrics=any_metrics(draw), deadline=T0 + 300, **keys)


@settings(max_examples=16)
@given(st.integers(0, 10**9), st.integers(1, 3))
def test_any_sequence_of_amendments_ends_at_the_replays_stop(seed, partitions):
    """Recounts overlap with live events, each other, restarts, the hold's end and another experiment."""
    events = traffic(draw := random.Random(seed))
    bench = Bench(definition(id="other", assigned_as="e", metrics=any_metrics(draw)), partitions=partitions, hold=8)
    moments = sorted(draw.choices(range(130), k=draw.randint(1, 4)))
    definitions = [any_definition(draw, place == len(moments) - 1) for place in range(len(moments))]
    amendments, step = list(zip(moments, definitions, strict=True)), Recount.step

    def slowly(recount, *arguments):
        if draw.random() < 0.1:
            bench.stall()
        return step(recount, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recount, "step", slowly)
        for second in range(330):
            for defined in (defined for moment, defined in amendments if moment == second):
                bench.amend(defined)
            due = [each for each in events if each["timestamp"] == T0 + second]
            bench.assign(*(each for each in due if "variant" in each))
            bench.observe(*(each for each in due if "metric" in each))
            if draw.random() < 0.03:
                bench.restart()
            bench.wait(1)
    parts = [each for each in events if "variant" in each], [each for each in events if "metric" in each]
    parsed = Events(list(map(assignment_from, parts[0])), list(map(outcome_from, parts[1])))
    (stop,), replayed = bench.stops, replay_of(Experiment.parse(definitions[-1]), parsed).stop
    assert (stop.reason, figures(stop)) == (replayed.reason, pytest.approx(figures(replayed)))
    if stop.reason == "deadline":
        assert stop.tallies.excluded_units == replayed.tallies.excluded_units
        # Outcomes from over a hold before the launch need not be read, and could only be `unassigned`.
        ours, theirs = ({k: n for k, n in tallies(each).items() if k[1] != "unassigned"} for each in (stop, replayed))
        assert stop.tallies.excluded_units or ours == theirs


def test_a_definition_that_comes_days_late_sees_all_and_reads_no_more_than_it_needs(monkeypatch):
    bench = Bench(hold=10)
    bench.observe(*(outcome(unit, 1000) for unit in range(10)))
    for days in 3, 3:
        bench.jump(days * DAY)
        bench.observe(outcome("x", at=bench.now // SECOND - T0))
    fill(bench, range(10), at=6 * DAY)
    bench.wait(200)
    bench.jump(3 * DAY)
    read, step = [], Recount.step
    monkeypatch.setattr(Recount, "step", lambda own, got, *rest: read.append(got.offsets) or step(own, got, *rest))
    bench.apply(windowed("sum", max_units=10))
    bench.wait(10)
    assert (means(bench.stops[0]), bench.stops[0].warnings) == ((10, 4, 5), [])
    assert min(each.start for each in read) > 2  # the first day's outcomes


def test_a_recount_skips_the_last_hours_too_but_not_an_outcome_that_was_dated_ahead(monkeypatch):
    bench = Bench(hold=10)
    for second in range(0, 600, 5):
        bench.observe(outcome("x", at=second), *[outcome(1, 7, at=501)] * (second == 300))
        bench.wait(5)
    bench.assign(assignment(0, "a", 500), assignment(1, "b", 500))
    read, step = [], Recount.step
    monkeypatch.setattr(Recount, "step", lambda own, got, *rest: read.append(got.offsets) or step(own, got, *rest))
    bench.apply(windowed("sum", max_units=2))
    bench.wait(20)
    assert means(bench.stops[0]) == (2, 0, 7)
    assert 0.4 < min(each.start for each in read) / len(bench.logs[0]) < 0.5


def test_definitions_that_keep_coming_share_recounts_and_let_the_hold_expire(monkeypatch):
    bench, step, begin, begun = Bench(hold=10), Recount.step, Recount.begin, []
    monkeypatch.setattr(Recount, "step", lambda *arguments: bench.stall() or step(*arguments))
    monkeypatch.setattr(Recount, "begin", lambda *arguments: begun.append(bench.now) or begin(*arguments))
    monkeypatch.setattr(in_memory, "_FETCHED", 1000)
    for second in range(200):
        bench.apply(*[windowed("sum", id=f"e{second}")] * (second < 100))
        bench.observe(*[outcome(f"unit {second}", at=second)] * (second < 100))
        bench.wait(1)
        if second == 99:
            assert not any(key.endswith(b"unit 0") for key in bench.join_keys())
    assert len(begun) <= 100 / 11 + 2  # each takes a second, and ten times that of rest
    assert [each.recount_progress for each in bench.statuses.values()] == [None] * 100


def test_a_new_lookback_starts_from_the_history_in_the_log():
    bench = Bench(hold=10)
    bench.observe(*(outcome(unit, unit % 7) for unit in range(400)))
    bench.jump(5 * DAY)
    bench.wait(20)
    bench.apply(windowed("sum", metrics=[{"name": "m", "aggregate": "sum", "lookback": "7d"}], max_units=400))
    bench.wait(30)  # so its copies have left the hold again
    bench.assign(*(assignment(unit, "ab"[unit % 2], 5 * DAY + 50) for unit in range(400)))
    bench.observe(*(outcome(unit, unit % 7 + unit % 3 / 10, 5 * DAY + 51) for unit in range(400)))
    bench.wait(110)
    assert bench.stops[0].comparisons[0].variance_removed > 0.99


def test_where_the_log_is_too_short_units_are_left_out_and_that_is_said():
    bench = Bench(hold=10)
    fill(bench, range(10))
    bench.observe(outcome(10, 10, at=2))
    bench.wait(5)
    bench.log_start = len(bench.logs[0])
    bench.wait(1)
    bench.assign(assignment(10, at=1))  # its outcome is gone
    bench.wait(1)
    fill(bench, range(20, 24), at=7)
    bench.wait(120)
    bench.apply(windowed("sum"), windowed("sum", id="later", assigned_as="e", starts_at=T0 + 7))
    bench.wait(2)
    assert [(each.experiment_id, each.kind) for each in bench.alerts] == [
        ("e", "assignments_expired"),
        ("e", "outcomes_unavailable"),
    ]
    assert (means(bench.abort()), bench.stops[0].tallies.unobserved_units) == ((4, 21, 22), 1)


def test_a_recount_shows_its_progress_and_holds_no_other_guardrail_back(monkeypatch):
    bench = Bench(windowed("any", id="guarded", metrics=[{"name": "m", "aggregate": "any"}, CRASH]), windowed("sum"))
    for unit in range(100):
        fill(bench, [unit])
    step = Recount.step
    monkeypatch.setattr(Recount, "step", lambda *arguments: bench.stall() or step(*arguments))
    monkeypatch.setattr(in_memory, "_FETCHED", 70)
    bench.amend(windowed("count", max_units=100))
    bench.assign(*(assignment(unit, "ab"[unit % 2], experiment_id="guarded") for unit in range(600)))
    bench.observe(*(outcome(unit, metric="crash") for unit in range(600) if unit % 2 or unit % 20 == 0))
    bench.wait(6)
    assert [(stop.experiment_id, stop.reason) for stop in bench.stops] == [("guarded", "guardrail")]
    assert 0 < bench.status().recount_progress < 1
    assert "% done" in bench.status().summary
    bench.wait(120)
    assert means(bench.stops[1]) == (100, 1, 1)


def test_a_recount_catches_up_though_a_live_step_reads_more_than_one_of_its_own(monkeypatch):
    bench = Bench(windowed("sum"))
    for unit in range(100):
        fill(bench, [unit])
    join, behind_at = bench._stages["units", 0].stage, []

    def slowly(records, now, step=join.step):
        bench.now += SECOND
        behind_at.extend([join.state.position] if join.state.recount else [])
        return step(records[: 3 * in_memory._FETCHED], now)

    monkeypatch.setattr(join, "step", slowly)
    control = Control("e\n1", "run", Experiment.parse(windowed("count")).to_json(), bench.now)
    bench.deliver([*broadcast("units", control, 1), *broadcast("units", Tick(0, {}), 1) * 5000])
    assert 500 < max(behind_at) < 2000


def test_the_old_count_never_stops_once_an_amendment_is_accepted():
    bench = Bench(windowed("sum", max_units=10), partitions=2)
    fill(bench, range(10))
    bench.wait(104)
    monitors = {source: bench._stages.pop(source) for source in list(bench._stages) if source[0] == "observations"}
    bench.amend(windowed("count", max_units=10))
    bench.amend(windowed("count", max_units=4, blind=False))
    bench.wait(5)  # the old count's values now stand behind both
    bench._stages |= monitors
    bench.wait(5)
    (stop,) = bench.stops
    assert [(each.keys, each.n) for each in stop.amendments] == [(["metrics"], 0), (["max_units", "blind"], 0)]
    assert (stop.n, stop.comparisons[0].estimate_biased, "It was amended in metrics at" in stop.summary) == (
        4,
        False,
        True,
    )


GUARDED = {"metrics": [{"name": "m", "aggregate": "sum"}, CRASH]}


def per_view(aggregate):
    guardrail = {"name": "crash", "aggregate": "count", "role": "guardrail", "better": "lower", "denominator": "m"}
    return {"metrics": [{"name": "m", "aggregate": aggregate}, guardrail]}


@pytest.mark.parametrize(
    ("before", "after", "is_biased"),
    [
        ({}, {}, False),
        (GUARDED, GUARDED, False),
        (GUARDED, {}, False),
        ({"blind": False}, {}, True),
        ({"design": {"rule": "always_valid_test", "effect": 1}}, {}, True),
        ({}, GUARDED, True),
        (per_view("sum"), per_view("count"), True),
        (GUARDED, {"metrics": [GUARDED["metrics"][0], CRASH | {"margin": 0.1}]}, True),
    ],
)
def test_estimates_are_biased_if_the_result_could_be_known_at_any_amendment(before, after, is_biased):
    bench = Bench(windowed("sum", **before))
    fill(bench, range(10))
    bench.wait(110)
    bench.amend(windowed("sum", max_units=11, **after))
    bench.amend(windowed("sum", max_units=10, **after))
    bench.wait(5)
    (stop,) = bench.stops
    assert ({each.estimate_biased for each in stop.comparisons}, stop.amendments[0].n) == ({is_biased}, 10)
    assert ("could have been known" in stop.summary) == is_biased


def test_an_alert_that_tells_a_direction_biases_and_is_not_sent_again():
    metrics = [{"name": "m", "aggregate": "sum"}, CRASH | {"better": None}]
    bench = Bench(windowed("sum", metrics=metrics))
    fill(bench, range(600))
    bench.observe(*(outcome(unit, metric="crash") for unit in range(600) if unit % 2 or unit % 20 == 0))
    bench.wait(10)
    bench.amend(windowed("sum", metrics=metrics, window="50s"))
    bench.wait(60)
    assert (bench.abort().comparisons[0].estimate_biased, bench.alert_kinds()) == (True, ["unwatched_direction"])


def test_it_is_refused_without_the_flag_after_a_retirement_and_after_the_end():
    keys = GUARDED | {"variants": {"a": 1, "b": 1, "c": 1}, "on_harm": "retire"}
    bench = Bench(windowed("sum", **keys))
    bench.assign(*(assignment(unit, "abc"[unit % 3]) for unit in range(900)))
    bench.apply(windowed("sum", window="50s", **keys))
    bench.observe(*(outcome(unit, metric="crash") for unit in range(900) if unit % 3 == 2 or unit % 20 == 0))
    bench.wait(10)
    bench.amend(windowed("sum", window="50s", **keys))
    stop = bench.abort()
    bench.amend(windowed("sum", window="50s", **keys))
    first, second, third = (each.summary for each in bench.alerts if each.kind == "definition_refused")
    assert "window can't change, as it has data; `apply --amend`" in first
    assert ("has retired a variant" in second, "it has ended" in third) == (True, True)
    assert (bench.stops, stop.amendments) == ([stop], [])


def test_without_a_window_a_recount_goes_in_order_of_start():
    bench = Bench(definition(), partitions=3)
    for unit in reversed(range(40)):
        fill(bench, [unit], at=unit - 100)
    bench.amend(definition(max_units=10))
    bench.wait(7)
    assert means(bench.stops[0]) == (10, 4, 5)


@pytest.mark.parametrize("defined", [definition(), windowed("sum", unit="device")])
def test_listed_units_are_not_enrolled_and_their_ids_are_not_published(defined):
    bench = Bench(defined | {"exclude": {"units": ["fraud-1", 7, "never seen"]}}, partitions=2)
    units = [("fraud-1", "b"), ("7", "b"), ("7", "a"), ("u", "a"), ("v", "b")]
    bench.assign(*(assignment(unit, variant, ids={"device": unit}) for unit, variant in units))
    bench.observe(*(outcome(unit, len(unit), ids={"device": unit}) for unit, _ in units))
    bench.wait(110)
    assert "fraud" not in str(bench.status().definition)
    stop = bench.abort()
    assert (means(stop), [each.enrolled for each in stop.variants]) == ((2, 1, 1), [1, 1])
    assert (stop.tallies.excluded_units, stop.tallies.waiting_units, stop.warnings) == (2, 0, [])


def test_a_unit_whose_window_overlaps_an_excluded_period_is_left_out():
    bench = Bench(windowed("sum", exclude={"periods": [{"from": T0 + 100, "until": T0 + 110}]}))
    bench.assign(*(assignment(start, at=start) for start in (0, 1, 109, 110)))
    bench.wait(220)
    stop = bench.abort()
    assert (stop.n, stop.tallies.excluded_units, stop.tallies.unobserved_units, stop.warnings) == (2, 2, 0, [])


def test_a_worker_with_other_sources_warns_the_experiments_that_read_what_changed():
    other = windowed("any", id="f", assigned_as="e", metrics=[{"name": "n", "aggregate": "any"}])
    bench = Bench(windowed("any"), other, windowed("any", id="not begun"), partitions=2)
    fill(bench, range(4))
    for digest in "one", "one", "another":
        bench.wait(1)
        bench.tell_join(WorkerStart(bench.now, {INPUT: [""]}, [], {INPUT: {"m": digest, "n": "same"}}))
    assert [(each.experiment_id, each.kind) for each in bench.alerts] == [("e", "sources_changed")]
    assert f"Since 2026-05-28T20:26:43Z a worker reads {INPUT}" in bench.status().warnings["sources_changed"]
    bench.apply(windowed("any", id="late", assigned_as="e"))
    assert list(bench.status("late").warnings) == ["sources_changed"]
    for keys, stands in (
        ({"exclude": {"units": [1]}}, True),
        ({"exclude": {"periods": [{"from": T0 + 2, "until": T0 + 4}]}}, False),
        ({"starts_at": T0 - 1}, True),
        ({"starts_at": T0 + 3}, False),
    ):
        bench.amend(windowed("any", **keys))
        assert ("sources_changed" in bench.status().warnings) == stands
    assert [each.experiment_id for each in bench.alerts] == ["e", "late"]


@pytest.mark.parametrize("defined", [definition(deadline=T0 + 19.5), windowed("sum", window="2s", deadline=T0 + 20)])
@pytest.mark.parametrize("is_amended", [False, True])
def test_nothing_after_a_past_deadline_counts_or_casts_doubt(defined, is_amended):
    """After it, the flag was rolled out."""
    bench = Bench(*[windowed("any")] * is_amended, partitions=2)
    fill(bench, range(100), at=0)
    bench.assign(assignment("slow", at=19))
    bench.observe(outcome("slow", at=21))
    fill(bench, range(101, 2001, 2), at=30)
    bench.wait(60)
    bench.amend(defined)
    bench.wait(10)
    assert (means(bench.stops[0]), bench.stops[0].warnings) == ((100, 49, 50), [])


def test_an_abort_in_mid_recount_says_so(monkeypatch):
    bench, step = Bench(windowed("sum")), Recount.step
    fill(bench, range(10))
    monkeypatch.setattr(Recount, "step", lambda *arguments: bench.stall() or step(*arguments))
    bench.amend(windowed("count"))
    assert "aborted in mid-recount" in bench.abort().summary


def test_an_amendment_is_one_to_the_status_and_to_what_was_last_published():
    first, second = (Experiment.parse(windowed(each)) for each in ("sum", "count"))
    bench = Bench(windowed("sum"))
    fill(bench, range(10))
    assert Catalog({"e": second}, statuses={"e": bench.status()}).change(first, may_amend=True).kind == "amended"
    reordered = Experiment.parse(windowed("sum", variants={"b": 0.5, "a": 0.5}, labels={"team": "x"}))
    assert Catalog({"e": first}, statuses={"e": bench.status()}).change(reordered, may_amend=True).kind == "amended"


@pytest.mark.parametrize(("log_starts", "is_refused"), [(-6, False), (-4, True)])
def test_an_amendment_may_not_take_history_from_a_lookback(monkeypatch, log_starts, is_refused):
    defined = windowed("sum", metrics=[{"name": "m", "aggregate": "sum", "lookback": "7d"}])
    bench = Bench(defined)
    fill(bench, range(10))
    status = replace(bench.status(), history_seconds={"m": 5 * DAY})
    monkeypatch.setattr(OpenLog, "start", AsyncMock(return_value=(T0 + log_starts * DAY) * SECOND))
    with pytest.raises(InputError, match="set `starts_at` after 2026-05-29") if is_refused else nullcontext():
        asyncio.run(OpenLog(None, {}).check_amendment(Experiment.parse(defined | {"max_units": 5}), status))


def test_the_status_says_what_its_windows_wait_for():
    bench = Bench(windowed("any", grace="60s"))
    fill(bench, range(4))
    began = bench.now
    for _ in range(20):
        bench.now += SECOND
        bench.tell_join(Tick(bench.now, {INPUT: InputTopic(INPUT, 1, {0: ReadProgress(bench.now, began)})}))
    assert f"wait for a producer to end its open transaction in {INPUT}." in bench.statuses["e"].summary
    bench.wait(2)
    assert bench.status().waits_for is None
    for _ in range(4):
        bench.jump(5)
        bench.start_worker()
        bench.wait(2)
    assert "since the last outage or restart" in bench.status().waits_for
    bench.wait(60)
    assert bench.status().waits_for is None
