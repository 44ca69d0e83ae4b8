import struct

from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.record.memory_records import MemoryRecords

from harm_stream.stream.kafka import aiokafka_fixes

TRANSACTIONAL_AND_CONTROL = 0x10 | 0x20


def test_a_marker_that_compaction_has_emptied_is_read_past():
    aiokafka_fixes.apply()
    # A record batch of format 2, from its leader's epoch on, with producer 9 and no records.
    body = struct.pack(">ibIhiqqqhii", 0, 2, 0, TRANSACTIONAL_AND_CONTROL, 0, 0, 0, 9, 0, -1, 0)
    batch = struct.pack(">qi", 41, len(body)) + body
    fetched = PartitionRecords(TopicPartition("t", 0), MemoryRecords(batch), [], 41, None, None, False, READ_COMMITTED)
    assert list(fetched) == []
    assert fetched.next_fetch_offset == 42
