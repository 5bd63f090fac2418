"""A few runs of the cases in docs/evidence.md."""

import pytest

from harness import decisions, metric_kinds, realistic
from harness.paper import rows_of
from harness.realistic import distances, measure

CASES = realistic.CASES | metric_kinds.CASES | decisions.CASES

RATES = {
    "guardrail on skew, better higher, n* 2000": (0, 0.02),
    "lognormal(0, 2), no effect, 10% treated, conservative": (0.97, 1),
    "cycle, conservative": (0.9, 0.99),
    "no cycle": (0.45, 0.72),
    "phases": (0.9, 0.99),
    "phases, sample-ratio alerts": (0, 0.01),
    "switched off: that variant": (0.93, 1),
    "relative guardrail at -100%": (1, 1),
    "covariate times 0": (0.89, 0.99),
    "ten secondaries, normal": (0, 0.11),
    "quantile 0.95, 50% treated": (0.9, 1),
    "peeking": (0, 0.05),
    "sign guessed, blind": (0.36, 0.64),
    "sign guessed, not blind": (0.95, 1),
    "ships: at the margin, wait": (0, 0.1),
    "gap: fixed size": (0.92, 1),
    "subscribers, early stops": (0, 0),
    "subscribers, without the floor, early stops": (0.05, 0.25),
}


@pytest.mark.parametrize("name", RATES)
def test_rates_are_nominal_or_better(name):
    happened, _ = measure(CASES[name], 100, seed=1)
    assert RATES[name][0] <= happened.mean() <= RATES[name][1]


@pytest.mark.parametrize(
    "name", ["phases, relative", "on_harm: the other", "covariate times 0.9", "quantile 0.95, resolution"]
)
def test_rates_and_sizes_match_an_independent_simulation(shared, name):
    table = rows_of(shared / "reference", "real_experiments")
    assert max(distances(CASES[name], measure(CASES[name], 100, seed=1), table)) < 3.5
