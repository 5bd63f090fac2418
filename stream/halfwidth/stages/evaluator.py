"""What a definition means: from assignments and outcomes to each unit's start and values, and each outcome's tally.

It is a pure function of columns. Units are numbered from 0, and rows may be in any order. Only without a window does
that order break a tie, as arrival does on a worker. docs/definition.md says the same in words.
"""

from collections.abc import Sequence
from enum import IntEnum
from math import fsum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Aggregate, Measure
from halfwidth.model.times import NEVER, EventTime
from halfwidth.model.windows import Closing, Window
from halfwidth.stages import segment_values
from halfwidth.stages.closed_windows import spread_of, tie_break
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.rows import ANY_METRIC, Loss, unit_key
from halfwidth.stats.arrays import Flags, Floats, Texts, Times

Numbers = NDArray[np.intp]

NONE = -1  # in place of a row, a variant that is not defined, or an event's id
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Assignments(NamedTuple):
    units: Numbers
    variants: Numbers  # places in `variant_names`
    times: Times
    covariates: Floats  # by row, then covariate
    segments: Texts  # by row, then segment


class Outcomes(NamedTuple):
    units: Numbers
    names: Numbers  # places in the experiment's `events`
    times: Times
    values: Floats
    event_ids: Numbers  # equal where the ids are


class Fate(IntEnum):
    """The tallies, each by its published name."""

    repeated = 0
    unassigned = 1
    used = 2
    early = 3
    after_window = 4


class Evaluation(NamedTuple):
    # By unit:
    assigned_by: Numbers  # the assignment that gives it its variant, covariates and segments
    enrolled_by: Numbers  # the same, unless it has yet to trigger
    starts: Times  # NEVER if it is not enrolled
    values: Floats  # its row, before any floor or cap; NaN where it has no value
    left_out_from: Numbers  # the first closing that a loss takes from it, or the number of closings
    completed_by: Numbers  # without a window: the outcome that gives it its last value
    is_listed: Flags  # under `exclude`, and so not enrolled though it was assigned
    # By outcome:
    originals: Numbers  # the one that stands for it, which is itself unless it is a repeat
    fates: NDArray[np.int8]


def evaluate(
    experiment: Experiment,
    keys: Sequence[bytes],
    assignments: Assignments,
    outcomes: Outcomes,
    losses: Sequence[Loss] = (),
) -> Evaluation:
    """`keys` has each unit's id, as `unit_key` spells it."""
    assigned_by, is_listed = _assign(experiment, keys, assignments), np.zeros(len(keys), np.bool_)
    if experiment.exclude.all_hashes:
        prefix = unit_key(experiment.kind_of_id, "")
        is_listed[:] = [experiment.exclude.lists(key.removeprefix(prefix)) for key in keys]
        assigned_by, is_listed = np.where(is_listed, NONE, assigned_by), is_listed & (assigned_by != NONE)
    starts = np.append(assignments.times, NEVER)[assigned_by]
    if experiment.trigger:
        starts = first_since(starts, outcomes, codes_of(experiment)[experiment.trigger])
    enrolled_by, enrolled = np.where(starts < NEVER, assigned_by, NONE), np.flatnonzero(starts < NEVER)
    originals = originals_of(outcomes, by_value=bool(experiment.windows))
    is_original = originals == np.arange(len(originals))
    rows = np.flatnonzero(is_original & (enrolled_by[outcomes.units] != NONE))
    values = blank_rows(experiment, keys)
    values[enrolled, covariate_places(experiment)] = assignments.covariates[enrolled_by[enrolled]]
    fates = np.where(is_original, Fate.unassigned, Fate.repeated).astype(np.int8)
    fates[rows] = _outside(experiment, starts, outcomes, rows)
    left_out_from, completed_by = np.full(len(keys), len(experiment.closings)), np.full(len(keys), NONE)
    for place, closing in enumerate(experiment.closings):
        for loss in (each for each in [*losses, *_periods(experiment)] if each.certain):
            left_out_from[overlaps(experiment, closing, starts, loss) & (left_out_from > place)] = place
        inside = np.concatenate(fill(experiment, closing, values, starts, outcomes, rows))
        is_kept = left_out_from[outcomes.units[inside]] > place
        fates[inside] = np.where(is_kept | (fates[inside] == Fate.used), Fate.used, Fate.unassigned)
        values[np.flatnonzero(left_out_from <= place)[:, None], list(closing.columns)] = np.nan
    if not experiment.windows:
        firsts = _fill_firsts(experiment, values, starts, outcomes, rows)
        fates[firsts] = Fate.used
        is_complete = np.asarray(~np.isnan(values[:, : len(experiment.measures)]).any(axis=1))
        last = _least(outcomes.units, firsts[is_complete[outcomes.units[firsts]]][::-1], -outcomes.times)
        completed_by[outcomes.units[last]] = last
    by_unit = assigned_by, enrolled_by, starts, values, left_out_from, completed_by, is_listed
    return Evaluation(*by_unit, originals, fates)


def first_since(since: Times, outcomes: Outcomes, name: int) -> Times:
    """When each unit first has an outcome of this name from its own time on, or NEVER. A repeat will do."""
    found, rows = np.full(len(since), NEVER), (outcomes.names == name) & (outcomes.times >= since[outcomes.units])
    np.minimum.at(found, outcomes.units[rows], outcomes.times[rows])
    return found


def blank_rows(experiment: Experiment, keys: Sequence[bytes]) -> Floats:
    values = np.full((len(keys), experiment.row_length), np.nan)
    if experiment.spreads_ties:
        values[:, -1] = [spread_of(experiment.id, key) for key in keys]
    return values


def covariate_places(experiment: Experiment) -> slice:
    return slice(len(experiment.measures), len(experiment.measures) + len(experiment.covariates))


def _assign(experiment: Experiment, keys: Sequence[bytes], assignments: Assignments) -> Numbers:
    """A unit's earliest assignment stands. Of several at that time, one with covariates or segments does."""
    units, variants, times, covariates, segments = assignments
    rows = np.flatnonzero((variants != NONE) & (times >= (experiment.starts_at or -NEVER)))
    rows, enrolled_by = _all_least(units, rows, times), np.full(len(keys), NONE)
    enrolled_by[units[rows[::-1]]] = rows[::-1]
    tied = rows[np.bincount(units[rows])[units[rows]] > 1]
    has_covariates, is_other = covariates[tied].any(axis=1), variants[tied] != variants[enrolled_by[units[tied]]]
    ranks: list[Any] = [is_other, ~has_covariates * 1 + (segments[tied] == "").all(axis=1)]
    if experiment.windows:  # by a hash and by what they hold, so that neither arrival nor a variant decides
        names = [experiment.variant_names[variant] for variant in variants[tied].tolist()]
        hashes = b"".join(map(tie_break, names, map(keys.__getitem__, units[tied].tolist())))
        packed = np.array([b"" if not any(row) else segment_values.packed(row) for row in segments[tied]], object)
        by_segments = -np.unique(packed, return_inverse=True)[1]
        ranks = [np.frombuffer(hashes, ">u8"), ~has_covariates, *(-covariates[tied].T), by_segments]
    winners = tied[_least(units[tied], np.arange(len(tied)), *ranks)]
    enrolled_by[units[winners]] = winners
    return enrolled_by


def originals_of(outcomes: Outcomes, by_value: bool = True) -> Numbers:
    """Of a unit's outcomes with one name and id, the earliest stands, and at equal times the smallest or the first."""
    originals, rows = np.arange(len(outcomes.units)), np.flatnonzero(outcomes.event_ids != NONE)
    if len(rows):
        parts = [column[rows] for column in (outcomes.units, outcomes.names, outcomes.event_ids)]
        groups = np.unique(np.ravel_multi_index(parts, [each.max() + 1 for each in parts]), return_inverse=True)[1]
        firsts = _least(groups, np.arange(len(rows)), outcomes.times[rows], outcomes.values[rows] * by_value)
        originals[rows] = rows[firsts[np.argsort(groups[firsts])][groups]]
    return originals


def copies_in(outcomes: Outcomes, rows: Numbers) -> int:
    """How many of these have no id, and equal another in unit, time and value. A bare date says too little."""
    rows = rows[(outcomes.event_ids[rows] == NONE) & (outcomes.times[rows] % QUARTER_HOUR != 0)]
    if len(rows) < 2:
        return 0
    hashes = np.zeros(len(rows), np.uint64)
    for column in (outcomes.units, outcomes.times, outcomes.values):
        hashes = ((hashes >> np.uint64(29)) ^ hashes ^ column[rows].view(np.uint64)) * _MIX
    hashes.sort()
    return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


def overlaps(experiment: Experiment, closing: Closing, starts: Times, loss: Loss) -> Flags:
    """Whether a window that reads the lost outcomes may lack some. No variant or outcome has a say in that."""
    found = np.zeros(len(starts), np.bool_)
    for column, window in closing.columns.items():
        if not {ANY_METRIC, *experiment.measures[column].events}.isdisjoint(loss.metrics):
            found |= (starts <= loss.end - window.delay) & (starts > loss.start - window.end)
    return found


def is_excluded(experiment: Experiment, closing: Closing, starts: Times) -> Flags:
    return sum((overlaps(experiment, closing, starts, each) for each in _periods(experiment)), starts < -NEVER)


def _periods(experiment: Experiment) -> list[Loss]:
    """An excluded period acts as a loss does."""
    return [Loss(EventTime(e.start), EventTime(e.until - 1), [ANY_METRIC], "") for e in experiment.exclude.periods]


def fill(
    experiment: Experiment, closing: Closing, values: Floats, starts: Times, outcomes: Outcomes, rows: Numbers
) -> tuple[Numbers, Numbers]:
    """Put in the values of windows that close together. Return which of these rows lie in one, and in a lookback."""
    ages, codes = outcomes.times[rows] - starts[outcomes.units[rows]], codes_of(experiment)
    in_window, in_lookback, names = np.zeros(len(rows), np.bool_), np.zeros(len(rows), np.bool_), outcomes.names[rows]
    for column, own in closing.columns.items():
        measure, spans = experiment.measures[column], [(column, own, in_window)]
        if column in experiment.lookbacks:
            place, length = experiment.lookbacks[column]
            spans.append((place, Window.before(length), in_lookback))
        is_read = np.logical_or.reduce([names == codes[name] for name in measure.events])
        for place, window, flags in spans:
            flags |= (inside := is_read & (window.delay <= ages) & (ages < window.end))
            counting = _past_funnel(measure, codes, outcomes, rows[inside], len(starts))
            if place != column and measure.aggregate == "any" and experiment.lookback_version > 1:
                converting = counting[outcomes.values[counting] != 0]  # in a long history, nearly all have some
                values[:, place] = np.log1p(np.bincount(outcomes.units[converting], minlength=len(starts)))
            else:
                values[:, place] = _aggregate(measure.aggregate, outcomes, counting, len(starts), place == column)
    return rows[in_window], rows[in_lookback]


def _past_funnel(measure: Measure, codes: dict[str, int], outcomes: Outcomes, rows: Numbers, units: int) -> Numbers:
    """Each step is the first of its name since the last. No outcome is two steps, or a step before itself."""
    for name in measure.after:
        steps = _least(outcomes.units, rows[outcomes.names[rows] == codes[name]], outcomes.times, outcomes.values)
        since = np.full(units, NEVER)
        since[outcomes.units[steps]] = outcomes.times[steps]
        rows = rows[(outcomes.times[rows] >= since[outcomes.units[rows]]) & ~np.isin(rows, steps)]
    return rows[outcomes.names[rows] == codes[measure.event]] if measure.after or measure.trigger else rows


def _aggregate(aggregate: Aggregate, outcomes: Outcomes, rows: Numbers, units: int, none_is_0: bool) -> Floats:
    own, values = outcomes.units[rows], outcomes.values[rows]
    counts, result = np.bincount(own, minlength=units), np.full(units, -np.inf)
    if aggregate == "first":
        firsts = _least(outcomes.units, rows, outcomes.times, outcomes.values)
        result[outcomes.units[firsts]] = outcomes.values[firsts]
    elif aggregate == "max":
        np.maximum.at(result, own, values)
    elif aggregate in ("any", "count"):
        result[:] = counts if aggregate == "count" else np.bincount(own[values != 0], minlength=units) > 0
    else:
        result = _sums(own, values, counts) / (np.maximum(counts, 1) if aggregate == "mean" else 1)
    return result if none_is_0 and aggregate in ("any", "count", "sum") else np.where(counts > 0, result, np.nan)


def _sums(units: Numbers, values: Floats, counts: Numbers) -> Floats:
    """Exact, so that order can't matter. A sum of two is that already."""
    sums, several = np.bincount(units, values, len(counts)).astype(np.float64), np.flatnonzero(counts > 2)
    rows = np.flatnonzero(counts[units] > 2)
    terms, ends = values[rows[np.argsort(units[rows])]].tolist(), np.cumsum(counts[several]).tolist()
    sums[several] = [fsum(terms[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
    return sums


def _fill_firsts(experiment: Experiment, values: Floats, starts: Times, outcomes: Outcomes, rows: Numbers) -> Numbers:
    """Without a window, a value is the first outcome from the unit's start on. Return those."""
    rows, found = rows[outcomes.times[rows] >= starts[outcomes.units[rows]]], []
    for code, columns in enumerate(experiment.events.values()):
        found.append(firsts := _least(outcomes.units, rows[outcomes.names[rows] == code], outcomes.times))
        values[outcomes.units[firsts, None], columns] = outcomes.values[firsts, None]
    return np.sort(np.concatenate(found))


def _outside(experiment: Experiment, starts: Times, outcomes: Outcomes, rows: Numbers) -> NDArray[np.int8]:
    """The fate of each, if nothing uses it."""
    begins: list[int] = [window.delay for window in experiment.windows] or [0] * len(experiment.measures)
    for column, (_, length) in experiment.lookbacks.items():
        begins[column] = min(begins[column], -length)
    earliest = np.array([min(begins[column] for column in columns) for columns in experiment.events.values()])
    is_early = outcomes.times[rows] - starts[outcomes.units[rows]] < earliest[outcomes.names[rows]]
    return np.where(is_early, Fate.early, Fate.after_window).astype(np.int8)


def codes_of(experiment: Experiment) -> dict[str, int]:
    return {name: code for code, name in enumerate(experiment.events)}


def _all_least(groups: Numbers, rows: Numbers, key: NDArray[Any]) -> Numbers:
    """Those of these rows that have their group's least key."""
    own, keys = groups[rows], key[rows]
    least = np.empty(own.max(initial=0) + 1, keys.dtype)
    least[own] = keys
    np.minimum.at(least, own, keys)
    return np.asarray(rows[keys == least[own]])


def _least(groups: Numbers, rows: Numbers, *keys: NDArray[Any]) -> Numbers:
    """One of these rows for each group: the least by each key in turn, and then the first."""
    for key in keys:
        rows = _all_least(groups, rows, key)
    return rows[_all_least(groups[rows], places := np.arange(len(rows)), places)]
