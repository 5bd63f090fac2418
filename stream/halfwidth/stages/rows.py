"""What travels between the stages. Events and values go in columns, many rows to a record."""

from collections.abc import Mapping, Sequence, Sized
from typing import Literal, NamedTuple

from msgspec import field

from halfwidth.model.ids import UNIT_ID
from halfwidth.model.times import BrokerTime, DueTime, EventTime
from halfwidth.stages.event_counts import EventCounts
from halfwidth.stages.packing import Packed, pack
from halfwidth.stages.stage import Output, Stream
from halfwidth.stages.tally import Tally
from halfwidth.stages.timeline import Key

# In `Observations.steps`, an enrolment is a variant's index. These are added to it for the two other steps.
COUNTED = 64
LEFT = 128  # an earlier assignment has changed the unit's variant or start, which the next step gives
ANY_METRIC = ""  # no outcome has this name
_MOST_NAMES = 100  # in a list of `Latest`


def broadcast(stream: Stream, message: Packed, partitions: int) -> list[Output]:
    packed = pack(message)
    return [Output(stream, packed, partition=partition) for partition in range(partitions)]


def count_name(experiment: str, generation: int) -> str:
    """Each time that an experiment is counted anew, join knows it by another name. No id holds a line break."""
    return f"{experiment}\n{generation}" if generation else experiment


def experiment_of(name: str) -> str:
    return name.partition("\n")[0]


def unit_key(kind: str, unit: str) -> bytes:
    """No UTF-8 text holds the byte 0xFE, so kinds never collide. Stored state is laid out by this."""
    return (b"\xfe" + kind.encode() + b"\xfe" if kind else b"") + unit.encode()


def _check_columns(*columns: Sized) -> None:
    if len(set(map(len, columns))) > 1:
        raise ValueError("its columns differ in length")


# To join


class Assignments(Packed, tag="assignments.2"):
    read_at: BrokerTime
    units: list[bytes]
    experiments: list[str]
    variants: list[str]
    times: list[EventTime]
    covariates: list[dict[str, float] | None]
    kind: str = UNIT_ID  # of id
    attributes: list[dict[str, str] | None] = field(default_factory=list)  # empty if none has any

    def __post_init__(self) -> None:
        _check_columns(self.units, self.experiments, self.variants, self.times, self.covariates)
        _check_columns(self.units, self.attributes or self.units)


class AssignmentsV1(Assignments, tag="assignments.1"):
    """The same without a kind of id, so it is read as it stands, from a topic or the hold."""


class Latest(NamedTuple):
    """The latest time on some outcomes of one name, and no later than when they were read."""

    metric: str
    experiment: str | None  # the one that they name
    time: EventTime


def latest_of(latest: Mapping[tuple[str, str | None], int], read_at: int) -> list[Latest]:
    if len(latest) > _MOST_NAMES:
        latest = {(ANY_METRIC, None): max(latest.values())}
    return [Latest(*name, EventTime(min(time, read_at))) for name, time in latest.items()]


class Outcomes(Packed, tag="outcomes.2"):
    read_at: BrokerTime
    units: list[bytes]
    metrics: list[str]
    values: list[float]
    times: list[EventTime]
    event_ids: list[str | None]
    experiments: list[str | None]
    latest: list[Latest]  # of ingest's whole round, whichever partitions its outcomes went to
    kind: str = UNIT_ID  # of id

    def __post_init__(self) -> None:
        _check_columns(self.units, self.metrics, self.values, self.times, self.event_ids, self.experiments)


class ReadProgress(NamedTuple):
    """How far an input partition has been read, as the latest times of which each of these is true."""

    drained: BrokerTime  # all that was committed then has since been read
    complete: BrokerTime  # and so has all that was in an open transaction


class InputTopic(Packed):
    id: str  # the broker's, which differs for a topic that was made anew
    partitions: int  # 0 if it does not exist
    progress: dict[int, ReadProgress] = field(default_factory=dict)  # of the partitions that the sender reads


class Tick(Packed, tag="tick.2"):
    """Every input partition's leader answered at this time. Everything that it calls read stands before it."""

    time: BrokerTime
    inputs: dict[str, InputTopic]  # looked up after that time, so no partition of that time is missed
    is_idle: bool = False  # they have also answered each second since the sender's last tick, with no new record


class WorkerStart(Packed, tag="start.3"):
    """What these topics held at this time is a backlog, to be counted in order however old it is."""

    time: BrokerTime
    inputs: dict[str, list[str]]  # each with the outcome names that it can give
    dropped: list[str] = field(default_factory=list)  # topics that are inputs no more
    mappings: dict[str, dict[str, str]] = field(default_factory=dict)  # by topic, as in `Source.digests`


class Loss(Packed, tag="loss.2"):
    """Outcomes dated from `start` to `end` may be missing."""

    start: EventTime
    end: EventTime
    metrics: list[str]
    cause: str
    certain: bool = True  # False where the interval is unknown, and this one is only its outer bound


class Control(Packed, tag="control.2"):
    """What monitor, which alone decides on definitions, tells every join partition."""

    experiment: str  # its count's name
    action: Literal["run", "pause", "end"]  # only earlier releases send a pause
    definition: bytes = b""
    time: BrokerTime | None = None
    by_start: bool = False  # without a window, its units count in order of start
    lookback_version: int = 1


# To monitor


class Observations(Packed, tag="observations.2"):
    """What happened to one experiment's units in one join partition."""

    experiment: str  # its count's name
    steps: bytes = b""  # in order
    values: bytes = b""  # of those counted: little-endian float64 by `Experiment.measures`; NaN is no value
    closed: list[bytes] = field(default_factory=list)  # with windows, values come as `ClosedWindows` rows instead
    tally: Tally = field(default_factory=Tally)
    paused: bool = False  # only from earlier releases
    output_watermark: DueTime | None = None  # all values that are due by this time have been sent
    starts: bytes = b""  # of each step's unit, as little-endian int64
    segments: list[bytes] = field(default_factory=list)  # of each step's unit, if the experiment has any
    recounted: float | None = None  # the share of its log that this partition has read again
    waits_for: str | None = None  # what keeps its windows from closing; empty if nothing does any more
    timeline: list[tuple[Key, int]] = field(default_factory=list)  # changes to its counts


class JoinOutput(Packed, tag="joined.2"):
    partition: int
    read_at: BrokerTime  # no event behind these observations was read later
    watermark: BrokerTime  # the sender's, before these observations
    worker_start: BrokerTime  # the latest `WorkerStart` that the sender has seen
    observations: Sequence[Observations]


class Request(Packed, tag="request.1"):
    """A checked message from the experiments topic."""

    experiment: str
    action: Literal["apply", "amend", "abort", "delete"]
    definition: bytes = b""


class InputLost(Packed, tag="loss.1"):
    """Input was gone before it was read. Every running experiment is warned."""

    summary: str


class SourcesChanged(Packed, tag="sources.3"):
    """A worker has started that reads a topic in another way."""

    topic: str
    time: BrokerTime
    names: list[str]  # as in `Source.digests`


ForJoin = Assignments | Outcomes | EventCounts | Tick | WorkerStart | Loss | Control
ForMonitor = JoinOutput | Request | InputLost | SourcesChanged
