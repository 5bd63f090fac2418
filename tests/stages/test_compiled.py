"""The fast path against the general one, which is what reads a record that comes alone."""

import json
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from halfwidth.model.events import MAX_DEPTH, MAX_RECORD_BYTES, Spelling
from halfwidth.model.sources import AssignmentPaths, OutcomePaths, Source, presets
from halfwidth.model.times import DAY, SECOND
from halfwidth.stages.ingest.aliases import AliasSample
from halfwidth.stages.ingest.compiled import compile_source
from halfwidth.stages.ingest.json_text import UNREADABLE
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.ingest.readers import Events
from halfwidth.stages.stage import PlainRecord
from harness.events import T0

ISO, NOW = "2026-05-28T20:26:40.000Z", (T0 + 60) * SECOND

TRACK = {"type": "track", "userId": "u", "anonymousId": "anon", "timestamp": ISO, "messageId": "id"}
VIEWED = TRACK | {"event": "Experiment Viewed", "properties": {"experiment_id": "e", "variation_id": "a"}}
ORDER = TRACK | {"event": "m", "properties": {"revenue": 2.5, "value": 9}}
LOGGED = {"eventName": "m", "userID": "u", "user": {"userID": "v"}, "timestamp": T0 * 1000, "timeUUID": "id"}
GROUP = {"config": "e", "experimentGroupName": "a"}
CAPTURED = {"event": "$feature_flag_called", "distinct_id": "u", "timestamp": ISO, "uuid": "id"}
FLAG = {"properties": {"$feature_flag": "e", "$feature_flag_response": "a"}}
ATTRIBUTES = {"feature_flag.key": "e", "feature_flag.variant": "a", "feature_flag.context.id": "u"}
PRESET_EVENTS = {
    "halfwidth": [
        {"experiment_id": "e", "unit_id": "u", "variant": "a", "timestamp": T0, "covariates": {"x": 1}},
        {"unit_id": "u", "metric": "m", "value": 2, "timestamp": ISO, "event_id": "id", "experiment_id": "e"},
    ],
    "segment": [VIEWED, ORDER, TRACK | {"event": "m"}, TRACK | {"type": "page"}],
    "growthbook": [
        {
            "event_name": "Experiment Viewed",
            "properties_json": {"experimentId": "e", "variationId": 0},
            "user_id": "u",
        },
        {"event_name": "m", "user_id": "u", "device_id": "anon"},
    ],
    "ga4": [
        {"event_name": name, "user_pseudo_id": "u", "event_timestamp": str(T0 * SECOND), "event_params": listed}
        for name, listed in {
            "experiment_viewed": [
                {"key": key, "value": {"string_value": "e"}} for key in ("experiment_id", "variation_id")
            ],
            "m": [{"key": "value", "value": {"int_value": "3"}}],
        }.items()
    ],
    "eppo": [{"experiment": "e", "variation": "a", "subject": "u", "timestamp": ISO}],
    "statsig": [LOGGED | {"eventName": "statsig::experiment_exposure", "metadata": GROUP}, LOGGED | {"value": 3}],
    "unleash": [
        {"eventType": "getVariant", "featureName": "e", "variant": "a", "enabled": True, "context": {"userId": "u"}}
    ],
    "posthog": [CAPTURED | FLAG, CAPTURED | {"data": json.dumps(FLAG)}, CAPTURED | {"event": "m"}],
    "opentelemetry": [{"name": "feature_flag.evaluation", "timestamp": ISO, "attributes": ATTRIBUTES}],
}

OWN = {"kind": "test", "code": 1, "ids": ["u", "v"], "a": {"b": {"c": "x", "n": 2}}, "at": ISO, "größe": 3}
OWN_EVENTS = [OWN, OWN | {"kind": "order.paid"}, OWN | {"kind": "order.paid", "code": True}]
PLAIN = {"unit_id": "a.b.c", "metric": {"constant": "m"}}
OWN_SOURCES = {
    "filters": {
        "batches": ["batch", "more"],
        "ids": {"device": "ids.0", "company": ["firm", "code"]},
        "normalize_ids": True,
        "timezone": "Europe/Berlin",
        "start": "latest",
        "assignments": {
            "has": "a.b.n",
            "where": {"kind": "test", "code": [1, None]},
            "unless": {"a.b.c": ["true", "y*"]},
            "experiment_id": ["test", {"constant": "e"}],
            "unit_id": ["login", "ids.1"],
            "variant": "a.b.c",
            "timestamp": "at",
            "covariates": {"n": "a.b.n", "size": ["größe", {"constant": 0}]},
            "attributes": {"letter": "a.b.c", "size": ["größe", "code", {"constant": "none"}]},
        },
        "outcomes": {
            "has": "ids",
            "where": {"kind": ["order.*", "test"]},
            "unless": {"code": True},
            "unit_id": "ids.0",
            "metric": "kind",
            "value": ["größe", "a.b.n", {"constant": 0}],
            "timestamp": ["at", {"constant": T0}],
            "event_id": "a.b.c",
            "experiment_id": "code",
            "scale": 2,
        },
    },
    "lists": {
        "ids": "a.b",
        "assignments": [
            {"where": {"kind": "*es*", "größe": {"gt": low}}, "experiment_id": "kind", "variant": path}
            for low, path in ((0, "code"), (2, "a.b.c"))
        ],
        "outcomes": [PLAIN | {"unless": {"a.b.n": {"le": 1}}}, PLAIN | {"value": "größe", "scale": 1e49}],
    },
    "leaf and prefix": {"outcomes": PLAIN | {"has": "a.b", "value": "a.b.n"}},
    "path into a batch": {"batches": "a", "outcomes": PLAIN | {"unit_id": ["a.b.c", "kind"]}},
    "bad constant": {"outcomes": PLAIN | {"value": [{"constant": "free"}, "größe"]}},
    "empty keys": {"outcomes": PLAIN | {"event_id": ["a..b", ".", "kind."]}},
    "quoted key": {"outcomes": PLAIN | {"event_id": 'a"b'}},
    "cloudevent": {"outcomes": PLAIN | {"metric": ["cloudevent.type", "kind"]}},
}
SOURCES = {name: {"preset": name} for name in presets()} | OWN_SOURCES


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


ODD_VALUES = [
    *(None, "", " ", True, False, 0, 1, 1.0, 0.0, -0.0, 2.5, -1, 2**53, 2.0**53, 2**64 + 1, 10**51, 10**400),
    *(1e50, 1.1e50, -1e51, float("nan"), float("inf"), "1", "true", "NaN", "y", "é" * 256, "x" * 257, "\ud800"),
    *([], ["u", "v"], {}, {"x": None}, {"c": "z"}, "{", '{"b": {"c": 1}}', "[{" * 40, nested(30), nested(32)),
    *('{"c": "\\ud800", "n": NaN}', '{"revenue": "\\ud800"}', '{"revenue": NaN}', "statsig::x"),
    *("undefined", " NULL ", "7.0", "2026-10-25 02:30"),
    *(T0 * 1000, 10**11 - 1, 10**14, NOW + DAY, NOW + DAY + 1, (NOW + DAY) // 1000 + 1, str(T0), "20260528"),
    *(ISO.lower(), f" {ISO} ", ISO[:-1], ISO.replace("T", "ß"), "2026-05-28T22:26:40.1234567+02:00"),
    *("2999-01-01T00:00:00Z", "1969-01-01T00:00:00Z", "0001-01-01T00:00:00+23:00"),
]
ODD_TEXT = [
    *(b'"\xff"', b'"\xc3"', b'"\xed\xa0\x80"', '"Mütze"'.encode(), b'"\\ud800"', b'"\\q"', b"1e999", b"01"),
    *(b"9" * digits for digits in (4299, 4300, 4301)),
    *(b"-" + b"9" * digits for digits in (4299, 4300, 4301)),
    *(b"[" * depth + b"]" * depth for depth in (MAX_DEPTH - 1, MAX_DEPTH, 1500, 50_000)),
]


@cache
def source_of(name):
    return Source.model_validate({"topic": "t"} | SOURCES[name])


def shapes_of(name):
    return PRESET_EVENTS.get(name, OWN_EVENTS)


def encoded(event):
    return json.dumps(event, ensure_ascii=False).encode(errors="backslashreplace")


def with_field(text, field):
    return text[:-1] + b"," + field + b"}"


def replaced(event, other):
    for key, value in event.items():
        yield event | {key: other}
        if isinstance(value, dict):
            yield from (event | {key: inner} for inner in replaced(value, other))


def respelled(event):
    """`event` with each key in turn dropped, and each object held as text or moved into dotted keys."""
    for key, value in event.items():
        yield {name: each for name, each in event.items() if name != key}
        if isinstance(value, dict):
            yield event | {key: json.dumps(value)}
            yield event | {f"{key}.{name}": each for name, each in value.items()} | {key: {}}
            yield from (event | {f"{key}.{name}": 7} for name in value)
            yield from (event | {key: inner} for inner in respelled(value))


def odd_records(event):
    text, cloud = encoded(event), {"specversion": "1.0", "source": "/", "id": "1", "time": T0 - 5}
    wrapped = [[event, 7, event], cloud | {"data": event}, event | cloud, event | {"cloudevent": cloud}]
    wrapped += [event | {key: each} for key in ("batch", "data", "more", "a") for each in ([event] * 2, {}, True)]
    values = [None, b"", b"{}", b"null", UNREADABLE, text[:-1], text * 2, text + b"\xc3", b"\xa9" + text]
    values += [b" \n" + text + b"\t", b"\xef\xbb\xbf" + text, b"\0\0\0\0\7" + text]
    values += [with_field(text, b'"unread":' + odd) for odd in ODD_TEXT]
    values += [with_field(text, encoded(key) + b":" + again) for key in event for again in (b"{}", b"1e999", b'"\xff"')]
    values += map(encoded, [*wrapped, *respelled(event)])
    headers = [[("ce_id", b"1"), ("ce_type", b"t")], [("ce_id", None)], [("traceparent", b"1")]]
    return [
        *map(PlainRecord, values),
        *(PlainRecord(text, headers=each) for each in headers),
        *(PlainRecord(text, timestamp=millis) for millis in (-1, T0 * 1000, (NOW + 2 * DAY) // 1000)),
    ]


@cache
def usual_records(name):
    return [PlainRecord(encoded(shape)) for shape in shapes_of(name)] * 8


@cache
def mutated_records(name):
    shapes = shapes_of(name)
    changed = [event for shape in shapes for other in ODD_VALUES for event in replaced(shape, other)]
    return [PlainRecord(encoded(event)) for event in changed] + [odd for shape in shapes for odd in odd_records(shape)]


@cache
def reader_of(name, dates_events):
    return MappedReader(source_of(name), from_file=not dates_events)


def assert_paths_agree(name, records, dates_events=True):
    records = [record._replace(offset=offset) for offset, record in enumerate(records)]
    reader = reader_of(name, dates_events)
    together, alone = reader.read(records, NOW), [reader.read([record], NOW) for record in records]
    for kind in "assignments", "outcomes", "unusable":
        expected = [each for events in alone for each in getattr(events, kind)]
        assert list(map(repr, getattr(together, kind))) == list(map(repr, expected))  # as 1 == 1.0 and 0.0 == -0.0
    if not dates_events:  # then every alias is taken
        assert sorted(together.aliases, key=repr) == sorted((a for each in alone for a in each.aliases), key=repr)
    assert len(together.skipped) == sum(len(events.skipped) for events in alone)


def left_by_the_fast_path(name, records):
    return list(compile_source(source_of(name), True).read_into(Events(), records, NOW, AliasSample(0, Spelling())))


each_source = pytest.mark.parametrize("name", SOURCES)

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
KEYS = st.sampled_from(["b", "c", "b.c", "0", "1", "", "revenue", "userId", "time"])
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=4)


@each_source
@settings(max_examples=20)
@given(others=st.lists(JSON | JSON.map(json.dumps), max_size=2), random=st.randoms(use_true_random=True))
def test_the_paths_agree_on_any_mix_of_events(name, others, random):
    changed = [event for shape in shapes_of(name) for other in others for event in replaced(shape, other)]
    records = [*usual_records(name), *random.sample(mutated_records(name), 20)]
    records += [PlainRecord(encoded(event)) for event in changed]
    random.shuffle(records)
    assert_paths_agree(name, records, dates_events=random.random() < 0.5)


@each_source
def test_the_paths_agree_on_every_mutation(name):
    assert_paths_agree(name, mutated_records(name))


@pytest.mark.parametrize("name", ["segment", "statsig"])
def test_one_odd_value_is_noticed_in_a_column_of_usual_ones(name):
    shape = shapes_of(name)[1]
    for event in (event for other in ODD_VALUES for event in replaced(shape, other)):
        assert_paths_agree(name, [PlainRecord(encoded(each)) for each in [shape] * 7 + [event]])


def test_a_filter_tells_true_from_one():
    events = [OWN | {"kind": "order.paid", "code": code} for code in (True, 1, 1.0, "1", "true")]
    assert_paths_agree("filters", [PlainRecord(encoded(event)) for event in events] * 2)


@pytest.mark.parametrize("excess", [0, 1])
def test_the_limit_on_size_is_exact(excess):
    padding = MAX_RECORD_BYTES + excess - len(encoded(ORDER | {"unread": ""}))
    large = PlainRecord(encoded(ORDER | {"unread": "x" * padding}))
    assert left_by_the_fast_path("segment", [large, *usual_records("segment")]) == [large] * excess


def test_every_key_of_a_source_is_compared():
    """A key that only the general path knew would be ignored on the fast one. Add a new one to `filters`."""
    keys = OWN_SOURCES["filters"]
    assert {"topic", "preset", *keys} == set(Source.model_fields)
    assert set(keys["assignments"]) == set(AssignmentPaths.model_fields)
    assert set(keys["outcomes"]) == set(OutcomePaths.model_fields)


@pytest.mark.parametrize("name", [*sorted(set(presets()) - {"opentelemetry"}), "filters", "leaf and prefix"])
def test_a_sources_usual_events_take_the_fast_path(name):
    assert left_by_the_fast_path(name, usual_records(name)) == []


def test_a_shops_events_take_the_fast_path_and_a_bad_one_leaves_it_alone(monkeypatch):
    context = {"library": {"name": "analytics.js"}, "page": {"title": "Mütze 🧢", "url": "https://shop.example/p/1"}}
    products = [{"name": '["Zelt"', "tags": [number]} for number in range(200)]
    shapes = [
        *PRESET_EVENTS["segment"],
        VIEWED | {"userId": "Jürgen"},
        ORDER | {"userId": None, "properties": None},
        ORDER | {"properties": {"revenue": 80, "products": products}},
    ]
    records = [PlainRecord(encoded(shape | {"context": context, "integrations": {}})) for shape in shapes] * 200
    bad = [PlainRecord(b"{"), PlainRecord(encoded(ORDER | {"timestamp": "soon"}))]
    general = []
    monkeypatch.setattr(MappedReader, "_read_general", lambda _, record, *rest: general.append(record))
    events = MappedReader(source_of("segment")).read(records[:500] + bad + records[500:], NOW)
    assert (len(events.assignments), len(events.outcomes), len(events.skipped), general) == (400, 800, 200, bad)
