"""The real worker, with faults that strike at an exact step, and with guards that can be taken out.

A fault is armed by writing its name to the file `arm` in the data folder.
"""

import os
import signal
import sys
import uuid
from pathlib import Path

from aiokafka import AIOKafkaProducer

from halfwidth.cli.main import main
from halfwidth.runtime.worker.inbox import Inbox
from halfwidth.runtime.worker.table import TablePartition
from halfwidth.runtime.worker.task import Task
from halfwidth.runtime.worker.transactions import Transactions

ARM = Path(sys.argv[sys.argv.index("--data-dir") + 1], "arm")
TAKE_OUT = os.environ.get("TAKE_OUT")


def armed(fault):
    if ARM.exists() and ARM.read_text() == fault:
        ARM.unlink()
        return True
    return False


def before(kind, name):
    """Run a hook before a method, which is skipped if the hook returns true."""

    def install(hook):
        method = getattr(kind, name)
        setattr(kind, name, lambda *args, **options: None if hook(*args, **options) else method(*args, **options))

    return install


@before(TablePartition, "keep")
def kill_after_commit(table, changes, last_offset):
    if len(changes) > 10 and armed("kill_after_commit"):
        os.kill(os.getpid(), signal.SIGKILL)


@before(Transactions, "commit")
def pause_before_commit(transactions, outputs, changelog, changes, group_offset):
    # Without fencing, a round of join that lands twice shows in the results. One of monitor's mostly repeats a status.
    may_strike = any(each.stream == "observations" for each in outputs) if TAKE_OUT else outputs
    if len(changes) > 10 and may_strike and armed("pause_before_commit"):
        os.kill(os.getpid(), signal.SIGSTOP)


@before(Task, "offer")
def repeat_or_drop(task, fetch):
    if task.owned is None or not fetch.batches or (task.spec.stage_name != "monitor" and fetch.start % 2):
        return False
    # A repeated assignment changes nothing, but a repeat of join's input has outcomes in it, which then count twice.
    if (not TAKE_OUT or task.spec.stage_name == "join") and armed("repeat_fetch"):
        task.owned.feed.read_again(max(0, fetch.start - 30))
    return armed("drop_fetch")


def without_fencing():
    start = AIOKafkaProducer.__init__

    def with_an_id_of_its_own(producer, **options):
        if "transactional_id" in options:
            options["transactional_id"] += uuid.uuid4().hex
        start(producer, **options)

    AIOKafkaProducer.__init__ = with_an_id_of_its_own


def without_skipping():
    @before(Inbox, "offer")
    def forget(inbox, fetch):
        inbox.expected = fetch.start


if __name__ == "__main__":
    if TAKE_OUT:
        {"fencing": without_fencing, "skipping": without_skipping}[TAKE_OUT]()
    main()
