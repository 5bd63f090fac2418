"""Every Prometheus metric. No event can add a label value: they come from definitions and topics."""

from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple, get_args

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, disable_created_metrics
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from halfwidth.model import times
from halfwidth.model.results import MAY_BE_ADVICE, AlertKind, Forecast, Status
from halfwidth.runtime.internals.throttle import THROTTLE
from halfwidth.stats.guards import Guard

STAGES = ("ingest", "join", "monitor")
SHOWN_AFTER_STOP = times.DAY

disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

_EVENTS = Counter("halfwidth_events", "Usable events read.", ["kind"], registry=REGISTRY)
_COUNTS = {
    "assignment": _EVENTS.labels("assignment"),
    "outcome": _EVENTS.labels("outcome"),
    "rejected": Counter("halfwidth_rejected_events", "Inputs sent to the rejected topic.", registry=REGISTRY),
    "skipped": Counter("halfwidth_skipped_events", "Events of other kinds in the sources.", registry=REGISTRY),
    "counted": Counter("halfwidth_counted_units", "Units counted, in all experiments.", registry=REGISTRY),
}
LOSSES = Counter("halfwidth_input_losses", "Times that input was gone before it was read.", registry=REGISTRY)
RESTARTS = Counter(
    "halfwidth_task_restarts", "Times a task went back to its last commit.", ["stage"], registry=REGISTRY
)
COMMITS = Histogram("halfwidth_commit_duration_seconds", "Time to commit a round.", ["stage"], registry=REGISTRY)
_RESTORES = Histogram(
    "halfwidth_restore_duration_seconds",
    "Time to bring a store up to date with its changelog.",
    ["stage"],
    buckets=(0.1, 1, 10, 60, 600),
    registry=REGISTRY,
)
_RESTORED = Counter("halfwidth_restored_records", "Changelog records read into stores.", ["stage"], registry=REGISTRY)
for _stage in STAGES:
    RESTARTS.labels(_stage)

_ADVICE = ("enough_enrolled", "more_units_needed")
_TASK = ["stage", "topic", "partition"]
_PAIR = ["experiment", "metric", "variant"]
GAUGES = {
    "task_ready": (_TASK, "1 once a task has restored and is processing."),
    "task_wait_seconds": (_TASK, "For how long a task has had work and made no progress."),
    "lag_records": (_TASK, "Offsets between a task's position and the end of its partition."),
    "reading_clock_timestamp_seconds": (["partition"], "The watermark: all input up to this time is joined."),
    "experiment_running": (["experiment"], "1 until the experiment stops."),
    "experiment_stop_timestamp_seconds": (["experiment", "reason"], "When the experiment stopped."),
    "experiment_last_counted_timestamp_seconds": (["experiment"], "When its latest unit was counted."),
    "experiment_progress_ratio": (["experiment"], "Counted units over those it is expected to need."),
    "experiment_forecast_units": (["experiment", "bound"], "The expected N, and the ends of its likely range."),
    "experiment_time_left_seconds": (["experiment"], "Until the expected stop."),
    "experiment_date_timestamp_seconds": (["experiment", "date"], "Its launch, its forecast's dates, its deadline."),
    "experiment_counted_units": (["experiment", "variant"], "Units with a value; while blind, with or without."),
    "experiment_enrolled_units": (["experiment", "variant"], "Units assigned."),
    "experiment_first_due_timestamp_seconds": (["experiment"], "When its first enrolled unit should count."),
    "experiment_events": (["experiment", "event", "tally"], "Outcomes that were read, and what became of them."),
    "experiment_events_without_id": (["experiment"], "Events that lack the experiment's kind of id."),
    "experiment_guard": (["experiment", "guard"], "1 for the guard that holds the rule back, or a cycle or windows."),
    "experiment_warning": (["experiment", "kind"], "1 while this warning stands."),
    "experiment_half_width": (_PAIR, "The half-width as the rule sees it."),
    "experiment_target_half_width": (_PAIR, "The half-width at which the rule stops."),
    "experiment_variance_removed_ratio": (_PAIR, "The share of the variance that the covariate removes."),
    "experiment_capped_ratio": (_PAIR, "The share of both variants' units that are capped."),
    "experiment_advice": (["experiment", "kind"], "1 while this advice stands."),
    "experiment_estimate": (_PAIR, "The estimate. Absent while the experiment is blind."),
    "experiment_ci_low": (_PAIR, "The interval's low end. Absent while the experiment is blind."),
    "experiment_ci_high": (_PAIR, "The interval's high end. Absent while the experiment is blind."),
}


class Reading(NamedTuple):
    gauge: str
    labels: list[str]
    value: float | None


def note_round(counts: Tally[str]) -> None:
    for name, count in counts.items():
        _COUNTS[name].inc(count)


def note_restore(stage: str, records: int, seconds: float) -> None:
    _RESTORES.labels(stage).observe(seconds)
    _RESTORED.labels(stage).inc(records)


class _Throttled(Collector):
    def collect(self) -> Iterable[CounterMetricFamily]:
        yield CounterMetricFamily("halfwidth_throttled_seconds", "Time held back by a quota.", THROTTLE.total())


REGISTRY.register(_Throttled())


class Gauges(Collector):
    """Asks the open tasks at each scrape, so that a series leaves a worker with its partition."""

    def __init__(self, readings: Callable[[], Iterable[Reading]]) -> None:
        self._readings = readings

    def collect(self) -> Iterable[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(f"halfwidth_{name}", text, labels=labels) for name, (labels, text) in GAUGES.items()
        }
        for gauge, labels, value in self._readings():
            if value is not None:
                families[gauge].add_metric(labels, value)
        return families.values()


def is_shown(status: Status, now: int) -> bool:
    return status.stop is None or now < times.from_datetime(status.stop.stopped_at) + SHOWN_AFTER_STOP


def readings_of(status: Status) -> Iterator[Reading]:
    for gauge, labels, value in (*_of_progress(status), *_of_events(status), *_of_parts(status)):
        yield Reading(f"experiment_{gauge}", [status.experiment_id, *labels], value)


def _of_progress(status: Status) -> Iterator[Reading]:
    yield Reading("running", [], status.stop is None)
    yield Reading("progress_ratio", [], status.progress)
    if status.last_counted_at:
        yield Reading("last_counted_timestamp_seconds", [], status.last_counted_at.timestamp())
    if status.stop:
        yield Reading("stop_timestamp_seconds", [status.stop.reason], status.stop.stopped_at.timestamp())
    if forecast := status.forecast:
        yield Reading("time_left_seconds", [], forecast.seconds_left)
        for bound, units in ("low", forecast.low), ("expected", forecast.units), ("high", forecast.high):
            yield Reading("forecast_units", [bound], units)
    for name, date in _dates(status).items():
        yield Reading("date_timestamp_seconds", [name], date.timestamp() if date else None)
    for guard in get_args(Guard):
        yield Reading("guard", [guard], guard == status.guard)
    yield Reading("guard", ["cycle"], status.waits_for_cycle)
    yield Reading("guard", ["windows"], status.waits_for_windows)
    for kind in get_args(AlertKind):
        if kind not in _ADVICE:
            yield Reading("warning", [kind], kind in status.warnings)
        if kind in (*_ADVICE, *MAY_BE_ADVICE):
            yield Reading("advice", [kind], kind in status.advice)


def _dates(status: Status) -> dict[str, datetime | None]:
    deadline, forecast = status.definition.get("deadline"), status.forecast or Forecast(0, 0, 0, None)
    return {
        "launch": status.launched_at,
        "enrolment_ends": forecast.enrolment_ends_at,
        "enrolment_ends_low": forecast.enrolment_ends_low,
        "enrolment_ends_high": forecast.enrolment_ends_high,
        "expected_stop": None if forecast.limit == "deadline" else forecast.stops_at,
        "not_before": None if status.forecast or status.n else status.first_due_at,
        "deadline": times.to_datetime(times.parse_time(deadline)) if deadline else None,
    }


def _of_events(status: Status) -> Iterator[Reading]:
    yield Reading("first_due_timestamp_seconds", [], status.first_due_at.timestamp() if status.first_due_at else None)
    yield Reading("events_without_id", [], status.tallies.without_id)
    for name, tallies in status.tallies.events.items():
        yield from (Reading("events", [name, tally], count) for tally, count in asdict(tallies).items())


def _of_parts(status: Status) -> Iterator[Reading]:
    for variant in status.variants:
        yield Reading("counted_units", [variant.name], variant.n)
        yield Reading("enrolled_units", [variant.name], variant.enrolled)
    for precision in status.precision:
        for gauge in ("half_width", "target_half_width"):
            yield Reading(gauge, [precision.metric, precision.variant], getattr(precision, gauge))
        yield Reading("variance_removed_ratio", [precision.metric, precision.variant], precision.variance_removed)
        yield Reading("capped_ratio", [precision.metric, precision.variant], precision.capped_share)
    for comparison in status.comparisons:
        for gauge in ("estimate", "ci_low", "ci_high"):
            yield Reading(gauge, [comparison.metric, comparison.variant], getattr(comparison, gauge))
