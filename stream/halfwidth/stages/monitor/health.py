"""Signs that an experiment's data is not what its design assumes. None of them tells of the effect."""

from collections.abc import Iterator

from halfwidth.model.results import AlertKind
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stats.readout import Readout

TOLERATED = 0.01  # of units in two variants, and of outcomes that come late
MANY_WAITING = 0.1  # of enrolled units
HEAVY_TAIL = 0.25  # of the estimate's variance, in one unit
HEAVY_TAIL_FROM = 1000  # units; with fewer, one unit often leads and it means little


def warnings(tracker: Tracker, readouts: list[Readout]) -> dict[AlertKind, str]:
    return tracker.progress.standing | dict(_of_events(tracker)) | dict(_of_values(tracker, readouts))


def _of_events(tracker: Tracker) -> Iterator[tuple[AlertKind, str]]:
    tally, enrolled = tracker.progress.tally, sum(tracker.progress.enrolled)
    if tally.multiple_variants > TOLERATED * tally.units:
        yield (
            "multiple_variants",
            f"{tally.multiple_variants:,} of {tally.units:,} units were assigned to more than one variant.",
        )
    outcomes = tally.outcomes + tally.late_outcomes
    if tally.late_outcomes > TOLERATED * outcomes:
        yield (
            "late_outcomes",
            f"{tally.late_outcomes:,} of {outcomes:,} outcomes came after their window had closed, "
            "and do not count; a longer grace would take them.",
        )
    if tally.assignments_expired:
        yield (
            "assignments_expired",
            "Some assignments came longer before the definition than the worker's --hold, and do not count.",
        )
    waiting = enrolled - tracker.progress.counted
    if not tracker.experiment.window and waiting > MANY_WAITING * enrolled:
        yield (
            "units_waiting",
            f"{waiting:,} of {enrolled:,} enrolled units have no outcome yet; "
            "if some never send one, the estimate may be biased, and the experiment needs a window.",
        )


def _of_values(tracker: Tracker, readouts: list[Readout]) -> Iterator[tuple[AlertKind, str]]:
    judged = [each for each in readouts if not each.guard and (tracker.reason or tracker.n >= HEAVY_TAIL_FROM)]
    worst = max(judged, key=lambda readout: readout.largest_share, default=None)
    if worst is not None and worst.largest_share > HEAVY_TAIL:
        metric = tracker.experiment.metrics[worst.pair.metric].name
        yield (
            "heavy_tail",
            f"One unit carries {worst.largest_share:.0%} of the variance of {metric}, "
            "so its interval may cover less often than it should.",
        )
