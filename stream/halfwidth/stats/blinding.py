"""Figures of precision that tell nothing of the effect.

The true half-width and the counts can be solved for the two rates of a 0/1 metric. So each variant is given the moments
of all together. Two such figures in a row would still show one unit's value, so they are rounded as well.
"""

from collections.abc import Iterable
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from functools import reduce

import numpy as np

from halfwidth.stats.design import Design
from halfwidth.stats.readout import Readout, read_out
from halfwidth.stats.sample import Sample
from halfwidth.stats.state import Samples, State

_UPWARDS = Context(prec=2, rounding=ROUND_CEILING)


def rounded(value: float) -> float:
    """To two significant digits."""
    return float(f"{value:.2g}")


def blinded(
    design: Design, state: State, readouts: list[Readout], units: list[float], gaps: list[bool]
) -> list[Readout]:
    """These readouts, made safe. Only what warns of single values is kept. A forecast is still to be rounded.

    `gaps` says of each metric whether some units have no value for it.
    """
    return [
        replace(
            merged,
            half_width=merged.half_width and rounded(merged.half_width),
            variance_removed=merged.variance_removed and rounded(merged.variance_removed),
            capped_share=merged.capped_share and rounded(merged.capped_share),
            largest_share=true.largest_share,
            denominator_share=true.denominator_share,
            is_tied=true.is_tied,
        )
        for true, merged in zip(readouts, read_out(design, _merged(design, state, gaps), units), strict=True)
    ]


def rounded_forecast(units: float, n: int) -> int:
    """The experiment has not stopped, so it needs more than n."""
    return max(int(rounded(units)), int(_UPWARDS.create_decimal(n + 1)))


def _merged(design: Design, state: State, gaps: list[bool]) -> State:
    pools = [[reduce(Sample.merge, phase) for phase in zip(*by_variant, strict=True)] for by_variant in state.samples]
    shares = np.array(design.allocation.without(state.harmful).shares).T

    def alike(pool: Samples, sizes: Iterable[int]) -> Samples:
        return [whole.resized(int(n)) for whole, n in zip(pool, sizes, strict=True)]

    samples = []
    for pool, by_variant, has_gaps in zip(pools, state.samples, gaps, strict=True):
        sizes = np.array(list(map(_sizes, by_variant)))
        if has_gaps:  # then a variant's own count may be its conversions, so they are taken to be split as planned
            sizes = np.where(shares > 0, np.round(shares * sizes.sum(axis=0, where=shares > 0)), sizes)
        samples.append([alike(pool, own) for own in sizes])
    harmful = {variant: list(map(alike, pools, map(_sizes, controls))) for variant, controls in state.harmful.items()}
    return replace(state, samples=samples, harmful=harmful)


def _sizes(by_phase: Samples) -> list[int]:
    return [each.moments.n for each in by_phase]
