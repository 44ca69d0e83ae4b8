"""Reading every patient from the changelog, which asks nothing of the workers."""

import math
from typing import NamedTuple

from aiokafka import TopicPartition

from harm_stream.records.record import Record
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.kafka.reading import offset_ranges, read
from harm_stream.stream.state.chunks import is_head
from harm_stream.stream.state.encoding import StoredPatient
from harm_stream.stream.state.head import DamagedPatientError

_ATTEMPTS = 3


class StoredPartition(NamedTuple):
    table: dict[bytes, bytes]  # the last value of each key
    records: list[Record]  # of every patient who has not been merged into another
    written_at: dict[str, int]  # the offset at which each patient was last written
    damaged: list[int]  # the same, for the patients who cannot be read


async def partition_ends(cluster: Cluster) -> list[int]:
    """For each partition of the changelog, the offset that its next message will have."""
    layout = await cluster.prepare({cluster.changelog: ("Read",)})
    async with cluster.consumer() as consumer:
        logs = await offset_ranges(consumer, cluster.changelog, range(layout.partitions[cluster.changelog]))
    return [log.end for log in logs.values()]


async def read_partition(cluster: Cluster, partition: int, end: int) -> StoredPartition:
    """The patients as they stood before the offset `end`. All that is stored of a patient is in one partition."""
    stored = await _read_until(cluster, partition, end)
    for _ in range(_ATTEMPTS - 1):
        if stored.damaged:  # compaction may have taken a chunk that was replaced, so that only a later state is whole
            stored = await _read_until(cluster, partition, math.inf)
    return stored


async def _read_until(cluster: Cluster, partition: int, end: float) -> StoredPartition:
    stored = StoredPartition(table={}, records=[], written_at={}, damaged=[])
    async with cluster.consumer() as consumer:
        async for message in read(consumer, {TopicPartition(cluster.changelog, partition): 0}):
            if message.offset >= end or not message.key:
                continue
            if message.value is None:
                stored.table.pop(message.key, None)
                continue
            stored.table[message.key] = message.value
            if is_head(message.key):
                stored.written_at[message.key.decode()] = message.offset
    for patient_id, offset in stored.written_at.items():
        if patient_id.encode() not in stored.table:
            continue
        try:
            patient = StoredPatient.load(patient_id, stored.table.get)
        except DamagedPatientError:
            stored.damaged.append(offset)
            continue
        if patient.master.is_known:
            stored.records.append(patient.record)
    return stored
