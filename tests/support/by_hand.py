"""The stopping rules worked unit by unit from the formulas, sharing no code with the product."""

from math import log, sqrt

import numpy as np
from scipy.stats import norm

K = {(1, 0.1): 5.6739, (1, 0.05): 6.9920, (2, 0.1): 6.6384, (2, 0.05): 8.2120}


def boundary(n, n_star, alpha, sides):
    x = n * K[sides, alpha] / n_star
    inside = 1 + sqrt(x + 1) / (2 * alpha) if sides == 1 else sqrt(x + 1) / alpha
    return sqrt(2 * (x + 1) / (n * x) * log(inside))


def guards_pass(y0, y1, min_units=100, min_events=25):
    both = np.concatenate([y0, y1])
    events = min((both != 0).sum(), (both != 1).sum())
    smaller = min(len(y0), len(y1))
    return smaller >= min_units and events * smaller >= min_events * len(both) and y0.var() + y1.var() > 0


def precision_stop(variants, values, target, mode, **guards):
    """N and the variance that stopped it, at alpha 0.05."""
    n_star = None
    for n in range(4, len(values) + 1):
        y0, y1 = values[:n][variants[:n] == 0], values[:n][variants[:n] == 1]
        if not guards_pass(y0, y1, **guards):
            continue
        p, kappa = len(y1) / n, 1 / len(y0) + 1 / len(y1)
        s2 = (1 - p) * y1.var() + p * y0.var()
        variance = s2 * kappa
        n_star = n_star or max(n, n * variance / target)
        if mode == "conservative":
            q0, q1 = (((y - y.mean()) ** 4).mean() for y in (y0, y1))
            vz = (1 - p) ** 2 / p * q1 + p**2 / (1 - p) * q0 - s2**2
            variance = (s2 + sqrt(vz) * boundary(n, n_star, 0.1, 1)) * kappa
        elif mode == "always_valid":
            variance *= n * (boundary(n, n_star, 0.05, 2) / norm.ppf(0.975)) ** 2
        if variance <= target:
            return n, variance
    return None, None
