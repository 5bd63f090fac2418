import base64
import json
import os
import subprocess
import time
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition
from standardwebhooks import Webhook

from halfwidth.runtime.http.webhook import Notice, slack_message
from halfwidth.runtime.local.processes import free_port, running
from harness.commands import HALFWIDTH, until
from harness.events import assignment, definition, outcome
from tests.support.receiver import serving

SECRET = "whsec_" + base64.b64encode(b"a key of some length").decode()
UNLEASH = Path(__file__).parents[2] / "examples/flags/unleash.yaml"


def notifying(deployment, port, *flags):
    env = os.environ | {"HALFWIDTH_URL": f"http://127.0.0.1:{port}/T0KEN", "HALFWIDTH_SIGNING_SECRET": SECRET}
    (netrc := deployment.folder / "netrc").write_text("machine 127.0.0.1 login someone password else\n")
    env["NETRC"] = str(netrc)
    command = [HALFWIDTH, "notify", *deployment.flags, "--timeout", "1s", "--log-format", "json", *flags]
    return running(command, deployment.folder / "notify.log", env)


def test_a_receiver_that_is_down_slow_or_busy_loses_nothing(deployment):
    port, log = free_port(), deployment.folder / "notify.log"
    deployment.apply(definition(max_units=1), definition(id="later"))
    deployment.worker().ready()
    deployment.send("assignments", [assignment(1)])
    deployment.send("outcomes", [outcome(1)])
    (stop,) = deployment.wait_for("stops")
    deployment.send("alerts", [b"not an alert"])
    with notifying(deployment, port) as notifier:
        until(lambda: "Connection refused" in log.read_text())
        notifier.kill()

    answers = iter([lambda: time.sleep(2) or (500, {}, b""), lambda: (429, {"Retry-After": 3}, b"")])
    with serving(port, lambda _: next(answers, lambda: (204, {}, b""))()) as requests, notifying(deployment, port):
        until(lambda: "delivered" in log.read_text() and "skipped offset" in log.read_text())
        deployment.run_json("abort", "later")
        until(lambda: log.read_text().count("delivered") == 2)
    *tries, second = requests
    assert [Webhook(SECRET).verify(each.body, each.headers) for each in tries] == [stop] * 3
    assert {each.headers["Idempotency-Key"] for each in tries} == {stop["stop_id"]}
    assert tries[2].at - tries[1].at >= 3
    assert not any("Authorization" in each.headers for each in requests)
    assert json.loads(second.body)["experiment_id"] == "later"
    assert all(json.loads(line)["level"] for line in log.read_text().splitlines())
    assert not any(secret in log.read_text() for secret in ("T0KEN", SECRET))


def test_an_alert_reaches_slack_and_the_live_view_ends_with_its_experiment(deployment):
    name, port = "<!channel> *&* @here", free_port()
    deployment.apply(definition(id=name))
    deployment.worker().ready()
    watch = subprocess.Popen(
        [HALFWIDTH, "status", name, "--watch", "--json", *deployment.flags], stdout=subprocess.PIPE
    )
    with watch, serving(port) as requests, notifying(deployment, port, "--format", "slack"):
        try:
            states = [json.loads(watch.stdout.readline())["state"]]
            deployment.send("assignments", [assignment(1, each, experiment_id=name) for each in "ab"])
            until(lambda: requests)
            deployment.run_json("abort", name)
            states += [json.loads(line)["state"] for line in watch.communicate(timeout=60)[0].splitlines()]
        finally:
            watch.kill()
    assert (states[0] != "stopped", states[-1], watch.returncode) == (True, "stopped", 0)
    message = json.loads(requests[0].body)
    assert message["text"].startswith("Alert: &lt;!channel&gt; *&amp;* @\u200bhere: 1 of 1 units")
    assert (message["mrkdwn"], message["blocks"][0]["text"]["type"]) == (False, "plain_text")


def stop_of(flag, reason="guardrail", **fields):
    return {"stop_id": f"stop-{flag}", "summary": "s", "reason": reason, "assigned_as": flag} | fields


def alert_of(flag, kind):
    return {"alert_id": f"alert-{flag}", "summary": "s", "kind": kind, "assigned_as": flag}


def committed(deployment, group):
    """Of the stops and the alerts; None where there is no offset."""
    consumer = Consumer(deployment.client | {"group.id": f"{deployment.prefix}.{group}"})
    found = consumer.committed([TopicPartition(deployment.topic(role), 0) for role in ("stops", "alerts")], 30)
    consumer.close()
    return [each.offset if each.offset >= 0 else None for each in found]


def test_flags_go_off_from_now_on_through_a_restart_and_past_bad_records(deployment):
    port, log = free_port(), deployment.folder / "notify.log"
    (netrc := deployment.folder / "netrc").write_text("machine 127.0.0.1 login someone password else\n")
    env = os.environ | {"UNLEASH_URL": f"http://127.0.0.1:{port}", "UNLEASH_TOKEN": "T0KEN", "NETRC": str(netrc)}
    command = [HALFWIDTH, "notify", *deployment.flags, "--request", str(UNLEASH), "--log-level", "debug"]
    command += ["--only", "guardrail,dont_ship,variant_retired", "--from", "now", "--give-up-after", "0"]
    deployment.create("stops", 1)
    deployment.create("alerts", 1)
    deployment.send("stops", [stop_of("before")])
    with serving(port, lambda request: (404 if "/deleted/" in request.path else 200, {}, b"")) as requests:
        with running(command, log, env):
            until(lambda: committed(deployment, "notify.unleash") == [1, 0], what=log.read_text)
        unusable = [{"stop_id": "old", "summary": "s", "reason": "guardrail"}, stop_of(".."), b"[", None]
        decided = [stop_of(flag, "power_reached", decision=flag) for flag in ("ship", "dont_ship")]
        deployment.send("stops", [*unusable, stop_of("deleted"), *decided, stop_of("harm")])
        deployment.send("alerts", [alert_of("tail", "heavy_tail"), alert_of("retired", "variant_retired")])
        with running(command, log, env):
            until(lambda: committed(deployment, "notify.unleash") == [9, 2], what=log.read_text)
    assert sorted(each.path.split("/")[6] for each in requests) == ["deleted", "dont_ship", "harm", "retired"]
    assert {each.headers["Authorization"] for each in requests} == {"T0KEN"}
    assert f"skipped offset 1 of {deployment.topic('stops')}: it has no assigned_as" in log.read_text()
    assert "gave up on stop-deleted" in log.read_text()
    assert "T0KEN" not in log.read_text()


def test_from_now_takes_all_of_a_topic_that_is_made_later(deployment):
    port, log = free_port(), deployment.folder / "notify.log"
    with serving(port) as requests, notifying(deployment, port, "--from", "now"):
        until(lambda: "waiting for a worker" in log.read_text())
        deployment.create("stops", 1)
        deployment.send("stops", [stop_of("first")])
        deployment.create("alerts", 1)
        until(lambda: requests, what=log.read_text)
    assert json.loads(requests[0].body) == stop_of("first")


def test_a_dry_run_prints_and_ends_and_changes_nothing(deployment):
    deployment.create("stops", 1)
    deployment.create("alerts", 1)
    deployment.send("stops", [stop_of("a/b"), stop_of(None), stop_of("late", "deadline")])
    with serving(port := free_port()) as requests:
        env = {"UNLEASH_URL": (url := f"http://127.0.0.1:{port}/T0KEN"), "UNLEASH_TOKEN": "T0KEN"}
        flags = "notify", "--only", "guardrail", "--from", "now", "--dry-run"
        filled, plain = deployment.run(*flags, "--request", UNLEASH, env=env), deployment.run(*flags, "--url", url)
    assert filled.stdout == (
        "POST ${env.UNLEASH_URL}/api/admin/projects/default/features/a%2Fb/environments/production/off\n"
        "Authorization: ${env.UNLEASH_TOKEN}\n\n"
    )
    assert "it has no assigned_as" in filled.stderr
    assert plain.stdout.startswith(f"POST ${{env.HALFWIDTH_URL}}\n\n{json.dumps(stop_of('a/b'))}\n")
    assert (filled.returncode, plain.returncode, requests) == (0, 0, [])
    assert committed(deployment, "notify.unleash") == committed(deployment, "notify") == [None, None]


def test_a_long_summary_fits_a_slack_block():
    assert len(json.loads(slack_message(Notice("<" * 5000, stop_id="x")))["blocks"][0]["text"]["text"]) == 3000
