"""What a status shows of the data itself. All variants are together, so it may be shown while blind."""

from functools import reduce
from math import ceil

import numpy as np
from msgspec.structs import replace

from halfwidth.model.results import MetricValues, Silence, Traffic
from halfwidth.model.times import SECOND, to_datetime
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.monitor import data_checks
from halfwidth.stages.monitor.silences import matters_until, quarters_of
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.timeline import A_DAY, ASSIGNMENTS, Series
from halfwidth.stats.moments import Moments

MOST_STEPS = 96
_STEPS = 1, 2, 4, 8, 12, 24, 48  # quarters, which divide a day; then whole days
_FEWEST_SHOWN, _LEAST_GROWTH, _GROWTH = 100, 20, 1.02  # of a metric's units, while blind


def traffic_of(tracker: Tracker) -> Traffic | None:
    quarters = quarters_of(tracker)
    if not (quarters := quarters[: max(matters_until(tracker) - quarters.start, 1)]):
        return None
    least = len(quarters) / (MOST_STEPS - 1)
    step = next((each for each in _STEPS if each >= least), ceil(least / A_DAY) * A_DAY)
    steps = np.arange(quarters.start, quarters.stop) // step

    def counts(name: int, series: Series = Series.read, variant: int = 0) -> list[int]:
        return list(
            np.bincount(steps - steps[0], tracker.timeline.of(name, series, quarters, variant)).astype(int).tolist()
        )

    assignments, outcomes = counts(ASSIGNMENTS), {}
    if tracker.is_of_a_table:
        by_variant = [counts(ASSIGNMENTS, Series.enrolled, each) for each in range(len(tracker.experiment.variants))]
        assignments = list(map(sum, zip(*by_variant, strict=True)))
    else:
        outcomes = {name: counts(code) for code, name in enumerate(tracker.experiment.events)}
    silences = [
        Silence(each.event, *(to_datetime(end * QUARTER_HOUR) for end in (each.quarters.start, each.quarters.stop)))
        for each in data_checks.latest(tracker).silences
    ]
    start = to_datetime(int(steps[0]) * step * QUARTER_HOUR)
    return Traffic(start, step * QUARTER_HOUR // SECOND, assignments, outcomes, silences)


def values_of(tracker: Tracker, hidden: bool) -> list[MetricValues]:
    """If a blind status followed each unit, it would tell that unit's value beside its variant."""
    found, shown = [], tracker.progress.shown_values
    for index, metric in enumerate(tracker.experiment.metrics):
        units, last = tracker.closed(metric), shown.get(metric.name, MetricValues(metric.name, 0, 0, None, None, None))
        if not hidden:
            last = _values(tracker, index)
        elif units >= max(_FEWEST_SHOWN, last.units + _LEAST_GROWTH, last.units * _GROWTH):
            last = shown[metric.name] = _values(tracker, index, digits=3)
        found.append(replace(last, units=units))
    return found


def _values(tracker: Tracker, index: int, digits: int = 17) -> MetricValues:
    metric = tracker.experiment.metrics[index]
    samples = [each for own in tracker.progress.analysis.samples[index] for each in own if each.moments.n]
    if not samples:
        return MetricValues(metric.name, tracker.closed(metric), 0, None, None, None)
    mean = reduce(Moments.merge, (each.moments for each in samples)).mean
    figures = mean, min(each.low for each in samples), max(each.high for each in samples)
    not_zero = round(sum(each.not_zero for each in samples))
    return MetricValues(metric.name, tracker.closed(metric), not_zero, *(float(f"{x:.{digits}g}") for x in figures))
