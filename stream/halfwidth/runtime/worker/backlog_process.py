"""Runs ingest's steps in a second process while there is a backlog, so that a worker can use a second core.

Ingest keeps nothing, so its step can run anywhere: compressed batches go there, and a round comes back. The task
commits it like any other. If the process is not up, the task just takes the step itself.
"""

import asyncio
import gc
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import NamedTuple

from halfwidth.model.sources import Source
from halfwidth.model.times import BrokerTime
from halfwidth.runtime.internals.batches import Fetch, RecordBatch
from halfwidth.runtime.worker import allocator
from halfwidth.runtime.worker.alignment import span
from halfwidth.runtime.worker.inbox import Inbox
from halfwidth.stages.alerts import Place
from halfwidth.stages.ingest.framing import Schemas
from halfwidth.stages.ingest.ingest import EventIngest
from halfwidth.stages.ingest.mapped import readers_for
from halfwidth.stages.ingest.readers import Reader
from halfwidth.stages.stage import Round

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.4
_IDLE_SECONDS = 60  # after which the process ends, and gives its memory back
_RETRY_SECONDS = 60
_ENOUGH_JOBS = 3  # take about as long as one of join's steps


class Job(NamedTuple):
    place: Place
    batches: list[RecordBatch]
    position: int
    round_bytes: int
    now: BrokerTime


class Step(NamedTuple):
    done: Round
    position: int  # the next offset to process
    times_read: tuple[int, int]


class BacklogProcess:
    def __init__(self, assignments: str, outcomes: str, sources: Sequence[Source]) -> None:
        self._topics = assignments, outcomes, sources
        # On each side a thread sends and a thread receives, so that a step never waits for the socket.
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._process: subprocess.Popen[bytes] | None = None
        self._connection: Connection | None = None  # once the process is up
        self._answers: list[Future[Step | None]] = []
        self._may_start_at = 0.0 if _cores() > 1 else float("inf")

    def submit(self, job: Job) -> "asyncio.Future[Step | None] | None":
        """None if the process is not up, as it soon will be. The result is None if it has ended."""
        if self._connection is None and time.monotonic() >= self._may_start_at:
            self._may_start_at = time.monotonic() + _RETRY_SECONDS
            self._receiver.submit(self._start)
        if (connection := self._connection) is None:
            return None
        self._sender.submit(connection.send, job)  # if this fails, so does receiving
        # Answers are told apart by their order alone, so each must be taken even if its task is gone.
        self._answers.append(answer := self._receiver.submit(self._answer, connection))
        answer.add_done_callback(self._answers.remove)
        return asyncio.shield(asyncio.wrap_future(answer))

    @property
    def may_run_dry(self) -> bool:
        """With more tasks than this, it has work while one waits for a fetch."""
        return len(self._answers) < 2 * _ENOUGH_JOBS

    def has_work(self) -> bool:
        return len(self._answers) >= _ENOUGH_JOBS

    def close(self) -> None:
        self._may_start_at = float("inf")
        if self._process:
            self._process.kill()
            self._process.wait()

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        connection = Connection(ours.detach())
        try:
            with theirs:
                self._process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=theirs.fileno())
            connection.send(self._topics)
            connection.recv()
            self._connection = connection
        except (OSError, EOFError) as error:
            log.warning("can't start a second process, so a backlog is read on one core: %r", error)

    def _answer(self, connection: Connection) -> Step | None:
        try:
            return Step(*connection.recv())
        except (OSError, EOFError):
            if self._connection is connection and self._process:
                self._connection = None
                self._process.kill()
                self._process.wait()
            return None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _step(readers: Mapping[str, Reader], job: Job) -> Step:
    inbox = Inbox(job.position, job.round_bytes)
    inbox.offer(Fetch(job.position, job.batches[-1].next_offset, job.batches))
    records = inbox.peek()
    done = EventIngest(job.place, readers[job.place.topic]).step(records, job.now)
    times_read = span(records)
    inbox.drop(done.consumed)
    return Step(done, inbox.position, times_read)


def _serve(connection: Connection) -> None:
    """It ends with its socket, so it can't outlive even a worker that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    allocator.share_one_arena()
    allocator.keep_freed_memory()
    gc.disable()  # a step's rows form no cycles, bar a rejected event's traceback
    try:
        assignments, outcomes, sources = connection.recv()
        readers = readers_for(assignments, outcomes, sources, Schemas())
        gc.freeze()
        connection.send(None)
        sender, receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        coming = receiver.submit(_next_job, connection)
        while job := coming.result():
            coming = receiver.submit(_next_job, connection)
            sender.submit(connection.send, tuple(_step(readers, job)))
            gc.collect()
    except (OSError, EOFError):
        pass


def _next_job(connection: Connection) -> Job | None:
    if not connection.poll(_PAUSE_SECONDS):  # the backlog's windows now close, which is when the worker is largest
        allocator.release_freed_memory()
    return connection.recv() if connection.poll(_IDLE_SECONDS) else None


if __name__ == "__main__":
    _serve(Connection(sys.stdin.fileno()))
