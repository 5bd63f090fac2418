"""Records are written by Confluent's serializer from protoc's classes, and compared with the library's JSON form."""

import base64
import json
from importlib.resources import files
from pathlib import Path

import pytest
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import json_format
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from google.type import money_pb2
from grpc_tools import protoc

from halfwidth.model.errors import UnavailableError
from tests.support.registry import (
    answering,
    confluent_client,
    decoded,
    fetched,
    framed,
    read,
    reasons,
    registered_with,
    reply,
)

SOURCES = {
    "shop/common.proto": 'syntax = "proto3"; package shop; message Price { double amount = 1; }',
    "confluent/type/decimal.proto": """
        syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/meta.proto": """
        syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        extend google.protobuf.FieldOptions { string doc = 50000; }""",
    "old.proto": """
        syntax = "proto2"; import "confluent/meta.proto";
        message Old { required int64 user = 1 [(confluent.doc) = "who"]; optional int32 plain = 2;
                      optional int32 five = 3 [default = 5]; }""",
    "order.proto": """
        syntax = "proto3"; package shop;
        import "shop/common.proto"; import "confluent/type/decimal.proto"; import "google/type/money.proto";
        import "google/protobuf/any.proto"; import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
        message Order {
          enum Status { NEW = 0; PAID = 1; }
          int64 user = 1; Price total = 2; google.protobuf.Timestamp created_at = 3; Status status = 4;
          map<string, Price> by_name = 5; map<bool, string> by_flag = 6; repeated Status history = 7;
          oneof payment { string card = 8; int32 points = 9; }
          optional int32 tip = 10; int32 items = 11; float weight = 12; bytes token = 13;
          google.protobuf.Struct properties = 14; google.protobuf.DoubleValue discount = 15;
          google.protobuf.Any extra = 16; confluent.type.Decimal exact = 17; google.type.Money money = 18;
          Order parent = 19;
        }
        message Outer { message First {} message Inner { uint64 user = 1; } }""",
}
FULL = {
    "user": 2**62 + 1,
    "total": {"amount": 2.5},
    "created_at": "2026-03-01T12:00:00.123456789Z",
    "status": "PAID",
    "by_name": {"a": {"amount": 0}},
    "by_flag": {"true": "yes"},
    "history": ["NEW", "PAID", 9],
    "points": 0,
    "tip": 0,
    "weight": 19.9,
    "token": "AP8=",
    "properties": {"plan": "pro", "seats": 3, "tags": [None, True]},
    "discount": 0,
    "extra": {"@type": "type.googleapis.com/shop.Price", "amount": 1},
    "money": {"currency_code": "EUR", "nanos": 5},
}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protos")
    for name, text in SOURCES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    paths = folder, files("grpc_tools") / "_proto", Path(money_pb2.__file__).parents[2]
    flags = [*(f"-I{path}" for path in paths), "--include_imports", f"-o{folder / 'set'}"]
    assert protoc.main(["protoc", *flags, "order.proto", "old.proto"]) == 0
    pool = DescriptorPool()
    for file in FileDescriptorSet.FromString((folder / "set").read_bytes()).file:
        pool.Add(file)
    return pool


class Producer:
    def __init__(self, pool):
        self.pool, self.client = pool, confluent_client()

    def message(self, name, fields):
        empty = GetMessageClass(self.pool.FindMessageTypeByName(name))()
        return json_format.ParseDict(fields, empty, descriptor_pool=self.pool)

    def write(self, message):
        serialize = ProtobufSerializer(type(message), self.client)
        return serialize(message, SerializationContext(message.DESCRIPTOR.file.name, MessageField.VALUE))

    def order(self, **fields):
        return self.write(self.message("shop.Order", fields))

    def json(self, message):
        options = {"preserving_proto_field_name": True, "always_print_fields_with_no_presence": True}
        return json_format.MessageToDict(message, descriptor_pool=self.pool, **options)

    def schemas(self, values):
        """From a registry that gives back the descriptors that it was given."""
        return fetched(answering(registered_with(self.client)), values)

    def sources(self):
        """What most registries make of them."""
        names = {file.serialized_pb: file.name for file in self._files()}
        return {
            path: found | {"schema": SOURCES[names[base64.b64decode(found["schema"])]]}
            for path, found in registered_with(self.client).items()
        }

    def _files(self):
        return map(self.pool.FindFileByName, SOURCES)


@pytest.fixture
def producer(pool):
    return Producer(pool)


def as_protobuf(text):
    return answering({"/schemas/ids/1": {"schemaType": "PROTOBUF", "schema": text}})


@pytest.mark.parametrize("form", ["source", "descriptor"])
def test_a_message_is_read_as_its_json_form(producer, form):
    messages = [producer.message("shop.Order", fields) for fields in (FULL, {"user": 1})]
    messages.append(producer.message("shop.Outer.Inner", {"user": 2**64 - 1}))
    values = [producer.write(message) for message in messages]
    schemas = fetched(answering(producer.sources()), values) if form == "source" else producer.schemas(values)
    expected = [producer.json(message) for message in messages]
    texts = [json.dumps(each).encode() for each in expected]
    for each in expected:  # the JSON form has 64-bit numbers as text
        each["user"] = int(each["user"])
    expected[0]["money"]["units"] = 0
    assert [decoded(schemas, value) for value in values] == expected
    ours, theirs = (read(schemas, each, timestamp="created_at").outcomes for each in (values, texts))
    assert ours == theirs
    assert [each.unit_id for each in ours] == [str(2**62 + 1), "1", str(2**64 - 1)]


@pytest.mark.parametrize(("path", "unset"), [("items", 0), ("tip", -1), ("points", -1), ("discount", -1)])
def test_zero_is_a_value_and_only_a_field_that_tracks_presence_is_absent(producer, path, unset):
    values = [producer.order(user=1, **{path: 0}), producer.order(user=1)]
    outcomes = read(producer.schemas(values), values, value=[path, {"constant": -1}]).outcomes
    assert [each.value for each in outcomes] == [0, unset]


def test_confluents_decimal_is_a_number(producer):
    values = [producer.order(exact={"value": base64.b64encode((4200).to_bytes(2)).decode(), "scale": 2})]
    (outcome,) = read(producer.schemas(values), values, unit_id="exact", value="exact").outcomes
    assert (outcome.unit_id, outcome.value) == ("42", 42)


def test_a_field_with_no_json_form_costs_only_a_source_that_reads_it(producer):
    message = producer.message("shop.Order", {"user": 1})
    message.extra.type_url, message.created_at.seconds = "example.com/Unknown", 2**60
    message.properties["ratio"] = float("nan")
    schemas = producer.schemas(values := [producer.write(message)])
    assert len(read(schemas, values).outcomes) == 1
    assert read(schemas, values, timestamp="created_at").unusable[0].reason.startswith("timestamp: ")


def test_indexes_count_the_messages_that_the_source_declares():
    """As `ProtobufSchema.toMessageName` does. A registry may spell out a map's entry, and then that counts."""
    entry = "message MEntry { option map_entry = true; string key = 1; int32 value = 2; } repeated MEntry m = 1;"
    inner = "message Inner { int32 user = 1; }"
    text = f'syntax = "proto3"; message A {{ map<string, int32> m = 1; {inner} }} message B {{ {entry} {inner} }}'
    values = [framed(1, each) for each in (b"\4\0\0\x08\7", b"\4\2\2\x08\7", b"\2\2\n\5\n\1k\x10\7")]
    schemas = fetched(as_protobuf(text), values)
    assert [decoded(schemas, value) for value in values] == [{"user": 7}, {"user": 7}, {"m": {"k": 7}}]


def test_source_that_does_not_compile_is_asked_for_as_a_descriptor(producer):
    values = [producer.write(producer.message("Old", {"user": 7}))]
    source, descriptor = answering(producer.sources()), answering(registered_with(producer.client))

    def with_descriptors(answer):
        return fetched(lambda request: (answer if "format=serialized" in request.path else source)(request), values)

    assert decoded(with_descriptors(descriptor), values[0]) == {"user": 7, "five": 5}
    (reason,) = reasons(with_descriptors(lambda _: reply(500, b"Internal Server Error")), values)  # Karapace
    assert reason.endswith("is not valid Protobuf: confluent/meta.proto: File not found.")
    with pytest.raises(UnavailableError, match="status 503"):
        with_descriptors(lambda _: reply(503, b""))


def test_source_that_is_not_valid_is_rejected_with_its_line():
    schemas = fetched(as_protobuf('syntax = "proto3";\nmessage A { Absent a = 1; }'), values := [framed(1, b"\0")])
    assert reasons(schemas, values) == ['schema 1 is not valid Protobuf: line 2:13: "Absent" is not defined.']


def test_a_machine_that_cannot_compile_rejects_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(UnavailableError, match="can't run the Protobuf compiler"):
        fetched(as_protobuf('syntax = "proto3";'), [framed(1, b"\0")])


def test_without_the_extra_the_reason_names_it(monkeypatch):
    monkeypatch.setattr("halfwidth.model.extras.find_spec", lambda _: None)
    (reason,) = reasons(fetched(as_protobuf(""), values := [framed(1, b"\0")]), values)
    assert reason == "schema 1 is Protobuf, and this needs the protobuf extra: pip install 'halfwidth[protobuf]'"


def test_a_bad_record_is_rejected_with_its_cause(producer, monkeypatch):
    monkeypatch.setattr("halfwidth.stages.ingest.protobuf_fields.MAX_VALUES", 5000)
    packed = producer.message("shop.Order", {})
    for _ in range(51):  # an Any holds bytes, so the library's own limit does not see its depth
        inner, packed = packed, producer.message("shop.Order", {})
        packed.extra.Pack(inner)
    head = (good := producer.order(user=1))[:5]
    causes = {
        head: "does not start with message indexes",
        head + b"\1": "does not start with message indexes",
        head + b"\xff" * 9: "does not start with message indexes",
        head + b"\2\4": "no message at the indexes [2]",
        head + b"\2\1": "no message at the indexes [-1]",
        good[:-1]: "not Protobuf of schema",
        producer.write(packed): "too deep: nested more than 100 levels",
        producer.order(user=1, history=[1] * 5000): "too large",
    }
    for reason, cause in zip(reasons(producer.schemas([good]), [*causes, good]), causes.values(), strict=True):
        assert cause in reason
