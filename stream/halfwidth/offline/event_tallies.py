"""What a worker would have tallied of a replay's events, by a given time."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from halfwidth.model.ids import shape_of
from halfwidth.model.times import DAY, NEVER, now
from halfwidth.offline.evaluated import Evaluated
from halfwidth.offline.event_log import EventLog, OfKind
from halfwidth.offline.selection import Kind, counts_of
from halfwidth.stages.ages import EDGES
from halfwidth.stages.evaluator import NONE, Fate, Numbers, copies_in, is_excluded, overlaps
from halfwidth.stages.event_counts import AHEAD, QUARTER_HOUR, add_reason, digests
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.names import bare, similarity
from halfwidth.stages.tally import Tally
from halfwidth.stages.timeline import ASSIGNMENTS, BEFORE, Series, Timeline
from halfwidth.stats.arrays import Flags, Times

_SAMPLED = 1000  # ids of each name in a part, for their shapes
_MOST_NAMES = 200  # the commonest, among which a near one is looked for


class AsOf(NamedTuple):
    time: int = NEVER
    position: int = NEVER  # of the last outcome at that time, where that matters


def tally_of(log: EventLog, part: Evaluated, as_of: AsOf, timeline: Timeline) -> Tally:
    """It adds to the timeline too, with later events, which show where a silence at the stop ends."""
    experiment, kinds, tally = part.experiment, part.events["kind"].to_numpy(), Tally()
    starts, read_at = np.append(part.result.starts, NEVER)[part.units], part.times
    if experiment.cycle and not experiment.windows:  # a unit counts at its start, with all its outcomes
        read_at = np.where(kinds == Kind.outcome, np.minimum(read_at, starts), read_at)
    is_read = (read_at < as_of.time) | (read_at == as_of.time) & (
        ~kinds.astype(bool) | (part.positions <= as_of.position)
    )
    _of_assignments(tally, part, is_read & (kinds == Kind.assignment))
    if not log.assignments.first_undated:
        timeline.add_times(ASSIGNMENTS, Series.read, part.times[kinds == Kind.assignment])
    _of_units(tally, log, part, as_of.time)
    fates = np.full(len(kinds), Fate.unassigned, np.int8)
    fates[part.observed] = part.result.fates
    is_enrolled = starts <= min(as_of.time, NEVER - 1)
    fates[~is_enrolled & (fates != Fate.repeated)] = Fate.unassigned
    first_delay = min((each.delay for each in experiment.windows), default=0)
    for code, name in enumerate(experiment.events):
        own = is_read & (part.names == code)
        _of_outcomes(tally.of(name), part, rows := own & (kinds == Kind.outcome), fates)
        ages = (part.times - starts)[matched := rows & is_enrolled & (fates != Fate.repeated)]
        if not (log.assignments.first_undated or log.outcomes.first_undated):
            timeline.add_times(code, Series.read, part.times[(part.names == code) & (kinds == Kind.outcome)])
            _add_matched(timeline, part, code, part.units[matched], ages)
        if name in experiment.added_up:
            used = np.flatnonzero((rows & (fates == Fate.used) & (part.times >= starts + first_delay))[part.observed])
            tally.of(name).searched, tally.of(name).copies = len(used), copies_in(part.outcomes, used)
        counts = np.bincount(np.searchsorted(EDGES, ages, side="right") - 1).tolist()
        tally.of(name).ages = {edge: count for edge, count in zip(EDGES, counts, strict=False) if count}
        aliases = part.events["event_id"].filter(own & (kinds == Kind.alias) & (starts <= part.times))
        tally.of(name).aliases = {tuple(paths.split("\n", 1)): n for paths, n in counts_of(aliases).items()}  # type: ignore[misc]
    tally.early_outcomes = sum(each.early for each in tally.events.values())
    return tally


def _add_matched(timeline: Timeline, part: Evaluated, code: int, units: Numbers, ages: Times) -> None:
    starts, variants = part.result.starts, np.append(part.assignments.variants, 0)[part.result.enrolled_by]
    is_used = (ages >= 0) & (ages < list(part.experiment.watched_for.values())[code])
    timeline.add_times(code, Series.used, (starts[units] + ages)[is_used], variants[units[is_used]])
    before = np.unique(units[(ages >= -BEFORE) & (ages < 0)])
    timeline.add_times(code, Series.before, starts[before], variants[before])


def _of_assignments(tally: Tally, part: Evaluated, rows: Flags) -> None:
    _of_ids(tally.assignments, part, rows)
    in_time = rows[part.assigned] & (part.assignments.times >= (part.experiment.starts_at or -NEVER))
    units, variants, times = (column[in_time] for column in part.assignments[:3])
    tally.assignments.used = len(times)
    tally.assignments.ahead = int(np.count_nonzero(part.times[rows] > now() + AHEAD))
    tally.first_start, tally.last_start = int(times.min(initial=NEVER)), int(times.max(initial=-NEVER))
    for name, count in counts_of(part.events["name"].take(part.assigned[in_time][variants == NONE])).items():
        tally.add_unknown(name, count)
    is_listed = part.result.is_listed[units]
    tally.excluded_units = len(np.unique(units[is_listed & (variants != NONE)]))
    units, variants = (column[~is_listed & (variants != NONE)] for column in (units, variants))
    tally.multiple_variants = len(
        np.unique(units[variants != part.assignments.variants[part.result.assigned_by[units]]])
    )


def _of_units(tally: Tally, log: EventLog, part: Evaluated, time: int) -> None:
    experiment, is_enrolled = part.experiment, part.starts <= time
    tally.units = int(np.count_nonzero(is_enrolled))
    assigned_at = part.assignments.times[part.result.assigned_by[part.result.assigned_by != NONE]]
    tally.untriggered_units = int(np.count_nonzero(assigned_at <= time)) - tally.units
    if experiment.cycle and not experiment.windows:
        tally.queued_units = int(np.count_nonzero(is_enrolled & (part.count_times(0)[0] < NEVER)))
    for place, closing in enumerate(experiment.closings if log.losses or experiment.exclude.periods else ()):
        is_due, excluded = part.starts + closing.due <= time, is_excluded(experiment, closing, part.starts)
        is_left_out = is_due & (part.result.left_out_from[part.enrolled] == place)
        tally.excluded_units += int(np.count_nonzero(is_left_out & excluded))
        tally.unobserved_units += int(np.count_nonzero(is_left_out & ~excluded))
        tally.unobserved_before_counted += int(np.count_nonzero(is_left_out)) * (place <= experiment.counting_closing)
        starts = part.starts[is_due & ~excluded]
        for loss in (each for each in log.losses if overlaps(experiment, closing, starts, each).any()):
            tally.add_loss(loss.cause)
            if loss.certain:
                tally.add_lost(loss.start, loss.end)


def _of_outcomes(event: EventTally, part: Evaluated, rows: Flags, fates: Any) -> None:
    _of_ids(event, part, rows)
    for fate, count in zip(Fate, np.bincount(fates[rows]).tolist(), strict=False):
        if fate != Fate.unassigned:  # which is what is left
            event.count(fate.name, count)
    values, times, own = part.events["value"].to_numpy()[rows], part.times[rows], part.outcomes.values
    event.conflicting = int(np.count_nonzero(rows[part.observed] & (own != own[part.result.originals])))
    event.negatives = int(np.count_nonzero(values < 0))
    event.without_value = pc.sum(part.events["is_default"].filter(rows), min_count=0).as_py()
    if len(repeats := np.flatnonzero(rows & (fates == Fate.repeated))):
        for event_id, unit in zip(part.events["event_id"].take(repeats).to_pylist(), part.units[repeats], strict=True):
            event.note_repeat(*digests(event_id, part.keys[unit]))
    event.zeros, event.amounts = (
        int(np.count_nonzero(values == 0)),
        int(np.count_nonzero((values != 0) & (values != 1))),
    )
    event.bare_dates = int(np.count_nonzero(times % QUARTER_HOUR == 0))
    if part.experiment.lookbacks:
        days, firsts, counts = np.unique((times := np.sort(times)) // DAY, return_index=True, return_counts=True)
        event.days = dict(zip(days.tolist(), zip(counts.tolist(), times[firsts].tolist(), strict=True), strict=True))


def _of_ids(event: EventTally, part: Evaluated, rows: Flags) -> None:
    units = part.units[rows & (part.units != NONE)]
    event.read, event.without_id = int(np.count_nonzero(rows)), int(np.count_nonzero(rows)) - len(units)
    sample = pc.take(part.ids, units[:: 1 + len(units) // _SAMPLED]).to_pylist()
    event.shapes = {shape: n * len(units) // len(sample) for shape, n in Counter(map(shape_of, sample)).items()}


def add_other_events(tally: Tally, log: EventLog) -> None:
    """Those that were rejected, or have other names. They have no time to go by, so they are taken as spread evenly."""
    experiment = log.experiment
    share = (tally.assignments.read + sum(each.read for each in tally.events.values())) / log.size if log.size else 1
    for (is_assignment, name, scope), reasons in log.rejected.items():
        if name == experiment.label if is_assignment else name in experiment.events and scope in log.selection.scopes:
            event = tally.assignments if is_assignment else tally.of(name)
            for reason, count in (
                (reason, count) for reason, whole in reasons.items() if (count := round(whole * share))
            ):
                add_reason(event.rejected, reason, count)
                event.read += count
    _add_near(tally.assignments, experiment.label, log.assignments, {experiment.label})
    for name in experiment.events:
        _add_near(tally.of(name), name, log.outcomes, set(experiment.events))
        for other, count in log.outcomes.names.items():
            if other not in experiment.events and bare(other) == bare(name):
                tally.of(name).count_misspelled(other, round(count * share))


def _add_near(event: EventTally, wanted: str, known: OfKind, read: set[str]) -> None:
    if not event.read:
        others = (name for name, _ in known.names.most_common(_MOST_NAMES) if name not in read)
        event.add_near({name: similarity(wanted, name) for name in others})
