"""Whatever the definition, a blind experiment shows the same when its units' outcomes change variants."""

import json

import msgspec
import numpy as np
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.pages.render import experiment_page
from halfwidth.runtime.worker.metrics import readings_of
from harness.events import Bench, assignment, outcome, windowed
from tests.support.statuses import text_of

UNITS = 900
# Each of these is an alarm about the variants, which is meant to be heard.
ALARMS = "missing_outcomes", "heavy_tail", "tied_values", "covariate_imbalance", "unwatched_direction"

metric = st.fixed_dictionaries(
    {
        "aggregate": st.sampled_from(["any", "count", "sum", "first", "mean", "max"]),
        "role": st.sampled_from(["primary", "primary", "secondary", "guardrail"]),
        "window": st.sampled_from(["2s", "4s"]),
    },
    optional={"better": st.sampled_from(["higher", "lower"])},
)
feature = st.sampled_from(
    [{}, {}, {"relative": True}, {"cap": 9}, {"covariate": "x"}, {"denominator": "views"}, {"quantile": 0.5}]
)
design = st.sampled_from(
    [
        {"half_width": 1e-3},
        {"half_width": 1e-3, "mode": "always_valid"},
        {"half_width": 1, "wait_for_guardrails": True, "min_units": UNITS},
        {"rule": "fixed_power", "effect": 1e-3, "mode": "naive"},
        {"rule": "always_valid_test"},
    ]
).map(lambda keys: keys | {"expected_units": 10**9})  # or n* would depend on which buyers happen to come first


def shown(defined, converts):
    """Every status, metric and page along the way. The units that convert bring the same amounts in any variant."""
    shares = defined["variants"]
    variants = [name for name, weight in shares.items() for _ in range(weight)] * (UNITS // sum(shares.values()))
    bench, amounts, views = Bench(defined), iter(np.random.default_rng(1).gamma(4, 2, UNITS).tolist()), []
    buyers = [unit for unit, variant in enumerate(variants) if converts(unit, variant)]
    x = {unit: place % 3 for place, unit in enumerate(buyers)}
    bench.assign(*(assignment(u, name, covariates={"x": x.get(u, 0)}) for u, name in enumerate(variants)))
    bench.observe(*(outcome(u, next(amounts), metric=name) for u in buyers for name in ("m", "views")))
    for _ in range(7):
        status = bench.status()
        if status.stop or any(each.retired for each in status.variants):
            reject()
        status = msgspec.structs.replace(status, warnings={k: v for k, v in status.warnings.items() if k not in ALARMS})
        views.append([status, list(readings_of(status))])
    return json.loads(msgspec.json.encode([views, text_of(experiment_page(status, "live"))])), len(buyers)


def both_ways(metrics, design, variants):
    """The last variant converts a third less than the others, or a third more."""
    defined = windowed("any", metrics=metrics, design=design, variants=variants, grace="1s")
    last, period = list(variants)[-1], sum(variants.values())
    moved = UNITS * variants[last] // period // 10

    def converting(extra):
        own = [u for u in range(UNITS) if u % period >= period - variants[last]]
        others = sorted(set(range(UNITS)) - set(own))
        buyers = {*own[: len(own) * 3 // 10 + extra], *others[: len(others) * 3 // 10 - extra]}
        return lambda unit, variant: unit in buyers

    return shown(defined, converting(-moved)), shown(defined, converting(moved))


@settings(max_examples=30, phases=[Phase.generate])
@given(
    st.lists(st.tuples(metric, feature), min_size=1, max_size=3),
    design,
    st.sampled_from([{"a": 1, "b": 1}, {"a": 4, "b": 1}, {"a": 1, "b": 1, "c": 1}]),
)
def test_no_status_metric_or_page_tells_which_variant_converts(drawn, design, variants):
    metrics = [{"name": f"m{n}", "event": "m"} | keys | more for n, (keys, more) in enumerate(drawn)]
    metrics[0]["role"] = "primary"
    metrics = [each | {"margin": 9} if each["role"] == "guardrail" else each for each in metrics]
    try:
        Experiment.parse(windowed("any", metrics=metrics, design=design, variants=variants))
    except InputError:
        reject()
    one, other = both_ways(metrics, design, variants)
    assert one == other


def test_a_ratio_that_never_varies_shows_no_half_width_of_rounding_errors():
    metrics = [{"name": "m", "aggregate": "count", "window": "4s", "denominator": "views"}]
    one, other = both_ways(metrics, {"half_width": 1e-3, "expected_units": 10**9}, {"a": 1, "b": 1})
    (precision,) = one[0][0][-1][0]["precision"]
    assert (precision["guard"], precision["half_width"], one == other) == ("zero_variance", None, True)


def test_a_blind_variant_counts_its_closed_windows_and_at_the_stop_its_values():
    mean = {"name": "spent", "event": "m", "aggregate": "mean", "window": "4s"}
    for metrics in [mean], [{"name": "m", "aggregate": "any", "window": "2s"}, mean]:
        bench = Bench(windowed("any", metrics=metrics, grace="1s"))
        bench.assign(*(assignment(unit, "ab"[unit % 2], 0 if unit < 60 else 50) for unit in range(100)))
        bench.observe(*(outcome(unit, unit) for unit in (0, 2, 4, 1)))
        bench.wait(7)
        assert [(each.n, each.enrolled) for each in bench.status().variants] == [(30, 50), (30, 50)]
        bench.restart()
        assert [each.n for each in bench.abort().variants] == [3, 1]
