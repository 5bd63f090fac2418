"""Events in each vendor's shape, written for these tests from the sources that presets.yaml names."""

import base64
import json
import re
from functools import cache
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from halfwidth.cli.access import PRESETS
from halfwidth.model.errors import InputError
from halfwidth.model.events import Assignment, Outcome
from halfwidth.model.sources import Preset, Source, load_sources, presets
from halfwidth.model.times import SECOND
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.ingest.readers import AssignmentReader, OutcomeReader
from halfwidth.stages.ingest.routing import route
from halfwidth.stages.stage import PlainRecord
from harness.events import T0, Bench, assignment, outcome, windowed

ISO, AT, WRITTEN = "2026-05-28T20:26:40.000Z", T0 * SECOND, (T0 + 7) * SECOND

TRACK = {"type": "track", "userId": "u", "anonymousId": "anon", "timestamp": ISO, "messageId": "id"}
SEGMENT = TRACK | {"event": "Experiment Viewed", "properties": {"experiment_id": "e", "variation_id": "a"}}
ORDER = TRACK | {"event": "m", "properties": {"revenue": 2.5, "value": 9}}
GROWTHBOOK = {
    "event_name": "Experiment Viewed",
    "properties_json": {"experimentId": "e", "variationId": "a"},
    "user_id": "u",
    "device_id": "anon",
}
EPPO = {"featureFlag": "f", "allocation": "x", "experiment": "e", "variation": "a", "subject": "u", "timestamp": ISO}
LOGGED = {"eventName": "m", "userID": "u", "timestamp": str(T0 * 1000), "timeUUID": "id"}
GROUP = {"config": "e", "experimentGroupName": "a"}
STATSIG = LOGGED | {"eventName": "statsig::experiment_exposure", "value": "", "metadata": GROUP}
UNLEASH = {"eventType": "getVariant", "featureName": "e", "variant": "a", "enabled": True, "context": {"userId": "u"}}
CAPTURED = {"event": "m", "distinct_id": "u", "timestamp": ISO, "uuid": "id"}
FLAG = {"feature_flag.key": "e", "feature_flag.result.variant": "a", "feature_flag.context.id": "u"}
OLD_FLAG = {"feature_flag.key": "e", "feature_flag.variant": "a", "feature_flag.context.id": "u"}
FLAGD = {"feature_flag.provider.name": "FlagdProvider", "feature_flag.result.reason": "targeting_match"}
IN_LAYER = {"config": "a_layer", "allocatedExperiment": "e", "ruleID": "2RamGu", "isExplicitParameter": "true"}
LAYER = {"eventName": "statsig::layer_exposure", "user": {"userID": "u"}, "time": T0 * 1000, "metadata": IN_LAYER}
NAME = "feature_flag.evaluation"
CLOUD = {"specversion": "1.0", "type": "m", "source": "/shop", "id": "1", "time": ISO, "subject": "u"}
OWN = {"unit_id": "user", "metric": {"constant": "m"}}


def posthog(response="a", **more):
    properties = {"$feature_flag": "e", "$feature_flag_response": response}
    properties |= {f"$feature_flag_{name}": value for name, value in more.items()}
    return CAPTURED | {"event": "$feature_flag_called", "properties": properties}


def captured(event):
    return CAPTURED | {"event": event["event"], "data": json.dumps(event)}


def otlp(attributes, **fields):
    typed = [{"key": key, "value": {"stringValue": value}} for key, value in attributes.items()]
    return {"timeUnixNano": f"{AT}123", "attributes": typed} | fields


def logs(attributes, **fields):
    return {"resourceLogs": [{"scopeLogs": [{"logRecords": [otlp(attributes, **{"eventName": NAME} | fields)]}]}]}


def structured(data, **attributes):
    return record(CLOUD | attributes | {"data": data})


def in_base64(data, **attributes):
    return record(CLOUD | attributes | {"data_base64": base64.b64encode(json.dumps(data or {}).encode()).decode()})


def binary(data, **attributes):
    return record(data, [(f"ce_{name}", value.encode()) for name, value in (CLOUD | attributes).items()])


def record(event, headers=()):
    value = event if event is None or isinstance(event, bytes) else json.dumps(event).encode()
    return PlainRecord(value, 0, WRITTEN // 1000, None, headers)


@cache
def reader(keys):
    return MappedReader(Source.model_validate({"topic": "t"} | json.loads(keys)))


def read(source, *events):
    keys = {"preset": source} if isinstance(source, str) else source
    records = [each if isinstance(each, PlainRecord) else record(each) for each in events]
    return reader(json.dumps(keys)).read(records, WRITTEN + SECOND)


def verdict(source, event):
    events = read(source, event)
    reasons = [f"skipped: {why}" for why in events.skipped] + [f"rejected: {each.reason}" for each in events.unusable]
    (only,) = [*events.assignments, *events.outcomes, *reasons]
    return only


def assigned(unit="u", at=AT, variant="a"):
    return Assignment("e", unit, variant, at)


def observed(value=1, at=AT, event_id="id"):
    return Outcome("u", "m", value, at, event_id)


def ga4(name, **parameters):
    """As BigQuery exports it: an integer is text, and each parameter has a field for every type."""
    blank = dict.fromkeys(["string_value", "int_value", "float_value", "double_value"])
    kinds = {str: "string_value", int: "int_value", float: "double_value"}
    listed = [
        {"key": key, "value": blank | {kinds[type(value)]: str(value) if isinstance(value, int) else value}}
        for key, value in ({"page_title": "Shop"} | parameters).items()
    ]
    fields = {"user_pseudo_id": "u", "event_timestamp": str(AT), "ecommerce": {"purchase_revenue": None}}
    return fields | {"event_name": name, "event_params": listed}


READ = [
    ("ga4", ga4("experiment_viewed", variation_id="a", experiment_id="e"), assigned()),
    ("ga4", ga4("experiment_viewed", experiment_id="e", variation_id=0), assigned(variant="0")),
    *(("ga4", ga4("m", value=value), observed(value, event_id=None)) for value in (0, 3, 2.5)),
    ("ga4", ga4("m") | {"ecommerce": {"purchase_revenue": 7.5}}, observed(7.5, event_id=None)),
    ("ga4", ga4("m", value="gift") | {"ecommerce": {"purchase_revenue": 7.5}}, observed(7.5, event_id=None)),
    ("ga4", ga4("m"), observed(event_id=None)),
    ("halfwidth", assignment("u"), assigned()),
    ("segment", SEGMENT, assigned()),
    ("segment", SEGMENT | {"userId": None}, assigned("anon")),
    ("segment", SEGMENT | {"properties": {"experimentId": "e", "variationId": 0}}, assigned(variant="0")),
    ("segment", {"batch": [ORDER], "sentAt": ISO}, observed(2.5)),
    ("segment", ORDER | {"properties": {"revenue": 0, "value": 9}}, observed(0)),
    ("segment", ORDER | {"properties": {"value": "9"}}, observed(9)),
    ("segment", ORDER | {"properties": {}, "timestamp": T0 + 60}, observed(at=AT + 60 * SECOND)),
    ("growthbook", GROWTHBOOK, assigned(at=WRITTEN)),
    ("growthbook", [GROWTHBOOK | {"user_id": None}], assigned("anon", WRITTEN)),
    ("growthbook", GROWTHBOOK | {"event_name": "m"}, observed(1, WRITTEN, None)),
    ("eppo", EPPO, assigned()),
    ("statsig", [STATSIG], assigned()),
    ("statsig", {"data": [STATSIG | {"timestamp": T0 * 1000}]}, assigned()),
    ("statsig", STATSIG | {"metadata": {}, "statsigMetadata": GROUP}, assigned()),
    ("statsig", LOGGED | {"userID": None, "user": {"userID": "u"}}, observed()),
    *(("statsig", LOGGED | {"value": value}, observed()) for value in (None, "", "SKU_12")),
    *(("statsig", LOGGED | {"value": value}, observed(0)) for value in (0, "0.0", "false")),
    ("unleash", UNLEASH, assigned(at=WRITTEN)),
    ("unleash", UNLEASH | {"context": {"sessionId": 5}}, assigned("5", WRITTEN)),
    ("posthog", posthog(), assigned()),
    ("posthog", captured(posthog()), assigned()),
    ("posthog", posthog() | {"properties": json.dumps(posthog()["properties"])}, assigned()),
    ("posthog", {"batch": [CAPTURED | {"distinct_id": None, "properties": {"distinct_id": "u"}}]}, observed()),
    ("opentelemetry", logs(FLAG | {"feature_flag.result.reason": "split"}), assigned()),
    ("opentelemetry", logs(OLD_FLAG | {"event.name": NAME}, eventName=""), assigned()),
    ("opentelemetry", logs(FLAG, timeUnixNano="0", observedTimeUnixNano=AT * 1000), assigned()),
    (
        "opentelemetry",
        {"resourceSpans": [{"scopeSpans": [{"spans": [{"events": [otlp(FLAG, name=NAME)]}]}]}]},
        assigned(),
    ),
    ("opentelemetry", {"name": NAME, "timestamp": ISO, "attributes": FLAG}, assigned()),
    ("opentelemetry", logs(FLAG | FLAGD), assigned()),
    (
        "opentelemetry",
        logs(OLD_FLAG | {"feature_flag.provider_name": "flagd", "feature_flag.evaluation.reason": "TARGETING_MATCH"}),
        assigned(),
    ),
    ("posthog", posthog() | {"event": "$experiment_exposure"}, assigned()),
    ("posthog", posthog(False, variant_key="a") | {"event": "$experiment_exposure"}, assigned()),
    ("posthog", captured(posthog(True, variant_key="a", reason_code="experiment_split")), assigned()),
    ("statsig", LAYER, assigned(variant="2RamGu")),
    ("statsig", STATSIG | {"userID": None, "user": {"customIDs": {"stableID": "u"}}}, assigned()),
    ("opentelemetry", {"name": NAME} | FLAG, assigned(at=WRITTEN)),
]
SKIPPED = [
    ("segment", TRACK | {"type": "identify"}),
    ("segment", SEGMENT | {"properties": {"experiment_id": "e", "variation_id": None}}),
    ("growthbook", GROWTHBOOK | {"event_name": "Feature Evaluated"}),
    ("eppo", EPPO | {"experiment": None}),
    ("eppo", EPPO | {"variation": None}),
    ("statsig", STATSIG | {"eventName": "statsig::gate_exposure"}),
    ("statsig", STATSIG | {"metadata": {"config": "e"}}),
    ("statsig", STATSIG | {"metadata": GROUP | {"ruleID": "2RamGu:id_override"}}),
    ("statsig", STATSIG | {"metadata": {}, "statsigMetadata": GROUP | {"ruleID": "override"}}),
    ("statsig", LAYER | {"metadata": LAYER["metadata"] | {"allocatedExperiment": ""}}),
    ("statsig", LAYER | {"metadata": LAYER["metadata"] | {"ruleID": "override"}}),
    ("posthog", posthog(True, reason_code="targeting_match")),
    ("unleash", UNLEASH | {"eventType": "isEnabled"}),
    ("unleash", UNLEASH | {"variant": "disabled"}),
    ("unleash", UNLEASH | {"enabled": False}),
    *(("posthog", wrap(posthog(response))) for response in (False, None) for wrap in (dict, captured)),
    ("opentelemetry", logs(FLAG, eventName="page_view")),
    ("opentelemetry", logs(FLAG | {"feature_flag.result.reason": "targeting_match"})),
    ("opentelemetry", logs(OLD_FLAG | {"feature_flag.evaluation.reason": "default"})),
    ("opentelemetry", logs(FLAG | {"error.type": "general"})),
]
REJECTED = [
    ("eppo", EPPO | {"timestamp": "05/06/2026 20:26"}, "timestamp: '05/06/2026 20:26' may have the day or the month"),
    ("eppo", EPPO | {"timestamp": "28 May 2026 20:26 CST"}, "timestamp: '28 May 2026 20:26 CST' is not a whole date"),
    ("segment", SEGMENT | {"userId": None, "anonymousId": ""}, "unit_id is missing"),
    ("segment", ORDER | {"properties": {"revenue": "$5"}}, "value: '$5' is not a number"),
    ("segment", ORDER | {"properties": {"revenue": None}}, "value is missing"),
    ("segment", {"batch": [0] * 50_001}, "too large"),
    ("segment", None, "a tombstone"),
    ("growthbook", GROWTHBOOK | {"user_id": None, "device_id": None}, "unit_id is missing"),
    ("eppo", EPPO | {"timestamp": "2999-01-01"}, "timestamp: more than a day"),
    ("eppo", b"\0\0\0\0\7{}", "it names schema 7"),
    ("statsig", LOGGED | {"value": "NaN"}, "value: 'NaN' is not a finite"),
    ("unleash", UNLEASH | {"context": {}}, "unit_id is missing"),
    ("posthog", posthog({"a": 1}), "variant: "),
    ("opentelemetry", logs(FLAG | {"feature_flag.context.id": ""}), "unit_id is missing"),
    ("opentelemetry", structured("<xml/>"), "not a JSON object"),
    ("eppo", CLOUD | {"data_base64": "é"}, "the CloudEvent's data_base64"),
]


def test_the_lists_of_presets_agree():
    assert list(presets()) == list(get_args(Preset)) == PRESETS


@pytest.mark.parametrize(("preset", "event", "expected"), READ)
def test_a_preset_reads(preset, event, expected):
    assert verdict(preset, event) == expected


@pytest.mark.parametrize(("preset", "event"), SKIPPED)
def test_other_events_and_units_that_were_not_randomized_are_skipped(preset, event):
    assert verdict(preset, event).startswith("skipped: not ")


@pytest.mark.parametrize(("preset", "event", "reason"), REJECTED)
def test_a_broken_event_is_rejected(preset, event, reason):
    assert verdict(preset, event).startswith(f"rejected: {reason}")


@pytest.mark.parametrize("change", [{}, {"value": None}, {"value": ""}, {"experiment_id": None}, {"variant": None}])
def test_the_halfwidth_preset_takes_what_the_default_topics_take(change):
    for native, event in (AssignmentReader(), assignment(1)), (OutcomeReader(), {"unit_id": 1, "metric": "m"}):
        ours, theirs = read("halfwidth", event | change), native.read([record(event | change)], WRITTEN)
        assert (ours.assignments, ours.outcomes, ours.skipped) == (theirs.assignments, theirs.outcomes, [])


def test_a_bad_event_costs_no_other_and_keeps_its_place():
    bad = EPPO | {"subject": None}
    events = read("eppo", [7, EPPO, bad])
    assert events.assignments == [assigned()]
    assert [(each.item, json.loads(each.original)) for each in events.unusable] == [(0, 7), (2, bad)]


def test_own_paths_reach_into_objects_lists_dotted_keys_and_json_text():
    paths = {
        "experiment_id": {"constant": "e"},
        "unit_id": ["login", "ids.1"],
        "variant": "body.test.arm",
        "covariates": {"spend": "past.spend", "age": "past.age"},
    }
    event = {"login": "", "ids": [3, 4], "body": json.dumps({"test.arm": False}), "past": {"spend": 0}}
    assert verdict({"assignments": paths}, event) == Assignment("e", "4", "false", WRITTEN, {"spend": 0})


@pytest.mark.parametrize(
    ("filters", "reason"),
    [
        ({"has": "user", "where": {"kind": ["x", "order.*"], "code": 200, "test": None}}, None),
        ({"unless": {"kind": "order", "absent": "x"}}, None),
        ({"has": "test"}, "it has no test"),
        ({"where": {"absent": "*"}}, "it has no absent"),
        ({"where": {"kind": "order"}}, "kind is 'order.paid'"),
        ({"unless": {"code": [200, 204]}}, "code is 200"),
    ],
)
def test_filters(filters, reason):
    found = verdict({"outcomes": OWN | filters}, {"user": "u", "kind": "order.paid", "code": 200, "test": None})
    assert found == (f"skipped: not an outcome, as {reason}" if reason else observed(1, WRITTEN, None))


@pytest.mark.parametrize("preset", [None, "halfwidth", "segment", "statsig"])
@pytest.mark.parametrize("fields", [{}, {"total": None}, {"total": ""}, {"total": "free"}])
def test_a_users_own_value_path_must_hold_a_number(preset, fields):
    source = {"preset": preset, "outcomes": OWN | {"value": "total"}}
    assert verdict(source, ORDER | LOGGED | {"user": "u"} | fields).startswith("rejected: value")


def test_a_constant_stands_in_for_an_absent_value_but_not_for_null():
    source = {"outcomes": OWN | {"value": ["total", {"constant": 0}]}}
    events = read(source, {"user": 1}, {"user": 1, "total": 4}, {"user": 1, "total": None})
    assert ([each.value for each in events.outcomes], len(events.unusable)) == ([0, 4], 1)


def test_a_path_replaces_the_presets_and_a_filter_adds_to_it():
    own = {"unit_id": "anonymousId", "timestamp": None, "where": {"context.env": "live"}}
    source, live = {"preset": "segment", "assignments": own}, {"context": {"env": "live"}}
    events = read(source, SEGMENT | live, SEGMENT, ORDER | live)
    assert (events.assignments, events.outcomes, len(events.skipped)) == ([assigned("anon")], [observed(2.5)], 1)
    renamed = {"preset": "segment", "assignments": {"where": {"event": "Seen"}}}
    assert verdict(renamed, SEGMENT | {"event": "Seen"}) == assigned()
    assert verdict({"preset": "segment", "outcomes": False}, ORDER).startswith("skipped")


each_mode = pytest.mark.parametrize("wrap", [structured, in_base64, binary])


@each_mode
def test_a_cloudevent_wraps_any_preset(wrap):
    for preset, event, expected in READ:
        found = verdict(preset, wrap(event, time="2026-05-28T20:26:47Z"))
        if isinstance(found, Outcome) and expected.event_id is None:
            found.event_id = None
        assert found == expected


@each_mode
def test_a_cloudevents_attributes_are_paths_and_it_needs_no_data(wrap):
    found = verdict({"outcomes": {"unit_id": "cloudevent.subject", "metric": "cloudevent.type"}}, wrap(None))
    assert found == observed(event_id=found.event_id)


@each_mode
def test_source_and_id_identify_a_cloudevent_in_whichever_mode_it_comes_again(wrap):
    one, bench = {"user": "u"}, Bench(windowed("count"))
    records = [wrap([one, one]), structured([one, one]), wrap(one, id="2"), wrap(one, source="/" + "x" * 300)]
    events = read({"outcomes": OWN}, *records, record([CLOUD | {"id": name, "data": one} for name in "32"]))
    assert len({each.event_id for each in events.outcomes}) == 5
    bench.assign(assignment("u"), assignment("v", "b"))
    bench.deliver(route(events, 1, read_at=bench.now))
    bench.observe(outcome("v"))
    bench.wait(110)
    assert bench.abort().comparisons[0].control_mean == 5


def test_the_manuals_source_file_loads(tmp_path):
    page = (Path(__file__).parents[2] / "docs/connect.md").read_text()
    (path := tmp_path / "sources.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[0])
    assert [source.preset for source in load_sources(path)] == ["segment", "unleash", None]


@pytest.mark.parametrize(
    ("sources", "problem"),
    [
        ("{topic: t}", "give a preset"),
        ("{topic: t, preset: segmnet}", "preset"),
        ("{topic: t, preset: eppo, assignments: false}", "give a preset"),
        ("{topic: t, preset: eppo, assignments: {unit: x}}", "did you mean 'unit_id'"),
        ("{topic: t, outcomes: {unit_id: u}}", "metric"),
        ("{topic: t, preset: eppo}, {topic: t, preset: eppo}", "stands twice"),
    ],
)
def test_a_wrong_source_file_is_refused(tmp_path, sources, problem):
    (path := tmp_path / "sources.yaml").write_text(f"sources: [{sources}]")
    with pytest.raises(InputError, match=problem):
        load_sources(path)


def mutations(value, other):
    """`value` with each of its parts in turn replaced by `other`."""
    yield other
    if isinstance(value, dict):
        yield from (value | {key: new} for key in value for new in mutations(value[key], other))
    elif isinstance(value, list):
        yield from ([new] for new in mutations(value[0], other))


KEYS = st.sampled_from(["batch", "data", "data_base64", "specversion", "source", "cloudevent", "key", "value", "0"])
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5)
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=6)


@pytest.mark.parametrize("preset", PRESETS)
@given(other=JSON | JSON.map(json.dumps))
@example(other="\ud800")
@example(other='{"\ud800": ')
@example(other='{"a":' * 2000)
@example(other=10**400)
@example(other="9" * 5000)
@example(other="²²²²")
@example(other="0001-01-01T00:00:00+23:00")
def test_no_json_value_makes_a_preset_raise(preset, other):
    shapes = [event for name, event, _ in READ if name == preset]
    shapes += [CLOUD | {"data": shapes[-1]}, CLOUD | {"data_base64": ""}, outcome(1)]
    route(read(preset, *(event for shape in shapes for event in mutations(shape, other))), 2, read_at=0)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ("preset: statsig, assignments: [{}, {varaint: x}]", "sources[0].assignments[1]: unknown key 'varaint'"),
        ("preset: segment, outcomes: [{scale: 0}, {}]", "sources[0].outcomes[0].scale: 0 would"),
        ("preset: segment, outcomes: {where: {x: {lt: 1, gt: 2}}}", "sources[0].outcomes.where.x: no number is"),
        ("preset: segment, timezone: Berlin", "timezone: 'Berlin' is not a time zone"),
        ("preset: segment, start: newest", "start: give earliest, latest or a time"),
        ("preset: segment, ids: [a, b]", "ids: name each kind"),
    ],
)
def test_an_error_names_the_key_as_it_was_written(tmp_path, keys, error):
    (path := tmp_path / "sources.yaml").write_text(f"sources: [{{topic: t, {keys}}}]")
    with pytest.raises(InputError, match=re.escape(error)):
        load_sources(path)


@pytest.mark.parametrize("total", ["12,50 €", True])
def test_what_is_to_be_compared_and_is_no_number_is_rejected_and_not_skipped(total):
    source = {"outcomes": OWN | {"where": {"total": {"lt": 100}, "status": "paid"}}}
    assert verdict(source, {"user": "u", "total": total, "status": "paid"}).startswith("rejected: total: ")
    assert verdict(source, {"user": "u", "total": total, "status": "open"}).startswith("skipped")


@pytest.mark.parametrize(
    "text",
    [
        "2026-05-28 20:26:40.000000 UTC",
        "2026-05-28 13:26:40.000 -0700",
        "Thu, 28 May 2026 20:26:40 GMT",
        "28.05.2026 20:26:40",
        "2026/05/28 22:26:40 UTC+2",
        "20260528202640",
        "2026-05-28 16:26:40.000 America/New_York",
        "2026-05-28T22:26:40+02:00[Europe/Paris]",
        "2026-05-28 22:26:40 +0200 CEST",
        "2026-05-28 20:26:40 +0000 UTC",
        "Thu May 28 2026 22:26:40 GMT+0200 (Central European Summer Time)",
    ],
)
def test_any_spelling_of_one_moment_is_read_in_an_event_as_in_a_table(text):
    record = PlainRecord(json.dumps(outcome("u") | {"timestamp": text}).encode())
    readers = OutcomeReader(), MappedReader(Source.model_validate({"topic": "t", "preset": "halfwidth"}))
    assert [reader.read([record], AT).outcomes[0].timestamp for reader in readers] == [AT, AT]
