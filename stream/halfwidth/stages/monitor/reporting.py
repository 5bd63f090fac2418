"""Builds an experiment's status and stop event."""

from datetime import datetime
from math import ceil
from statistics import fmean

from halfwidth.model import times
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import (
    Comparison,
    HistoryPoint,
    Precision,
    Segment,
    SegmentValue,
    Status,
    Stop,
    Tallies,
    VariantCount,
)
from halfwidth.stages.alerts import message_id
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.monitor import data_checks, health, summary, wiring
from halfwidth.stages.monitor.accounting import event_tallies
from halfwidth.stages.monitor.conclusion import Conclusion
from halfwidth.stages.monitor.data_views import traffic_of, values_of
from halfwidth.stages.monitor.decision import decided, with_verdicts
from halfwidth.stages.monitor.outlook import Outlook
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.timeline import Series
from halfwidth.stats.readout import Readout, pacing
from halfwidth.stats.segments import SegmentResult, differing, read_segments


def status_of(tracker: Tracker, origin: str, now: int, blind: bool, is_last: bool = False) -> Status:
    """`origin` names the deployment, so that ids differ between two that run the same experiment.

    `is_last` says that a replay's data has ended, so that there is a decision even without a stop.
    """
    experiment, progress = tracker.experiment, tracker.progress
    hidden = blind and tracker.reason is None
    if is_last or tracker.reason:
        data_checks.examine(tracker)
    readouts = tracker.read_out(hidden)
    outlook, tallies = Outlook(tracker, readouts, now, hidden), _tallies(tracker, hidden, is_last)
    active_alerts, warnings = (
        wiring.active_alerts(tracker) if is_last else wiring.standing(tracker),
        health.warnings(tracker, readouts, hidden),
    )
    status = Status(
        experiment_id=experiment.id,
        state="running",
        updated_at=times.to_datetime(now),
        last_counted_at=_moment(progress.last_counted_at),
        n=tracker.n,
        progress=outlook.progress,
        forecast=outlook.forecast,
        guard=outlook.guard,
        blind=blind,
        variants=_variants(tracker, hidden),
        precision=[_precision(experiment, readout) for readout in readouts],
        comparisons=[] if hidden else [_comparison(tracker, *each) for each in enumerate(readouts)],
        tallies=tallies,
        warnings={alert.kind: alert.text for alert in active_alerts if not alert.is_advice} | warnings,
        advice={alert.kind: alert.text for alert in active_alerts if alert.is_advice} | outlook.advice,
        summary="",
        definition=experiment.model_dump(mode="json", exclude_defaults=True),
        stop=None,
        first_due_at=_first_due_at(tracker),
        latest_start_at=_moment(progress.enrolled_starts.last) if progress.enrolled_starts.is_known else None,
        first_start_at=_moment(max(progress.enrolled_starts.first, 0)) if tracker.enrolled else None,
        cycle_ends_at=None if tracker.reason else _moment(progress.analysis.next_check(tracker.design)),
        waits_for_cycle=outlook.waits_for_cycle,
        history_seconds=_lookback_seconds(tracker),
        history=[HistoryPoint(*point) for point in progress.history],
        amendments=progress.amendments,
        recount_progress=fmean(progress.recounted.values()) if progress.recounted and not tracker.reason else None,
        waits_for=None if tracker.reason else progress.waits_for or None,
        values=values_of(tracker, hidden),
        traffic=traffic_of(tracker),
        quiet_since=_moment(progress.pauses.since) if progress.pauses.is_quiet and not tracker.reason else None,
        launched_at=_moment(int(outlook.enrolment.times[0])) if outlook.enrolment else None,
        waits_for_windows=outlook.waits_for_windows,
        lookback_version=progress.lookback_version,
    )
    if tracker.reason or (is_last and not hidden):
        if outlook.measured and not all(each.is_met for each in pacing(readouts)):
            status.units_needed = ceil(outlook.measured.units)
        return _ended(tracker, status, readouts, origin)
    if not hidden:
        status.comparisons = [each.comparison for each in with_verdicts(experiment, status)]
    status.summary = summary.of_running(experiment, status)
    return status


def _ended(tracker: Tracker, status: Status, readouts: list[Readout], origin: str) -> Status:
    if tracker.reason:
        status.state, status.stop = "stopped", _stop(tracker, status, origin)
    else:
        status.segments = _segments(tracker)
    status = decided(tracker.experiment, status, health.only_of_secondaries(tracker, readouts))
    status.summary = (status.stop or status).summary = summary.of_ended(Conclusion(tracker.experiment, status))
    return status


def _stop(tracker: Tracker, status: Status, origin: str) -> Stop:
    experiment, starts = tracker.experiment, tracker.starts(Series.counted)
    assert tracker.reason is not None
    return Stop(
        stop_id=message_id(origin, experiment.id),
        experiment_id=experiment.id,
        reason=tracker.reason,
        stopped_at=status.updated_at,
        n=status.n,
        design=experiment.design.in_use(),
        blind=status.blind,
        variants=status.variants,
        comparisons=status.comparisons,
        tallies=status.tallies,
        warnings=list(status.warnings.values()),
        summary="",
        labels=experiment.labels,
        advice=list(status.advice.values()),
        first_unit_at=_moment(starts.first) if starts.is_known else None,
        last_unit_at=_moment(starts.last) if starts.is_known else None,
        segments=_segments(tracker),
        history_seconds=status.history_seconds,
        units_needed=status.units_needed,
        amendments=status.amendments,
        lookback_version=status.lookback_version,
        assigned_as=experiment.label,
        control=experiment.variant_names[0],
    )


def _segments(tracker: Tracker) -> list[Segment]:
    results = read_segments(tracker.design, tracker.progress.analysis)
    unequal = differing(results, tracker.experiment.design.alpha)
    return [_segment(tracker, each, each in unequal) for each in results]


def _segment(tracker: Tracker, result: SegmentResult, differs: bool) -> Segment:
    experiment, pair, values = tracker.experiment, tracker.design.pairs[result.pair], []
    for each in result.values:
        width = result.half_width(each, experiment.design.alpha)
        values.append(SegmentValue(*each[:4], each.estimate - width, each.estimate + width))
    names = experiment.metrics[pair.metric].name, experiment.variant_names[pair.variant]
    name = experiment.segments[result.segment]
    return Segment(name, *names, result.heterogeneity_p_value, values, differs, result.others)


def _lookback_seconds(tracker: Tracker) -> dict[str, float]:
    """From the start of the outcomes that were read to the first unit's start. A table's rows say nothing of it."""
    tally, found = tracker.progress.tally, {}
    for metric in tracker.experiment.metrics if tally.assignments.used else ():
        if metric.lookback:
            earliest = tally.events.get(metric.measure.event, EventTally()).history_begins
            found[metric.name] = min(max(tally.first_start - earliest, 0), metric.lookback) / times.SECOND
    return found


def _moment(time: int | None) -> datetime | None:
    return None if time is None else times.to_datetime(time)


def _first_due_at(tracker: Tracker) -> datetime | None:
    experiment, progress = tracker.experiment, tracker.progress
    if progress.first_enrolled_at is None:
        return None
    if not experiment.windows:
        return times.to_datetime(progress.first_enrolled_at)
    start = min(progress.enrolled_starts.first, progress.first_enrolled_at)
    return times.to_datetime(max(start + experiment.counts_after, progress.first_enrolled_at))


def _variants(tracker: Tracker, hidden: bool) -> list[VariantCount]:
    """Where only buyers have a value, the units with one would give each variant's rate of buying away."""
    progress, allocation = tracker.progress, tracker.design.allocation
    counts = progress.counted_by_variant if hidden else progress.analysis.counts
    shares = allocation.shares[allocation.phase_of(progress.enrolled_starts.last)]
    columns = tracker.experiment.variant_names, counts, progress.enrolled.counts, shares
    retired = progress.analysis.retired(tracker.design)
    return [VariantCount(*row, index in retired) for index, row in enumerate(zip(*columns, strict=True))]


def _tallies(tracker: Tracker, hidden: bool, is_last: bool) -> Tallies:
    progress, tally = tracker.progress, tracker.progress.tally
    missing = {metric.name: tracker.without_value(index) for index, metric in enumerate(tracker.experiment.metrics)}
    return Tallies(
        missing_values={name: count for name, count in missing.items() if count and not hidden},
        waiting_units=tracker.waiting,
        units_without_value=progress.counted - tracker.n,
        multiple_variants=tally.multiple_variants,
        early_outcomes=tally.early_outcomes,
        late_outcomes=tally.late_outcomes,
        unknown_variants=dict(tally.unknown_variants),
        unobserved_units=tally.unobserved_units,
        windows_past_data=tally.windows_past_data,
        events=event_tallies(tracker, is_last),
        without_id=sum(each.without_id for each in (tally.assignments, *tally.events.values())),
        retired_units=progress.retired_units,
        excluded_units=tally.excluded_units,
        untriggered_units=tally.untriggered_units,
    )


def _precision(experiment: Experiment, readout: Readout) -> Precision:
    metric = experiment.metrics[readout.pair.metric]
    return Precision(
        metric=metric.name,
        variant=experiment.variant_names[readout.pair.variant],
        role=readout.pair.role,
        half_width=readout.half_width,
        variance_removed=readout.variance_removed,
        target_half_width=readout.target_half_width,
        capped_share=readout.capped_share,
        guard=readout.guard,
        is_rate=readout.is_rate if readout.n0 + readout.n1 else metric.is_rate,
    )


def _comparison(tracker: Tracker, index: int, readout: Readout) -> Comparison:
    experiment, estimate, inference = tracker.experiment, readout.estimate, readout.inference
    metric = experiment.metrics[readout.pair.metric]
    low = high = bound = None
    if estimate is not None and inference.one_sided_width is not None and inference.reject:
        bound = estimate - readout.pair.rule.hypothesis.direction * inference.one_sided_width
    if estimate is not None and inference.half_width is not None:
        low, high = estimate - inference.half_width, estimate + inference.half_width
    return Comparison(
        metric=metric.name,
        variant=experiment.variant_names[readout.pair.variant],
        role=readout.pair.role,
        relative=metric.relative,
        control_n=readout.n0,
        variant_n=readout.n1,
        control_mean=readout.control_mean,
        variant_mean=readout.variant_mean,
        estimate=estimate,
        std_error=readout.std_error,
        ci_low=low,
        ci_high=high,
        confidence=inference.confidence,
        p_value=inference.p_value,
        reject=inference.reject,
        estimate_biased=_is_biased(tracker, readout),
        variance_removed=readout.variance_removed,
        capped_share=readout.capped_share,
        adjusted_p_value=readout.adjusted_p_value,
        guard=readout.guard,
        one_sided_bound=bound,
        harm=readout.harm,
        is_rate=readout.is_rate,
        verdict="unwatched_direction" if index in tracker.progress.analysis.unwatched else None,
        harm_bound=readout.harm_bound,
        least_harm=readout.least_harm,
    )


def _is_biased(tracker: Tracker, readout: Readout) -> bool:
    experiment = tracker.experiment
    is_always_valid = experiment.design.mode == "always_valid" and readout.pair.role != "secondary"
    may_have_peeked = tracker.reason == "aborted" and not experiment.blind and not is_always_valid
    return (
        experiment.design.reads_the_estimate
        or tracker.reason in ("guardrail", "sample_ratio_mismatch")
        or readout.pair.variant in tracker.progress.analysis.harmful
        or may_have_peeked
        or tracker.progress.was_amended_in_view
    )
