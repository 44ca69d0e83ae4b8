"""The messages of `harm.rejects`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec
from aiokafka import ConsumerRecord
from msgspec import Struct

from harm_stream.errors import InputError
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.kafka.producer import Outgoing, Producer
from harm_stream.stream.kafka.reading import read_topic

_PART_BYTES = 600_000  # in base64 this still fits one message
_TEXT_BYTES = 100_000
_KEY_BYTES = 1024


class Reject(Struct, omit_defaults=True, kw_only=True):
    """A message that a worker could not apply. A crash may repeat one, under the same `id` and `part`.

    Its bytes are in `value` if they are short UTF-8, else in `value_base64`, over `parts` messages.
    """

    version: Literal[1]
    id: str
    topic: str
    partition: int
    offset: int
    cause: str
    timestamp: int | None = None  # the message's own, in milliseconds
    key_base64: bytes | None = None
    value: str | None = None
    value_base64: bytes | None = None
    part: int = 0
    parts: int = 1


class RejectedMessage(NamedTuple):
    """A reject's first part, with the whole value of the message that was rejected."""

    reject: Reject
    value: bytes
    timestamp: int  # the message's, or else the reject's


def rejects_for(message: ConsumerRecord, origin: str, cause: str) -> Iterator[Reject]:
    """Make the reject for a message, in as many parts as its value needs."""
    value = message.value or b""
    key = message.key[:_KEY_BYTES] if message.key else None
    text = _as_short_text(value)
    pieces = [value[start : start + _PART_BYTES] for start in range(0, len(value), _PART_BYTES)]
    if not pieces:
        pieces = [b""]
    for part, piece in enumerate(pieces):
        yield Reject(
            version=1,
            id=origin,
            topic=message.topic,
            partition=message.partition,
            offset=message.offset,
            cause=cause,
            timestamp=message.timestamp,
            key_base64=key,
            value=text,
            value_base64=piece if text is None else None,
            part=part,
            parts=len(pieces),
        )


def _as_short_text(value: bytes) -> str | None:
    if len(value) > _TEXT_BYTES:
        return None
    try:
        return value.decode()
    except UnicodeDecodeError:
        return None


async def read_rejects(cluster: Cluster) -> list[RejectedMessage]:
    return gather_rejects([record async for record in read_topic(cluster, cluster.rejects)])


def gather_rejects(records: Iterable[ConsumerRecord]) -> list[RejectedMessage]:
    """Each reject once, oldest first. One that lacks a part is left out."""
    parts_by_message: dict[tuple[str, int, str | None], dict[int, Reject]] = defaultdict(dict)
    for record in records:
        reject = decode_reject(record)
        reject.timestamp = reject.timestamp or record.timestamp
        # One merge can have several of its conditions rejected, all at its own offset.
        identity = (reject.id, reject.offset, reject.value)
        parts_by_message[identity][reject.part] = reject

    messages = []
    for parts in parts_by_message.values():
        first = parts.get(0)
        if first is not None and len(parts) == first.parts:
            value = b"".join(_bytes_of(part) for part in parts.values())
            messages.append(RejectedMessage(first, value, first.timestamp or 0))
    return messages


def decode_reject(record: ConsumerRecord) -> Reject:
    try:
        return msgspec.json.decode(record.value or b"", type=Reject)
    except (ValueError, msgspec.DecodeError) as error:
        raise InputError(f"{record.topic}, partition {record.partition}, offset {record.offset}: {error}") from None


def _bytes_of(part: Reject) -> bytes:
    if part.value_base64:
        return part.value_base64
    return (part.value or "").encode()


async def resend(cluster: Cluster, rejects: Iterable[RejectedMessage]) -> None:
    """Write rejected messages to the end of the partitions they came from, as new messages."""
    await cluster.prepare({cluster.events: ("Write",)})
    messages = [Outgoing(cluster.events, reject.partition, reject.key_base64, value) for reject, value, _ in rejects]
    async with Producer(cluster) as producer:
        await producer.deliver(messages)
