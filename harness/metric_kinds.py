"""Simulated cases for quantiles, segments, floors, funnels and lookbacks."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from halfwidth.model.events import Assignment, Outcome
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import DAY, HOUR
from halfwidth.stages.ingest.readers import Events
from harness.events import definition, replay_of
from harness.realistic import MONDAY, Case, at_stop, beside_noise, covers, holds, skewed, stops_for_harm, warns, width


def load_times(median, sigma, lift=1.03, rounded=False):
    def columns(random, variants, numbers):
        values = median * random.lognormal(0, sigma, len(variants)) * np.where(variants, lift, 1)
        return [np.round(values), random.random(len(variants))] if rounded else [values]

    return columns


def quantile(level, half_width, treated=0.5, **metric):
    metrics = [{"name": "m", "quantile": level, **metric}]
    return width(half_width, "naive", treated, metrics=metrics, max_units=40_000 if treated == 0.5 else 100_000)


def _quantiles():
    widths = {0.5: {0.5: 3.9, 0.95: 34, 0.99: 120}, 0.1: {0.5: 4.1, 0.95: 36, 0.99: 120}}
    for treated, level in product(widths, (0.5, 0.95, 0.99)):
        process = f"quantile {level} of 100 lognormal(0, 1), times 1.03 if treated; treated share {treated}"
        defined, truth = quantile(level, widths[treated][level], treated), 3 * np.exp(norm.ppf(level))
        case = Case(defined, load_times(100, 1), covers(truth), ("quantile with the floor", process, "after"))
        yield f"quantile {level}, {treated:.0%} treated", case
    reference = "relative quantile with the floor", "", "after"
    yield "quantile, relative", Case(quantile(0.95, 0.065, relative=True), load_times(100, 1), covers(0.03), reference)
    truth, reference = 3 * np.exp(0.02 * norm.ppf(0.95)), ("buckets of 2%, then 0.5%", "", "after")
    yield "quantile, narrow spread", Case(quantile(0.95, 0.14), load_times(100, 0.02), covers(truth), reference)
    for better in "lower", "higher":
        metrics = [{"name": "m"}, {"name": "g", "role": "guardrail", "quantile": 0.95, "better": better}]
        defined = definition({"expected_units": 10_000}, variants={"a": 9, "b": 1}, metrics=metrics, max_units=60_000)
        process = f"quantile 0.95 of 100 lognormal(0, 1), no effect; treated share 0.1; better {better}"
        reference, columns = (
            ("quantile guardrail with the floor", process, "after"),
            beside_noise(load_times(100, 1, 1)),
        )
        yield f"quantile guardrail, better {better}", Case(defined, columns, stops_for_harm, reference)


def _spread_quantile(level, lift):
    """Of whole numbers, each spread evenly over ± 1/2."""
    edges = np.arange(0.5, 500)
    return np.interp(level, norm.cdf(np.log(edges / 20 / lift) / 0.5), edges)


def _ties():
    whole, tied = load_times(20, 0.5, rounded=True), warns("tied_values")
    for level, half_width in (0.5, 0.39), (0.95, 1.5):
        truth = _spread_quantile(level, 1.03) - _spread_quantile(level, 1)
        defined, process = quantile(level, half_width, resolution=1), f"quantile {level} of"
        yield f"quantile {level}, resolution", Case(defined, whole, covers(truth), ("resolution 1", process, "after"))
    alerts = "tied_values, without and with resolution 1", "quantile 0.5 of"
    yield "quantile of ties, alerts", Case(quantile(0.5, 0.39), whole, tied, (*alerts, "before"))
    yield "quantile with resolution, alerts", Case(quantile(0.5, 0.39, resolution=1), whole, tied, (*alerts, "after"))


def _segments():
    def normal(random, variants, numbers):
        return [random.normal(size=len(variants))]

    differs = at_stop(lambda status: "differs by" in status.summary)
    all_hold = at_stop(lambda status: all(holds(each, 0) for each in status.stop.segments[0].values))
    for name, treated, columns in ("normal", 0.5, normal), ("lognormal(0, 2)", 0.1, skewed):
        defined = width(1e-9, treated=treated, segments=["s"], max_units=30_000)
        reference = "the floor in Cochran's Q", f"{name}, no effect", "after"
        yield f"segments said to differ, {name}", Case(defined, columns, differs, reference)
    yield "segments all covered", Case(width(0.04, segments=["s"]), normal, all_hold)


def _floor():
    def with_refunds(random, variants, numbers):
        return [random.normal(0.1 * variants)]

    truth = 0.1 * norm.cdf(0.1) + norm.pdf(0.1) - norm.pdf(0)
    yield "floor", Case(width(0.03, metrics=[{"name": "m", "floor": 0}]), with_refunds, covers(truth))


class EventCase(NamedTuple):
    """It goes through the join."""

    metric: dict
    half_width: float
    outcomes: Callable  # of a random generator and each unit's variant: outcomes as their units, name and ages
    truth: float
    units: int
    reference = ()


def measure_events(case, runs, seed=0):
    """Whether the interval covers, and N, in each run."""
    experiment, found = Experiment.parse(width(case.half_width, metrics=[case.metric])), []
    for number in range(runs):
        random = np.random.default_rng([seed, number])
        variants, starts = random.integers(2, size=case.units), MONDAY + np.arange(case.units) * HOUR // 100
        events = Events([Assignment("e", str(u), "ab"[v], int(starts[u])) for u, v in enumerate(variants)])
        for units, name, ages in case.outcomes(random, variants):
            times = (starts[units] + ages * DAY).astype(int).tolist()
            events.outcomes += [Outcome(str(u), name, 1, time) for u, time in zip(units.tolist(), times, strict=True)]
        stop = replay_of(experiment, events).stop
        found.append((holds(stop.comparisons[0], case.truth), stop.n))
    return np.array(found).T


def funnel(random, variants):
    """A cart and an order, each at any time of the day, so that half the orders follow their cart."""
    for name, rate in ("cart", 0.6), ("m", 0.5 + 0.1 * variants):
        units = np.flatnonzero(random.random(len(variants)) < rate)
        yield units, name, random.random(len(units))


def visits(random, variants):
    """Each unit has a weekly rate of its own, exponential with mean 2, to which the treatment adds 0.1."""
    habit = random.exponential(2, len(variants))
    for rate, begin, days in (2 * habit, -14, 14), (habit + 0.1 * variants, 0, 7):
        units = np.repeat(np.arange(len(variants)), random.poisson(rate))
        yield units, "m", begin + days * random.random(len(units))


CASES = dict([*_quantiles(), *_ties(), *_segments(), *_floor()])
_VISITS = {"name": "m", "aggregate": "count", "window": "7d"}
EVENT_CASES = {
    "after": EventCase({"name": "m", "aggregate": "any", "window": "1d", "after": "cart"}, 0.04, funnel, 0.03, 2500),
    "lookback": EventCase(_VISITS | {"lookback": "14d"}, 0.2, visits, 0.1, 2500),
    "no lookback": EventCase(_VISITS, 0.2, visits, 0.1, 4500),
}
