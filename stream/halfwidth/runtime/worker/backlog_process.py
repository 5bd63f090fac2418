"""Runs ingest's steps in a second process while there is a backlog, so that a worker can use a second core.

Ingest keeps nothing, so its step can run anywhere: compressed batches go there, and the step's effects come back.
"""

import asyncio
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NamedTuple
from weakref import WeakKeyDictionary

from halfwidth.model.sources import Source
from halfwidth.model.times import BrokerTime
from halfwidth.runtime.internals.batches import Fetch, RecordBatch
from halfwidth.runtime.worker.inbox import Inbox
from halfwidth.runtime.worker.memory import tune_memory
from halfwidth.stages.alerts import Place
from halfwidth.stages.ingest.framing import Schemas
from halfwidth.stages.ingest.ingest import EventIngest
from halfwidth.stages.ingest.mapped import readers_for
from halfwidth.stages.ingest.readers import Reader
from halfwidth.stages.stage import Round

log = logging.getLogger(__name__)

_IDLE_SECONDS = 60  # after which the process ends, and gives its memory back
_RETRY_SECONDS = 60


_Answer = Future[tuple[Round, int] | None]  # with the next position


class _Job(NamedTuple):
    place: Place
    batches: list[RecordBatch]
    position: int
    round_bytes: int
    now: BrokerTime


class BacklogProcess:
    def __init__(self, assignments: str, outcomes: str, sources: Sequence[Source]) -> None:
        self._topics = assignments, outcomes, sources
        # On each side a thread sends and a thread receives, so that a step never waits for the socket.
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._process: subprocess.Popen[bytes] | None = None
        self._connection: Connection | None = None  # once the process is up
        self._submitted: WeakKeyDictionary[Inbox, _Answer | None] = WeakKeyDictionary()
        self._may_start_at = 0.0 if _cores() > 1 else float("inf")
        self._is_closed = False

    async def step(self, place: Place, inbox: Inbox, clock: Callable[[], BrokerTime]) -> Round | None:
        """None where the task is to take the step itself: there is no backlog, or the process is not up."""
        submitted = self._submitted.pop(inbox, None) or self._submit(place, inbox, clock())
        # Answers are told apart by their order alone, so each must be taken even if its task is gone.
        if not (submitted and (answer := await asyncio.shield(asyncio.wrap_future(submitted)))):
            return None
        inbox.skip_to(answer[1])
        self._submitted[inbox] = self._submit(place, inbox, clock())  # to run while this one is committed
        return answer[0]

    def _submit(self, place: Place, inbox: Inbox, now: BrokerTime) -> _Answer | None:
        if not (batches := inbox.backlog()):
            return None
        if self._connection is None and time.monotonic() >= self._may_start_at:
            self._may_start_at = time.monotonic() + _RETRY_SECONDS
            self._receiver.submit(self._start)
        if (connection := self._connection) is None:
            return None
        self._sender.submit(connection.send, (place, batches, inbox.position, inbox.round_bytes, now))
        return self._receiver.submit(self._answer, connection)

    def close(self) -> None:
        self._may_start_at, self._is_closed = float("inf"), True
        self._end()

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
            if not self._is_closed:  # which ends a process that is still starting
                log.warning("can't start a second process, so a backlog is read on one core: %r", error)

    def _answer(self, connection: Connection) -> tuple[Round, int] | None:
        with suppress(OSError, EOFError):
            done, position = connection.recv()
            return done, position
        if self._connection is connection:
            self._end()
        return None

    def _end(self) -> None:
        self._connection = None
        if self._process:
            self._process.kill()
            self._process.wait()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _step(readers: Mapping[str, Reader], job: _Job) -> tuple[Round, int]:
    inbox = Inbox(job.position, job.round_bytes)
    inbox.offer(Fetch(job.position, job.batches[-1].next_offset, job.batches))
    done = EventIngest(job.place, readers[job.place.topic]).step(inbox.peek(), job.now)
    inbox.drop(done.consumed)
    return done, inbox.position


def _serve(connection: Connection) -> None:
    """It ends with its socket, so it can't outlive even a worker that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_memory()
    with suppress(OSError, EOFError):
        assignments, outcomes, sources = connection.recv()
        readers = readers_for(assignments, outcomes, sources, Schemas())
        connection.send(None)
        sender, receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        coming = receiver.submit(_next_job, connection)
        while job := coming.result():
            coming = receiver.submit(_next_job, connection)
            sender.submit(connection.send, _step(readers, job))


def _next_job(connection: Connection) -> _Job | None:
    return _Job(*connection.recv()) if connection.poll(_IDLE_SECONDS) else None


if __name__ == "__main__":
    _serve(Connection(sys.stdin.fileno()))
