"""The half-widths that an experiment's statuses have shown, thinned, for a curve.

It holds only what was already published, so it tells a reader of a blind status nothing new.
"""

from math import sqrt

from halfwidth.model.results import Status

MOST_POINTS = 40
MOST_CURVES = 8
_GROWTH = 1.03  # of n, from one point to the next

History = list[tuple[int, list[float | None]]]


def remember(history: History, status: Status) -> bool:
    """Return whether the status adds a point."""
    half_widths = [each.half_width for each in status.precision if each.role == "primary"][:MOST_CURVES]
    if not any(half_widths) or (history and status.n <= _GROWTH * history[-1][0]):
        return False
    history.append((status.n, half_widths))
    if len(history) > MOST_POINTS:
        roots = [sqrt(n) for n, _ in history]  # evenly spaced in these, points crowd where the curve bends
        del history[min(range(1, MOST_POINTS), key=lambda place: roots[place + 1] - roots[place - 1])]
    return True
