"""Where each comparison stands now, in plain numbers. An undefined number is None."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, isclose, nan
from typing import NamedTuple

import numpy as np

from halfwidth.stats.arrays import finite
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.design import Design, Pair
from halfwidth.stats.guards import Guard
from halfwidth.stats.inference import Inference, adjusted
from halfwidth.stats.precision import PrecisionRule
from halfwidth.stats.quantiles import QuantileTrace
from halfwidth.stats.sample import Sample
from halfwidth.stats.sequential import AlwaysValidTest, Guardrail, Harm, SequentialTest
from halfwidth.stats.state import State
from halfwidth.stats.tails import denominator_share, largest_share

MOST_UNITS = 10**18  # a forecast beyond this is shown as this, so that it fits any integer type
_SUSPECT = 2.5  # standard errors of harm, as of seven crashes against none, which are too few for an interval


class Need(NamedTuple):
    """The experiment's N at the stop, by the units so far."""

    units: float
    error: float  # the standard error of their variance, as a share of it


@dataclass(frozen=True)
class Readout:
    pair: Pair
    n0: int
    n1: int
    guard: Guard | None
    half_width: float | None  # as the rule sees it
    target_half_width: float | None
    variance_removed: float | None  # by a covariate
    capped_share: float | None
    forecast: Need | None
    largest_share: float  # of V, that one unit carries
    denominator_share: float  # of a variant's, that one unit holds
    is_tied: bool  # whether many units share the value at its quantile
    is_rate: bool  # whether it compares means of 0s and 1s
    control_mean: float | None
    variant_mean: float | None
    estimate: float | None
    std_error: float | None
    inference: Inference
    is_retired: bool
    is_met: bool  # the rule that the stop waits for, were it checked now
    harm: Harm | None = None  # of a guardrail, as are the next two
    least_harm: float | None = None
    harm_bound: float | None = None
    adjusted_p_value: float | None = None  # of a secondary comparison


def read_out(design: Design, state: State, units: Sequence[float] = ()) -> list[Readout]:
    """`units` says how many each metric has seen, where that is not n."""
    with np.errstate(all="ignore"):
        readouts = [
            _read(design, state, index, units[pair.metric] if units else state.n)
            for index, pair in enumerate(design.pairs)
        ]
    p_values = {
        index: each.inference.p_value
        for index, each in enumerate(readouts)
        if each.pair.role == "secondary" and each.inference.p_value is not None
    }
    for index, p_value in zip(p_values, adjusted(list(p_values.values())), strict=True):
        readouts[index] = replace(readouts[index], adjusted_p_value=p_value)
    return readouts


def pacing(readouts: list[Readout]) -> list[Readout]:
    """Those that the stop waits for."""
    return [each for each in readouts if each.pair.awaited and not each.is_retired]


def slowest(needs: Sequence[Need | None]) -> Need | None:
    """It sets the pace, so there is no forecast until each comparison has one."""
    return max(filter(None, needs)) if needs and all(needs) else None


def _read(design: Design, state: State, index: int, units: float) -> Readout:
    pair, n_star = design.pairs[index], state.n_stars[index] or nan
    samples, estimand = state.compared(pair), design.estimands[pair.metric]
    control, treatment = map(estimand.trace_at, samples)
    shared = design.allocation.phases_with(pair.variant)
    contrast = state.estimand(design, index).contrast(control, treatment, shared)
    removed = capped = None
    if estimand.has_covariate:
        unadjusted = replace(estimand, partner=None).contrast(control, treatment, shared)
        removed = finite(1 - contrast.variance / unadjusted.variance)
    if estimand.cap is not None:
        by_phase = [[ours.capped + theirs.capped] for ours, theirs in zip(*samples, strict=True)]
        capped = finite(contrast.phases.total(np.array(by_phase)) / contrast.n)
    guard, is_retired = design.guards_of(pair).holding(contrast), pair.variant in state.retired(design)
    rule = pair.awaited or pair.rule
    is_met = not guard and bool(rule.met(contrast, n_star, np.array([state.n >= (design.max_units or inf)]))[0])
    inference = pair.rule.infer(contrast, n_star, _is_reached(state, pair, is_met, is_retired))
    readout = Readout(
        pair=pair,
        n0=int(contrast.n0[0]),
        n1=int(contrast.n1[0]),
        guard=guard,
        half_width=(finite(rule.half_width(contrast, n_star)) or None) if contrast.varies[0] else None,
        target_half_width=rule.target_half_width,
        variance_removed=removed,
        capped_share=capped,
        forecast=None if guard or is_retired else _forecast(design, state, index, contrast, units),
        largest_share=largest_share(contrast, samples) if estimand.quantile is None else 0.0,
        denominator_share=max(map(denominator_share, samples)) if estimand.is_ratio else 0.0,
        is_tied=any(isinstance(each, QuantileTrace) and each.quantile.is_tied[0] for each in (control, treatment)),
        is_rate=not (estimand.is_ratio or estimand.quantile) and are_binary([*samples[0], *samples[1]]),
        control_mean=finite(contrast.means[0]),
        variant_mean=finite(contrast.means[1]),
        estimate=finite(contrast.estimate),
        std_error=finite(np.sqrt(contrast.variance)),
        inference=Inference(None, inference.confidence, None) if guard else inference,
        is_retired=is_retired,
        is_met=is_met,
    )
    return _with_harm(design, state, index, contrast, readout)


def _with_harm(design: Design, state: State, index: int, contrast: Contrast, readout: Readout) -> Readout:
    """A relative guardrail is tested even while its lift is too uncertain to be given an interval."""
    pair, n_star = readout.pair, state.n_stars[index] or nan
    if not isinstance(rule := pair.rule, Guardrail):
        return readout
    tested, margin = contrast.against(rule.hypothesis.null), abs(rule.hypothesis.null)
    if guard := design.guards_of(pair).holding(tested):
        is_suspect = rule.hypothesis.excess(tested.estimate)[0] > _SUSPECT * np.sqrt(tested.floored_variance[0])
        return replace(readout, harm="undecided") if guard == "min_events" and is_suspect else readout
    is_met = bool(rule.met(tested, n_star, np.zeros(1, np.bool_))[0])
    test = rule.infer(tested, n_star, index in state.harms or _is_reached(state, pair, is_met, readout.is_retired))
    least, most = rule.bounds(tested if readout.guard else contrast)
    most = nan if readout.guard else most + (2 * max(readout.estimate or 0, 0) if pair.other_way else 0)
    return replace(
        readout,
        inference=replace(readout.inference, p_value=test.p_value, reject=test.reject),
        harm="likely" if least > margin else "ruled out" if most < margin else "undecided",
        least_harm=None if readout.guard else finite(least),
        harm_bound=finite(most),
    )


def are_binary(samples: list[Sample]) -> bool:
    """Any other value is counted as both not 0 and not 1. Those of a blind status are counted in fractions."""
    n = sum(each.moments.n for each in samples)
    return n > 0 and isclose(n, sum(each.not_zero + each.not_one for each in samples), rel_tol=1e-13)


def _is_reached(state: State, pair: Pair, is_met: bool, is_retired: bool) -> bool:
    if type(pair.rule) is AlwaysValidTest:  # its boundary holds at any unit, so also where a cycle is cut short
        return is_met and state.reason is not None
    stopped = state.reason is not None and state.reason == pair.rule.reason and not is_retired
    return stopped and (is_met or not isinstance(pair.rule, SequentialTest))  # which stops when any one crosses


def _forecast(design: Design, state: State, index: int, contrast: Contrast, n: float) -> Need | None:
    pair = design.pairs[index]
    if not isinstance(rule := pair.awaited, PrecisionRule):
        return None
    growth = rule.forecast(contrast, state.n_stars[index] or nan) / contrast.n
    units = growth * n
    if design.allocation.phases > 1 or state.harmful:  # the units to come are not split as those so far
        rate = design.allocation.without(state.harmful).information_rates(pair.variant, state.phase)[0]
        units = n + (growth - 1) * contrast.phases.information / (rate * min(state.valued(pair.metric) / n, 1))
    units = np.maximum(units, n) + max(state.n - n, 0)  # a guardrail with a longer window stays so far behind
    error = finite(contrast.unit_variance_spread / np.sqrt(contrast.n) / contrast.unit_variance)
    return None if np.isnan(units[0]) else Need(ceil(min(units[0], MOST_UNITS)), error or 0)
