"""Gathers what each part of an experiment's page shows, and draws its charts."""

from collections.abc import Iterator
from itertools import groupby
from math import isclose
from typing import NamedTuple

from markupsafe import Markup

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric
from halfwidth.model.results import Precision, Segment, Status
from halfwidth.pages import charts
from halfwidth.pages.effects import Badge, Effect
from halfwidth.pages.figures import Scale
from halfwidth.stages.monitor.history import MOST_CURVES

_MOST_SEGMENT_CHARTS = 12  # the others have only their table
_FURTHEST_FORECAST = 50  # times the units so far; a later stop would squeeze the curve into the axis
_WORTH_EXPLAINING = 1.05  # the rule's half-width over the interval's


class Curve(NamedTuple):
    precision: Precision
    scale: Scale
    chart: Markup | None
    has_band: bool
    interval_reach: float | None  # where that is much less than the half-width that the rule goes by


class AgainstAllRows(NamedTuple):
    rows: dict[str, Effect]  # at the stop, and with all the rows
    chart: Markup | None


class MetricResult(NamedTuple):
    metric: Metric
    effects: list[Effect]
    chart: Markup | None


class SegmentResult(NamedTuple):
    segment: Segment
    scale: Scale
    chart: Markup | None


class Guardrail(NamedTuple):
    precision: Precision
    limit: str
    state: Badge


def curves(experiment: Experiment, status: Status, effects: list[Effect]) -> Iterator[Curve]:
    forecast = status.forecast if status.forecast and status.forecast.low <= _FURTHEST_FORECAST * status.n else None
    intervals = {(each.comparison.metric, each.comparison.variant): each.interval for each in effects}
    for place, each in enumerate(each for each in status.precision if each.role == "primary"):
        scale, chart = _scale(experiment, each), None
        if place < MOST_CURVES and each.half_width:
            earlier = ((point.n, point.half_widths[place : place + 1]) for point in status.history)
            points = [(n, width) for n, widths in earlier for width in widths if width and n < status.n]
            chart = charts.narrowing([*points, (status.n, each.half_width)], each.target_half_width, forecast, scale)
        _, low, high = intervals.get((each.metric, each.variant), (None, None, None))
        reach = None if low is None or high is None else (high - low) / 2
        is_narrower = reach and (each.half_width or 0) > _WORTH_EXPLAINING * reach
        yield Curve(each, scale, chart, bool(chart and forecast), reach if is_narrower else None)


def against_all_rows(at_stop: list[Effect], of_all_rows: list[Effect]) -> Iterator[AgainstAllRows]:
    stopped = {each.label: each for each in at_stop}
    for place, each in enumerate(of_all_rows):
        rows = {"At the stop": stopped[each.label], "All the rows": each}
        yield AgainstAllRows(rows, _chart(rows, with_verdicts=True) if place < MOST_CURVES else None)


def results(effects: list[Effect], with_verdicts: bool) -> list[MetricResult]:
    """By metric: the primary ones, then guardrails, then the rest."""
    found = []
    for place, group in groupby(effects, lambda each: each.finding.pair.metric):
        own = list(group)
        chart = _chart({each.comparison.variant: each for each in own}, with_verdicts)
        found.append(MetricResult(own[0].finding.experiment.metrics[place], own, chart))
    return sorted(found, key=lambda each: ("primary", "guardrail", "secondary").index(each.metric.role))


def _chart(labelled: dict[str, Effect], with_verdicts: bool) -> Markup | None:
    effects = list(labelled.values())
    bars = [
        charts.Bar(label, estimate, low, high, with_verdicts and each.finding.is_clear)
        for label, each in labelled.items()
        for estimate, low, high in [each.interval]
        if estimate is not None and low is not None and high is not None
    ]
    other = effects[0].converted
    # Under phases, each variant may be compared with other control units, and then no one scale fits all.
    is_shared = all(each.converted and other and isclose(each.converted[1], other[1], rel_tol=0.01) for each in effects)
    null = effects[0].finding.pair.rule.hypothesis.null
    return charts.intervals(bars, effects[0].scale, other if is_shared else None, null) if bars else None


def segments(status: Status, effects: list[Effect]) -> Iterator[SegmentResult]:
    scales = {each.comparison.metric: each.scale for each in effects}
    shown = [each for each in (status.stop.segments if status.stop else ()) if each.values]
    for place, each in enumerate(sorted(shown, key=lambda each: not each.differs)):
        bars = [charts.Bar(value.value, value.estimate, value.ci_low, value.ci_high) for value in each.values]
        scale = scales[each.metric]
        yield SegmentResult(each, scale, charts.intervals(bars, scale, None) if place < _MOST_SEGMENT_CHARTS else None)


def guardrails(experiment: Experiment, status: Status, retired: set[str]) -> Iterator[Guardrail]:
    """While it runs. Only that one has fired is ever said of its estimate."""
    for each in (each for each in status.precision if each.role == "guardrail"):
        metric = _metric(experiment, each)
        limit = "Any rise" if metric.better == "lower" else "Any fall"
        limit += f" beyond {_scale(experiment, each).size(metric.margin)}" if metric.margin else ""
        watching = Badge("Waiting for data", "plain") if each.guard else Badge("Has not fired", "good")
        yield Guardrail(each, limit, Badge("Variant retired", "bad") if each.variant in retired else watching)


def _metric(experiment: Experiment, precision: Precision) -> Metric:
    return next(each for each in experiment.metrics if each.name == precision.metric)


def _scale(experiment: Experiment, precision: Precision) -> Scale:
    return Scale.of(_metric(experiment, precision).relative, precision.is_rate)
