"""What travels between the stages, packed many rows to a record.

Every stored or packed value is a MessagePack array whose first item is a tag that names its kind
and version. To change a layout, add a type with a new tag and keep reading the old one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, TypeVar
from zlib import crc32

import msgspec
from msgspec import Struct

COUNTED = 64  # added to a variant's index in `Report.steps`
MAX_PACKED_BYTES = 500_000  # half of what a broker takes by default
MAX_UNKNOWN_VARIANTS = 20

Row = TypeVar("Row")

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

    units: int = 0  # enrolled
    outcomes: int = 0  # in a window, in time
    late_outcomes: int = 0
    early_outcomes: int = 0  # dated before the unit's start
    multiple_variants: int = 0  # units
    assignments_expired: bool = False  # before the definition came
    unknown_variants: dict[str, int] = msgspec.field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        self.units += other.units
        self.outcomes += other.outcomes
        self.late_outcomes += other.late_outcomes
        self.early_outcomes += other.early_outcomes
        self.multiple_variants += other.multiple_variants
        self.assignments_expired |= other.assignments_expired
        for name, count in other.unknown_variants.items():
            self.add_unknown(name, count)

    def add_unknown(self, name: str, count: int = 1) -> None:
        if name not in self.unknown_variants and len(self.unknown_variants) >= MAX_UNKNOWN_VARIANTS:
            name = "(others)"
        self.unknown_variants[name] = self.unknown_variants.get(name, 0) + count


class Report(Packed, tag="report.1"):
    """What happened to one experiment's units in one join partition, in order."""

    experiment: str
    steps: bytes  # a variant's index for each enrolment, and that plus COUNTED for each counted unit
    values: bytes  # little-endian float64, a row of `Experiment.column_names` a counted unit; NaN is no value
    tally: Tally
    paused: bool = False  # the answer to a pause order
    past_deadline: int | None = None  # this partition has reported all that it owes up to this deadline


class Reports(Packed, tag="reports.1"):
    partition: int
    read_at: int  # no event behind these reports was read later
    clock: int  # this join partition's reading clock, once they are applied
    reports: Sequence[Report]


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


def pack_in_parts(rows: Sequence[Row], layout: Callable[[Sequence[Row]], Packed]) -> Iterator[bytes]:
    """Pack rows in order into as many records as keep each within the broker's limit."""
    packed = pack(layout(rows))
    if len(packed) <= MAX_PACKED_BYTES or len(rows) < 2:
        yield packed
    else:
        yield from pack_in_parts(rows[: len(rows) // 2], layout)
        yield from pack_in_parts(rows[len(rows) // 2 :], layout)
