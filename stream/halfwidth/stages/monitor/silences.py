"""Finds where in an experiment's timeline its outcomes fall silent, and says how to mend that."""

from collections.abc import Iterator

import numpy as np

from halfwidth.model.errors import quoted
from halfwidth.model.figures import listed
from halfwidth.model.times import HOUR, NEVER, format_time
from halfwidth.stages.ages import EDGES
from halfwidth.stages.event_counts import MOST_DAYS, QUARTER_HOUR
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.monitor.pending_alerts import WiringAlert
from halfwidth.stages.monitor.progress import Silent
from halfwidth.stages.monitor.timing import BARE_DATES
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.timeline import A_DAY, ASSIGNMENTS, Series
from halfwidth.stats import silence
from halfwidth.stats.arrays import Flags, Floats

_MOST_SILENCES = 20


def judged_until(tracker: Tracker) -> int:
    """The first quarter whose outcomes may still come in time."""
    return max(tracker.progress.read_until, tracker.progress.last_window_end) // QUARTER_HOUR


def matters_until(tracker: Tracker) -> int:
    """The first quarter whose events had no say in the stop."""
    progress = tracker.progress
    last = max(progress.last_window_end, progress.counted_starts.last)
    return last // QUARTER_HOUR + 1 if tracker.reason and last > 0 else NEVER


def quarters_of(tracker: Tracker) -> range:
    """From the launch to the last event. Only live traffic can have fallen silent after that."""
    if (span := tracker.timeline.span(Series.enrolled)) is None:
        return range(0)
    end = max(tracker.timeline.end, judged_until(tracker) if _is_live(tracker) else 0)
    return range(max(span.quarters.start, end - MOST_DAYS * A_DAY), end)


def silences_in(tracker: Tracker, quarters: range) -> list[Silent]:
    """The warnings first, and of those the latest."""
    found = _silences(tracker, quarters[: max(judged_until(tracker) - quarters.start, 0)])
    found = (each for each in found if each.quarters.start < matters_until(tracker))
    return sorted(found, key=lambda each: (each.is_advice, -each.quarters.start))[:_MOST_SILENCES]


def _silences(tracker: Tracker, quarters: range) -> Iterator[Silent]:
    experiment, timeline = tracker.experiment, tracker.timeline
    if len(quarters) < 2:
        return
    matter, variants = _matter(tracker, quarters), range(len(experiment.variants))

    def counts(name: int, series: Series, variant: int = 0) -> Floats:
        return np.asarray(timeline.of(name, series, quarters, variant) * matter, np.float64)

    assigned, enrolled = counts(ASSIGNMENTS, Series.read), [counts(ASSIGNMENTS, Series.enrolled, v) for v in variants]
    paused = np.asarray(_pauses(tracker, assigned) & matter, np.float64)
    for code, name in enumerate(experiment.events):
        event = tracker.progress.tally.events.get(name) or EventTally()
        if event.bare_dates >= BARE_DATES * event.read and event.bare_dates:
            continue
        read, lags = counts(code, Series.read), _lags(event)
        found = [Silent(name, each) for each in _both_ways(read, assigned, lags)]
        for variant in variants:
            own = _both_ways(counts(code, Series.used, variant), enrolled[variant], lags)
            found += [Silent(name, each, frozenset([variant])) for each in own]
        closed = silence.stretches(read, silence.expected(read, None) * paused, paused)
        for each in _merged(found + [Silent(name, each, is_advice=True) for each in closed]):
            # Without a window a unit that lacks its outcome only waits, which biases nothing if all variants do so.
            is_advice = each.is_advice or not (experiment.windows or each.tells_of(experiment))
            yield each._replace(quarters=quarters[each.quarters.start : each.quarters.stop], is_advice=is_advice)


def _pauses(tracker: Tracker, assigned: Floats) -> Flags:
    """A first night is no pause, as nothing says yet what is usual then. Nor is the end of past data."""
    paused = assigned == 0
    paused[: A_DAY + HOUR // QUARTER_HOUR] = False
    paused[len(assigned) if _is_live(tracker) else len(np.trim_zeros(assigned, "b")) :] = False
    return paused


def _is_live(tracker: Tracker) -> bool:
    return 0 < tracker.progress.pauses.since < tracker.timeline.end * QUARTER_HOUR + HOUR


def _matter(tracker: Tracker, quarters: range) -> Flags:
    """False for those whose units are left out in any case."""
    excluded = [(each.start, each.until - 1) for each in tracker.experiment.exclude.periods]
    matter, places = np.ones(len(quarters), np.bool_), np.arange(quarters.start, quarters.stop)
    for start, end in excluded + tracker.progress.tally.lost:
        matter &= (places < start // QUARTER_HOUR) | (places > end // QUARTER_HOUR)
    return matter


def _lags(event: EventTally) -> Floats:
    """The share of outcomes that come each number of quarters after their unit's start, as far as that is known."""
    later = {edge: count for edge, count in event.ages.items() if edge >= 0 and count > 0}
    shares = np.zeros(EDGES[-1] // QUARTER_HOUR + 1)
    for edge in later.keys() - {EDGES[-1]}:
        shares[-(-EDGES[EDGES.index(edge) + 1] // QUARTER_HOUR)] += later[edge] / sum(later.values())
    return shares


def _both_ways(outcomes: Floats, assignments: Floats, lags: Floats) -> Iterator[range]:
    """Backwards it finds outcomes that begin late. But they follow a launch or a ramp only as fast as they lag."""
    yield from silence.stretches(outcomes, silence.expected(outcomes, assignments), assignments)
    due = np.minimum(np.convolve(assignments, lags)[: len(assignments)] / np.maximum(assignments, 1), 1)[::-1]
    outcomes, assignments = outcomes[::-1], assignments[::-1]
    for each in silence.stretches(outcomes, silence.expected(outcomes, assignments) * due, assignments):
        yield range(len(outcomes) - each.stop, len(outcomes) - each.start)


def _merged(found: list[Silent]) -> list[Silent]:
    """Those that overlap become one."""
    merged: list[Silent] = []
    for each in sorted(found, key=lambda each: each.quarters.start):
        if not merged or each.quarters.start > merged[-1].quarters.stop:
            merged.append(each)
            continue
        both = [merged[-1], each]
        telling = [own for own in both if not own.is_advice] or both
        variants = frozenset().union(*(own.variants for own in telling))
        merged[-1] = Silent(
            each.event,
            range(both[0].quarters.start, max(own.quarters.stop for own in both)),
            variants if all(own.variants for own in telling) else frozenset(),
            all(own.is_advice for own in telling),
        )
    return merged


def alert_of(tracker: Tracker, silent: Silent) -> WiringAlert:
    experiment, (name, quarters, variants, is_advice) = tracker.experiment, silent
    start, until, before, after = (
        format_time(each * QUARTER_HOUR)
        for each in (quarters.start, quarters.stop, quarters.start - 1, quarters.stop + 1)
    )
    whose = f" of the units in {listed([experiment.variant_names[each] for each in sorted(variants)])}" * bool(variants)
    still = ", the latest that can be judged" * (quarters.stop == judged_until(tracker) and not tracker.reason)
    text = f"Next to no outcomes {quoted(name)}{whose} are dated from {start} until {until}{still}."
    if is_advice and experiment.windows:
        text += " Assignments paused too, as when a shop is closed."
    elif silent.tells_of(experiment):
        text += " If a variant itself was broken, that is its effect."
    if experiment.windows:
        period = f"{{from: {before}, until: {after}}}"
        text += f" If tracking was down, leave that time out with `exclude: {{periods: [{period}]}}`."
    return WiringAlert("outcomes_silent", text, is_advice)
