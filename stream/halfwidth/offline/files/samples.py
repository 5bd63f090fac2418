"""A file's events as the records that a producer would write."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import msgspec

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES, PLAIN, Assignment, Outcome
from halfwidth.offline.files.events import FIELDS, EventFiles
from halfwidth.offline.files.json_files import json_texts
from halfwidth.offline.files.streams import OnProgress, Stream, opened
from halfwidth.stages.ingest.readers import micros_of
from halfwidth.stages.stage import Record


def read_sample(path: Path, limit: int) -> list[Record]:
    with opened(path, lambda *_: None) as stream:
        return list(islice(_records(stream), limit))


def records_in(path: Path, kind: str, tables: EventFiles, on_progress: OnProgress) -> Iterator[bytes]:
    """A table is checked whole before its first row is given, so that none is half sent."""
    with opened(path, on_progress) as stream:
        if stream.is_json and not tables.renamed and tables.spelling == PLAIN:
            yield from (record.value or b"" for record in _records(stream))
            return
        if kind not in FIELDS:
            raise InputError(
                "only JSON as it is goes to a topic by name; send all else --to assignments or --to outcomes"
            )
        records: list[bytes] = []
        for events in tables.read_stream(stream, kind):
            if events.unusable:
                raise InputError(f"row {events.unusable[0].offset}: {events.unusable[0].reason}; nothing was sent")
            records += map(_encoded, events.assignments or events.outcomes)
    yield from records


def _records(stream: Stream) -> Iterator[Record]:
    """An array that fits a record is one."""
    return (record for part in json_texts(stream, MAX_RECORD_BYTES) for record in part.records)


def _encoded(event: Assignment | Outcome) -> bytes:
    micros = micros_of(event)
    event.timestamp = None if micros is None else times.to_datetime(micros)
    return msgspec.json.encode(
        {name: value for name, value in msgspec.structs.asdict(event).items() if value not in (None, "")}
    )
