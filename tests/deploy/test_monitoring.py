"""One real worker, scraped by a real Prometheus that alerts through a real Alertmanager."""

import json
import math
import re
import subprocess
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass
from urllib.parse import urlencode

import pytest
from prometheus_client.parser import text_string_to_metric_families

from halfwidth.runtime.local.processes import free_port, running
from harness.commands import until
from harness.deployment import Deployment, Worker
from harness.events import assignment, definition, outcome
from tests.support import receiver

UNITS = {"running": 900, "held": 30, "stopped": 900, "enrolled": 900}
# The experiments for which a panel has something to say, where that is not all of them.
ONLY = {
    "Progress": {"running", "stopped"},
    "Time left": {"running"},
    "Forecast": {"running"},
    "Advice": {"enrolled"},
    "Covariate and cap": {"running", "stopped"},
    "Guard that holds": {"held"},
    "Warnings": {"held"},
    "Half-width against target": {"running", "stopped"},
    "Half-width over target": {"running", "stopped"},
    "Result": {"stopped"},
}


@dataclass
class Stack:
    deployment: Deployment
    worker: Worker
    prometheus: str
    received: list

    def ask(self, route, **parameters):
        with urllib.request.urlopen(f"http://{self.prometheus}/api/v1/{route}?{urlencode(parameters)}") as answer:
            return json.load(answer)["data"]

    def query(self, expression, experiment=""):
        for variable, value in ("$experiment", experiment), ("$__rate_interval", "1m"), ("$__range", "1h"):
            expression = expression.replace(variable, value)
        return [
            each for each in self.ask("query", query=expression)["result"] if math.isfinite(float(each["value"][1]))
        ]

    def families(self):
        return list(text_string_to_metric_families(self.worker.get("/metrics")[1]))


def adapted(shipped, folder, changes):
    text = shipped.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / shipped.name).write_text(text)
    return folder / shipped.name


def run_experiments(deployment):
    metrics = [{"name": "m", "covariate": "x", "cap": 5}, {"name": "n", "event": "m", "role": "secondary"}]
    window = {"window": "1d", "metrics": [{"name": "m", "aggregate": "any"}]}
    own = {"stopped": {"max_units": 900}, "enrolled": {"max_units": 900, **window}}
    common = {"variants": dict.fromkeys("abc", 1), "metrics": metrics}
    deployment.apply(*(definition({"half_width": 0.01}, id=name, **common | own.get(name, {})) for name in UNITS))
    for name, count in UNITS.items():
        units, fields = range(2 * count if name == "held" else count), {"experiment_id": name, "timestamp": None}
        enrolled = [assignment(f"{name}{n}", "abc"[n % 3], covariates={"x": n % 7 // 2}, **fields) for n in units]
        deployment.send("assignments", enrolled)
        deployment.send("outcomes", [outcome(f"{name}{n}", n % 7, timestamp=None) for n in range(count)])
    deployment.wait_for("stops")


@pytest.fixture(scope="module")
def stack(programs, deploy, kafka, tmp_path_factory):
    """The shipped configuration, with local addresses and shorter waits."""
    folder = tmp_path_factory.mktemp("monitoring")
    with ExitStack() as closing:
        deployment = closing.enter_context(Deployment(kafka.address, folder))
        worker = deployment.worker("--partitions", 2)
        received = closing.enter_context(receiver.serving(hook := free_port()))

        def start(program, config, *flags):
            address = f"127.0.0.1:{free_port()}"
            command = [program, f"--config.file={config}", f"--web.listen-address={address}", *flags]
            closing.enter_context(running(command, folder / f"{program}.log"))
            return address

        changes = {"host.docker.internal:5001": f"127.0.0.1:{hook}", "group_wait: 10s": "group_wait: 0s"}
        config = adapted(deploy / "alertmanager/alertmanager.yml", folder, changes)
        manager = start("prometheus-alertmanager", config, f"--storage.path={folder}/am", "--cluster.listen-address=")
        changes = {"alertmanager:9093": manager, "worker:9464": f"127.0.0.1:{worker.port}", ": 5s": ": 1s"}
        adapted(deploy / "prometheus/rules.yml", folder, {})
        config = adapted(deploy / "prometheus/prometheus.yml", folder, changes)
        stack = Stack(deployment, worker, start("prometheus", config, f"--storage.tsdb.path={folder}/tsdb"), received)

        worker.ready()
        run_experiments(deployment)
        until(
            lambda: stack.query(f"sum(halfwidth_experiment_counted_units) == {sum(UNITS.values()) - UNITS['enrolled']}")
        )
        # No unit of this one counts, so the wait above says nothing of its status.
        enrolled = f'sum(halfwidth_experiment_enrolled_units{{experiment="enrolled"}}) == {UNITS["enrolled"]}'
        until(lambda: stack.query(enrolled))
        yield stack


@pytest.fixture(scope="module")
def dashboards(deploy):
    return {path.stem: json.loads(path.read_text()) for path in (deploy / "grafana/dashboards").glob("*.json")}


def targets(dashboard):
    return {panel["title"]: panel["targets"] for panel in dashboard["panels"]}


def check_legends(target, results):
    """Each series has a name of its own."""
    labels = re.findall(r"{{(\w+)}}", target.get("legendFormat", "{{metric}} {{variant}}"))
    assert len({tuple(each["metric"][label] for label in labels) for each in results}) == len(results), target


def test_every_query_of_the_operators_dashboard_returns_data(stack, dashboards):
    stack.deployment.send("outcomes", [b"something to commit"])
    for title, queries in targets(dashboards["operations"]).items():
        for target in queries:
            check_legends(target, until(lambda target=target: stack.query(target["expr"]), 15, title))


def test_every_query_of_the_owners_dashboard_returns_data(stack, dashboards):
    panels = targets(dashboards["experiment"])
    states = {"running", "held", "enrolled"}, {"stopped"}, set()
    for target, expected in zip(panels.pop("State"), states, strict=True):
        assert {name for name in UNITS if stack.query(target["expr"], name)} == expected
    dates = {each["legendFormat"]: each["expr"] for each in panels.pop("Dates")}
    assert [name for name, query in dates.items() if not stack.query(query, "enrolled")] == ["Not before", "Deadline"]
    assert stack.query(panels["Guard that holds"][0]["expr"], "enrolled")[0]["metric"] == {"guard": "windows"}
    for title, queries in panels.items():
        for target in queries:
            for name in ONLY.get(title, UNITS):
                results = until(lambda t=target, name=name: stack.query(t["expr"], name), 15, f"{title} of {name}")
                check_legends(target, results)


def test_the_owner_sees_each_comparison_and_no_early_result(stack, dashboards):
    panels = targets(dashboards["experiment"])
    (stop,) = stack.deployment.read("stops")
    for target, field in zip(panels["Result"], ("estimate", "ci_low", "ci_high"), strict=True):
        rows = stack.query(target["expr"], "stopped")
        shown = {(row["metric"]["metric"], row["metric"]["variant"]): float(row["value"][1]) for row in rows}
        assert shown == pytest.approx({(each["metric"], each["variant"]): each[field] for each in stop["comparisons"]})
        assert not stack.query(target["expr"], "running")
    for name, count in (UNITS | {"enrolled": 0}).items():
        assert [row["value"][1] for row in stack.query(panels["Counted units"][0]["expr"], name)] == [str(count)]


def test_the_variable_lists_the_experiments(stack, dashboards):
    (variable,) = (v for board in dashboards.values() for v in board["templating"]["list"] if v["type"] == "query")
    series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
    assert set(stack.ask(f"label/{label}/values", **{"match[]": series})) == set(UNITS)


def test_the_rules_name_series_that_exist(stack):
    rules = [rule for group in stack.ask("rules")["groups"] for rule in group["rules"]]
    named = {name for rule in rules for name in re.findall(r"halfwidth_\w+", rule["query"])}
    assert set() < named <= set(stack.ask("label/__name__/values"))
    assert not any(rule.get("lastError") for rule in rules)


def test_promtool_accepts_the_metrics_and_the_manual_lists_them(stack, deploy):
    text = stack.worker.get("/metrics")[1]
    done = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    page = (deploy.parent / "docs/outputs.md").read_text()
    assert [name for name in re.findall(r"# TYPE halfwidth_(\w+)", text) if f"`{name}`" not in page] == []


def test_no_event_can_add_a_series(stack):
    def series():
        return {(each.name, *sorted(each.labels.items())) for family in stack.families() for each in family.samples}

    worker, send = stack.worker, stack.deployment.send
    until(lambda: worker.samples("halfwidth_experiment_time_left_seconds", experiment="running"))
    before, rejected = series(), worker.metric("halfwidth_rejected_events_total")
    for n in range(3):
        strangers = [
            assignment(f"x{n}", experiment_id=f"new{n}"),
            assignment(f"y{n}", f"new{n}", experiment_id="running", covariates={f"new{n}": 1}),
        ]
        send("assignments", [*strangers, {f"new{n}": 1}])
        send("outcomes", [outcome(f"running{n}", metric=f"new{n}"), outcome(f"z{n}", experiment_id=f"new{n}")])

    def has_seen_them():
        latest = {status["experiment_id"]: status for status in stack.deployment.read("status")}
        return len(latest["running"]["tallies"]["unknown_variants"]) == 3

    until(has_seen_them)
    until(lambda: worker.metric("halfwidth_rejected_events_total") >= rejected + 3)
    assert series() == before


def test_a_stop_reaches_the_owners_receiver_through_alertmanager(stack):
    # In time, the zeros that one experiment gets raise an alert too.
    (request,) = until(lambda: [each for each in stack.received if b"zero_values" not in each.body], 90)
    (alert,) = json.loads(request.body)["alerts"]
    assert request.path == "/owners"
    assert alert["labels"]["alertname"] == "HalfwidthExperimentStopped"
    assert alert["annotations"]["summary"] == "stopped has stopped: max_units."
