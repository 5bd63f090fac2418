"""Each warning of wiring on a real worker, and sources with a history."""

import json
import time

import pytest

from harness.commands import until
from harness.events import T0, assignment, outcome, windowed
from tests.support.miswired import CASES
from tests.support.public_data import totals
from tests.support.shoppers import shop_test, shoppers, without


def test_every_kind_of_warning_reaches_the_alerts_the_status_and_the_metrics(deployment):
    deployment.create("analytics", 2)
    sources = deployment.file({"sources": [{"topic": deployment.topic("analytics"), "preset": "segment"}]}, "s.json")
    worker = deployment.worker("--partitions", 2, "--sources", sources).ready()
    events = [event for case in CASES.values() for event in case.events]
    deployment.send("analytics", [event for event in events if "type" in event])
    deployment.send("assignments", [event for event in events if "variant" in event], 2)
    deployment.send("outcomes", [event for event in events if "metric" in event], 2)
    deployment.apply(*(case.definition for case in CASES.values()))
    expected = {(name, case.kind) for name, case in CASES.items()}

    checked = deployment.run_json("check", "--experiment", deployment.folder / "experiment.json", "--sources", sources)
    assert {
        (each["experiment_id"], kind) for each in checked for kind in each["warnings"] if kind != "input_lost"
    } == expected

    alerts = deployment.wait_for("alerts", len(CASES), timeout=120)
    assert {(alert["experiment_id"], alert["kind"]) for alert in alerts} == expected
    standing = [each.labels for each in worker.samples("halfwidth_experiment_warning") if each.value]
    assert {(labels["experiment"], labels["kind"]) for labels in standing} == expected
    counts = worker.samples("halfwidth_experiment_events", experiment="euros", event="euros")
    assert {each.labels["tally"]: each.value for each in counts if each.value} == {
        "read": 200,
        "used": 180,
        "rejected": 20,
    }
    shown = deployment.run("status", "euros").stdout
    assert ("after window" in shown, "'12,50 €' is not a number" in shown) == (True, True)


def test_broken_data_is_noticed_by_a_worker_by_check_and_by_audit(deployment):
    starts, orders = shoppers(3, 3000, waits=(60, 20))
    came = [each | {"timestamp": each["timestamp"] // 60 * 60} for each in without(orders, 30, 50)]
    deployment.worker("--partitions", 2).ready().stop()
    deployment.send("assignments", starts, 2)
    deployment.send("outcomes", came, 2)
    deployment.apply(shop_test(grace="1s", max_units=8000, metric={"baseline": 0.9}))
    deployment.worker("--partitions", 2)
    (stop,), kinds = deployment.wait_for("stops"), {"outcomes_silent", "unexpected_mean", "imbalance_before_start"}
    audited = deployment.run_json("audit", "e")
    checked = deployment.run_json("check", "--experiment", deployment.folder / "experiment.json")
    assert set(stop["doubts"]) == set(audited["replayed"]["doubts"]) == set(checked["warnings"]) == kinds
    # A sample that begins later in one topic than in the other is no silence.
    sample = deployment.run_json("check", "--experiment", deployment.folder / "experiment.json", "--limit", 700)
    assert "outcomes_silent" not in sample["warnings"]


@pytest.mark.parametrize("start", ["latest", T0 + 1000])
def test_a_new_source_skips_its_history_which_is_a_loss_for_those_who_read_it(deployment, start):
    deployment.create("orders", 1, retention_ms="-1")
    producer = deployment.producer()
    for at in (1, 2000):
        producer.produce(deployment.topic("orders"), json.dumps(outcome(0, at=at)), timestamp=1000 * (T0 + at))
    assert producer.flush(60) == 0
    mapping = {"unit_id": "unit_id", "metric": {"constant": "m"}, "value": "value", "timestamp": "timestamp"}
    source = {"topic": deployment.topic("orders"), "start": start, "outcomes": mapping}
    flags = "--partitions", 1, "--sources", deployment.file({"sources": [source]}, "s.json")
    other = {"id": "f", "assigned_as": "e", "metrics": [{"name": "n", "aggregate": "any"}], "max_units": 3}
    deployment.apply(windowed("sum", window="1s", grace="2s", max_units=2), windowed("any", window="1s", **other))
    worker = deployment.worker(*flags).ready()
    until(lambda: worker.metric("halfwidth_events_total") == (start != "latest"))
    worker.stop()
    now = time.time()
    deployment.send("orders", [outcome(2, 7, timestamp=now)])  # while no worker runs, and it is not skipped
    deployment.send("assignments", [assignment(0), *(assignment(n, "ab"[n - 1], timestamp=now) for n in (1, 2))])
    deployment.worker(*flags)
    stops = {stop["experiment_id"]: stop for stop in deployment.wait_for("stops", 2)}
    assert (totals(stops["e"]), stops["e"]["tallies"]["unobserved_units"]) == ([(0, 1), (7, 1)], 1)
    assert stops["e"]["tallies"]["events"]["m"]["read"] == (1 if start == "latest" else 2)
    assert ("skipped its history" in stops["e"]["summary"], stops["f"]["tallies"]["unobserved_units"]) == (True, 0)
