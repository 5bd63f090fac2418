import threading

import pytest

from halfwidth.runtime.worker.backlog_process import BacklogProcess
from harness.commands import until


@pytest.mark.parametrize("is_stopping", [True, False])
def test_a_failed_start_warns_unless_the_worker_is_stopping(caplog, tmp_path, monkeypatch, is_stopping):
    (slow := tmp_path / "python").write_text("#!/bin/sh\nexec sleep 600\n")
    slow.chmod(0o700)
    monkeypatch.setattr("sys.executable", str(slow))
    backlog = BacklogProcess("assignments", "outcomes", [])
    (starting := threading.Thread(target=backlog._start)).start()
    process = until(lambda: backlog._process)
    backlog.close() if is_stopping else process.kill()
    starting.join()
    process.wait()
    assert ("can't start a second process" in caplog.text) != is_stopping
