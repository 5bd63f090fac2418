"""A schema registry's read-only API, with the answers that Confluent's source gives."""

import asyncio
import json
from contextlib import contextmanager

from confluent_kafka.schema_registry import SchemaRegistryClient
from yarl import URL

from halfwidth.model.sources import Source
from halfwidth.runtime.http.registry import Registry
from halfwidth.runtime.local.processes import free_port
from halfwidth.stages.ingest.framing import unframed
from halfwidth.stages.ingest.mapped import MappedReader
from halfwidth.stages.stage import PlainRecord
from tests.support.receiver import serving

NOW = 1_800_000_000 * 10**6


def reply(status, body):
    return status, {}, body if isinstance(body, bytes) else json.dumps(body).encode()


def answering(schemas):
    """`schemas` are by path. Every subject is soft-deleted."""

    def answer(request):
        address = URL(request.path)
        if address.path.startswith("/subjects/"):
            found = address.query.get("deleted") == "true" and schemas.get(address.path)
            return reply(200, found) if found else reply(404, {"error_code": 40401})
        if "/ids/" in address.path and int(address.name) >= 2**31:  # the path's parameter is a Java Integer
            return reply(404, {"error_code": 404, "message": "HTTP 404 Not Found"})
        found = schemas.get(address.path)
        return reply(200, found) if found else reply(404, {"error_code": 40403})

    return answer


def framed(number, payload=b""):
    return b"\0" + number.to_bytes(4) + payload


def confluent_client():
    return SchemaRegistryClient.new_client({"url": "mock://"})


def registered_with(client):
    """What Confluent's serializers have registered, by path."""
    schemas = {}
    for subject in client.get_subjects():
        for version in client.get_versions(subject):
            found = client.get_version(subject, version)
            for path in f"/schemas/ids/{found.schema_id}", f"/subjects/{subject}/versions/{version}":
                schemas[path] = found.schema.to_dict()
    return schemas


@contextmanager
def registry_at(answer, **options):
    with serving(port := free_port(), answer, poll=0.002) as requests:
        yield Registry(f"http://127.0.0.1:{port}", **options), requests


def fetched(answer, values):
    with registry_at(answer) as (registry, _):
        asyncio.run(registry.fetch_for("t", [PlainRecord(value) for value in values]))
    return registry.schemas


def decoded(schemas, value):
    return schemas.decoded(*unframed(PlainRecord(value), "t"))


def read(schemas, values, timezone="UTC", **paths):
    paths = {"unit_id": "user", "metric": {"constant": "m"}} | paths
    source = Source.model_validate({"topic": "t", "timezone": timezone, "outcomes": paths})
    return MappedReader(source, schemas).read([PlainRecord(value) for value in values], NOW)


def reasons(schemas, values):
    return [each.reason for each in read(schemas, values).unusable]
