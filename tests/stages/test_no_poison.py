"""A stage that raised would meet the same record again at every restart, and stop every experiment."""

import json

import msgspec
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.runtime.worker.metrics import readings_of
from harness.events import Bench, assignment, outcome

VALUES = st.sampled_from([0, 1, -1, 0.1, 5e-324, 1e-50, 1e50, -1e50, 1e9])
SIZES = st.sampled_from([1e-50, 0.5, 1e50])
RULES = st.one_of(
    st.fixed_dictionaries(
        {
            "rule": st.just("fixed_width"),
            "half_width": SIZES,
            "mode": st.sampled_from(["naive", "conservative", "always_valid"]),
        }
    ),
    st.fixed_dictionaries(
        {
            "rule": st.sampled_from(["fixed_power", "always_valid_test"]),
            "effect": SIZES,
            "power": st.sampled_from([0.5, 0.999999]),
        }
    ),
    st.fixed_dictionaries(
        {
            "rule": st.just("group_sequential"),
            "looks": st.sampled_from([1, 3, 10]),
            "spending": st.sampled_from(["pocock", "obrien_fleming"]),
        }
    ),
)
COMMON = st.fixed_dictionaries(
    {"alpha": st.sampled_from([1e-9, 0.05, 0.499]), "sides": st.sampled_from([1, 2])},
    optional={"null_effect": VALUES},
)
GUARDS = st.sampled_from([{"min_units": 0, "min_events": 0}] * 3 + [{"as_published": True}])
FEATURES = st.sampled_from(
    [
        {},
        {"covariate": "x"},
        {"denominator": "d"},
        {"cap": 0},
        {"relative": True},
        {"denominator": "d", "relative": True},
    ]
)
ROLES = st.sampled_from(["primary", "secondary", "guardrail"])
UNITS = st.lists(st.tuples(st.sampled_from("abc"), VALUES, VALUES), max_size=40)


@settings(max_examples=150)
@given(
    RULES,
    COMMON,
    GUARDS,
    FEATURES,
    FEATURES,
    ROLES,
    st.sampled_from([1, 1e-300, 1e9]),
    st.sampled_from([40, 10**15]),
    UNITS,
)
def test_no_definition_and_no_values_make_a_stage_raise(rule, common, guards, one, other, role, share, limit, units):
    metrics = [
        {"name": "m", "aggregate": "sum", **one},
        {"name": "n", "event": "m", "aggregate": "mean", "role": role, **other},
    ]
    defined = {
        "id": "e",
        "variants": {"a": 1, "b": share, "c": 1},
        "metrics": metrics,
        "design": rule | common | guards,
    }
    defined |= {"window": "2s", "grace": "0s", "max_units": limit, "blind": False}
    try:
        Experiment.parse(defined)
    except InputError:
        assume(False)
    bench = Bench(defined)
    bench.assign(*(assignment(u, variant, covariates={"x": x}) for u, (variant, _, x) in enumerate(units)))
    bench.observe(
        *(outcome(u, value, metric=name) for u, (_, y, x) in enumerate(units) for name, value in (("m", y), ("d", x)))
    )
    bench.wait(4)
    bench.restart()
    status = json.loads(msgspec.json.encode(bench.status()))
    assert list(readings_of(bench.status()))
    assert bench.abort().n == status["n"] <= len(units)
