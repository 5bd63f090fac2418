"""Records are written by Confluent's serializer or Apache's, and must give the event that the same JSON gives."""

import io
import json
from decimal import Decimal
from uuid import UUID

import avro.io
import avro.schema
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.support.registry import answering, confluent_client, decoded, fetched, framed, read, reasons, registered_with

CONTEXT = SerializationContext("t", MessageField.VALUE)
ID = "0F8FAD5B-D9CB-469F-A165-70867728950E"


def record(name="Event", **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name} | more


def by_confluent(schema, events, client=None):
    client = client or confluent_client()
    serialize = AvroSerializer(client, schema if isinstance(schema, Schema) else json.dumps(schema))
    values = [serialize(event, CONTEXT) for event in events]
    return fetched(answering(registered_with(client)), values), values


def known(schema):
    return fetched(answering({"/schemas/ids/1": {"schema": json.dumps(schema)}}), [framed(1)])


def test_a_union_of_references_at_the_top_is_read_as_confluent_reads_it():
    client, money = confluent_client(), SchemaReference("shop.Money", "shop.Money", 1)
    client.register_schema("shop.Money", Schema(json.dumps(record("shop.Money", amount="double")), "AVRO"))
    kinds = {"shop.Order": {"user": "long", "total": "Money"}, "shop.Refund": {"who": "string", "back": "Money"}}
    for name, fields in kinds.items():
        client.register_schema(name, Schema(json.dumps(record(name, **fields)), "AVRO", [money]))
    union = Schema(json.dumps(list(kinds)), "AVRO", [SchemaReference(name, name, 1) for name in kinds])
    events = [{"user": 7, "total": {"amount": 2.5}}, {"who": "u", "back": {"amount": 1.0}}]
    schemas, values = by_confluent(union, events, client)
    theirs = [AvroDeserializer(client)(value, CONTEXT) for value in values]
    assert [decoded(schemas, value) for value in values] == theirs == events


def test_a_union_at_the_top_may_name_a_type_of_an_earlier_branch_or_be_null():
    union = ["null", record("A", total=record("Money", amount="long")), record("B", user="long", back="Money")]
    schemas, values = by_confluent(union, [{"user": 7, "back": {"amount": 2}}])
    assert read(schemas, values, value="back.amount").outcomes[0].value == 2
    assert reasons(schemas, [values[0][:5] + b"\0"]) == ["not a record with fields"]


@pytest.mark.parametrize(("kind", "default"), [("string", None), (["null", "string"], 0), ({"type": "string"}, [])])
def test_a_default_that_does_not_fit_is_ignored_as_apache_avro_ignores_it(kind, default):
    schema = record() | {"fields": [{"name": "user", "type": kind, "default": default}]}
    avro.io.DatumWriter(avro.schema.parse(json.dumps(schema))).write(
        {"user": "u"}, avro.io.BinaryEncoder(buffer := io.BytesIO())
    )
    assert decoded(known(schema), framed(1, buffer.getvalue())) == {"user": "u"}


@pytest.mark.parametrize(
    ("kind", "written", "in_json"),
    [
        (logical("bytes", "decimal", precision=38), Decimal(10**30 + 1), str(10**30 + 1)),
        (logical("bytes", "decimal", precision=38, scale=10), Decimal("42.0000000000"), "42"),
        (logical("fixed", "decimal", name="D", size=8, precision=9, scale=2), Decimal("-19.90"), "-19.90"),
        (logical("string", "uuid"), UUID(ID), f'"{ID.lower()}"'),
        (logical("string", "uuid"), ID, f'"{ID}"'),
        (logical("fixed", "uuid", name="U", size=16), UUID(ID).bytes, f'"{ID.lower()}"'),
    ],
)
def test_an_id_is_the_same_as_in_json(kind, written, in_json):
    schemas, values = by_confluent(record(user=["null", kind]), [{"user": written}])
    ours, theirs = read(schemas, [*values, f'{{"user": {in_json}}}'.encode()], event_id="user").outcomes
    assert ours == theirs


@pytest.mark.parametrize(("name", "zone"), [("timestamp-nanos", "Z"), ("local-timestamp-nanos", "")])
def test_a_time_in_nanoseconds_is_the_same_as_in_json(name, zone):
    schema = record(user="long", at=logical("long", name))
    schemas, values = by_confluent(schema, [{"user": 7, "at": 1772366400_012345678}])
    text = json.dumps({"user": 7, "at": f"2026-03-01T12:00:00.012345{zone}"}).encode()
    ours, theirs = read(schemas, [*values, text], "Europe/Berlin", timestamp="at").outcomes
    assert ours == theirs


def test_a_decimal_too_long_for_an_id_rejects_only_an_event_that_needs_it():
    kind = logical("bytes", "decimal", precision=5000)
    events = [{"user": Decimal(1), "other": Decimal(10**4400)}, {"user": Decimal(10**4400), "other": Decimal(1)}]
    assert reasons(*by_confluent(record(user=kind, other=kind), events)) == ["unit_id is missing"]


def test_nesting_has_a_limit():
    schemas = known(record(next=["null", "Event"], user="long"))
    values = [framed(1, b"\2" * (levels - 1) + b"\0" + b"\x0e" * levels) for levels in (100, 101, 400_000)]
    events = read(schemas, values)
    assert len(events.outcomes) == 1
    assert [each.reason for each in events.unusable] == ["too deep: nested more than 100 levels"] * 2


@pytest.mark.parametrize("empty", ["null", record("Empty"), {"type": "fixed", "name": "Empty", "size": 0}])
def test_values_that_take_no_bytes_have_a_limit(empty, monkeypatch):
    monkeypatch.setattr("halfwidth.stages.ingest.avro.MAX_VALUES", 3)
    schemas = known(record(user="long", items={"type": "array", "items": empty}))
    three, four = framed(1, b"\x0e\x06\0"), framed(1, b"\x0e\x08\0")
    assert [each.split(":")[0] for each in reasons(schemas, [three, four, three])] == ["too large"]
