"""How far an experiment has to go."""

from halfwidth.model import times
from halfwidth.model.results import Forecast
from halfwidth.stages.monitor.tracker import Tracker
from halfwidth.stats.blinding import rounded
from halfwidth.stats.readout import Readout, forecast, pacing


def forecast_of(tracker: Tracker, readouts: list[Readout], now: int, hidden: bool) -> Forecast | None:
    if tracker.reason or not tracker.design.stops or (band := forecast(readouts)) is None:
        return None
    left = _time_left(tracker, band.expected, now)
    seconds = None if left is None else rounded(left / times.SECOND) if hidden else round(left / times.SECOND, 1)
    return Forecast(band.expected, band.low, band.high, seconds)


def progress_of(tracker: Tracker, outlook: Forecast | None, hidden: bool) -> float | None:
    if tracker.reason:
        return 1.0
    if not (ends := [end for end in (outlook and outlook.units, tracker.experiment.max_units) if end]):
        return None
    return min(rounded(tracker.n / min(ends)), 0.99) if hidden else tracker.n / min(ends)


def waits_for_cycle(tracker: Tracker, readouts: list[Readout], hidden: bool) -> bool:
    """That a sequential test has crossed tells of the effect, so a blind status does not say it."""
    met = [each.is_met for each in pacing(readouts)]
    if not tracker.experiment.cycle or tracker.reason:
        return False
    return not hidden and any(met) if tracker.experiment.design.reads_the_estimate else all(met)


def cycle_end_after(tracker: Tracker, start: int) -> int | None:
    """The first end of a cycle that is still to be checked, and lies after this start."""
    cycle, end = tracker.experiment.cycle, tracker.progress.analysis.next_check(tracker.design)
    return None if not cycle or end is None else end + max((start - end) // cycle + 1, 0) * cycle


def _time_left(tracker: Tracker, units: int, now: int) -> float | None:
    experiment, since = tracker.experiment, tracker.progress.first_counted_at
    if since is None or now <= since or not tracker.n:
        return None
    if tracker.progress.pauses.is_quiet and tracker.n + tracker.waiting * bool(experiment.windows) < units:
        return None
    pace = (now - since) / tracker.n
    left = (units - tracker.n) * pace
    due = experiment.closings[experiment.counting_closing].due if experiment.windows else 0
    if (whole := cycle_end_after(tracker, int(now + left) - due)) is not None:
        left = whole + due - now
    return left if experiment.max_units is None else min(left, (experiment.max_units - tracker.n) * pace)
