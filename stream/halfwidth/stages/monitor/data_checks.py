"""Three checks that notice broken data by its effects, whatever the cause. docs/statistics.md has the formulas.

Outcomes must be steady over time, alike in the variants before the start, and near their metric's baseline.
"""

from collections.abc import Iterator
from functools import reduce
from math import sqrt

import numpy as np

from halfwidth.model.errors import quoted
from halfwidth.model.figures import listed, number
from halfwidth.model.results import AlertKind
from halfwidth.model.times import SECOND
from halfwidth.stages.event_counts import QUARTER_HOUR
from halfwidth.stages.event_tally import EventTally
from halfwidth.stages.monitor.pending_alerts import WiringAlert
from halfwidth.stages.monitor.progress import Examination
from halfwidth.stages.monitor.silences import alert_of, judged_until, quarters_of, silences_in
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stages.timeline import ASSIGNMENTS, Series
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.design import Estimand
from halfwidth.stats.guards import Guards
from halfwidth.stats.moments import Moments
from halfwidth.stats.sample import Sample
from halfwidth.stats.sequential import is_imbalanced

_EVERY, _EVERY_IN_TROUBLE = 60 * SECOND, 10 * SECOND  # a month's timeline takes some milliseconds to examine
_BASELINE_FROM, _BASELINE_ERRORS, _BASELINE_FACTOR = 100, 4, 1.5
_BALANCE_GUARDS = Guards(min_units=100, min_events=25, needs_variance=False)


def review(tracker: Tracker) -> bool:
    """Examine a running experiment again, if that is due. Return whether the findings have changed."""
    before = tracker.examination
    if before and tracker.progress.read_until < before.at + (_EVERY_IN_TROUBLE if before.alerts else _EVERY):
        return False
    return examine(tracker).alerts != (before.alerts if before else [])


def latest(tracker: Tracker) -> Examination:
    return tracker.examination or examine(tracker)


def examine(tracker: Tracker) -> Examination:
    judged = (judged_until(tracker, name) for name in tracker.experiment.events)
    known, as_of = (
        tracker.examination,
        (tracker.timeline.version, len(tracker.progress.tally.lost), *judged),
    )
    if known is None or known.as_of != as_of or tracker.reason:
        silences = silences_in(tracker, quarters := quarters_of(tracker))
        alerts = [*(alert_of(tracker, each) for each in silences), *_imbalances(tracker, quarters)]
        known = Examination(as_of, 0, silences, alerts)
    tracker.examination = known._replace(at=tracker.progress.read_until)
    return tracker.examination


def _imbalances(tracker: Tracker, quarters: range) -> Iterator[WiringAlert]:
    experiment, allocation = tracker.experiment, tracker.design.allocation
    if tracker.enrolled < 2 * _BALANCE_GUARDS.min_units:
        return
    phases = allocation.phases_of(np.arange(quarters.start, quarters.stop) * QUARTER_HOUR + QUARTER_HOUR // 2)

    def by_phase(name: int, series: Series, variant: int) -> list[float]:
        counts = tracker.timeline.of(name, series, quarters, variant)
        return list(np.bincount(phases, counts, allocation.phases).tolist())

    def contrast(code: int, variant: int) -> Contrast:
        sides = (
            map(_of_a_rate, by_phase(ASSIGNMENTS, Series.enrolled, each), by_phase(code, Series.before, each))
            for each in (0, variant)
        )
        control, treatment = (Estimand(0).trace_at(list(samples)) for samples in sides)
        return Contrast(control, treatment, allocation.phases_with(variant))

    for code, (name, columns) in enumerate(experiment.events.items()):
        early = sum(n for age, n in tracker.progress.tally.events.get(name, EventTally()).ages.items() if age < 0)
        if early < _BALANCE_GUARDS.min_events or any(
            experiment.windows[c].delay < 0 for c in columns if experiment.windows
        ):
            continue
        with np.errstate(all="ignore"):
            contrasts = {experiment.variant_names[each]: contrast(code, each) for each in experiment.treatments}
            unlike = [key for key, own in contrasts.items() if (_BALANCE_GUARDS.passed(own) & is_imbalanced(own))[0]]
        if unlike:
            yield WiringAlert(
                "imbalance_before_start",
                f"The units of {listed(unlike)} and of the control differ in their outcomes {quoted(name)} in the hour "
                "before their start, which no variant can cause. If times are rounded or the assignment is logged "
                "late, give the metric a `delay` such as `-1m`; if not, the variants were not alike.",
            )


def _of_a_rate(units: float, ones: float) -> Sample:
    ones = min(ones, units)
    return Sample(Moments(0, 0, (units, ones, ones, ones, ones)), ones, units - ones)


def unexpected_means(tracker: Tracker, hidden: bool) -> Iterator[tuple[AlertKind, str]]:
    texts = []
    for metric, (control, *_) in zip(tracker.experiment.metrics, tracker.progress.analysis.samples, strict=True):
        if not metric.baseline or (moments := reduce(Moments.merge, (e.moments for e in control))).n < _BASELINE_FROM:
            continue
        mean, usual = moments.mean, metric.baseline.mean
        error = _BASELINE_ERRORS * sqrt(max(moments.variance, metric.baseline.sd**2) / moments.n)
        is_far = abs(mean) - error > _BASELINE_FACTOR * abs(usual) or abs(mean) + error < abs(usual) / _BASELINE_FACTOR
        if is_far or (mean * usual < 0 and abs(mean) > error):
            figure = "" if hidden else f", {number(mean)},"
            way = "high" if mean > usual else "low"
            texts.append(
                f"The control's mean of {metric.name}{figure} is too {way} for its baseline of {number(usual)}."
            )
    if texts:
        causes = "Look for ids that miss their unit, amounts in another unit, or robots; or mend the `baseline`."
        yield "unexpected_mean", " ".join([*texts[:3], causes])
