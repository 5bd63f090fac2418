"""Signs that an experiment's data is not what its design assumes. Only a guardrail's tells of an effect."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from halfwidth.model import times
from halfwidth.model.errors import quoted
from halfwidth.model.figures import listed
from halfwidth.model.metric import Aggregate, Metric
from halfwidth.model.results import AlertKind
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.monitor.balance import Balance
from halfwidth.stages.monitor.data_checks import unexpected_means
from halfwidth.stages.monitor.segment_balance import SegmentValue
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stats.labels import UNKNOWN
from halfwidth.stats.readout import Readout, are_binary

TOLERATED = 0.01  # of units in two variants, and of outcomes that come late
FEW_UNITS = 100  # as may come while a flag or a producer changes
MANY_WAITING = 0.1  # of enrolled units
HEAVY_TAIL = 0.25  # of the estimate's variance, or of a variant's denominator, in one unit
HEAVY_TAIL_FROM = 1000  # units; with fewer, one unit often leads and it means little
_MOST_TOLD = 5
_BROKEN = "assignment or its logging may be broken, and the estimates biased."
_SORTED = f"if the table is sorted by variant, give --time-column. If not, {_BROKEN}"
# For each value in a table. Without an aggregate, a few blanks may well be values that are missing.
_BLANKS: dict[Aggregate | None, float] = {"any": TOLERATED, "count": TOLERATED, "sum": TOLERATED, None: 1}
_TRIGGERED = (
    " Only those that triggered are compared, so a variant that changes who triggers breaks the comparison too."
)
_WRITE_0 = "If a blank means none, write 0."


class _OfMetric(NamedTuple):
    kind: AlertKind
    metric: Metric
    text: str


def warnings(tracker: Tracker, readouts: list[Readout], hidden: bool) -> dict[AlertKind, str]:
    found = (
        {each.kind: each.text for each in _of_metrics(tracker, readouts, hidden)}
        | dict(_of_balance(tracker))
        | tracker.progress.standing
        | dict(_of_phases(tracker))
        | dict(_of_deadline(tracker))
        | dict(_of_attributes(tracker))
        | dict(_of_events(tracker))
        | dict(_of_ties(tracker, readouts))
        | dict(unexpected_means(tracker, hidden))
    )
    for kind, texts in incidents(tracker).items():
        if texts:
            found[kind] = " ".join(filter(None, [found.get(kind), *texts[:_MOST_TOLD]]))
    return found


def only_of_secondaries(tracker: Tracker, readouts: list[Readout]) -> set[AlertKind]:
    """The warnings that concern no metric that the decision reads."""
    found = [(each.kind, each.metric) for each in _of_metrics(tracker, readouts, False)]
    found += [("late_outcomes", metric) for metric in _with_late_outcomes(tracker)]
    deciding = [kind for kind, metric in found if metric.role != "secondary"]
    return {kind for kind, _ in found}.difference(deciding, dict(_of_balance(tracker)))


def incidents(tracker: Tracker) -> dict[AlertKind, list[str]]:
    """The warnings that can happen again, to another comparison. Each text is an alert of its own."""
    experiment, state = tracker.experiment, tracker.progress.analysis
    imbalanced = (tracker.design.pairs[index] for index in state.unadjusted)
    covariates = dict.fromkeys((_covariate_of(experiment.metrics[pair.metric]), pair.variant) for pair in imbalanced)
    harms, risen = ([tracker.design.pairs[index] for index in each] for each in (state.harms, state.unwatched))
    subjects = [experiment.subject(metric.name) for metric in experiment.metrics] if harms or risen else []
    return {
        "sample_ratio_mismatch": [
            f"Units are not split as planned where {experiment.segments[segment]} is {quoted(value, 80)}; "
            "assignment or its logging may be broken there, and the estimates biased."
            for segment, value in _mismatched_segments(tracker)
        ],
        "covariate_imbalance": [
            f"The covariate {name} differs between {experiment.variant_names[variant]} and the control, so that "
            "comparison goes on without it; a producer may leave it out, or measure it after the assignment."
            for name, variant in covariates
        ],
        "variant_retired": [
            f"{experiment.variant_names[variant]} is retired, as it harms "
            f"{' and '.join(subjects[pair.metric] for pair in harms if pair.variant == variant)}; "
            "switch it off. Its later units are not counted, and the other variants go on."
            for variant in dict.fromkeys(pair.variant for pair in harms)
        ],
        "unwatched_direction": [
            f"{experiment.variant_names[pair.variant]} clearly raises {subjects[pair.metric]}. That guardrail has no "
            "`better`, so only a fall makes it fire; if a rise is harm, switch the variant off."
            for pair in risen
        ],
    }


def _covariate_of(metric: Metric) -> str:
    return metric.covariate or f"from the lookback of {metric.name}"


def _mismatched_segments(tracker: Tracker) -> list[SegmentValue]:
    """A stop can't wait for a suspicion to be decided."""
    balance = tracker.progress.segment_balance
    return list(dict.fromkeys([*balance.fired, *(balance.mismatched(tracker.allocation) if tracker.reason else ())]))


def deserves_an_alert(tracker: Tracker, kind: AlertKind) -> bool:
    """A backlog can raise these three for a while, with nothing wrong."""
    if kind == "sample_ratio_mismatch":
        return tracker.progress.enrolled.fired
    if kind == "missing_outcomes":
        return tracker.progress.complete.fired
    return kind != "units_waiting" or tracker.reason is not None


def _of_balance(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    progress = tracker.progress
    if _stands(tracker, progress.enrolled):
        may_be_sorted = tracker.is_of_a_table and not progress.enrolled_starts.is_known
        yield (
            "sample_ratio_mismatch",
            f"Units are not split as planned, as became clear at unit {progress.enrolled.crossed_at:,} "
            f"(by now {_split(tracker, progress.enrolled)}); "
            + (_SORTED if may_be_sorted else _BROKEN)
            + _TRIGGERED * bool(tracker.experiment.trigger),
        )
    elif progress.complete.counts != progress.enrolled.counts and _stands(tracker, progress.complete):
        yield (
            "missing_outcomes",
            # No counts: under `mean` or `max` they would give each variant's rate of buying away.
            "The units that have a value are not in the planned shares; "
            f"leaving units out unevenly can bias the estimates.{f' {_WRITE_0}' * tracker.is_of_a_table}",
        )


def _stands(tracker: Tracker, balance: Balance) -> bool:
    """A stop can't wait for a suspicion to be decided, so it mentions one that holds for its own units."""
    suspected = balance.crossed_at is not None and tracker.reason is not None
    return balance.fired or (suspected and balance.is_mismatched(tracker.design.allocation))


def _split(tracker: Tracker, balance: Balance) -> str:
    experiment, (phase, variant, units, total, share) = tracker.experiment, balance.furthest(tracker.design.allocation)
    when = f" from {times.format_time(experiment.phases[phase - 1].start)}" if phase else ""
    return f"{experiment.variant_names[variant]} has {units:,} of {total:,}{when}, where {share:.1%} was planned"


def _of_phases(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    """A variant that never has a share is meant to be left out."""
    for shares, counts in zip(tracker.design.allocation.shares, tracker.progress.enrolled.by_phase, strict=False):
        for variant in sorted(tracker.design.treatments):
            if not shares[variant] and counts[variant] > max(TOLERATED * sum(counts), FEW_UNITS):
                yield (
                    "unplanned_variant",
                    f"{counts[variant]:,} units got {tracker.experiment.variant_names[variant]} in a phase where it "
                    "has no share, so nothing watches them; switch it off, or give it a share in a further phase.",
                )


def _of_deadline(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    deadline, last = tracker.experiment.deadline, tracker.progress.last_window_end
    if deadline is not None and last > deadline:
        yield (
            "counted_past_deadline",
            f"The deadline was set to {times.format_time(deadline)} when windows that end as late as "
            f"{times.format_time(last)} had already counted, and they stay in the result; "
            "to leave them out, `replay` the events with that deadline.",
        )


def _of_attributes(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    counts = tracker.progress.segment_balance.counts
    absent = [tracker.experiment.segments[segment] for segment, values in counts.items() if list(values) == [UNKNOWN]]
    if absent and tracker.enrolled > FEW_UNITS:
        yield (
            "no_attributes",
            f"No assignment has the attribute {' or '.join(map(quoted, absent))}, so all its units are `unknown`; "
            "mend the name in `segments`, or map it in the source's `attributes`.",
        )


def _of_events(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    tally, enrolled = tracker.progress.tally, tracker.enrolled
    if tally.multiple_variants > TOLERATED * (assigned := tally.units + tally.untriggered_units):
        yield (
            "multiple_variants",
            f"{tally.multiple_variants:,} of {assigned:,} units were assigned to more than one variant. "
            "Each counts in its first, which dilutes the effect; check that assignment is sticky.",
        )
    if late := [f"{e.late:,} of {e.used + e.late:,} outcomes {quoted(name)}" for name, e in _late(tracker).items()]:
        yield (
            "late_outcomes",
            f"{listed(late)} came after their window had closed, "
            "and do not count; to take them, amend the experiment with a longer `grace`.",
        )
    if tally.assignments_expired:
        yield (
            "assignments_expired",
            "Early assignments may not count: when the definition came, the workers' log began after them.",
        )
    if tally.losses:
        left_out = f"{tally.unobserved_units:,} units are left out, as outcomes in their windows may be missing"
        opening = left_out if tally.unobserved_units else "Outcomes may be missing, and count as none"
        yield "outcomes_unavailable", f"{opening}: {'; '.join(tally.losses)}."
    waiting = min(tracker.waiting, enrolled - tally.queued_units)
    if not tracker.experiment.windows and waiting > MANY_WAITING * enrolled:
        yield (
            "units_waiting",
            f"{waiting:,} of {enrolled:,} enrolled units have no outcome yet; "
            "if some never send one, the estimate may be biased, and the experiment needs a window.",
        )


def _of_metrics(tracker: Tracker, readouts: list[Readout], hidden: bool) -> list[_OfMetric]:
    """The last of each kind matters most."""
    found = [*_of_tails(tracker, readouts, hidden), *(_of_cells(tracker) if tracker.is_of_a_table else ())]
    return sorted(found, key=lambda each: each.metric.role != "secondary")


def _late(tracker: Tracker) -> dict[str, EventTally]:
    events = tracker.progress.tally.events
    return {name: each for name, each in events.items() if each.late > TOLERATED * max(each.used + each.late, 0)}


def _with_late_outcomes(tracker: Tracker) -> Iterator[Metric]:
    late, measured = set(_late(tracker)), tracker.experiment.measured
    for metric in tracker.experiment.metrics:
        if late.intersection(measured[metric.name].events + measured[metric.denominator or metric.name].events):
            yield metric


def _of_tails(tracker: Tracker, readouts: list[Readout], hidden: bool) -> Iterator[_OfMetric]:
    """A share could be solved for a small variant's count of conversions, so a blind status gives none."""
    experiment, is_large = tracker.experiment, tracker.reason or tracker.n >= HEAVY_TAIL_FROM
    for each in sorted(readouts, key=lambda each: max(each.largest_share, each.denominator_share)):
        metric = experiment.metrics[each.pair.metric]
        if (share := each.denominator_share) > HEAVY_TAIL:
            text = (
                f"of a variant's {metric.denominator}, as a robot may, so {experiment.subject(metric.name)} may be far "
                f"off; list {metric.denominator} as a metric with a `cap`, which limits what one unit can do."
            )
        elif (share := each.largest_share) > HEAVY_TAIL and is_large and not each.guard:
            text = (
                f"of the variance of {experiment.subject(metric.name)}, so its interval may be too narrow; "
                "a `cap` on the metric limits what one unit can do."
            )
        else:
            continue
        yield _OfMetric("heavy_tail", metric, f"One unit carries {'much' if hidden else f'{share:.0%}'} {text}")


def _of_cells(tracker: Tracker) -> Iterator[_OfMetric]:
    """A table's values are taken as they stand, even where the metric's `aggregate` could not have given them."""
    for index, metric in enumerate(tracker.experiment.metrics):
        samples = [sample for by_phase in tracker.progress.analysis.samples[index] for sample in by_phase]
        n, blanks = sum(each.moments.n for each in samples), tracker.without_value(index)
        if metric.aggregate == "any" and n and not are_binary(samples):
            text = (
                f"{metric.name} has `aggregate: any`, but values other than 0 and 1, which are averaged as they stand; "
                "for a rate, write 1 for each amount, and for amounts, set `aggregate: sum`."
            )
            yield _OfMetric("not_a_rate", metric, text)
        has_no_0 = sum(each.not_zero for each in samples) == n and not metric.denominator
        matters = metric.aggregate or metric.role != "secondary"
        if has_no_0 and matters and blanks > _BLANKS.get(metric.aggregate, inf) * n:
            text = f"{blanks:,} rows have no value for {metric.name} and are left out, and none has 0. {_WRITE_0}"
            text += "" if metric.aggregate else " If they are meant to be left out, set `aggregate: first`."
            yield _OfMetric("missing_outcomes", metric, text)


def _of_ties(tracker: Tracker, readouts: list[Readout]) -> Iterator[tuple[AlertKind, str]]:
    if tied := [each for each in readouts if each.is_tied and each.guard not in ("min_units", "min_events")]:
        names = ", ".join(dict.fromkeys(tracker.experiment.metrics[each.pair.metric].name for each in tied))
        yield (
            "tied_values",
            f"Many units share the value at the quantile of {names}, or lie within 0.5% of it, so its interval can't "
            "be trusted; set `resolution` to the step between values, such as 1 for whole milliseconds, "
            "or if they share a limit such as 0 or a timeout, choose another quantile.",
        )
