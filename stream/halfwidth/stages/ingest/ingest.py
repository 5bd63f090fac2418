"""One input partition's step. It keeps nothing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast
from zlib import crc32

import msgspec

from halfwidth.model.errors import InputError
from halfwidth.model.events import Assignment, Command, Outcome, parse_name
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Rejected
from halfwidth.stages.ingest.json_text import decode_object
from halfwidth.stages.ingest.readers import Event, Events, Reader, Unusable, read_each
from halfwidth.stages.rows import Assignments, Outcomes, Packed, Request, pack, pack_in_parts, partition_of
from halfwidth.stages.stage import Output, Record, Round, Writes

_REJECTS_A_ROUND = 10_000  # each is a record of its own, and a transaction must end in time
MAX_ORIGINAL_BYTES = 100_000  # with escapes and Base64, a rejected record still fits the broker's limit


@dataclass
class _Ingest:
    topic: str
    partition: int
    partitions: int  # of the internal topics

    @property
    def wake_at(self) -> None:
        return None

    def checkpoint(self) -> Writes:
        return {}

    def _round(self, records: Sequence[Record], outputs: list[Output], unusable: list[Unusable]) -> Round:
        done = Round(len(records), outputs=outputs + [self._rejected(each) for each in unusable])
        done.counts["rejected"] = len(unusable)
        return done

    def _rejected(self, unusable: Unusable) -> Output:
        original = unusable.original and unusable.original[:MAX_ORIGINAL_BYTES]
        try:
            text = None if original is None else original.decode()
        except UnicodeDecodeError:
            text = None
        rejected = Rejected(
            reason=unusable.reason,
            topic=self.topic,
            partition=self.partition,
            offset=unusable.offset,
            index=unusable.item,
            original=text,
            original_base64=original,
            truncated=original != unusable.original,
        )
        return Output("rejected", msgspec.json.encode(rejected), f"{self.topic}/{self.partition}".encode())


@dataclass
class EventIngest(_Ingest):
    reader: Reader

    def step(self, records: Sequence[Record], now: int) -> Round:
        events = self.reader.read(records, now)
        if len(events.unusable) > _REJECTS_A_ROUND:
            last = events.unusable[_REJECTS_A_ROUND].offset
            records = [record for record in records if record.offset <= last]
            events = self.reader.read(records, now)
        done = self._round(records, route(events, self.partitions, now), events.unusable)
        done.counts.update(
            assignment=len(events.assignments), outcome=len(events.outcomes), skipped=len(events.skipped)
        )
        return done


class DefinitionIngest(_Ingest):
    def step(self, records: Sequence[Record], now: int) -> Round:
        requests, unusable = read_requests(records)
        outputs = [
            Output("observations", pack(request), partition=partition_of(request.experiment, self.partitions))
            for request in requests
        ]
        return self._round(records, outputs, unusable)


def read_requests(records: Sequence[Record]) -> tuple[list[Request], list[Unusable]]:
    """Read records of the experiments topic."""
    requests: list[Request] = []
    unusable: list[Unusable] = []
    for record in records:
        requests += read_each(record, unusable, _request)
    return requests, unusable


def _request(text: bytes) -> Request:
    fields = decode_object(text)
    if "command" not in fields:
        experiment = Experiment.parse(fields)
        return Request(experiment.id, "apply", experiment.to_json())
    try:
        command = msgspec.convert(fields | {"id": parse_name(fields.get("id"))}, Command)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"not a command: {ascii(str(error))[1:-1][:200]}") from None
    return Request(command.id, command.command)


def route(events: Events, partitions: int, read_at: int) -> list[Output]:
    """Pack events for the join partitions of their units, in the order in which they came."""
    return [
        *_route(events.assignments, partitions, partial(_assignments, read_at)),
        *_route(events.outcomes, partitions, partial(_outcomes, read_at)),
    ]


def _route(events: list[Event], partitions: int, layout: Callable[[Sequence[Event]], Packed]) -> Iterator[Output]:
    groups: list[list[Event]] = [[] for _ in range(partitions)]
    for event in events:
        groups[crc32(event.unit_id.encode()) % partitions].append(event)  # `partition_of`, less a call
    for partition, group in enumerate(groups):
        if group:
            yield from (Output("units", packed, partition=partition) for packed in pack_in_parts(group, layout))


def _assignments(read_at: int, events: Sequence[Assignment]) -> Assignments:
    return Assignments(
        read_at,
        [event.unit_id.encode() for event in events],
        [event.experiment_id for event in events],
        [event.variant for event in events],
        cast(list[int], [event.timestamp for event in events]),
        [event.covariates for event in events],
    )


def _outcomes(read_at: int, events: Sequence[Outcome]) -> Outcomes:
    return Outcomes(
        read_at,
        [event.unit_id.encode() for event in events],
        [event.metric for event in events],
        [event.value for event in events],
        cast(list[int], [event.timestamp for event in events]),
        [event.event_id for event in events],
        [event.experiment_id for event in events],
    )
