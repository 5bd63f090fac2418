"""Finds the stretches of time in which outcomes are missing, by Page's CUSUM. docs/statistics.md has the formulas."""

import numpy as np

from halfwidth.stats.arrays import Floats, first

_A_DAY, _AN_HOUR = 96, 4  # bins
_FEWEST = 100  # outcomes before a bin is judged
_GAIN, _LOSS = 0.18, np.log(10)  # for an outcome that is expected, and for one that comes
_FALSE_ALARMS = 0.001
_RESUMED = 100  # a fall of the sum, by some 50 outcomes, after which a later lull is another matter


def expected(outcomes: Floats, assignments: Floats | None) -> Floats:
    """In each bin, by those before it. It is the lesser of two guesses, so that neither a night nor a sale misleads."""
    before, bins = np.cumsum(outcomes) - outcomes, np.arange(len(outcomes))
    usual, a_day_on = before / np.maximum(bins, 1), _A_DAY + _AN_HOUR
    usual[a_day_on:] = (before[_AN_HOUR:-_A_DAY] - before[:-a_day_on]) / _AN_HOUR
    if assignments is not None:
        usual = np.minimum(usual, assignments * before / np.maximum(np.cumsum(assignments) - assignments, 1))
    return np.where(before >= _FEWEST, usual, 0)


def stretches(outcomes: Floats, expected: Floats, traffic: Floats) -> list[range]:
    """Little is expected from a silence's second day on, so each goes on while it is as empty for its `traffic`."""
    totals, bins = np.append(0, np.cumsum(_GAIN * expected - _LOSS * outcomes)), np.arange(len(outcomes))
    sums = totals - np.minimum.accumulate(totals)  # before each bin
    alarms = np.flatnonzero(sums[1:] >= np.log((bins + 1.0) * (bins + 2) / _FALSE_ALARMS))
    zeros, found = np.append(np.flatnonzero(sums == 0), len(sums)), list[range]()
    for place in np.unique(np.searchsorted(zeros, alarms, side="right")).tolist():
        start = int(zeros[place - 1])
        peak = start + int(sums[start : zeros[place]].argmax())
        rate = expected[start:peak].sum() / traffic[start:peak].sum()
        further = np.append(0, np.cumsum(_GAIN * rate * traffic[peak:] - _LOSS * outcomes[peak:]))
        resumed = first(np.maximum.accumulate(further) - further > _RESUMED)
        found.append(range(start, peak + int(further[:resumed].argmax())))
    return [each for each in found if not _ends_a_burst(outcomes, traffic, each)]


def _ends_a_burst(outcomes: Floats, traffic: Floats, stretch: range) -> bool:
    """Whether the rate has only gone back to what it was at first."""
    early, own = slice(stretch.start // 2), slice(stretch.start, stretch.stop)
    return bool(2 * outcomes[own].sum() * traffic[early].sum() >= outcomes[early].sum() * traffic[own].sum() > 0)


def recurs(outcomes: Floats, traffic: Floats, stretch: range) -> bool:
    """Whether the same hours are as empty a day or a week away, as those outside an office's are."""
    rate, own = outcomes.sum() / max(traffic.sum(), 1), traffic[stretch.start : stretch.stop].sum()
    for shift in (each * _A_DAY for each in (1, -1, 7, -7) if abs(each) * _A_DAY >= len(stretch)):
        other = slice(max(stretch.start + shift, 0), max(stretch.stop + shift, 0))
        if traffic[other].sum() > own / 2 and outcomes[other].sum() * _LOSS < _GAIN * rate * traffic[other].sum():
            return True
    return False
