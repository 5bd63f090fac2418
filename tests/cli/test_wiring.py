"""Each fault of wiring and each remedy, through `replay` and `check --experiment`."""

import json

import pytest
from msgspec import to_builtins

from halfwidth.cli.main import halfwidth
from halfwidth.model.errors import InputError
from harness.commands import run
from harness.events import T0, Bench, assignment, outcome, windowed
from tests.support.miswired import CASES, partly_under_another_key, stream, track, twice, uuid
from tests.support.public_data import totals

REFUSED = ("no_outcomes", "no_assignments", "unmatched_outcomes")
STARTS = [assignment(0, "a"), assignment(1, "b")]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in this process, which spares each case a start-up. `source` reads `events`, and others are files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda _: None)

    def invoke(name, defined, *flags, source=None, **files):
        (tmp_path / "e.json").write_text(json.dumps(defined))
        for file, content in files.items():
            (tmp_path / file).write_text(content if isinstance(content, str) else "\n".join(map(json.dumps, content)))
            flags += (f"--{file}", file)
        if source:
            (tmp_path / "s.json").write_text(json.dumps({"sources": [{"topic": "t"} | source]}))
            flags += ("--sources", "s.json")
        arguments = [name, *(["--experiment"] if name == "check" else []), "e.json", *flags, "--json"]
        halfwidth.main(arguments, standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    return invoke


def run_case(command, name, case, *flags, **keys):
    preset = "segment" if "type" in case.events[0] else "halfwidth"
    return command(name, case.definition | keys, "--preset", preset, *flags, events=case.events)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_check_warns_of_the_fault_and_of_no_other(command, case):
    warnings = run_case(command, "check", case)["warnings"]
    assert warnings.keys() - {"input_lost"} == {case.kind}
    assert [part for part in case.says if part not in warnings[case.kind]] == []
    assert uuid(0)[:8] not in warnings[case.kind].lower()


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_replay_refuses_or_puts_its_result_in_doubt(command, case):
    if case.kind in REFUSED and "unit" not in case.definition:
        with pytest.raises(InputError) as refusal:
            run_case(command, "replay", case)
        assert [part for part in case.says if "`" not in part and part not in str(refusal.value)] == []
        return
    stop = run_case(command, "replay", case, deadline=T0 + 10**5)
    assert f": Don't rely on this result. It is in doubt ({case.kind})." in stop["summary"]
    assert [part for part in case.says if part not in stop["warnings"][0]] == []
    for tallies in stop["tallies"]["events"].values():
        assert tallies.pop("read") == sum(tallies.values())


def test_a_share_of_0_silences_a_variant_and_two_in_two_thousand_are_no_warning(command):
    case = CASES["three"]
    assert run_case(command, "replay", case, variants={"a": 1, "b": 1, "treatment_b": 0})["warnings"] == {}
    starts, orders = stream("three", units=1998)
    events = [*starts, *orders, *case.events[-2:]]
    assert run_case(command, "replay", case._replace(events=events))["warnings"] == {}


@pytest.mark.parametrize("name", ["cased", "floats", "padded"])
def test_normalized_ids_match(command, name):
    case = CASES[name]
    by_flag = run_case(command, "replay", case, "--normalize-ids")
    by_key = command(
        "replay", case.definition, source={"preset": "halfwidth", "normalize_ids": True}, events=case.events
    )
    assert totals(by_flag) == totals(by_key) == [(3000, 200), (3000, 200)]


def test_replay_does_not_blame_the_spelling_of_ids_that_are_of_two_kinds(command):
    starts, bought = stream("e", ids=uuid, metric="m")
    with pytest.raises(InputError, match="two kinds of id") as refusal:
        command("replay", windowed("any"), assignments=starts, outcomes=bought)
    assert "spelling" not in str(refusal.value)


def both(command, defined, starts, bought):
    """A replay's result and a worker's."""
    bench = Bench(defined, at=4 * 3600, partitions=2)
    bench.assign(*starts)
    bench.observe(*bought)
    bench.wait(20)
    return command("replay", defined, assignments=starts, outcomes=bought), to_builtins(bench.status())


@pytest.mark.parametrize("placeholder", ["(not set)", "null", "N/A"])
def test_a_placeholder_is_no_event_id(command, placeholder):
    for result in both(command, windowed("count"), *twice("e", 60, metric="m", event_id=placeholder)):
        assert (result["tallies"]["events"]["m"]["used"], result["warnings"]) == (240, {})


@pytest.mark.parametrize(
    ("metric", "fields", "warns"),
    [
        ({"aggregate": "sum"}, {}, True),
        ({"aggregate": "count"}, {}, True),
        ({"aggregate": "count", "cap": 1}, {}, False),
        ({"aggregate": "any"}, {}, False),
        ({"aggregate": "max"}, {}, False),
        ({"aggregate": "sum", "delay": "-1d", "window": "86500s"}, {"timestamp": "2026-05-28"}, False),
    ],
)
def test_copies_without_an_id_are_noticed_where_they_change_a_metric(command, metric, fields, warns):
    defined = windowed("sum", metrics=[{"name": "m"} | metric])
    for result in both(command, defined, *twice("e", metric="m", **fields)):
        assert ("17% of the outcomes 'm' equal" in result["warnings"].get("duplicate_outcomes", "")) == warns  # 40/240


@pytest.mark.parametrize(("fallback", "warns"), [(1, True), (0, False)])
@pytest.mark.parametrize("scale", [1, 0.01])
def test_a_sources_default_of_1_is_no_value_either(command, fallback, scale, warns):
    starts, *bought = partly_under_another_key("m")
    source = {"preset": "halfwidth", "outcomes": {"value": ["value", {"constant": fallback}], "scale": scale}}
    events = [*starts, *bought[0], *bought[1]]
    found = command("replay", windowed("sum", assigned_as="m"), source=source, events=events)
    assert ("5 of the 200" in found["warnings"].get("no_values", "")) == warns


def test_the_delay_that_a_warning_names_mends_it(command):
    metrics = [{"name": "clicks", "aggregate": "count", "delay": "-2s"}]
    status = run_case(command, "replay", CASES["clicks"], metrics=metrics)
    assert (totals(status), status["warnings"]) == ([(100, 200), (100, 200)], {})


def test_naming_the_cookie_as_the_unit_mends_mixed_ids(command):
    case, source = CASES["login"], {"preset": "segment", "ids": {"device": "anonymousId"}}
    status = command("replay", case.definition | {"unit": "device"}, source=source, events=case.events)
    assert (totals(status), status["warnings"]) == ([(100, 200), (100, 200)], {})


def test_local_times_take_their_zone(command):
    local = [outcome(0, 5, timestamp="2026-05-28 22:27:00"), outcome(1, 7, timestamp="2026-05-28T20:27:00Z")]
    table = "unit_id,value,timestamp\n0,5,28.05.2026 22:27\n1,7,2026-05-28T20:27:00Z\n"
    results = [
        command(
            "replay",
            windowed("sum"),
            source={"preset": "halfwidth", "timezone": "Europe/Berlin"},
            events=STARTS + local * 4,
        ),
        command("replay", windowed("sum"), "--timezone", "Europe/Berlin", events=STARTS + local * 4),
        command("replay", windowed("sum"), "--timezone", "Europe/Berlin", assignments=STARTS, outcomes=local * 4),
    ]
    assert [totals(each) for each in results] == [[(20, 1), (28, 1)]] * 3
    from_table = command("replay", windowed("sum"), "--timezone", "Europe/Berlin", assignments=STARTS, outcomes=table)
    assert totals(from_table) == [(5, 1), (7, 1)]


def orders(*mappings):
    common = {"has": "buyer", "unit_id": "buyer", "timestamp": "at", "metric": {"constant": "m"}, "value": "total"}
    own = {name: name for name in ("experiment_id", "unit_id", "variant", "timestamp")}
    return {"assignments": own | {"has": "variant"}, "outcomes": [common | each for each in mappings]}


def order(buyer, total, **fields):
    return {"buyer": buyer, "total": total, "at": T0 + 1} | fields


@pytest.mark.parametrize("copies", [1, 8])  # enough records take the fast path
def test_an_event_gives_an_outcome_for_each_mapping_that_it_passes(command, copies):
    source = orders(
        {"where": {"currency": "EUR"}},
        {"where": {"currency": "cents"}, "scale": 0.01},
        {"where": {"total": {"lt": 100, "ge": 20}}, "metric": {"constant": "small"}, "value": []},
    )
    events = [order(0, 20, currency="EUR"), order(0, 100, currency="EUR"), order(1, "250", currency="cents")]
    defined = windowed("sum", metrics=[{"name": name, "aggregate": "sum"} for name in ("m", "small")])
    status = command("replay", defined, source=source, events=STARTS + events * copies)
    means = [(each["control_mean"], each["variant_mean"]) for each in status["comparisons"]]
    assert means == [(120 * copies, 2.5 * copies), (copies, 0)]


@pytest.mark.parametrize(
    ("pattern", "total"), [("*sale*", 11), ("https://shop.example/*", 111), ("*/p/*?x=[1]", 10), ("*a*a*a*a*a*b", 1000)]
)
def test_a_wildcard_stands_anywhere_and_matches_text_of_any_length(command, pattern, total):
    urls = [
        "https://shop.example/sale",
        "https://shop.example/p/" + "sale" * 70 + "?x=[1]",
        "https://shop.example/",
        "aaaaab",
    ]
    events = [order(0, 10**number, url=url) for number, url in enumerate(urls)] + [order(0, 0.5, url="a" * 100_000)]
    status = command("replay", windowed("sum"), source=orders({"where": {"url": pattern}}), events=STARTS + events)
    assert totals(status)[0] == (total, 1)


def test_an_order_sent_again_with_a_new_message_id_counts_once(command):
    seen = [track("Experiment Viewed", 0, userId=v, properties={"experiment_id": "e", "variation_id": v}) for v in "ab"]
    sent = [track("m", at, userId="a", messageId=f"id{at}", properties={"order_id": 7, "revenue": 5}) for at in (1, 9)]
    source = {"preset": "segment", "outcomes": {"event_id": "properties.order_id"}}
    status = command("replay", windowed("sum"), source=source, events=seen + sent)
    assert (totals(status)[0], status["tallies"]["events"]["m"]["repeated"]) == ((5, 1), 1)


def test_a_table_gives_the_experiments_kind_of_id_in_its_own_column_or_as_the_unit(command):
    starts = f"unit_id,variant,timestamp\n1,a,{T0}\n2,b,{T0}\n"
    bought = f"unit_id,company,value,timestamp\n2,1,5,{T0}\n1,,7,{T0}\n"
    status = command("replay", windowed("sum", unit="company"), assignments=starts, outcomes=bought)
    assert (totals(status), status["tallies"]["without_id"]) == ([(5, 1), (0, 1)], 1)


def test_check_names_each_filter_that_matched_nothing_and_shows_no_result(command):
    source = orders(
        {"where": {"status": ["paid", "shiped"]}, "unless": {"staff": True}},
        {"where": {"status": "paid", "total": {"gt": 50}}},
    )
    events = [*STARTS, order(0, 20, status="paid"), order(1, 80, status="shipped")]
    found = command("check", windowed("sum", max_units=1), source=source, events=events)
    assert found["unmatched_filters"] == [
        "events: outcomes[0].where: status is 'shiped'",
        "events: outcomes[0].unless: staff is 'true'",
        "events: outcomes[1]: all its filters together",
    ]
    assert (found["enrolled"], found["tallies"]["events"]["m"]["used"]) == ({"a": 1, "b": 1}, 1)
    shown = run("check", "events", "--experiment", "e.json", "--sources", "s.json").stdout
    assert ("Matched nothing: events: outcomes[0].where" in shown, "estimate" in shown) == (True, False)


def test_check_of_an_empty_sample_says_that_nothing_was_seen(command):
    found = command("check", windowed("sum"), events=[])
    assert (found["warnings"], list(found["advice"])) == ({}, ["no_assignments"])


def test_a_delay_mends_epoch_times_that_are_really_local_as_the_warning_says(command):
    case = CASES["west"]
    defined = case.definition | {"window": "6h"}
    assert "`delay`" in command("replay", defined, events=case.events)["warnings"]["outcomes_outside_window"]
    delayed = defined | {"metrics": [each | {"delay": "-5h"} for each in defined["metrics"]]}
    status = command("replay", delayed, events=case.events)
    assert (status["warnings"], [total for total, _ in totals(status)]) == ({}, [100 * 30, 100 * 30])
