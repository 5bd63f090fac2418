"""Finds where in an experiment's timeline its outcomes fall silent, and says how to mend that."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from math import ceil

import numpy as np

from halfwidth.model.errors import quoted
from halfwidth.model.figures import listed
from halfwidth.model.times import HOUR, NEVER, format_time
from halfwidth.stages.ages import EDGES
from halfwidth.stages.evaluator import codes_of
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
_AN_HOUR = HOUR // QUARTER_HOUR
_RESUMED = 50  # outcomes after a stretch, which show that they had not just come to their end
_PAUSED = "No assignments came then either, as when a shop is closed."
_RECURS = "Those hours are as empty on another day, as when an office is closed."
_WAITS = "Without a window, those units only wait."


def judged_until(tracker: Tracker, name: str) -> int:
    """The first quarter whose outcomes may still come in time."""
    return (tracker.progress.read_until - tracker.experiment.grace_of(name)) // QUARTER_HOUR


def matters_until(tracker: Tracker) -> int:
    """The first quarter whose events had no say in the stop."""
    progress = tracker.progress
    last = max(progress.last_window_end, progress.counted_starts.last)
    return last // QUARTER_HOUR + 1 if tracker.reason and last > 0 else NEVER


def quarters_of(tracker: Tracker) -> range:
    """From the launch to the last event. Only live traffic can have fallen silent after that."""
    if (span := tracker.timeline.span(Series.enrolled)) is None:
        return range(0)
    end = max(tracker.timeline.end, tracker.progress.read_until // QUARTER_HOUR if _is_live(tracker) else 0)
    return range(max(span.quarters.start, end - MOST_DAYS * A_DAY), end)


def silences_in(tracker: Tracker, quarters: range) -> list[Silent]:
    """The warnings first, and of those the latest."""
    experiment, found = tracker.experiment, []
    for name in experiment.events:
        judged = quarters[: max(judged_until(tracker, name) - quarters.start, 0)]
        for each in _merged(list(_silences(tracker, name, judged))) if len(judged) > 1 else ():
            excuse = each.excuse or ("" if experiment.windows or each.tells_of(experiment) else _WAITS)
            found.append(each._replace(quarters=judged[each.quarters.start : each.quarters.stop], excuse=excuse))
    found = [each for each in found if each.quarters.start < matters_until(tracker)]
    return sorted(found, key=lambda each: (bool(each.excuse), -each.quarters.start))[:_MOST_SILENCES]


def _silences(tracker: Tracker, name: str, quarters: range) -> Iterator[Silent]:
    """Their `quarters` are places among these."""
    event, code = tracker.progress.tally.events.get(name) or EventTally(), codes_of(tracker.experiment)[name]
    matter, variants = _matter(tracker, quarters), range(len(tracker.experiment.variants))
    are_rounded = 0 < event.bare_dates >= BARE_DATES * event.read

    def counts(place: int, series: Series, variant: int = 0) -> Floats:
        own = tracker.timeline.of(place, series, quarters, variant)
        spread = np.ones(_AN_HOUR) / _AN_HOUR if are_rounded and place != ASSIGNMENTS else np.ones(1)
        return np.asarray(np.convolve(own, spread)[: len(own)] * matter)

    read, assigned, lags = counts(code, Series.read), counts(ASSIGNMENTS, Series.read), _lags(event)
    if are_rounded and len(np.unique(np.flatnonzero(read) % A_DAY)) <= 2 * _AN_HOUR:  # to the day
        return
    used = [counts(code, Series.used, each) for each in variants]
    series = [(frozenset[int](), read, assigned)]
    series += [(frozenset([each]), used[each], counts(ASSIGNMENTS, Series.enrolled, each)) for each in variants]
    for whose, outcomes, traffic in series:
        for each in _both_ways(outcomes, traffic, lags):
            yield Silent(name, each, whose, _RECURS * silence.recurs(outcomes, traffic, each))
    yield from (Silent(name, each, frozenset([variant])) for variant, each in _beside_others(tracker, used))
    yield from (Silent(name, each, excuse=_PAUSED) for each in _in_pauses(tracker, read, assigned, matter))


def _beside_others(tracker: Tracker, used: list[Floats]) -> Iterator[tuple[int, range]]:
    """Even while nobody enrols, as after an email, the other variants' outcomes say how many to expect."""
    allocation, enrolled = tracker.allocation, tracker.progress.enrolled.counts
    steady = [each for each in range(len(used)) if len(allocation.phases_with(each)) == allocation.phases]
    for variant in steady:
        if others := sum(enrolled[each] for each in steady if each != variant):
            alike = np.sum([used[each] for each in steady if each != variant], axis=0) * enrolled[variant] / others
            expected = np.minimum(silence.expected(used[variant], alike), alike)
            yield from ((variant, each) for each in silence.stretches(used[variant], expected, alike))


def _in_pauses(tracker: Tracker, read: Floats, assigned: Floats, matter: Flags) -> Iterator[range]:
    """A first night is none, as nothing says yet what is usual then. Nor is the end of past data."""
    paused, last = np.asarray((assigned == 0) & matter, np.float64), len(np.trim_zeros(assigned, "b"))
    for each in silence.stretches(read, silence.expected(read, None) * paused, paused):
        is_unusual = each.start >= A_DAY + _AN_HOUR and (each.start < last or _is_live(tracker))
        if is_unusual or (each.start >= last and read[each.stop :].sum() >= _RESUMED):
            yield each


def _is_live(tracker: Tracker) -> bool:
    return 0 < tracker.progress.pauses.since < tracker.timeline.end * QUARTER_HOUR + HOUR


def _matter(tracker: Tracker, quarters: range) -> Flags:
    """False for those whose units are left out in any case."""
    excluded = [(each.start, each.until - 1) for each in tracker.experiment.exclude.periods]
    matter, places = np.ones(len(quarters), np.bool_), np.arange(quarters.start, quarters.stop)
    for start, end in excluded + tracker.progress.tally.lost:
        matter &= (places < start // QUARTER_HOUR) | (places > end // QUARTER_HOUR)
    return matter


def _lags(event: EventTally) -> dict[int, float]:
    """The shares of the outcomes that come within so many quarters of their unit's start, and no sooner."""
    later = {edge: count for edge, count in event.ages.items() if edge >= 0 and count > 0}
    shares, total = defaultdict[int, float](float), sum(later.values())
    for edge in later.keys() - {EDGES[-1]}:
        shares[ceil(EDGES[bisect_right(EDGES, edge)] / QUARTER_HOUR)] += later[edge] / total
    return shares


def _both_ways(outcomes: Floats, assignments: Floats, lags: dict[int, float]) -> Iterator[range]:
    """Backwards it finds outcomes that begin late. But they follow a launch or a ramp only as fast as they lag."""
    yield from silence.stretches(outcomes, silence.expected(outcomes, assignments), assignments)
    due = np.zeros(len(assignments))
    for lag, share in lags.items():
        due[lag:] += share * assignments[:-lag]
    due = np.minimum(due / np.maximum(assignments, 1), 1)[::-1]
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
        telling = [own for own in both if not own.excuse] or both
        variants = frozenset().union(*(own.variants for own in telling))
        merged[-1] = Silent(
            each.event,
            range(both[0].quarters.start, max(own.quarters.stop for own in both)),
            variants if all(own.variants for own in telling) else frozenset(),
            telling[0].excuse,
        )
    return merged


def alert_of(tracker: Tracker, silent: Silent) -> WiringAlert:
    experiment, (name, quarters, variants, excuse) = tracker.experiment, silent
    start, until, before, after = (
        format_time(each * QUARTER_HOUR)
        for each in (quarters.start, quarters.stop, quarters.start - 1, quarters.stop + 1)
    )
    whose = f" of the units in {listed([experiment.variant_names[each] for each in sorted(variants)])}" * bool(variants)
    still = ", the latest that can be judged" * (quarters.stop == judged_until(tracker, name) and not tracker.reason)
    text = f"Next to no outcomes {quoted(name)}{whose} are dated from {start} until {until}{still}."
    if excuse:
        text += f" {excuse}"
    elif silent.tells_of(experiment):
        text += " If a variant itself was broken, that is its effect."
    if experiment.windows:
        period = f"{{from: {before}, until: {after}}}"
        text += f" If tracking was down, leave that time out with `exclude: {{periods: [{period}]}}`."
    return WiringAlert("outcomes_silent", text, is_advice=bool(excuse))
