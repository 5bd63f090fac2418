"""What a join partition stores of itself. It changes in most rounds, and goes with every commit."""

from msgspec import field

from halfwidth.model.times import BrokerTime, HoldTime
from halfwidth.stages.join.inputs import Inputs, Losses
from halfwidth.stages.join.timers import Serial
from halfwidth.stages.join.watermark import Watermark
from halfwidth.stages.packing import Packed
from halfwidth.stages.stage import RESERVED

KEY = RESERVED + b"join"
_ZERO, _NO_TIME = BrokerTime(0), HoldTime(0)


class HoldState(Packed, tag="hold.2"):
    last_start: HoldTime = _NO_TIME
    expired: int = 0  # the serial number of the last batch of outcomes whose hold has ended
    restarted: HoldTime = _NO_TIME  # nothing expires until one hold after this


class RecountState(Packed, tag="recount.3"):
    serial: int  # which names it. Its experiments don't see the outcomes that were stored before
    start: int  # in the log
    end: int  # from here on, outcomes are stored as they come
    cursor: int
    has_outcomes: bool = False  # and now reads the assignments
    began_at: int = 0


class JoinState(Packed, tag="join.2"):
    watermark: Watermark = field(default_factory=Watermark)
    inputs: Inputs = field(default_factory=Inputs)
    losses: Losses = field(default_factory=Losses)
    serial: Serial = field(default_factory=Serial)
    hold: HoldState = field(default_factory=HoldState)
    read_at: BrokerTime = _ZERO  # the latest so far
    worker_start: BrokerTime = _ZERO  # the latest start of a worker
    position: int = 0  # in the log
    recount: RecountState | None = None
    indexed_at: BrokerTime = _ZERO
    is_indexed: bool = False  # unless the log may still have what an earlier release read
    dated_until: int = 0  # the latest time on any event so far
    rests_until: int = 0  # before which no further recount begins
