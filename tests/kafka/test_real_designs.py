import pytest

from harness.commands import run_json, until
from harness.events import assignment, definition, outcome
from tests.support.public_data import rows_of


def test_hillstrom_gives_the_same_stop_through_kafka_as_in_replay(shared, deployment):
    metrics = [
        {"name": "conversion"},
        {"name": "visit", "role": "secondary"},
        {"name": "spend", "cap": 200, "covariate": "history", "half_width": 0.35},
    ]
    variants = dict.fromkeys(["No E-Mail", "Mens E-Mail", "Womens E-Mail"], 1)
    deployment.apply(definition({"half_width": 0.004}, variants=variants, metrics=metrics))
    file, data = deployment.folder / "experiment.json", shared / "data" / "hillstrom.csv"
    replayed = run_json("replay", file, data, "--variant-column", "segment")
    deployment.worker("--partitions", 1).ready()
    rows = list(enumerate(rows_of(shared, "hillstrom.csv")))
    deployment.send(
        "assignments", [assignment(u, row["segment"], covariates={"history": row["history"]}) for u, row in rows]
    )
    deployment.send("outcomes", [outcome(u, row[m["name"]], metric=m["name"]) for u, row in rows for m in metrics])
    (live,) = deployment.wait_for("stops")
    assert (live["reason"], live["n"], len(live["comparisons"])) == ("precision_reached", replayed["n"], 6)
    assert live["comparisons"] == [pytest.approx(each) for each in replayed["comparisons"]]


def test_a_backlog_keyed_by_variant_is_no_mismatch_and_a_real_one_alerts(deployment):
    deployment.create("assignments", 2)
    deployment.apply(definition(), definition(id="broken", assigned_as="e", variants={"a": 0.9, "b": 0.1}))
    deployment.send("assignments", [assignment(unit, "ab"[unit % 2]) for unit in range(60_000)], partitions=2)
    worker = deployment.worker()
    until(lambda: worker.metric("halfwidth_experiment_warning", experiment="broken", kind="sample_ratio_mismatch"))
    until(lambda: worker.metric("halfwidth_experiment_enrolled_units", experiment="e") == 60_000)
    deployment.run_json("abort", "e")
    assert not any("planned" in warning for warning in deployment.wait_for("stops")[0]["warnings"])
    assert [each["experiment_id"] for each in deployment.wait_for("alerts", kind="sample_ratio_mismatch")] == ["broken"]
