"""What travels between the stages, packed many rows to a record.

Every stored or packed value is a MessagePack array whose first item is a tag that names its kind
and version. To change a layout, add a type with a new tag and keep reading the old one.
"""

from collections.abc import Iterable
from typing import Literal
from zlib import crc32

import msgspec
from msgspec import Struct

COUNTED = 64  # added to a variant's index in `Report.steps`

pack = msgspec.msgpack.Encoder().encode


class Packed(Struct, array_like=True, gc=False):
    """The base of every versioned layout."""


class Assignments(Packed, tag="assignments.1"):
    read_at: int
    units: list[bytes]
    experiments: list[str]
    variants: list[str]
    times: list[int]
    covariates: list[dict[str, float] | None]


class Outcomes(Packed, tag="outcomes.1"):
    read_at: int
    units: list[bytes]
    metrics: list[str]
    values: list[float]
    times: list[int]
    event_ids: list[str | None]
    experiments: list[str | None]


class Tick(Packed, tag="tick.1"):
    """Everything that these input partitions held at these times stands before this record."""

    read: list[tuple[str, int, int]]  # topic, partition, time
    inputs: dict[str, int]  # every input topic's partition count, looked up after those times


class Order(Packed, tag="order.1"):
    """What monitor, which alone decides on definitions, tells every join partition."""

    experiment: str
    action: Literal["run", "pause", "end"]
    definition: bytes = b""


class Tally(Packed, tag="tally.1"):
    """Counts of events that enter no value, and of those that do."""

    outcomes: int = 0  # in a window, in time
    late_outcomes: int = 0
    early_outcomes: int = 0  # dated before the unit's start
    multiple_variants: int = 0  # units
    expired_assignments: int = 0  # before the definition came
    unknown_variants: dict[str, int] = msgspec.field(default_factory=dict)


class Report(Packed, tag="report.1"):
    """What happened to one experiment's units in one join partition, in order."""

    experiment: str
    steps: bytes  # a variant's index for each enrolment, and that plus COUNTED for each counted unit
    values: bytes  # little-endian float64, a row of `Experiment.columns` a counted unit; NaN is no value
    tally: Tally
    paused: bool = False  # the answer to a pause order


class Reports(Packed, tag="reports.1"):
    partition: int
    read_at: int  # no event behind these reports was read later
    clock: int  # this join partition's reading clock, once they are applied
    reports: list[Report]


class Request(Packed, tag="request.1"):
    """A checked message from the experiments topic."""

    experiment: str
    action: Literal["apply", "abort", "delete"]
    definition: bytes = b""


class Loss(Packed, tag="loss.1"):
    """Retention removed input before it was read."""

    summary: str


ForJoin = Assignments | Outcomes | Tick | Order
ForMonitor = Reports | Request | Loss

unpack_for_join = msgspec.msgpack.Decoder(ForJoin).decode
unpack_for_monitor = msgspec.msgpack.Decoder(ForMonitor).decode


def partition_of(name: str, partitions: int) -> int:
    """Stored state is laid out by this hash, so it never changes."""
    return crc32(name.encode()) % partitions


def partitions_of(names: Iterable[str], partitions: int) -> list[int]:
    return [code % partitions for code in map(crc32, map(str.encode, names))]
