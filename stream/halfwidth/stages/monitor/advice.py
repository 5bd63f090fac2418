"""When enrolment may end. With a window, units enrolled today count only later."""

from math import ceil

from halfwidth.model import times
from halfwidth.model.results import AlertKind, Forecast
from halfwidth.stages.monitor.outlook import cycle_end_after
from halfwidth.stages.monitor.tracker import Tracker


def advice(tracker: Tracker, forecast: Forecast | None, is_precise: bool, now: int) -> dict[AlertKind, str]:
    """`is_precise` says that only a cycle holds the stop."""
    limit, progress = tracker.experiment.max_units, tracker.progress
    enrolled = progress.counted + _useful(tracker)
    if tracker.reason or not tracker.experiment.windows or not (forecast or limit):
        return {}
    each = progress.counted / tracker.n if tracker.n else 1  # enrolled units for each that gets a value
    ends = (forecast.low, forecast.high) if forecast else (limit or 0, limit or 0)
    least, most = (ceil(min(end, limit or end) * each) for end in ends)
    cycle, cycle_end = tracker.experiment.cycle, progress.analysis.next_check(tracker.design)
    if cycle and cycle_end and cycle_end - cycle > progress.enrolled_starts.last:
        is_precise = False  # all were checked, and a blind status can take them for more precise than they are
    if enrolled >= most or is_precise:
        whole = (
            cycle_end_after(tracker, progress.enrolled_starts.last) if not limit or enrolled < limit * each else None
        )
        when = "now" if whole is None else f"with its cycle, at {times.format_time(whole)}"
        last_end = (whole or tracker.latest_start(now)) + max(each.end for each in tracker.experiment.windows)
        return {
            "enough_enrolled": f"{enrolled:,} units are enrolled, and at most about {min(most, enrolled):,} are "
            f"needed, so you can stop adding units {when}. Keep the variants on for the units that have them until "
            f"{times.format_time(last_end + -last_end % times.SECOND)}, when their windows end. The result comes then."
        }
    if "enough_enrolled" in progress.alerted and (enrolled < least or enrolled == progress.counted):
        return {
            "more_units_needed": f"The {enrolled:,} enrolled units prove too few: enrol about {most - enrolled:,} more."
        }
    return {}


def _useful(tracker: Tracker) -> int:
    """Of the waiting units. Those of a variant that a guardrail has retired will not count."""
    progress, state = tracker.progress, tracker.progress.analysis
    uncounted = sum(
        progress.enrolled.counts[variant] - progress.counted_by_variant[variant] for variant in state.harmful
    )
    return max(tracker.waiting - (uncounted - progress.retired_units), 0)
