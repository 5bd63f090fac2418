"""How many units an experiment will need, and when it will have them. docs/statistics.md has the formulas."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp, expm1, hypot, inf, log, log1p, sqrt
from typing import NamedTuple

import numpy as np

from halfwidth.stats.arrays import Floats, finite
from halfwidth.stats.design import Design, Estimand, Pair
from halfwidth.stats.moments import Moments
from halfwidth.stats.phases import Allocation
from halfwidth.stats.precision import PrecisionRule
from halfwidth.stats.readout import Need
from halfwidth.stats.sample import Sample

MANY = 1e12  # units

_DAY = 86_400e6
_PLANNED_SPREAD, _EARLY_SPREAD, _PACE_SPREAD = 0.4, 0.6, 1.5  # on a log scale
_Z, _MOST_ERROR = 1.645, 3
_NEAR = 0.2  # the last share of the units, over which a planned figure loses its say
_POWER, _USUAL_TAU, _TAUS = 0.3, 10, np.geomspace(0.01, 10_000, 20_000)


class Band(NamedTuple):
    """An expected figure, between the ends of its likely range."""

    low: float
    expected: float
    high: float


def of_rate(rate: float) -> Sample:
    central = [rate * (1 - rate) ** power + (1 - rate) * (-rate) ** power for power in (2, 3, 4)]
    return Sample(Moments(rate, 0, (1, 0, *central)), rate, 1 - rate).resized(MANY)


def of_sd(sd: float, mean: float = 0, kurtosis: float = 3) -> Sample:
    return Sample(Moments(mean, 0, (1, 0, sd**2, 0, kurtosis * sd**4)), 1, 1).resized(MANY)


def information_needed(design: Design, pair: Pair, usual: Sample) -> float | None:
    """By a comparison's rule and its guards, if both variants are like this sample."""
    if not isinstance(rule := pair.awaited, PrecisionRule):
        return None
    own, shares = design.estimands[pair.metric], design.allocation.shares
    split = [shares[design.allocation.phases_with(pair.variant)[-1]][each] for each in (0, pair.variant)]
    estimand, smaller = Estimand(0, own.as_published, relative=own.relative), min(split) / sum(split)
    guarded = max(design.guards.min_units, design.guards.min_events * MANY / min(usual.not_zero, usual.not_one))
    with np.errstate(all="ignore"):
        control, treatment = (estimand.trace_at([usual.resized(MANY * share)]) for share in split)
        contrast = estimand.contrast(control, treatment, [0])
        n = rule.forecast(contrast, pair.n_star or max(float(contrast.unit_variance[0]) / rule.target, 1))
        return finite(np.maximum(n, guarded / smaller) * smaller * (1 - smaller))


def units_for(information: float, allocation: Allocation, variant: int, since: int, edges: Sequence[float]) -> float:
    """By when a comparison has gained so much since a phase began. `edges` has the units before each, and after all."""
    own = [phase for phase in allocation.phases_with(variant) if phase >= since]
    for phase, rate in zip(own, allocation.information_rates(variant, since), strict=True):
        if (units := edges[phase] + information / rate) <= edges[phase + 1]:
            return units
        information -= (edges[phase + 1] - edges[phase]) * rate
    return edges[own[-1] + 1]  # it is retired then, and holds nothing up


def likely_units(n: int, measured: Need | None, planned: float | None) -> Band | None:
    """From what the n closed windows say and what was planned, each weighted by how far it can be trusted."""
    if measured is None:
        return _around(planned, _PLANNED_SPREAD) if planned and planned > n else None
    left = max(1 - n / measured.units, 0)
    spread = hypot(_Z * min(measured.error, _MOST_ERROR), _EARLY_SPREAD * left)
    if not (planned and left):
        return _around(measured.units, spread)
    trust, gap = min(left / _NEAR, 1), log(max(planned, n) / measured.units)
    weights = trust / _PLANNED_SPREAD**2, 1 / spread**2
    units = measured.units * exp(gap * weights[0] / sum(weights))
    return _around(units, max(sum(weights) ** -0.5, trust * abs(gap) / 2))


def _around(units: float, spread: float) -> Band:
    return Band(units / exp(spread), units, units * exp(spread))


@dataclass(frozen=True)
class Enrolment:
    """The units enrolled by each time. After today they come ever more slowly, since visitors return."""

    times: Floats  # from the launch to the latest start
    units: Floats
    today: float
    has_stopped: bool = False

    def units_by(self, time: float) -> float:
        if time <= self.today or not self._goes_on:
            return float(np.interp(time, self.times, self.units, left=0))
        return self._n * _growth(self._day(time), self._tau) / _growth(self._days, self._tau)

    def time_of(self, units: float) -> float:
        if units <= self._n:
            return float(np.interp(units - 1e-3, self.units, self.times))  # before any pause that follows
        if not self._goes_on:
            return inf
        return self._time(self._tau * expm1(log1p(_growth(self._days, self._tau) * units / self._n) / _POWER))

    def likely_times(self, units: Band) -> Band:
        """The range allows for the doubt in the units, and for that in the pace."""
        times = Band(*map(self.time_of, units))
        if not self.today < times.expected < inf:
            return times
        today, day, ends = self._days, self._day(times.expected), []
        for sign, time in (-1, times.low), (1, times.high):
            by_pace = today + (day - today) * exp(sign * _PACE_SPREAD / sqrt(max(today, 1)))
            distance = hypot(log(max(self._day(time), today) / day), log(by_pace / day))
            ends.append(self._time(max(day * exp(sign * distance), today)))
        return Band(ends[0], times.expected, ends[1])

    @property
    def _n(self) -> float:
        return float(self.units[-1])

    @property
    def _days(self) -> float:
        return self._day(self.today)

    @property
    def _goes_on(self) -> bool:
        return self._days > 0 and not self.has_stopped

    def _day(self, time: float) -> float:
        return (time - float(self.times[0])) / _DAY

    def _time(self, day: float) -> float:
        return float(self.times[0]) + day * _DAY

    @cached_property
    def _tau(self) -> float:
        """The days after which the slowing shows. The first hours say little of that, so it is then the usual one."""
        today = self._days
        earlier, weight = max(today / 2, today - 7), today**2 / (today**2 + 4)

        def ratio(tau: float) -> float:
            return _growth(today, tau) / _growth(earlier, tau)

        seen = self._n / max(self.units_by(self._time(earlier)), 1)
        place = bisect_left(_TAUS, weight * seen + (1 - weight) * ratio(_USUAL_TAU), hi=len(_TAUS) - 1, key=ratio)
        return float(_TAUS[place])


def _growth(days: float, tau: float) -> float:
    return expm1(_POWER * log1p(days / tau))
