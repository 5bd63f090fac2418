"""An outcome's age is its time less its unit's start. Ages are tallied in bins, each under its lower edge."""

from bisect import bisect_right

from halfwidth.model.times import DAY, HOUR, NEVER, SECOND

MINUTE = 60 * SECOND

# Even steps at each scale, so that a stretch can be compared with the next. Time zones reach 14 hours.
_STEPS = ((2 * SECOND, 10 * SECOND), (10 * SECOND, MINUTE), (MINUTE, 5 * MINUTE), (5 * MINUTE, 30 * MINUTE))
_POSITIVE = {edge for step, end in (*_STEPS, (30 * MINUTE, 15 * HOUR)) for edge in range(0, end + 1, step)}
SAME_DAY = 1 - DAY  # the earliest age of the midnight before a start
_DAYS = [days * DAY for days in (1, 2, 3, 4, 5, 6, 7, 8, 10, 14, 21, 31, 62, 93)]
EDGES = sorted({-NEVER, SAME_DAY, *_DAYS, *_POSITIVE, *(-edge for edge in _POSITIVE)})


def bin_of(age: int) -> int:
    return EDGES[bisect_right(EDGES, age) - 1]
