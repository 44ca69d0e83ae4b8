"""Reading topics without a group."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from harm_stream.stream.kafka.admin import STALL_SECONDS
from harm_stream.stream.kafka.cluster import Cluster, leader_of
from harm_stream.stream.kafka.refusals import broker_error


class OffsetRange(NamedTuple):
    """The offsets that a partition has."""

    start: int
    end: int  # the one that its next message will have

    def holds(self, offset: int) -> bool:
        return self.start <= offset < self.end


@contextmanager
def _failures_named(consumer: AIOKafkaConsumer, waiting_for: Iterable[TopicPartition]) -> Iterator[None]:
    """`waiting_for` is looked at once something has failed."""
    try:
        yield
    except (KafkaError, TimeoutError) as error:
        partition = min(waiting_for)
        leader = leader_of(consumer._client, partition)
        raise broker_error(f"cannot read {partition.topic}, partition {partition.partition}, {leader}", error) from None


async def offset_ranges(consumer: AIOKafkaConsumer, topic: str, numbers: Iterable[int]) -> dict[int, OffsetRange]:
    """The embedded broker says that a log ends one after the start of its last batch. So that batch is read, too."""
    found = await stated_offset_ranges(consumer, topic, numbers)
    lasts = {TopicPartition(topic, number): log.end - 1 for number, log in found.items() if log.end > log.start}
    if lasts:
        async for record in read(consumer, lasts):
            log = found[record.partition]
            found[record.partition] = OffsetRange(log.start, max(log.end, record.offset + 1))
    return found


async def stated_offset_ranges(
    consumer: AIOKafkaConsumer, topic: str, numbers: Iterable[int]
) -> dict[int, OffsetRange]:
    partitions = [TopicPartition(topic, number) for number in numbers]
    with _failures_named(consumer, partitions):
        async with asyncio.timeout(STALL_SECONDS):
            starts = await consumer.beginning_offsets(partitions)
            ends = await consumer.end_offsets(partitions)
    return {partition.partition: OffsetRange(starts[partition], ends[partition]) for partition in partitions}


async def read(
    consumer: AIOKafkaConsumer, starts: Mapping[TopicPartition, int], *, follow: bool = False
) -> AsyncGenerator[ConsumerRecord, None]:
    """Read each partition from its start offset to where it ended when asked, or with `follow` for ever."""
    _begin(consumer, starts)
    unfinished = set(starts)
    with _failures_named(consumer, unfinished):
        ends = await asyncio.wait_for(consumer.end_offsets(list(starts)), STALL_SECONDS)
        last_heard = time.monotonic()
        while True:
            if not follow:
                unfinished -= await _pause_finished(consumer, unfinished, ends)
                if not unfinished:
                    return
                if time.monotonic() - last_heard > STALL_SECONDS:
                    raise TimeoutError
            fetched = await consumer.getmany(*unfinished, timeout_ms=50)
            for records in fetched.values():
                for record in records:
                    yield record
                last_heard = time.monotonic()


def _begin(consumer: AIOKafkaConsumer, starts: Mapping[TopicPartition, int]) -> None:
    consumer.assign(list(starts))
    for partition, offset in starts.items():
        consumer.seek(partition, offset)


async def _pause_finished(
    consumer: AIOKafkaConsumer, partitions: set[TopicPartition], ends: Mapping[TopicPartition, int]
) -> set[TopicPartition]:
    """Pause the partitions that have been read to their ends, and return them."""
    finished = set()
    for partition in partitions:
        position = await asyncio.wait_for(consumer.position(partition), STALL_SECONDS)
        if position >= ends[partition]:
            consumer.pause(partition)
            finished.add(partition)
    return finished


async def timestamps_at(
    consumer: AIOKafkaConsumer, offsets: Mapping[TopicPartition, int], ends: Mapping[TopicPartition, int]
) -> dict[TopicPartition, int]:
    """Of the first message from each offset on. A partition that has none before its end is left out."""
    found = {}
    _begin(consumer, offsets)
    unfinished = set(offsets)
    with _failures_named(consumer, unfinished):
        async with asyncio.timeout(STALL_SECONDS):
            while unfinished:
                for partition, records in (await consumer.getmany(*unfinished, timeout_ms=50, max_records=1)).items():
                    found[partition] = records[0].timestamp
                    consumer.pause(partition)
                    unfinished.remove(partition)
                unfinished -= await _pause_finished(consumer, unfinished, ends)
    return found


async def read_topic(cluster: Cluster, topic: str, *, follow: bool = False) -> AsyncGenerator[ConsumerRecord, None]:
    """Read a whole topic, from its start."""
    layout = await cluster.prepare({topic: ("Read",)})
    starts = {TopicPartition(topic, partition): 0 for partition in range(layout.partitions[topic])}
    async with cluster.consumer() as consumer:
        async for record in read(consumer, starts, follow=follow):
            yield record
