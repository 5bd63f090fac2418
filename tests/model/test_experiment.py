import json
import time

import pytest

from halfwidth.model.changes import frozen_changes, refusal
from halfwidth.model.definition_files import load_experiment, load_experiments
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import SECOND
from harness.events import definition, windowed, with_metric

PHASE = {"from": "2026-03-08", "variants": {"a": 1, "b": 3}}
TIED = [
    {"name": "m", "aggregate": "sum", "window": "7d"},
    {"name": "views", "aggregate": "count"},
    {"name": "g", "aggregate": "count", "denominator": "views", "role": "guardrail"},
]
YAML = """
id: café
variants: {off: 0.5, on: 0.5}
window: 1d 12h
metrics: [{name: m, aggregate: any}]
design: {rule: fixed_width, half_width: 1e-2, sides: 2}
max_units: 1e6
blind: no
labels: {team: 010}
"""


@pytest.mark.parametrize(
    ("defined", "message"),
    [
        (definition(max_unit=5), "unknown key 'max_unit'; did you mean 'max_units'?"),
        (definition({"halfwidth": 1}), "design: unknown key 'halfwidth'; did you mean 'half_width'?"),
        (definition({"alpha": 5}), "design.alpha: "),
        (definition({"half_width": "nan"}), "design.half_width: "),
        (definition({"half_width": 0}), "design.half_width: "),
        (definition({"half_width": True}), "design.half_width: "),
        (definition({"rule": "fixed_width"}), "half_width is required"),
        (definition({"rule": "fixed_power", "effect": 0}), "effect must differ"),
        (definition({"rule": "fixed_power", "effect": 1, "mode": "always_valid"}), "mode"),
        (definition({"effect": 1}), "effect has no meaning under fixed_width"),
        (definition({"rule": "always_valid_test"}), "needs effect, expected_units or max_units"),
        (definition({"rule": "group_sequential"}), "max_units: is required"),
        (definition({"looks": 3}), "looks has no meaning under fixed_width"),
        (definition({"as_published": True, "min_units": 5}), "min_units has no meaning under as_published"),
        (with_metric(covariate="x", denominator="d"), "metrics[0]: covariate and denominator can't be combined"),
        (with_metric(denominator="m"), "the metric itself"),
        (with_metric(margin=1), "margin is for a metric with role guardrail"),
        (with_metric(effect=1), "metrics[0].effect: has no meaning under fixed_width"),
        (with_metric(role="secondary"), "at least one must be primary"),
        (with_metric(relative=True, design={"as_published": True}), "as_published has no formula"),
        (with_metric(cap=1, aggregate="any"), "a cap has no meaning with aggregate any"),
        (definition(metrics=[{"name": "m"}] * 2), "metrics[1].name: 'm' stands twice"),
        (definition(variants=dict.fromkeys(range(33), 1)), "variants: "),
        (definition(deadline="01/03/2027"), "deadline: '01/03/2027' may have the day or the month first"),
        (definition(id=None), "id: is required"),
        (definition(id="a\nb"), "id: 'a\\nb' holds a control character"),
        (definition(variants={"a": 1}), "variants: "),
        (definition(variants={"a": 0.5, "b": 0.2}), "variants: the shares add up to 0.7"),
        (definition(variants={"a": 0, "b": 1}), "variants: the control"),
        (definition(control="c"), "control: 'c' is not one of"),
        (definition(window="1h"), "metrics[0].aggregate: is required with a window"),
        (definition(metrics=[{"name": "m", "aggregate": "sum"}]), "sum needs a window"),
        (windowed("sum", window=24), "window: 24 is not a duration"),
        (definition(deadline="soon"), "deadline: 'soon' is not"),
        (with_metric(floor=2, cap=1), "floor must lie below cap"),
        (with_metric(after="cart"), "metrics[0].after: needs a window"),
        (with_metric(after="cart", aggregate="mean", window="1d"), "after needs the aggregate any, count or sum"),
        (with_metric(lookback="1d"), "metrics[0].lookback: needs a window"),
        (with_metric(lookback="1d", covariate="x"), "lookback is this metric's covariate"),
        (with_metric(lookback="1d", delay="-1s"), "negative delay"),
        (with_metric(quantile=95), "metrics[0].quantile: "),
        (with_metric(quantile=0.5, denominator="d"), "quantile can't be combined"),
        (with_metric(quantile=0.5) | {"phases": [PHASE]}, "metrics[0].quantile: can't be combined with phases"),
        (with_metric({"mode": "always_valid"}, quantile=0.5), "metrics[0].quantile: as a primary metric"),
        (with_metric({"rule": "always_valid_test", "effect": 1}, quantile=0.5), "as a primary metric"),
        (with_metric(resolution=1), "resolution is for a metric with a quantile"),
        (definition(segments=list("abcdef")), "segments: "),
        (definition(segments=["a", "a"]), "segments: a name stands twice"),
        (definition(segments=list("abcde"), variants=dict.fromkeys(range(12), 1)), "more than 50 tables"),
        (definition(cycle="0s"), "cycle: must be at least 1s"),
        (definition({"rule": "group_sequential"}, max_units=99, cycle="7d"), "cycle: group_sequential"),
        (definition({"rule": "group_sequential"}, max_units=99, phases=[PHASE]), "phases: group_sequential"),
        (definition({"as_published": True}, phases=[PHASE]), "phases: has no meaning under as_published"),
        (definition(on_harm="retire"), "on_harm: has no meaning without a guardrail"),
        (definition(phases=[PHASE, PHASE]), "phases[1].from: must come after the last phase"),
        (definition(phases=[PHASE], starts_at="2026-04-01"), "phases[0].from: must come after starts_at"),
        (definition(phases=[PHASE | {"form": 1}]), "phases[0]: unknown key 'form'; did you mean 'from'?"),
        (definition(phases=[{"variants": {"a": 1, "b": 1}}]), "phases[0].from: is required"),
        (definition(phases=[PHASE | {"variants": {"a": 1, "B": 1}}]), "phases[0].variants: 'B' is not one of"),
        (definition(phases=[PHASE | {"variants": {"b": 1}}]), "phases[0].variants: the control"),
        (definition(phases=[PHASE] * 16), "phases: has 16 entries, and may have 15"),
        (windowed("sum", cycle="7d", metrics=TIED), "cycle: the guardrail 'g' shares a ratio"),
    ],
)
def test_a_bad_definition_names_the_key(defined, message):
    with pytest.raises(InputError) as caught:
        Experiment.parse(defined)
    assert message in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_a_file_keeps_the_text_that_was_typed(tmp_path, encoding):
    (path := tmp_path / "e.yaml").write_bytes(YAML.replace("\n", "\r\n").encode(encoding))
    read = load_experiment(path)
    assert (read.id, read.variant_names, read.labels) == ("café", ["off", "on"], {"team": "010"})
    assert (read.window, read.max_units, read.blind) == (36 * 3600 * SECOND, 10**6, False)
    assert Experiment.parse(read.to_json()).to_json() == read.to_json()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YAML + "id: again", "line 10: the key 'id' stands twice"),
        (YAML + "---" + YAML, "used twice"),
        ("", "holds no experiment"),
        ("a: [", "not YAML or JSON"),
        ("[" * 5000, "32 levels"),
        ("#" * 2**21, "larger than 1 MiB"),
        ("a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)), "200,000 values"),
    ],
    ids=range(7),
)
def test_a_bad_file_names_the_cause(tmp_path, text, message):
    (path := tmp_path / "e.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_experiments(path)


def test_json_may_have_tabs_and_escaped_emoji(tmp_path):
    (path := tmp_path / "e.json").write_text(json.dumps(definition(id="🛒"), indent="\t"))
    assert load_experiment(path).id == "🛒"


def test_a_time_without_a_zone_is_utc_on_any_machine(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        starts_at = Experiment.parse(definition(starts_at="2026-03-01 12:00")).starts_at
    time.tzset()
    assert starts_at == 1_772_366_400 * SECOND


@pytest.mark.parametrize(("window", "grace"), [("10s", 5), ("10m", 60), ("7d", 3600)])
def test_grace_is_a_tenth_of_the_window_within_bounds(window, grace):
    assert Experiment.parse(windowed("any", window=window, grace=None)).windows[0].grace == grace * SECOND


def test_only_limits_and_labels_may_change():
    old = Experiment.parse(definition())
    same = definition({"alpha": 0.05}, variants={"a": 50, "b": 50}, control="a", max_units=9, labels={"x": "y"})
    assert frozen_changes(old, Experiment.parse(same)) == []
    assert frozen_changes(old, Experiment.parse(definition({"alpha": 0.1}, control="b"))) == ["design", "control"]
    longer = Experiment.parse(windowed("any", window="1d", grace=None))
    assert frozen_changes(longer, longer.replace(window="1h")) == ["window"]  # and not the grace that follows from it


@pytest.mark.parametrize("text", ["2026/03/01 12:00", "01.03.2026 12:00", "1 March 2026, 12:00", "1772366400"])
def test_a_date_may_be_spelled_as_in_a_table(text):
    assert Experiment.parse(definition(starts_at=text)).starts_at == 1_772_366_400 * SECOND


def test_a_phase_cannot_add_a_comparison_to_an_experiment_with_data():
    old = Experiment.parse(definition(variants={"a": 1, "b": 1, "c": 0}))
    assert refusal(old, old.replace(phases=[PHASE]), "running") is None
    new = old.replace(phases=[PHASE | {"variants": {"a": 1, "c": 1}}])
    assert "which treatments are compared" in refusal(old, new, "running")
