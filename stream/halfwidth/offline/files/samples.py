"""A file's events as the records that a producer would write."""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice
from pathlib import Path

import msgspec

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES, PLAIN, Assignment, Outcome
from halfwidth.offline.files.events import FIELDS, EventFiles
from halfwidth.offline.files.json_files import json_texts
from halfwidth.offline.files.opening import Opener, naming
from halfwidth.offline.files.streams import OnProgress, Stream
from halfwidth.stages.ingest.readers import Events, micros_of
from halfwidth.stages.stage import Record


def read_sample(opener: Opener, path: Path, limit: int) -> list[Record]:
    with opener.opened([path], lambda *_: None) as streams:
        return list(islice(chain.from_iterable(map(_records, streams)), limit))


def records_in(paths: Sequence[Path], kind: str, tables: EventFiles, on_progress: OnProgress) -> Iterator[bytes]:
    """A table is checked whole before its first row is given, so that none is half sent."""
    records: list[bytes] = []
    with tables.opener.opened(paths, on_progress) as streams:
        for is_json, alike in groupby(streams, lambda each: each.is_json):
            if is_json and not tables.renamed and tables.spelling == PLAIN:
                yield from (record.value or b"" for stream in alike for record in _records(stream))
            elif kind in FIELDS:
                records += _of_rows(tables.read(alike, is_json, kind))
            else:
                raise InputError(
                    "only JSON as it is goes to a topic by name; send all else --to assignments or --to outcomes"
                )
    yield from records


def _of_rows(parts: Iterator[tuple[str, Events]]) -> Iterator[bytes]:
    for file, events in parts:
        with naming(file):
            if events.unusable:
                raise InputError(f"row {events.unusable[0].offset}: {events.unusable[0].reason}; nothing was sent")
        yield from map(_encoded, events.assignments or events.outcomes)


def _records(stream: Stream) -> Iterator[Record]:
    """An array that fits a record is one."""
    with naming(stream.name):
        yield from (record for part in json_texts(stream, MAX_RECORD_BYTES) for record in part.records)


def _encoded(event: Assignment | Outcome) -> bytes:
    micros = micros_of(event)
    event.timestamp = None if micros is None else times.to_datetime(micros)
    return msgspec.json.encode(
        {name: value for name, value in msgspec.structs.asdict(event).items() if value not in (None, "")}
    )
