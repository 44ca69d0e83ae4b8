"""A patient's stored form: a small head, and chunks of older encounters.

Encounters are stored in order of arrival, eight to a chunk, and the head holds the last one to eight. So an
event rewrites the head and at most one chunk. A chunk has two slots: it is written to the one that the head
does not name, and the head that names it comes after. A crash between the two leaves the old patient whole.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from harm_stream.errors import HarmError, InputError
from harm_stream.records.encounters import Encounter
from harm_stream.records.events import Traits
from harm_stream.records.follow_up import NO_FOLLOW_UP, FollowUp, Period
from harm_stream.records.record import Record, Standing
from harm_stream.records.traits import NO_TRAITS, Statement, TraitHistory, name_in
from harm_stream.stream.state.respelling import respell

VERSION = 3  # 2 added the head's `follow_up` and `authority`, and 3 its `past_traits`
_FIRST_VERSION = 1  # still written where it can say everything, so that an earlier release can read it
_CHUNK_ENCOUNTERS = 8
_CHUNK_MARK = b"\xff"  # never starts UTF-8, so never a head's key

Read = Callable[[bytes], bytes | None]


class Write(NamedTuple):
    """A change to one key of the table. A value of None deletes it."""

    key: bytes
    value: bytes | None


class RelayMark(NamedTuple):
    """A relay's place among all that one partition caused. A later relay has a greater mark."""

    offset: int  # the position of the message that caused it
    number: int  # which of that message's relays it is


class Offered(NamedTuple):
    """The conditions at the top of a patient's last prediction, by their keys."""

    this_encounter: list[str]
    next_encounter: list[str]


# These are stored as arrays, so the order of their fields is part of the format.
class _FollowUp(Struct, array_like=True, gc=False):
    periods: tuple[Period, ...] = ()
    open_since: int | None = None
    died: int | None = None
    age_at: int | None = None  # in version 2


class _Head(Struct, array_like=True, omit_defaults=True, gc=False):
    version: int
    offset: int
    relayed: dict[int, RelayMark]
    into: str | None
    traits: Traits
    standing: list[Standing]
    aliases: list[str]
    event_ids: list[int]
    chunks: int
    slots: bytes  # bit k is the slot of chunk k
    recent: list[Encounter]
    follow_up: _FollowUp | None = None
    authority: str | None = None
    past_traits: TraitHistory | None = None  # without the current ones, which are above


class _Chunk(Struct, array_like=True, gc=False):
    version: int
    encounters: list[Encounter]


class _Versioned(Struct, array_like=True):
    version: int


_encode = msgspec.msgpack.Encoder().encode
_decode_head = msgspec.msgpack.Decoder(_Head).decode
_decode_chunk = msgspec.msgpack.Decoder(_Chunk).decode
_decode_version = msgspec.msgpack.Decoder(_Versioned).decode


def is_head(key: bytes) -> bool:
    return not key.startswith(_CHUNK_MARK)


def _chunk_key(patient_id: str, chunk: int, slot: int) -> bytes:
    place = 2 * chunk + slot
    return _CHUNK_MARK + place.to_bytes(2) + patient_id.encode()


def owner_of_chunk(key: bytes) -> str:
    return key[len(_chunk_key("", 0, 0)) :].decode()


class DamagedPatientError(InputError):
    """Part of what is stored of a patient is missing, or cannot be read."""

    def __init__(self) -> None:
        super().__init__("the patient's stored record is damaged. Erase them, and send their events again")


@dataclass(slots=True)
class StoredPatient:
    """A patient's record, with what a worker needs to store it and to tell a replay from a new event."""

    record: Record
    offset: int = -1  # the position of the last event applied that came straight from a producer
    relayed: dict[int, RelayMark] = field(default_factory=dict)  # the last relay applied from each partition
    chunks: int = 0  # how many are stored
    slots: int = 0  # bit k is the slot of chunk k
    offered: Offered | None = None  # not stored: it only scores the live hit rate

    @property
    def exists(self) -> bool:
        """Whether any event was applied, and none erased the patient since."""
        return self.offset >= 0 or bool(self.relayed)

    @classmethod
    def load(cls, patient_id: str, read: Read) -> "StoredPatient":
        """Read a patient from the table. One who is not there comes back empty."""
        head = _read_head(patient_id, read)
        if head is None:
            return cls(Record(patient_id))

        slots = int.from_bytes(head.slots)
        older: list[Encounter] = []
        for chunk in range(head.chunks):
            value = read(_chunk_key(patient_id, chunk, _slot_of(chunk, slots)))
            try:
                older += _decode_chunk(value or b"").encounters
            except (msgspec.DecodeError, UnicodeError):
                raise DamagedPatientError from None

        encounters = older + head.recent
        respell(encounters, head.standing)
        record = Record(patient_id, encounters)
        follow_up = head.follow_up or _FollowUp()
        record.follow_up = FollowUp(follow_up.periods, follow_up.open_since, follow_up.died)
        record.trait_history = replace(head.past_traits or NO_TRAITS, current=head.traits)
        if head.version < VERSION:
            _date_age(record, follow_up.age_at)
        record.merged_into = head.into
        record.authority = head.authority
        record.aliases = head.aliases
        record.event_ids = head.event_ids
        record.standing = {entry.report.key: entry for entry in head.standing}
        return cls(record, offset=head.offset, relayed=head.relayed, chunks=head.chunks, slots=slots)

    @classmethod
    def salvage(cls, patient_id: str, read: Read) -> "StoredPatient":
        """As much of a damaged patient as an erasure needs: the ids that were merged into them."""
        record = Record(patient_id)
        with suppress(DamagedPatientError):
            if head := _read_head(patient_id, read):
                record.aliases = head.aliases
        return cls(record)

    def save(self) -> Iterator[Write]:
        """Yield the writes that store what changed. Any prefix of them leaves a whole patient.

        New chunks come first, then the head that names them, then tombstones for the chunks it no longer names.
        """
        # The last encounter always stays in the head, even when it would fill a chunk.
        chunks_needed = max(len(self.record.encounters) - 1, 0) // _CHUNK_ENCOUNTERS
        stale_keys = []
        for chunk in self._chunks_to_write(chunks_needed):
            if chunk < self.chunks:
                stale_keys.append(self._key_of(chunk))
                self.slots ^= 1 << chunk  # move to the other slot
            yield Write(self._key_of(chunk), self._encode_chunk(chunk))

        # A record shrinks when it is merged away.
        for chunk in reversed(range(chunks_needed, self.chunks)):
            stale_keys.append(self._key_of(chunk))
        self.chunks = chunks_needed
        self.slots &= (1 << chunks_needed) - 1  # keep only the bits of the chunks that remain
        self.record.visits.changed.clear()

        yield Write(self.record.patient_id.encode(), self._encode_head())
        for key in stale_keys:
            yield Write(key, None)

    def _chunks_to_write(self, chunks_needed: int) -> list[int]:
        changed = {index // _CHUNK_ENCOUNTERS for index in self.record.visits.changed}
        new = range(self.chunks, chunks_needed)
        return [chunk for chunk in sorted(changed.union(new)) if chunk < chunks_needed]

    def _key_of(self, chunk: int) -> bytes:
        return _chunk_key(self.record.patient_id, chunk, _slot_of(chunk, self.slots))

    def _encode_chunk(self, chunk: int) -> bytes:
        start = chunk * _CHUNK_ENCOUNTERS
        encounters = self.record.encounters[start : start + _CHUNK_ENCOUNTERS]
        return _encode(_Chunk(_FIRST_VERSION, encounters))

    def _encode_head(self) -> bytes:
        record = self.record
        slot_bytes = (self.slots.bit_length() + 7) // 8
        follow_up = None if record.follow_up == NO_FOLLOW_UP else _FollowUp(*astuple(record.follow_up))
        past_traits = replace(record.trait_history, current={})
        # An age must be read back with its pins as they are, even if none is set.
        has_age = name_in(record.traits, "age") is not None
        needs_this_version = follow_up or record.authority is not None or has_age or past_traits != NO_TRAITS
        head = _Head(
            version=VERSION if needs_this_version else _FIRST_VERSION,
            offset=self.offset,
            relayed=self.relayed,
            into=record.merged_into,
            traits=record.traits,
            standing=list(record.standing.values()),
            aliases=record.aliases,
            event_ids=record.event_ids,
            chunks=self.chunks,
            slots=self.slots.to_bytes(slot_bytes),
            recent=record.encounters[self.chunks * _CHUNK_ENCOUNTERS :],
            follow_up=follow_up,
            authority=record.authority,
            past_traits=None if past_traits == NO_TRAITS else past_traits,
        )
        return _encode(head)


def _date_age(record: Record, age_at: int | None) -> None:
    """Earlier versions kept only the day of the last age, and worked out anew that of an age which had none."""
    name = name_in(record.traits, "age")
    if name and age_at:
        record.trait_history = replace(record.trait_history, dated={name: [Statement(age_at, record.traits[name])]})
    record.pin_age()


def _slot_of(chunk: int, slots: int) -> int:
    return (slots >> chunk) & 1


def _read_head(patient_id: str, read: Read) -> _Head | None:
    value = read(patient_id.encode())
    return None if value is None else _head_in(value)


def _head_in(value: bytes) -> _Head:
    try:
        version = _decode_version(value).version
        if version > VERSION:
            raise HarmError(f"a patient is stored in format version {version}, from a newer release. Upgrade")
        return _decode_head(value)
    except (msgspec.DecodeError, UnicodeError):
        raise DamagedPatientError from None


def last_position(head: bytes) -> int:
    """Of the events that were applied to the patient whose head this is."""
    return _head_in(head).offset


def erasure(patient_id: str, read: Read) -> list[Write]:
    """Make tombstones for all that is stored of a patient.

    The chunks are found even without the head, and deleted from the last to the first. So an erasure that a crash
    interrupted finds the rest when it runs again.
    """
    named = 0  # a damaged patient may lack some of these chunks
    with suppress(DamagedPatientError):
        if head := _read_head(patient_id, read):
            named = head.chunks
    chunk_keys: list[bytes] = []
    for chunk in count():
        both_slots = [_chunk_key(patient_id, chunk, slot) for slot in (0, 1)]
        stored = [key for key in both_slots if read(key) is not None]
        if not stored and chunk >= named:
            break
        chunk_keys += stored
    keys = [patient_id.encode(), *reversed(chunk_keys)]
    return [Write(key, None) for key in keys]
