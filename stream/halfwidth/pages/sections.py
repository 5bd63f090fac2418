"""Gathers what each part of an experiment's page shows, and draws its charts."""

from collections.abc import Callable, Iterator
from itertools import groupby
from math import isclose
from typing import NamedTuple

from markupsafe import Markup

from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import NONE, PERCENT, Scale, number, units
from halfwidth.model.results import Precision, Segment, Status, Verdict
from halfwidth.model.times import to_datetime
from halfwidth.pages import charts
from halfwidth.stages.monitor.findings import BADGES, Badge, Finding, Tone
from halfwidth.stages.monitor.history import MOST_CURVES
from halfwidth.stats.guards import Guard

Toned = Callable[[Tone], Tone]  # takes the green from a result that is in doubt

_MOST_SEGMENT_CHARTS = 12  # the others have only their table
_FURTHEST_FORECAST = 50  # times the units so far; a later stop would squeeze the curve into the axis
_WORTH_EXPLAINING = 1.05  # the rule's half-width over the interval's
_WAITS: dict[Guard, str] = {
    "min_units": "for {design.min_units:,} units in each variant",
    "min_events": "until a variant has about {design.min_events:,} units with the outcome, and as many without",
    "mean_near_zero": "until the mean that it divides by is clearly not 0",
    "zero_variance": "for the values to vary",
}


class Curve(NamedTuple):
    precision: Precision
    scale: Scale
    chart: Markup | None
    has_band: bool
    interval_reach: float | None  # where that is much less than the half-width that the rule goes by


class Row(NamedTuple):
    finding: Finding
    data: str = ""  # which rows of a table it rests on, where there is a choice


class MetricResult(NamedTuple):
    subject: str
    rows: list[Row]
    charts: list[Markup]


class SegmentResult(NamedTuple):
    segment: Segment
    whole: Finding
    charts: list[Markup]


class Guardrail(NamedTuple):
    precision: Precision
    limit: str
    state: Badge
    seen: str


class Series(NamedTuple):
    event: str | None  # None for the assignments
    total: int
    chart: Markup


class Values(NamedTuple):
    subject: str
    units: int
    figures: list[str]  # the mean, the baseline, the least and the greatest


def curves(experiment: Experiment, status: Status, findings: list[Finding]) -> Iterator[Curve]:
    forecast = status.forecast
    if forecast and not forecast.low < min(forecast.high, _FURTHEST_FORECAST * status.n):  # or it is only a limit
        forecast = None
    intervals = {(each.comparison.metric, each.comparison.variant): each.interval for each in findings}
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


def results(findings: list[Finding], of_all_rows: list[Finding], toned: Toned | None) -> list[MetricResult]:
    """By metric: the primary ones, then guardrails, then the rest. Without `toned` there are no verdicts yet."""
    found, later = [], {(each.pair.metric, each.pair.variant): each for each in of_all_rows}
    for _, group in groupby(findings, lambda each: each.pair.metric):
        rows = []
        for each in group:
            other = later.get((each.pair.metric, each.pair.variant))
            rows += [Row(each, "at the stop"), Row(other, "all the rows")] if other else [Row(each)]
        subject = max((row.finding.subject for row in rows), key=len)  # one treatment may have lost its covariate
        found.append(MetricResult(subject, rows, _charts(rows, toned)))
    return sorted(found, key=lambda each: ("primary", "guardrail", "secondary").index(each.rows[0].finding.role))


def _charts(rows: list[Row], toned: Toned | None) -> list[Markup]:
    bars = []
    for each, data in rows:
        label, (estimate, low, high) = ", ".join(filter(None, [each.comparison.variant, data])), each.interval
        if estimate is not None and low is not None and high is not None:
            marks = (*_marks(each.verdict, toned), each.deciding_bound) if toned else ()
            bars.append(charts.Bar(label, estimate, low, high, *marks))
    first, others = rows[0].finding, [each.converted for each, _ in rows]
    # Under phases, each variant may be compared with other control units, and then no one scale fits all.
    is_shared = all(each and others[0] and isclose(each[1], others[0][1], rel_tol=0.01) for each in others)
    return charts.intervals(bars, first.scale, others[0] if is_shared else None, first.pair.rule.hypothesis.null)


def _marks(verdict: Verdict | None, toned: Toned) -> tuple[Tone, bool]:
    """A bar's colour, and whether its result is clear."""
    tone = BADGES[verdict].tone
    return toned(tone), tone != "plain"


def segments(status: Status, findings: list[Finding], toned: Toned) -> Iterator[SegmentResult]:
    wholes = {(each.comparison.metric, each.comparison.variant): each for each in findings}
    shown = [each for each in (status.stop or status).segments if each.values or each.too_little_data]
    for place, each in enumerate(sorted(shown, key=lambda each: not each.differs)):
        values, whole = each.values if place < _MOST_SEGMENT_CHARTS else [], wholes[each.metric, each.variant]
        bars = [charts.Bar(v.value, v.estimate, v.ci_low, v.ci_high, *_marks(v.verdict, toned)) for v in values]
        yield SegmentResult(each, whole, charts.intervals(bars, whole.scale, None))


def guardrails(experiment: Experiment, status: Status, retired: set[str]) -> Iterator[Guardrail]:
    """While it runs. Only that one has fired is ever said of its estimate."""
    for each in (each for each in status.precision if each.role == "guardrail"):
        metric = experiment.metric(each.metric)
        limit = "Any rise" if metric.better == "lower" else "Any fall"
        limit += f" beyond {_scale(experiment, each).size(metric.margin)}" if metric.margin else ""
        state, waits = Badge("Has not fired", "good" if metric.better else "plain"), ""
        if each.variant in retired:
            state = Badge("Variant retired", "bad")
        elif status.unread_since:
            state = Badge("Not watched", "bad")
        elif each.guard and not (metric.relative and each.guard == "mean_near_zero"):  # which holds only its lift
            state, waits = Badge("Can't fire yet", "plain"), f" It waits {_WAITS[each.guard]}."
        own = next((own for own in status.values if own.metric == each.metric), None)
        seen = f"It has seen {units(own.units)}" if own else ""  # an earlier release does not say
        seen += f", {own.not_zero:,} of them with the outcome." if own and own.mean is not None else "." * bool(own)
        yield Guardrail(each, limit, state, seen + waits.format(design=experiment.design))


def traffic(experiment: Experiment, status: Status) -> Iterator[Series]:
    if (own := status.traffic) is None:
        return
    excluded = tuple((to_datetime(each.start), to_datetime(each.until)) for each in experiment.exclude.periods)
    for name, counts in [(None, own.assignments), *own.outcomes.items()]:
        silent = tuple((each.start, each.until) for each in own.silences if each.event == name)
        yield Series(name, sum(counts), charts.over_time(own.start, own.step_seconds, tuple(counts), silent, excluded))


def values(experiment: Experiment, status: Status) -> Iterator[Values]:
    for each in status.values:
        metric = experiment.metric(each.metric)
        is_rate = metric.aggregate == "any" or any(p.is_rate for p in status.precision if p.metric == each.metric)
        means = each.mean, metric.baseline.mean if metric.baseline else None
        spelled = [NONE if m is None else PERCENT.size(m) if is_rate else number(m) for m in means]
        ends = [NONE if end is None else Scale().size(end) for end in (each.least, each.greatest)]
        limits = f" ({', '.join(metric.limits_in_words)})" * bool(metric.limits_in_words)
        yield Values(metric.name + limits, each.units, spelled + ends)


def _scale(experiment: Experiment, precision: Precision) -> Scale:
    return Scale.of(experiment.metric(precision.metric).relative, precision.is_rate)
