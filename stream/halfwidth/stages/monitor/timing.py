"""Finds outcomes that a wrong clock has moved out of their window.

Many are outside it by nature: people buy before an experiment and after it. But those spread smoothly, and a wrong
clock leaves a cliff, a stretch of ages that is crowded while the one beside it is nearly empty.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from halfwidth.model.times import HOUR, NEVER, format_duration
from halfwidth.model.windows import Window
from halfwidth.stages.ages import EDGES, MINUTE, SAME_DAY
from halfwidth.stages.event_tally import EventTally

FEWEST = 20  # outcomes in the stretch
CLIFF = 9  # times as many as in the next
MOST = 0.75  # of the enrolled units' outcomes, near the start, where a page view may rightly precede its exposure
SOME = 0.25  # as far off as a time zone is, so that one wrong producer of several is found
BARE_DATES, SAME_DAY_SHARE = 0.3, 0.05

_ZONE = 30 * MINUTE
_LOCAL_TIME = (
    "a producer may write local time: for text without a zone, set `timezone` on its source; for epoch numbers, "
    "mend the producer, or move the metric's window by as much with `delay`"
)
_PAIRS = sorted(
    ((low, high) for low in EDGES[2:] for high in EDGES[2:] if low < high and (high - low <= HOUR or high == 0)),
    key=lambda pair: pair[1] - pair[0],
)
_BEFORE = [(low, high) for low, high in _PAIRS if high <= 0 and 2 * high - low in EDGES]
_FAR = [(low, low + width) for width in (_ZONE, HOUR) for low in range(-14 * HOUR, 1 - 2 * width, _ZONE)]
_AFTER = [(low, high) for low, high in _PAIRS if low >= _ZONE and high - low >= _ZONE and 2 * low >= high]


def misplaced(event: EventTally, windows: Sequence[Window], enrolling_for: int) -> str | None:
    """Where they lie, and what mends it. `enrolling_for` is the time between the first start and the last."""
    least = max(FEWEST, SAME_DAY_SHARE * event.matched)
    if max(event.early, event.after_window) < least:
        return None
    below = dict(zip(EDGES, accumulate((event.ages.get(edge, 0) for edge in EDGES), initial=0), strict=False))
    if (
        event.bare_dates >= BARE_DATES * event.read
        and min(same_day := below[0] - below[SAME_DAY], event.early) >= least
    ):
        return (
            f"{same_day / event.matched:.0%} have a date and no time of day, so they lie before a start on that day; "
            "send times, or set `delay: -1d` on the metric"
        )
    delay = min((window.delay for window in windows), default=0)
    end = max((window.end for window in windows), default=NEVER)
    cliffs = [*_before(event, below, delay, max(enrolling_for, MINUTE)), *_moved_back(event, below, delay)]
    cliffs += _after(event, below, end)
    return cliffs[0] if cliffs else None


def _before(event: EventTally, below: dict[int, int], delay: int, observed: int) -> Iterator[str]:
    """Ages beyond `observed` may only be empty because their time has not yet come."""
    for low, high in _BEFORE if delay <= 0 else ():
        if low >= delay or 2 * high - low > observed:
            continue
        count, share = below[high] - below[low], SOME if high <= -_ZONE else MOST
        if _is_cliff(min(count, event.early), below[2 * high - low] - below[high], share * event.matched):
            where = f"{_length(high)} to" if high else "up to"
            cause = (
                _LOCAL_TIME
                if low < -_ZONE
                else (
                    f"if the producers' clocks differ, set `delay: {format_duration(low)}` on the metric; "
                    "if these rightly come first, as an order does before an upsell, say so with `delay: 1s`"
                )
            )
            yield f"{count / event.matched:.0%} lie {where} {_length(low)} before their unit's start; {cause}"


def _moved_back(event: EventTally, below: dict[int, int], delay: int) -> Iterator[str]:
    """Outcomes that take hours thin out smoothly, and the cliff is on the far side, where their start was moved to.

    The end of the history that was read is a cliff too, but from there they don't thin out.
    """
    for low, high in _FAR if delay <= 0 else ():
        count, last, moved = below[high] - below[low], below[0] - below[low - high], below[0] - below[low]
        is_many = low < delay and min(moved, event.early) >= SOME * event.matched
        if is_many and _is_cliff(count, below[low] - below[2 * low - high], 2 * last + FEWEST / 2):
            yield f"{moved / event.matched:.0%} lie up to {_length(low)} before their unit's start; {_LOCAL_TIME}"


def _after(event: EventTally, below: dict[int, int], end: int) -> Iterator[str]:
    for low, high in _AFTER:
        count, before = below[high] - below[low], below[low] - below[2 * low - high]
        if high > end and _is_cliff(min(count, event.after_window), before, SOME * event.matched):
            where = f"{_length(low)} to {_length(high)} after their unit's start"
            yield f"{count / event.matched:.0%} lie {where}; {_LOCAL_TIME}"


def _length(age: int) -> str:
    return f"{abs(age) / HOUR:g}h" if abs(age) >= HOUR else format_duration(abs(age))


def _is_cliff(count: int, beside: int, least: float) -> bool:
    return count >= max(FEWEST, least, CLIFF * beside)
