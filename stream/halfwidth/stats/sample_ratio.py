"""The sequential sample-ratio check of Lindon and Malek, "Anytime-valid inference for multinomial count data".

It watches the Bayes factor of a Dirichlet-multinomial against the planned shares. Where the shares
are right that is a martingale, so it ever reaches 1000 in at most 0.1% of experiments.
"""

from collections.abc import Sequence
from math import lgamma, log

import numpy as np

from halfwidth.stats.arrays import Indexes, first

_PRIOR = 1000  # times the planned shares
_THRESHOLD = log(1000)


def mismatched(shares: Sequence[float], counts: Sequence[int]) -> bool:
    return _log_factor(shares, counts) >= _THRESHOLD


def first_mismatch(shares: Sequence[float], counts: Sequence[int], variants: Indexes) -> int | None:
    """The first of these further units after which the check fires. Variants with no share are left out."""
    now, planned = _log_factor(shares, counts), [variant for variant, share in enumerate(shares) if share]
    total = sum(counts[variant] for variant in planned) + _PRIOR
    # Each unit multiplies the factor by its variant's posterior share over its planned one, which is at most this.
    most = max(
        (counts[each] + _PRIOR * shares[each] + len(variants)) / (total + len(variants)) / shares[each]
        for each in planned
    )
    if not len(variants) or now + len(variants) * max(log(most), 0) < _THRESHOLD:
        return None
    odds, counted = np.ones(len(variants)), np.zeros(len(variants), np.bool_)
    for variant in planned:
        own = (variants == variant).nonzero()[0]
        odds[own], counted[own] = _PRIOR + (counts[variant] + np.arange(len(own))) / shares[variant], True
    before = np.where(counted, total + np.cumsum(counted) - 1, 1)
    return first(now + np.cumsum(np.log(odds / before)) >= _THRESHOLD)


def _log_factor(shares: Sequence[float], counts: Sequence[int]) -> float:
    planned = [(share, count) for share, count in zip(shares, counts, strict=True) if share]
    each = sum(lgamma(_PRIOR * share + count) - lgamma(_PRIOR * share) - count * log(share) for share, count in planned)
    return each + lgamma(_PRIOR) - lgamma(_PRIOR + sum(count for _, count in planned))
