"""What the brokers say of themselves and of some topics.

Only version 10 of Kafka's Metadata request gives a topic's id, which tells it from an earlier one of the same name,
and what this client may do with it. aiokafka stops short of that version, so it is spelled out here.
"""

from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.errors import TopicAuthorizationFailedError
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Boolean, CompactArray, CompactString, Int16, Int32, Schema, TaggedFields

_NO_ID = bytes(16)
_OPERATION_BITS = {"Read": 3, "Write": 4, "Delete": 6, "Describe": 8, "DescribeConfigs": 10}


class Partition(NamedTuple):
    leader: int  # a broker's id, or -1
    replicas: list[int]
    in_sync: list[int]


class Topic(NamedTuple):
    id: str | None  # None where the broker has none to give
    partitions: list[Partition]
    denied: set[str]  # the operations that this client is known not to be allowed


class Overview(NamedTuple):
    cluster_id: str
    brokers: dict[int, str]  # the address of each that is alive, by its id
    topics: dict[str, Topic]  # those that exist and can be seen
    hidden: set[str]  # those that this client may not ask about

    def lacking(self, topic: str, operations: Sequence[str]) -> list[str]:
        """Those of the operations that this client is known not to be allowed. Any of them would let it ask."""
        if topic in self.hidden:
            return list(operations)
        denied = self.topics[topic].denied if topic in self.topics else set()
        return [operation for operation in operations if operation in denied]


class _Uuid:
    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_ID))


_TEXT = CompactString("utf-8")
_TAGS = ("tags", TaggedFields)


class _Response(Response):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 10
    _BROKERS = CompactArray(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
    _PARTITIONS = CompactArray(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", CompactArray(Int32)),
        ("isr", CompactArray(Int32)),
        ("offline_replicas", CompactArray(Int32)),
        _TAGS,
    )
    _TOPICS = CompactArray(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("topic_id", _Uuid),
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
        _TAGS,
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("cluster_authorized_operations", Int32),
        _TAGS,
    )


class _RequestStruct(RequestStruct):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _Response
    SCHEMA = Schema(
        ("topics", CompactArray(("topic_id", _Uuid), ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class OverviewRequest(Request[_RequestStruct]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, _: type) -> _RequestStruct:
        return _RequestStruct([(_NO_ID, name, {}) for name in self._topics], False, False, True, {})

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        _, newest = versions[self.API_KEY]
        if newest < _RequestStruct.API_VERSION:
            return MetadataRequest(self._topics).prepare(versions)
        return super().prepare(versions)


def overview_in(response: Any) -> Overview:
    fields = response.to_object()
    brokers = {broker["node_id"]: f"{broker['host']}:{broker['port']}" for broker in fields["brokers"]}
    overview = Overview(str(fields["cluster_id"]), brokers, topics={}, hidden=set())
    for topic in fields["topics"]:
        if topic["error_code"] == TopicAuthorizationFailedError.errno:
            overview.hidden.add(topic["topic"])
        elif topic["partitions"]:
            overview.topics[topic["topic"]] = _topic(topic)
    return overview


def _topic(fields: dict[str, Any]) -> Topic:
    in_order = sorted(fields["partitions"], key=lambda partition: partition["partition"])
    partitions = [Partition(one["leader"], one["replicas"], one["isr"]) for one in in_order]
    topic_id = fields.get("topic_id", _NO_ID)
    allowed = fields.get("authorized_operations", 0)  # a broker that does not say gives no positive number
    denied = {name for name, bit in _OPERATION_BITS.items() if allowed > 0 and not allowed >> bit & 1}
    return Topic(None if topic_id == _NO_ID else topic_id.hex(), partitions, denied)
