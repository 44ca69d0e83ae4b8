"""The messages of `harm.rejects`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

from aiokafka import ConsumerRecord
from msgspec import Struct

_PART_BYTES = 600_000  # in base64 this still fits one message
_TEXT_BYTES = 100_000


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
    key_base64: bytes | None = None
    value: str | None = None
    value_base64: bytes | None = None
    part: int = 0
    parts: int = 1


def rejects_for(message: ConsumerRecord, origin: str, cause: str) -> Iterator[Reject]:
    value = message.value or b""
    starts = range(0, max(len(value), 1), _PART_BYTES)
    for part, start in enumerate(starts):
        reject = Reject(
            version=1,
            id=origin,
            topic=message.topic,
            partition=message.partition,
            offset=message.offset,
            cause=cause,
            key_base64=message.key[:1024] if message.key else None,
            value_base64=value[start : start + _PART_BYTES],
            part=part,
            parts=len(starts),
        )
        if len(value) <= _TEXT_BYTES:
            with suppress(UnicodeDecodeError):
                reject.value, reject.value_base64 = value.decode(), None
        yield reject
