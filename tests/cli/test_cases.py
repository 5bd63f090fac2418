"""The reported inputs with broken data, as files."""

import json
import subprocess
import sys

import pytest

from harness.commands import run_json

KINDS = {
    "outage": "outcomes_silent",
    "ids_rounded_by_a_spreadsheet": "unexpected_mean",
    "times_cut_to_the_minute": "imbalance_before_start",
    "amount_moves_to_another_key": "no_values",
    "refunds_count_as_orders": "negative_values",
    "overlapping_exports": "duplicate_outcomes",
    "one_event_id_for_all": None,
    "one_old_assignment": None,
}


def replayed(shared, folder, monkeypatch, name):
    subprocess.run([sys.executable, shared / "cases.py", folder, name], check=True, capture_output=True)
    monkeypatch.chdir(folder / name)
    return run_json(*(folder / name / "command").read_text().split()[1:])


@pytest.mark.parametrize("name", ["ga4_export", "warehouse_times_in_json"])
def test_every_order_of_an_export_is_read(shared, tmp_path, monkeypatch, name):
    result = replayed(shared, tmp_path, monkeypatch, name)
    orders = next((tmp_path / name).glob("*.jsonl")).read_text().count('"order"')
    assert (result["tallies"]["events"]["order"]["read"], result["doubts"]) == (orders, [])


def test_a_file_for_each_variant_gives_the_result_of_all_the_rows(shared, tmp_path, monkeypatch):
    result = replayed(shared, tmp_path, monkeypatch, "a_file_for_each_variant")
    assert (result["n"], result["stop"], result["warnings"]) == (1000, None, {})


def test_spss_nulls_are_missing(shared, tmp_path, monkeypatch):
    result = replayed(shared, tmp_path, monkeypatch, "spss_nulls")
    assert (result["n"], result["tallies"]["missing_values"]) == (1980, {"score": 20})


def test_a_trigger_finds_the_effect_among_those_who_see_the_change(shared, tmp_path, monkeypatch):
    result = replayed(shared, tmp_path, monkeypatch, "only_a_fifth_see_the_change")
    assert result["comparisons"][0]["ci_low"] < 0.1 < result["comparisons"][0]["ci_high"]
    assert (result["comparisons"][0]["ci_low"] > 0.02, result["doubts"]) == (True, [])
    assert result["tallies"]["untriggered_units"] == pytest.approx(
        4 * sum(e["enrolled"] for e in result["variants"]), rel=0.1
    )


@pytest.mark.parametrize(("name", "kind"), KINDS.items())
def test_replay_and_check_warn_of_it(shared, tmp_path, monkeypatch, name, kind):
    subprocess.run([sys.executable, shared / "cases.py", tmp_path, name], check=True, capture_output=True)
    monkeypatch.chdir(folder := tmp_path / name)
    defined = json.loads((folder / "test.yaml").read_text())
    defined["metrics"][0] |= {"baseline": 0.3} if kind == "unexpected_mean" else {}
    (folder / "test.yaml").write_text(json.dumps(defined))
    _, _, *files = (folder / "command").read_text().split()
    result = run_json("replay", *files)
    assert result["doubts"] == list(run_json("check", "--experiment", *files)["warnings"]) == [kind] * bool(kind)
    if kind is None:  # no week has passed, and no order is a repeat
        assert (result["stop"], result["tallies"]["events"]["order"]["repeated"]) == (None, 0)
