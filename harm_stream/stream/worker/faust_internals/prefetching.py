"""Fetching events while the agent has a batch, so that the next batch holds all that has come meanwhile."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Self

from aiokafka import TopicPartition

from harm_stream.stream.worker.batches import Backlog, EventBatch
from harm_stream.stream.worker.faust_internals.recovery import ConsumerCall, fetch

_IDLE_MILLISECONDS = 500  # that a fetch waits for an event
_BUSY_SECONDS = 0.1  # between fetches of the other partitions, while one has a backlog


class Prefetcher:
    """Fills a backlog within an `async with` block. The end may drop a fetch, so the consumer must then seek."""

    def __init__(self, topic: str, backlog: Backlog, call: ConsumerCall) -> None:
        self._topic = topic
        self._backlog = backlog
        self._call = call
        self._has_fetched = asyncio.Event()
        self._has_room = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._fetching = asyncio.create_task(self._keep_fetching())
        self._fetching.add_done_callback(lambda _: self._has_fetched.set())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._fetching.cancel()
        await asyncio.gather(self._fetching, return_exceptions=True)

    async def next_batch(self, size: int) -> EventBatch:
        """With no backlog it waits for a fetch, which may bring nothing. It raises what a fetch has raised."""
        if self._backlog.is_empty:
            await self._has_fetched.wait()
        self._has_fetched.clear()
        if self._fetching.done():
            self._fetching.result()
        return self._backlog.next_batch(size)

    def remove(self, batch: EventBatch) -> None:
        self._backlog.remove(batch)
        self._has_room.set()

    async def _keep_fetching(self) -> None:
        """A fetch waits only if it is of every partition, or one that ran low meanwhile would have to wait for it."""
        while True:
            self._has_room.clear()
            low = [TopicPartition(self._topic, number) for number in self._backlog.running_low()]
            if len(low) == self._backlog.partitions:
                await self._fetch(low, _IDLE_MILLISECONDS)
                continue
            if low:
                await self._fetch(low, 0)
            with suppress(TimeoutError):
                async with asyncio.timeout(_BUSY_SECONDS):
                    await self._has_room.wait()

    async def _fetch(self, partitions: list[TopicPartition], milliseconds: int) -> None:
        fetched = await self._call(partial(fetch, partitions, milliseconds))
        for partition, position in fetched.positions.items():
            self._backlog.add(partition.partition, fetched.records.get(partition, ()), position)
        self._has_fetched.set()
