"""One partition's records on their way from the consumer to its task."""

import asyncio
from contextlib import suppress

from aiokafka import TopicPartition

from halfwidth.runtime.internals.batches import NO_EPOCH, Fetch
from halfwidth.runtime.internals.faust_driver import BatchingApp
from halfwidth.runtime.worker.inbox import Inbox


class Feed:
    def __init__(self, app: BatchingApp, source: TopicPartition, inbox: Inbox, epoch: int) -> None:
        """`epoch` is that of the leader that wrote the batch before the inbox's position."""
        self.inbox = inbox
        self.new_epoch: int | None = None  # no batch of it is taken until the task has seen that the log was not cut
        self._epochs = [(-1, epoch)]  # each after its first offset
        self._app, self._source = app, source
        self._error: Exception | None = None
        self._paused = False
        self._woken = asyncio.Event()
        app.read_from(source, inbox.expected)

    def offer(self, fetch: Fetch) -> None:
        if fetch.error:
            self.fail(fetch.error)
        elif (epoch := self._epoch_at_end(fetch)) != self._epochs[-1][1]:
            self.new_epoch = epoch
        elif self.inbox.offer(fetch):
            self._epochs += [each for each in fetch.epochs if each[1] > epoch]
        else:
            self.read_again(self.inbox.expected)
        self.regulate()
        self._woken.set()

    def _epoch_at_end(self, fetch: Fetch) -> int:
        """The epoch that this fetch shows where the inbox ends. Unless it shows one, the last that was seen."""
        expected, last = self.inbox.expected, self._epochs[-1][1]
        if last == NO_EPOCH or not (fetch.epochs and fetch.start <= expected < fetch.end):
            return last
        return next((epoch for offset, epoch in reversed(fetch.epochs) if offset < expected), fetch.epochs[0][1])

    def epoch_before(self, offset: int) -> int:
        return next(epoch for first, epoch in reversed(self._epochs) if first < offset)

    def accept_epoch(self, epoch: int) -> None:
        self._epochs.append((self.inbox.expected, epoch))
        self.new_epoch = None
        self.read_again(self.inbox.expected)

    def read_again(self, offset: int) -> None:
        self._app.read_from(self._source, offset)
        self._paused = False

    def fail(self, error: Exception) -> None:
        self._error = self._error or error
        self._woken.set()

    async def wait(self, position: int, seconds: float | None) -> None:
        """Until there is something beyond this position, or for so long."""
        self._woken.clear()
        if not self._error and self.new_epoch is None and self.inbox.is_empty and self.inbox.position == position:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._woken.wait()
        self.raise_error()

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def regulate(self) -> None:
        """A full inbox pauses its own partition alone."""
        if self.inbox.is_full != self._paused:
            self._paused = self.inbox.is_full
            (self._app.pause if self._paused else self._app.resume)(self._source)

    def close(self) -> None:
        self._app.pause(self._source)
