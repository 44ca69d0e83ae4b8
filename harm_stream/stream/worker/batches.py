"""Cutting the fetched events into batches that are short, and fair to every partition."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

from aiokafka import ConsumerRecord

from harm_stream.stream.kafka.producer import Outgoing

_TURN_SECONDS = 0.01  # for which the agent keeps the event loop from HTTP and Kafka
_BATCH_SECONDS = 0.5  # after which it commits what it has done
_FEW_RECORDS = 50

Process = Callable[[ConsumerRecord], Iterable[Outgoing]]  # applies a record as its answers are asked for


class Turn:
    """The agent's share of the event loop. `between` is done after each turn."""

    def __init__(self, between: Callable[[], Awaitable[None]]) -> None:
        self._between = between
        self._ends = time.monotonic() + _TURN_SECONDS

    def is_over(self) -> bool:
        return time.monotonic() > self._ends

    async def give_way(self) -> None:
        await self._between()
        await asyncio.sleep(0)
        self._ends = time.monotonic() + _TURN_SECONDS


@dataclass
class EventBatch:
    """Some records of `harm.events`. The agent sets `done` when Kafka has all that they caused."""

    records: list[ConsumerRecord]
    positions: dict[int, int]  # the next offset of each partition that this batch moves on
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)

    async def work_through(self, process: Process, turn: Turn) -> dict[int, list[Outgoing]]:
        """Return each partition's answers. If time runs out, the batch ends early, and the rest come again."""
        answers: dict[int, list[Outgoing]] = {partition: [] for partition in self.positions}
        deadline = time.monotonic() + _BATCH_SECONDS
        for done, record in enumerate(self.records, start=1):
            for answer in process(record):
                answers[record.partition].append(answer)
                if turn.is_over():
                    await turn.give_way()
            if turn.is_over():
                await turn.give_way()
            if time.monotonic() > deadline:
                self._end_after(done)
                break
        return {partition: answers[partition] for partition in self.positions}

    def _end_after(self, done: int) -> None:
        unfinished = {record.partition for record in self.records[done:]}
        self.records = self.records[:done]
        finished = {partition: offset for partition, offset in self.positions.items() if partition not in unfinished}
        self.positions = {record.partition: record.offset + 1 for record in self.records} | finished


class Backlog:
    """What has been fetched and not yet committed. Of each partition it holds one fetch, and a few records more."""

    def __init__(self, positions: Mapping[int, int]) -> None:
        self._records: dict[int, deque[ConsumerRecord]] = {partition: deque() for partition in positions}
        self._fetched_until = dict(positions)
        self._done_until = dict(positions)

    @property
    def partitions(self) -> int:
        return len(self._records)

    @property
    def is_empty(self) -> bool:
        return not any(self._records.values())

    def running_low(self) -> list[int]:
        """The partitions to fetch more of."""
        return [partition for partition, records in self._records.items() if len(records) < _FEW_RECORDS]

    def add(self, partition: int, records: Sequence[ConsumerRecord], position: int) -> None:
        """The position is past the records, and past any transactions' markers after them."""
        self._records[partition].extend(records)
        self._fetched_until[partition] = position

    def next_batch(self, size: int) -> EventBatch:
        """The partitions take turns, so that a backlog in one does not hold up the others. Each keeps its order."""
        in_turn = chain.from_iterable(zip_longest(*self._records.values()))
        records = list(islice(filter(None, in_turn), size))
        positions = {record.partition: record.offset + 1 for record in records}
        for partition, waiting in self._records.items():
            is_all_taken = not waiting or positions.get(partition) == waiting[-1].offset + 1
            if is_all_taken and self._fetched_until[partition] != self._done_until[partition]:
                positions[partition] = self._fetched_until[partition]
        return EventBatch(records, positions)

    def remove(self, batch: EventBatch) -> None:
        """Forget a batch that is done. Its partitions go last in the next one, in case that ends early."""
        self._done_until |= batch.positions
        for record in batch.records:
            self._records[record.partition].popleft()
        for record in batch.records[-len(self._records) :]:
            self._records[record.partition] = self._records.pop(record.partition)
