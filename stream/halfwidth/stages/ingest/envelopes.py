"""Takes events out of what wraps them: CloudEvents, a vendor's batch, or OpenTelemetry's OTLP in JSON."""

import base64
import binascii
from collections.abc import Iterator, Sequence
from typing import Any

from halfwidth.model.errors import InputError
from halfwidth.stages.ingest.json_text import decode_object
from halfwidth.stages.stage import Record

Fields = dict[str, Any]

_OTLP_NESTING = [("resourceLogs", "scopeLogs", "logRecords"), ("resourceSpans", "scopeSpans", "spans", "events")]


def cloud_headers(record: Record) -> Fields:
    """A CloudEvent's attributes in binary mode."""
    return {name[3:]: value.decode(errors="replace") for name, value in record.headers if name[:3] == "ce_" and value}


def unwrap(fields: Fields, cloud: Fields, batches: Sequence[str]) -> list[Any]:
    """The events inside. Those of a CloudEvent get its attributes under `cloudevent`."""
    data: Any = fields
    if "specversion" in fields and "source" in fields:
        cloud, data = fields, _data_of(fields)
    if isinstance(data, dict):
        data = next((data[key] for key in batches if isinstance(data.get(key), list)), [data])
    if not isinstance(data, list):
        raise InputError("the CloudEvent's data is not a JSON object")
    return [event | {"cloudevent": cloud} if cloud and isinstance(event, dict) else event for event in data]


def flatten_opentelemetry(fields: Fields) -> Iterator[Fields]:
    """Each log record or span event, as its `name`, its `timestamp` and a map of its `attributes`."""
    nesting = next((steps for steps in _OTLP_NESTING if steps[0] in fields), ())
    records: list[Any] = [fields]
    for step in nesting:
        records = [
            inner
            for outer in records
            if isinstance(outer.get(step), list)
            for inner in outer[step]
            if isinstance(inner, dict)
        ]
    for record in records:
        attributes = _attributes(record.get("attributes", record))
        names = record.get("eventName"), record.get("event_name"), record.get("name"), attributes.get("event.name")
        stamps = (str(record.get(key, "")) for key in ("timeUnixNano", "time_unix_nano", "observedTimeUnixNano"))
        micros = next((stamp[:-3] for stamp in stamps if stamp.isdecimal() and stamp[:-3]), record.get("timestamp"))
        yield record | {"name": next(filter(None, names), None), "timestamp": micros, "attributes": attributes}


def _attributes(attributes: Any) -> Fields:
    if not isinstance(attributes, list):
        return attributes if isinstance(attributes, dict) else {}
    typed = [each for each in attributes if isinstance(each, dict) and isinstance(each.get("value"), dict)]
    return {str(each.get("key")): next(iter(each["value"].values()), None) for each in typed}


def _data_of(envelope: Fields) -> Any:
    if not isinstance(encoded := envelope.get("data_base64"), str):
        return envelope.get("data") or {}
    try:
        return decode_object(base64.b64decode(encoded.encode(errors="replace"), validate=True))
    except binascii.Error:
        raise InputError("the CloudEvent's data_base64 is not Base64") from None
