"""Writing events to `harm.events`."""

import asyncio
import queue
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from cachetools import FIFOCache

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.events import Event, Merge, encode_event
from harm_stream.stream.kafka.cluster import Cluster, partition_of
from harm_stream.stream.kafka.producer import Outgoing, Producer

_BATCH_EVENTS = 5000
_REMEMBERED_MERGES = 100_000


def check_size(event: Event) -> Event:
    """Return the event, unless a worker would reject it as too large."""
    if len(encode_event(event)) > limits.MESSAGE_BYTES:
        raise InputError(f"the event is over the limit of {limits.MESSAGE_BYTES:,} bytes")
    return event


class EventSender:
    """Sends events so that workers apply them in the order given, across a merge too.

    Kafka orders nothing between two partitions. So a merge waits for all before it, and the survivor's
    later events queue behind the merge in its partition, from where the worker relays them.
    """

    def __init__(self, cluster: Cluster, partitions: int, producer: Producer) -> None:
        self._topic = cluster.events
        self._partitions = partitions
        self._producer = producer
        # For each survivor of a merge, the partition that the merge went to.
        self._detours: FIFOCache[str, int] = FIFOCache(_REMEMBERED_MERGES)

    async def send(self, events: Iterable[Event]) -> None:
        """Return once Kafka has all of the events."""
        pending: list[Outgoing] = []
        for event in events:
            partition = self._partition_for(event.patient_id)
            if isinstance(event, Merge) and event.into != event.patient_id:
                await self._producer.deliver(pending)
                pending = []
                self._detours.setdefault(event.into, partition)
            pending.append(Outgoing(self._topic, partition, event.patient_id.encode(), encode_event(event)))
        await self._producer.deliver(pending)

    def _partition_for(self, patient_id: str) -> int:
        if patient_id in self._detours:
            return self._detours[patient_id]
        return partition_of(patient_id, self._partitions)


def send_events(cluster: Cluster, events: Iterable[Event]) -> None:
    """Send each event as soon as it is read, even from a slow pipe. If reading fails, all before it is sent.

    This thread reads, and another sends. They share a queue, in which None marks the end.
    """
    layout = asyncio.run(cluster.prepare({cluster.events: ("Write",)}))
    partitions = layout.partitions[cluster.events]
    waiting: queue.Queue[Event | None] = queue.Queue(2 * _BATCH_EVENTS)
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(asyncio.run, _send_from_queue(cluster, partitions, waiting))
        try:
            for event in events:
                _enqueue(event, waiting, sending)
        finally:
            _enqueue(None, waiting, sending)
            sending.result()


def _enqueue(event: Event | None, waiting: queue.Queue[Event | None], sending: Future[None]) -> None:
    """Wait for room in the queue. If the sending thread has failed, raise its error."""
    while not sending.done():
        with suppress(queue.Full):
            waiting.put(event, timeout=0.1)
            return
    sending.result()


async def _send_from_queue(cluster: Cluster, partitions: int, waiting: queue.Queue[Event | None]) -> None:
    async with Producer(cluster) as producer:
        sender = EventSender(cluster, partitions, producer)
        while True:
            batch = await _next_batch(waiting)
            await sender.send(event for event in batch if event is not None)
            if batch[-1] is None:
                return


async def _next_batch(waiting: queue.Queue[Event | None]) -> list[Event | None]:
    """Wait for one event, and take with it those that are already queued."""
    first = await asyncio.to_thread(waiting.get)
    already_queued = min(waiting.qsize(), _BATCH_EVENTS)
    rest = [waiting.get() for _ in range(already_queued)]
    return [first, *rest]
