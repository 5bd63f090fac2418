"""The shipped files, by their own tools and against each other."""

import asyncio
import json
import re
import subprocess

import aiohttp
import pytest
import yaml

from halfwidth.cli.main import halfwidth
from halfwidth.runtime.http.site import Site
from halfwidth.runtime.local.processes import free_port


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config prometheus/prometheus.yml",
        "promtool test rules prometheus/rules.test.yml",
        "amtool check-config alertmanager/alertmanager.yml",
    ],
)
def test_its_own_tool_accepts_it(programs, deploy, command):
    done = subprocess.run(command.split(), cwd=deploy, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_is_tested_both_ways_and_documented(deploy):
    groups = yaml.safe_load((deploy / "prometheus/rules.yml").read_text())["groups"]
    tests = yaml.safe_load((deploy / "prometheus/rules.test.yml").read_text())["tests"]
    cases = {(case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]}
    page = (deploy.parent / "docs/outputs.md").read_text()
    for rule in (rule for group in groups for rule in group["rules"]):
        assert {(rule["alert"], True), (rule["alert"], False)} <= cases
        assert rule["annotations"]["action"]
        assert f"`{rule['alert']}`" in page


def test_compose_pins_images_stays_on_loopback_and_mounts_what_exists(deploy):
    compose = yaml.safe_load((deploy.parent / "docker-compose.yml").read_text())
    for service in compose["services"].values():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        for port in service.get("ports", []):
            assert port.startswith("127.0.0.1:")
            assert service["healthcheck"]["test"]
        for source, *_ in (volume.split(":") for volume in service.get("volumes", [])):
            assert source in compose["volumes"] or (deploy.parent / source).is_dir()


def test_the_containers_are_given_options_that_exist(deploy):
    files = deploy.parent / "docker-compose.yml", deploy / "Dockerfile", deploy / "kubernetes/halfwidth.yaml"
    known = {parameter.envvar for parameter in halfwidth.commands["worker"].params} | {"HALFWIDTH_SASL_PASSWORD"}
    assert {name for file in files for name in re.findall(r"HALFWIDTH_\w+", file.read_text())} <= known
    for service in yaml.safe_load(files[0].read_text())["services"].values():
        if "build" in service:
            name, *arguments = service["command"]
            halfwidth.commands[name].make_context(name, arguments)


def test_the_owners_panels_keep_comparisons_apart_and_count_a_moving_experiment_once(programs, deploy, tmp_path):
    """While a partition moves, Prometheus may hold its series from both workers."""
    pairs = [f'metric="{metric}",variant="{variant}"' for metric in "mk" for variant in "bc"]
    gauges = {"half_width": 6, "target_half_width": 2, "estimate": 5}
    values = {(name, pair): value * n for name, value in gauges.items() for n, pair in enumerate(pairs, 1)}
    values |= {("counted_units", f'variant="{variant}"'): 10 for variant in "abc"} | {("running", ""): 0}
    series = [
        {"series": f'halfwidth_experiment_{name}{{experiment="{of}",instance="{on}",{labels}}}', "values": str(value)}
        for (name, labels), value in values.items()
        for of, on in (("e", "old"), ("e", "new"), ("other", "new"))
    ]
    expected = {
        "Counted units": {"": 30},
        "Half-width against target": {pair: values["half_width", pair] for pair in pairs},
        "Half-width over target": dict.fromkeys(pairs, 3),
        "Result": {pair: values["estimate", pair] for pair in pairs},
    }
    panels = json.loads((deploy / "grafana/dashboards/experiment.json").read_text())["panels"]
    queries = {panel["title"]: panel["targets"][0]["expr"].replace("$experiment", "e") for panel in panels}
    cases = [
        {"expr": queries[title], "exp_samples": [{"labels": f"{{{key}}}", "value": n} for key, n in samples.items()]}
        for title, samples in expected.items()
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": cases}
    (tmp_path / "panels.yml").write_text(yaml.safe_dump({"tests": [test]}))
    done = subprocess.run(["promtool", "test", "rules", tmp_path / "panels.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_page_in_compose_answers_only_to_localhost_though_it_listens_everywhere(deploy):
    _, *arguments = yaml.safe_load((deploy.parent / "docker-compose.yml").read_text())["services"]["ui"]["command"]
    only_localhost = halfwidth.commands["ui"].make_context("ui", arguments).params["only_localhost"]

    async def status(name):
        async with (
            Site().serving("0.0.0.0", free_port(), only_localhost) as address,
            aiohttp.ClientSession() as session,
            session.get(address, headers={"Host": name}) as answer,
        ):
            return answer.status

    assert [asyncio.run(status(name)) for name in ("localhost:9465", "rebound.example")] == [200, 403]
