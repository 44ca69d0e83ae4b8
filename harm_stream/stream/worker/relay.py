"""The header on an event that a worker wrote back to `harm.events`, for the worker that owns its patient.

A relay goes to the same topic so that it lands behind all that was already sent to that patient, and so
that each partition has one order, which a replay repeats.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from harm_stream.errors import InputError
from harm_stream.records.merging import Role

HEADER = "harm-relay"


class RelaySource(NamedTuple):
    """The message that caused a relay."""

    partition: int
    offset: int  # as a position, which grows through all generations
    number: int  # which of that message's relays this is


class Relay(Struct, omit_defaults=True, kw_only=True):
    version: Literal[1]
    origin: str  # where the event first arrived, which is its prediction's id
    source: RelaySource
    sent: int | None = None  # the timestamp that it had there
    # These three are those of the `Delivery` that it carries.
    role: Role = "event"
    trail: list[str] = []
    aliases: list[str] = []

    def headers(self) -> list[tuple[str, bytes]]:
        return [(HEADER, msgspec.json.encode(self))]


def relay_in(headers: Sequence[tuple[str, bytes | None]]) -> Relay | None:
    """Read a message's relay header. A message straight from a producer has none."""
    for name, value in headers:
        if name == HEADER:
            try:
                return msgspec.json.decode(value or b"", type=Relay)
            except (ValueError, msgspec.DecodeError, RecursionError):
                raise InputError(f"the {HEADER} header, which only workers write, is malformed") from None
    return None
