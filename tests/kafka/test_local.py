"""The commands that start a Kafka of their own."""

import json
import os
import signal
import socket
import subprocess
from functools import partial

import psutil

from halfwidth.runtime.local.processes import free_port, running
from harness.commands import HALFWIDTH, run, until
from harness.deployment import Deployment


def test_a_free_port_is_kept_for_the_server_that_asks_for_it():
    ports = [free_port() for _ in range(600)]  # by chance alone, some twelve pairs would be equal
    assert len(set(ports)) == len(ports)
    socket.create_server(("127.0.0.1", ports[0])).close()


def test_the_demo_narrows_and_stops(java):
    done = run("demo", "--seconds", "6", "--json", timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Apache Kafka" in done.stderr
    assert "±0.00500" in done.stderr
    assert json.loads(done.stdout)["reason"] == "precision_reached"


def test_ctrl_c_leaves_no_process(java):
    # A job that a shell starts in the background ignores Ctrl-C, and so would this child of it.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    demo = psutil.Popen([HALFWIDTH, "demo"], stdout=subprocess.PIPE, start_new_session=True, preexec_fn=heeding)
    with demo:
        try:
            next(line for line in demo.stdout if b"Shoppers" in line)
            children = demo.children(recursive=True)
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(60) == 130
    assert len(children) == 2
    assert not any(child.is_running() for child in children)


def test_a_worker_waits_for_its_broker(java, tmp_path):
    port = free_port()
    with Deployment(f"127.0.0.1:{port}", tmp_path) as deployment:
        worker = deployment.worker()
        until(lambda: "can't reach Kafka" in worker.log.read_text())
        assert (worker.get("/healthz")[0], worker.get("/readyz")) == (200, (503, "waiting for Kafka\n"))
        command = [HALFWIDTH, "broker", "--port", str(port), "--data-dir", str(tmp_path / "kafka")]
        with running(command, tmp_path / "broker.log") as broker:
            worker.ready()
            (kafka,) = psutil.Process(broker.pid).children()
            assert worker.stop() == 0
        assert not kafka.is_running()
