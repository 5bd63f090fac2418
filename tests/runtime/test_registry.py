"""Which of a registry's answers reject records, and which have them wait."""

import asyncio
import base64
import json
import uuid

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import MessageField, SerializationContext
from yarl import URL

from halfwidth.model.errors import UnavailableError
from halfwidth.model.sources import Source
from halfwidth.runtime.http.registry import Registry
from halfwidth.runtime.local.processes import free_port
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.stage import PlainRecord
from tests.support.registry import NOW, answering, fetched, framed, read, reasons, registry_at, reply

USER = {"schema": json.dumps({"type": "record", "name": "User", "fields": [{"name": "user", "type": "long"}]})}
RECORD = framed(1, b"\x0e")  # user 7


def referring(subject="user", **more):
    return {"schema": '"User"', "references": [{"name": "User", "subject": subject, "version": 1}]} | more


def test_an_id_that_no_registry_can_have_is_rejected_without_asking():
    values = [framed(2**31), framed(2**32 - 1, b"{}"), framed(2**31 - 1)]
    assert reasons(fetched(answering({}), values), values) == [
        "not JSON, and its first bytes are no schema id: 00 80 00 00 00",
        "not JSON, and its first bytes are no schema id: 00 ff ff ff ff",
        "the registry has no schema 2147483647",
    ]


@pytest.mark.parametrize(("parent", "subject"), [(None, "user"), (":.shop:orders", ":.shop:user")])
def test_a_soft_deleted_reference_is_read_in_its_schemas_context(parent, subject):
    schemas = {"/schemas/ids/1": referring() | {"subject": parent}}
    schemas[f"/subjects/{subject}/versions/1"] = USER
    assert read(fetched(answering(schemas), [RECORD]), [RECORD]).outcomes[0].unit_id == "7"


def units_read(registry, topic, records):
    asyncio.run(registry.fetch_for(topic, records))
    source = Source.model_validate({"topic": topic, "outcomes": {"unit_id": "user", "metric": {"constant": "m"}}})
    return [each.unit_id for each in MappedReader(source, registry.schemas).read(records, NOW).outcomes]


def test_an_id_is_looked_up_under_its_topics_subject_and_then_without_one():
    text = {"schema": USER["schema"].replace("long", "string")}
    by_subject = {"in-a-context-value": text, None: USER}

    def answer(request):
        found = by_subject.get(URL(request.path).query.get("subject"))
        return reply(200, found) if found else reply(404, {"error_code": 40403})

    with registry_at(answer) as (registry, _):
        found = [units_read(registry, topic, [PlainRecord(framed(1, b"\x02u"))]) for topic in ("in-a-context", "other")]
    assert found == [["u"], ["1"]]


def test_an_id_or_a_guid_in_the_header_is_not_looked_for_in_the_payload():
    guid, headers = str(uuid.uuid4()), []
    context = SerializationContext("t", MessageField.VALUE, headers)
    header_schema_id_serializer(b"", context, SchemaId("AVRO", guid=guid))
    fields = [{"name": name, "type": "long"} for name in ("a", "b", "c", "d", "user")]
    schema = {"schema": json.dumps({"type": "record", "name": "Five", "fields": fields})}
    payload = b"\0\0\0\0\x0e"  # which looks like the id 14
    records = [PlainRecord(payload, headers=each) for each in (headers, [(headers[0][0], framed(1))])]
    records.append(PlainRecord(b'{"user": 8}', headers=[(headers[0][0], framed(2))]))
    with registry_at(answering({f"/schemas/guids/{guid}": schema, "/schemas/ids/1": schema})) as (registry, requests):
        assert (units_read(registry, "t", records), len(requests)) == (["7", "7", "8"], 2)


def test_the_registry_is_reached_through_the_environments_proxy(monkeypatch):
    with registry_at(lambda _: reply(200, [])) as (proxy, requests):
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        asyncio.run(Registry(url := f"http://127.0.0.1:{free_port()}").probe())
    assert [each.path for each in requests] == [f"{url}/subjects?limit=1"]


def test_a_proxy_needs_no_scheme_and_an_exception_may_have_a_port(monkeypatch):
    with registry_at(lambda _: reply(200, [])) as (server, requests):
        address = server.url.removeprefix("http://")
        monkeypatch.setenv("http_proxy", address)
        for no_proxy in "", address:
            monkeypatch.setenv("no_proxy", no_proxy)
            asyncio.run(Registry(server.url).probe())
    assert [each.path for each in requests] == [f"{server.url}/subjects?limit=1", "/subjects?limit=1"]


def test_json_needs_none_of_its_references():
    value, schemas = framed(1, b'{"user": 7}'), {"/schemas/ids/1": referring(schemaType="JSON")}
    assert read(fetched(answering(schemas), [value]), [value]).outcomes[0].unit_id == "7"


def of_a_reference(status, body):
    return lambda request: reply(200, referring()) if "/ids/" in request.path else reply(status, body)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda _: reply(404, {"error_code": 40401}), "the registry has no schema 1"),  # Apicurio's, for an orphan
        (lambda _: reply(422, {"error_code": 42201}), "the registry gives error 42201 for schema 1"),
        (lambda _: reply(200, {"schema": None}), "malformed for schema 1: Expected `str`, got `null`"),
        (lambda _: reply(200, USER | {"references": [{"name": "a"}]}), "missing required field `subject`"),
        (lambda _: reply(200, USER | {"schemaType": "XML"}), "schema 1 is 'XML', and only Avro, Protobuf and JSON"),
        (lambda _: reply(200, {"schema": "{"}), "schema 1 is not valid Avro: JSONDecodeError"),
        (lambda _: reply(200, {"schema": " " * (17 << 20)}), "over 16 MiB for schema 1"),
        (lambda _: reply(200, referring()), "schema 1 is not valid Avro: UnknownType: User"),  # a cycle
        (lambda request: reply(200, referring(str(request.at))), "1,000 references, or 100 in a chain"),
        (of_a_reference(404, {"error_code": 40401}), "has no version 1 of 'user', to which schema 1 refers"),
        (of_a_reference(404, {"error_code": 40402}), "has no version 1 of 'user', to which schema 1 refers"),
        (of_a_reference(422, {"error_code": 42202}), "error 42202 for version 1 of 'user'"),
    ],
)
def test_an_answer_that_can_never_give_a_schema_rejects(answer, reason):
    (given,) = reasons(fetched(answer, [RECORD]), [RECORD])
    assert reason in given


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (401, {"error_code": 40101}, "refuses the login"),
        (403, {"error_code": 40301}, "the right to read"),
        (404, {"error_code": 404}, "is the address of"),
        (404, {"error_code": [40403]}, "is the address of"),
        (400, b"The plain HTTP request was sent to HTTPS port", "is the address of"),
        (302, b"", "is the address of"),
        (200, b"<html>Sign in \xff", "is the address of"),
        (429, {"error_code": 42901}, "status 429"),
        (500, {"error_code": 50001}, "status 500"),
        (503, b"", "status 503"),
    ],
)
def test_an_outage_a_wrong_login_or_a_wrong_address_never_rejects_and_fails_the_probe(status, body, cause):
    for answer in (lambda _: reply(status, body)), of_a_reference(status, body):
        with registry_at(answer) as (registry, _):
            for call in registry.fetch_for("t", [PlainRecord(RECORD)]), registry.probe():
                with pytest.raises(UnavailableError, match=cause):
                    asyncio.run(call)
        assert registry.schemas.missing([PlainRecord(RECORD)], "t") == {("t", 1)}


def test_the_probe_is_one_request_with_the_login():
    with registry_at(lambda _: reply(200, []), username="u", password="p") as (registry, requests):
        asyncio.run(registry.probe())
    assert [(each.path, each.headers["Authorization"]) for each in requests] == [
        ("/subjects?limit=1", "Basic " + base64.b64encode(b"u:p").decode())
    ]
    with pytest.raises(UnavailableError, match="can't reach the schema registry: Connection refused"):
        asyncio.run(Registry(f"http://127.0.0.1:{free_port()}").probe())


def test_a_round_of_unknown_ids_ends_though_another_task_forgets_them():
    def forgetting(_):
        registry.schemas.unusable.clear()
        return reply(404, {"error_code": 40403})

    with registry_at(forgetting) as (registry, requests):
        asyncio.run(asyncio.wait_for(registry.wait_for("t", [PlainRecord(framed(number)) for number in (1, 2, 3)]), 60))
    assert (len(requests), set(registry.schemas.unusable)) == (6, {("t", 1), ("t", 2), ("t", 3)})
