"""The messages that halfwidth publishes. An undefined number is null."""

from datetime import datetime
from typing import Any, Literal

from msgspec import Struct, field

from halfwidth.model.metric import Better
from halfwidth.model.times import SECOND
from halfwidth.stats.design import Role
from halfwidth.stats.guards import Guard
from halfwidth.stats.rule import Reason
from halfwidth.stats.sequential import Harm

AlertKind = Literal[
    "sample_ratio_mismatch",
    "missing_outcomes",
    "multiple_variants",
    "late_outcomes",
    "units_waiting",
    "heavy_tail",
    "assignments_expired",
    "definition_refused",
    "input_lost",
    "input_not_read",
    "outcomes_unavailable",
    "internal_record_rejected",
    "enough_enrolled",
    "more_units_needed",
    "no_outcomes",
    "no_assignments",
    "unmatched_outcomes",
    "mixed_ids",
    "outcomes_outside_window",
    "unknown_variants",
    "rejected_events",
    "conflicting_repeats",
    "zero_values",
    "no_values",
    "covariate_imbalance",
    "variant_retired",
    "unplanned_variant",
    "tied_values",
    "no_attributes",
    "counted_past_deadline",
    "unwatched_direction",
    "not_a_rate",
    "sources_changed",
    "outcomes_silent",
    "unexpected_mean",
    "imbalance_before_start",
    "future_assignments",
    "negative_values",
    "shared_event_id",
    "duplicate_outcomes",
]
Decision = Literal["ship", "dont_ship", "inconclusive"]
DecisionReason = Literal[
    "harm", "in_doubt", "no_direction", "worse", "too_little_data", "no_difference", "guardrail_undecided", "better"
]
Verdict = Literal[
    "better",
    "worse",
    "higher",  # clearly above the null, where that is not known to be good or bad
    "lower",
    "no_difference",
    "too_little_data",
    # Only for a guardrail:
    "harm",
    "harm_likely",
    "harm_not_ruled_out",
    "within_margin",
    "no_harm_found",  # with a margin of 0
    "unwatched_direction",
]
MAY_BE_ADVICE = ("no_outcomes", "no_assignments", "unmatched_outcomes", "outcomes_silent")  # they may well be right
HEARTBEAT = 9 * SECOND  # after the next status might have been sent


class Message(Struct, kw_only=True):
    schema_version: int = 1


class VariantCount(Struct):
    name: str
    n: int  # with a value; while blind, with a value or without
    enrolled: int
    planned_share: float  # in the phase of the latest enrolled unit
    retired: bool = False


class EventTallies(Struct):
    """What became of the outcomes of one name, in all variants together. Those read and in no other count wait."""

    read: int = 0
    used: int = 0
    early: int = 0
    after_window: int = 0
    late: int = 0
    repeated: int = 0
    unassigned: int = 0
    rejected: int = 0


class Tallies(Struct):
    """What was seen and left out."""

    waiting_units: int  # enrolled and not yet counted, such as those with an open window
    units_without_value: int  # for any metric; these are not in n
    missing_values: dict[str, int]  # counted units that each metric leaves out; empty while blind
    multiple_variants: int
    early_outcomes: int
    late_outcomes: int
    unknown_variants: dict[str, int]
    unobserved_units: int = 0  # left out, as outcomes in their windows may have been lost
    windows_past_data: int = 0  # in a replay: counted windows that end after the last event
    events: dict[str, EventTallies] = field(default_factory=dict)  # by outcome name
    without_id: int = 0  # assignments and outcomes that lack the experiment's kind of id
    retired_units: int = 0  # not counted, as a guardrail had retired their variant
    excluded_units: int = 0  # under `exclude`: those that it lists, and those whose windows overlap a period
    untriggered_units: int = 0  # assigned, and not enrolled, as they have not had the `trigger`


class Precision(Struct):
    """How close one comparison is to its target. It tells nothing of the effect."""

    metric: str
    variant: str
    role: Role
    half_width: float | None
    target_half_width: float | None
    variance_removed: float | None  # by the covariate
    capped_share: float | None  # of both variants together
    guard: Guard | None
    is_rate: bool = False  # whether it compares means of values that are all 0 or 1


class HistoryPoint(Struct):
    """What an earlier status showed."""

    n: int
    half_widths: list[float | None]  # of the first eight primary comparisons


class MetricValues(Struct):
    """One metric's values, of all variants together. While blind they are rounded, and follow the units in steps."""

    metric: str
    units: int  # that have been counted for it, with a value or without
    not_zero: int
    mean: float | None
    least: float | None
    greatest: float | None


class Silence(Struct):
    """A stretch of time in which the outcomes of one name are missing."""

    event: str
    start: datetime
    until: datetime


class Traffic(Struct):
    """Events by their own time, in up to 96 equal steps. All variants are together."""

    start: datetime
    step_seconds: int
    assignments: list[int]
    outcomes: dict[str, list[int]]  # by name, also of units that are not enrolled
    silences: list[Silence]


class Comparison(Struct):
    """One metric in one treatment against the control."""

    metric: str
    variant: str
    role: Role
    relative: bool  # whether the estimate is a share of the control's mean
    control_n: int
    variant_n: int
    control_mean: float | None
    variant_mean: float | None
    estimate: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    confidence: float
    p_value: float | None
    reject: bool | None
    estimate_biased: bool
    variance_removed: float | None
    capped_share: float | None
    adjusted_p_value: float | None = None  # among the secondary comparisons
    guard: Guard | None = None  # while one holds, there is no interval
    one_sided_bound: float | None = None  # where a one-sided test rejects: the least or most that the effect is
    harm: Harm | None = None  # of a guardrail: whether harm beyond its margin is ruled out
    is_rate: bool = False
    better: Better | None = None
    verdict: Verdict | None = None  # were it to end now
    # Of a guardrail. Harm is the estimate, signed so that more is worse.
    margin: float | None = None
    harm_bound: float | None = None  # the most that harm may be; below the margin, it is ruled out
    least_harm: float | None = None  # above the margin, it is likely


class SegmentValue(Struct):
    value: str
    control_n: int
    variant_n: int
    estimate: float
    ci_low: float
    ci_high: float
    verdict: Verdict | None = None


class Segment(Struct):
    """One primary comparison within each value of one attribute."""

    name: str
    metric: str
    variant: str
    heterogeneity_p_value: float | None
    values: list[SegmentValue]  # those that pass the guards
    differs: bool = False  # whether the effect differs between them, allowing for the number of segments
    too_little_data: dict[str, int] = field(default_factory=dict)  # the other values, with their units


class Forecast(Struct):
    """The expected N at the stop and its dates, each with a likely range. Dates go by the events' own times."""

    units: int
    low: int
    high: int
    seconds_left: float | None
    enrolment_ends_at: datetime | None = None  # from when no further unit is needed
    enrolment_ends_low: datetime | None = None
    enrolment_ends_high: datetime | None = None
    stops_at: datetime | None = None
    limit: Literal["deadline", "max_units"] | None = None  # what ends it at those dates, if the rule does not


class Amendment(Struct):
    """A change to a running experiment, after which it was counted again."""

    at: datetime
    keys: list[str]  # of the definition
    n: int  # the units that had counted by then


class Result(Message, kw_only=True):
    """What is known once an experiment has ended, or a replay's data has."""

    decision: Decision | None = None
    decision_reason: DecisionReason | None = None
    winner: str | None = None  # the treatment to ship
    turn_off: list[str] = field(default_factory=list)  # the treatments whose own decision is `dont_ship`
    doubts: list[AlertKind] = field(default_factory=list)  # the warnings that put the result in doubt
    units_needed: int | None = None  # the forecast, where it ended before a precision rule was met
    amendments: list[Amendment] = field(default_factory=list)
    lookback_version: int = 1  # 1 for an experiment that keeps the first form of a lookback's covariate, and else 2


class Stop(Result, kw_only=True):
    """An experiment has ended. There is one of these for each experiment."""

    stop_id: str
    experiment_id: str
    reason: Reason
    stopped_at: datetime
    n: int
    design: dict[str, Any]
    blind: bool
    variants: list[VariantCount]
    comparisons: list[Comparison]
    tallies: Tallies
    warnings: list[str]
    summary: str
    labels: dict[str, str]
    advice: list[str] = field(default_factory=list)
    first_unit_at: datetime | None = None  # the earliest start of a counted unit, where times are known
    last_unit_at: datetime | None = None
    segments: list[Segment] = field(default_factory=list)
    history_seconds: dict[str, float] = field(default_factory=dict)
    assigned_as: str | None = None  # the `experiment_id` of its assignments, which is usually the flag's name
    control: str | None = None


class Status(Result, kw_only=True):
    """Where an experiment stands. `comparisons` is empty while it is blind."""

    experiment_id: str
    state: Literal["running", "stopped"]
    updated_at: datetime
    last_counted_at: datetime | None
    n: int
    progress: float | None
    forecast: Forecast | None
    guard: Guard | None
    blind: bool
    variants: list[VariantCount]
    precision: list[Precision]
    comparisons: list[Comparison]
    tallies: Tallies
    warnings: dict[AlertKind, str]
    advice: dict[AlertKind, str]
    summary: str
    definition: dict[str, Any]
    stop: Stop | None
    first_due_at: datetime | None = None  # when the first enrolled unit should count
    latest_start_at: datetime | None = None  # of an enrolled unit; a new phase must begin after it
    cycle_ends_at: datetime | None = None  # the rule is next checked on the units that start before this
    waits_for_cycle: bool = False  # and nothing else holds the stop
    history_seconds: dict[str, float] = field(default_factory=dict)  # of each `lookback`, that the first unit had
    history: list[HistoryPoint] = field(default_factory=list)  # up to 40, in order
    segments: list[Segment] = field(default_factory=list)  # only where a replay's data ends before the stop
    first_start_at: datetime | None = None  # of an enrolled unit; an amendment needs the log from then on
    recount_progress: float | None = None  # from 0 to 1, while a new or amended definition reads the log
    waits_for: str | None = None  # in words: what keeps its windows from closing
    values: list[MetricValues] = field(default_factory=list)
    traffic: Traffic | None = None
    quiet_since: datetime | None = None  # when the last assignment was read, if the pause since is unusually long
    task: int | None = None  # while a worker reads, it publishes some status with this number every 10 s or so
    unread_since: datetime | None = None  # when that last happened, if it is overdue; only `halfwidth status` sets it
    launched_at: datetime | None = None  # the first start, but for strays
    waits_for_windows: bool = False  # which is then all that `guard` means


class Alert(Message, kw_only=True):
    """A warning or advice that ends nothing."""

    alert_id: str
    experiment_id: str
    kind: AlertKind
    raised_at: datetime
    summary: str
    labels: dict[str, str]
    # Of `variant_retired`, as in a stop event.
    assigned_as: str | None = None
    control: str | None = None
    turn_off: list[str] = field(default_factory=list)


class Rejected(Message, kw_only=True):
    """An input that can't be used."""

    reason: str
    topic: str
    partition: int
    offset: int
    index: int | None  # within the record's array
    original: str | None  # null where the bytes are not UTF-8
    original_base64: bytes | None  # null for a tombstone
    truncated: bool
