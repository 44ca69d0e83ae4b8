"""A patient's stored form: a small head, chunks of older encounters, and an annex for what merges add.

Encounters are stored in order of arrival, eight to a chunk, and the head holds the last one to eight. So an event
rewrites the head and at most one chunk. The annex is cut into pages, of which the head holds the last, and only those
that have changed are written.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from harm_stream.records import footprint
from harm_stream.records.encounter import Encounter
from harm_stream.records.encounters import Encounters
from harm_stream.records.events import Replace
from harm_stream.records.follow_up import NO_FOLLOW_UP
from harm_stream.records.merges.master import Master
from harm_stream.records.record import Record
from harm_stream.records.traits import NO_TRAITS, name_in
from harm_stream.stream.ordering import IDLE, HoldBackQueue
from harm_stream.stream.state.chunks import Chunks, Read, Write
from harm_stream.stream.state.head import (
    VERSION,
    AnnexPlace,
    DamagedPatientError,
    Head,
    RelayMark,
    StoredFollowUp,
    own_record,
    read_head,
)
from harm_stream.stream.state.masters import Merges, decoding_hook, encode_master

_FIRST_VERSION = 1  # still written where it can say everything, so that an earlier release can read it
_CHUNK_ENCOUNTERS = 8
_FIRST_PAGE = 8192  # the number of its chunk. No patient has so many chunks of encounters.
_PAGE_BYTES = 16_384
_PATIENT_BYTES = 1700  # in memory, beside the master record: its marks, its empty queue and its place in the cache
_LETTER_BYTES = 900  # in memory, beside its texts


class Offered(Struct, gc=False):
    """The conditions at the top of a patient's last prediction, by their keys. It has none until that is computed."""

    this_encounter: Sequence[str] = ()
    next_encounter: Sequence[str] = ()


class _Annex(Struct, omit_defaults=True):
    merges: Merges
    is_known: bool
    pieces: dict[str, list[bytes]]
    queue: HoldBackQueue


class _Chunk(Struct, array_like=True, gc=False):
    version: int
    encounters: list[Encounter]


_encode = msgspec.msgpack.Encoder(enc_hook=encode_master).encode
_decode_annex = msgspec.msgpack.Decoder(_Annex, dec_hook=decoding_hook).decode
_decode_chunk = msgspec.msgpack.Decoder(_Chunk).decode


class StoredPatient:
    """An id's master record, with what a worker needs to store it and to tell a replay from a new event."""

    __slots__ = (
        "_chunks",
        "_pages",
        "_saved_annex",
        "_saved_visits",
        "erased_at",
        "is_stored",
        "master",
        "needs_sweep",
        "offered",
        "offset",
        "pieces",
        "queue",
        "relayed",
    )

    def __init__(self, master: Master) -> None:
        self.master = master
        self.queue = HoldBackQueue()
        self.pieces: dict[str, list[bytes]] = {}  # of large merged patients who have partly arrived, by their origin
        self.offset = -1  # the position of the last event applied that came straight from a producer
        self.relayed: dict[int, RelayMark] = {}  # the last relay applied from each partition
        # The rest are not stored.
        self.is_stored = False
        self.offered: Offered | None = None  # it only scores the live hit rate
        self.erased_at = -1  # the position of the erasure that took the marks above with it
        self.needs_sweep = False  # whether to look for chunks that the head does not name, and delete them
        self._chunks = Chunks(master.patient_id, first=0)
        self._pages = Chunks(master.patient_id, first=_FIRST_PAGE)
        self._saved_visits: Encounters | None = None
        self._saved_annex = b""

    @property
    def record(self) -> Record:
        return self.master.record

    @property
    def holds_anything(self) -> bool:
        return self.master.is_known or self.master.merged_into is not None or bool(self.pieces) or self.queue != IDLE

    def nbytes(self) -> int:
        """About how much memory the patient takes, as they were last saved."""
        total = _PATIENT_BYTES + self.master.nbytes() + len(self._saved_annex)
        if not self._saved_annex:
            return total
        total += sum(len(piece) for pieces in self.pieces.values() for piece in pieces)
        queue = self.queue
        for letter in chain(*queue.waiting.values(), queue.probes, queue.early, queue.restored):
            delivery = letter.delivery
            total += _LETTER_BYTES + len(_encode(delivery.event))
            total += footprint.of_reports(delivery.event.conditions) if isinstance(delivery.event, Replace) else 0
            total += delivery.patient.nbytes() if delivery.patient else 0
        return total

    @classmethod
    def load(cls, patient_id: str, read: Read) -> "StoredPatient":
        """Read a patient from the table. One who is not there comes back empty."""
        patient = cls(Master(patient_id))
        if head := read_head(patient_id, read):
            patient._place(head)
            try:
                older = [
                    one for key in patient._chunks.named_keys() for one in _decode_chunk(read(key) or b"").encounters
                ]
            except (msgspec.DecodeError, UnicodeError):
                raise DamagedPatientError from None
            patient.master.own = own_record(patient_id, head, older)
            patient.master.alerts = head.alerts
            patient._saved_visits = patient.master.own.visits
            patient._load_merges(head, read)
        return patient

    @classmethod
    def salvage(cls, patient_id: str, read: Read) -> "StoredPatient":
        """As much of a damaged patient as an erasure needs: where they are stored, and the ids merged into them."""
        patient = cls(Master(patient_id))
        patient.is_stored = True
        with suppress(DamagedPatientError):
            if head := read_head(patient_id, read):
                patient._place(head)
                patient._load_merges(head, read)
        merged_into = patient.master.merged_into
        merged_ids = list(patient.master.clear().links)
        patient.master.merged_into = merged_into
        patient.master.link_mixed(merged_ids)
        patient.queue = HoldBackQueue()
        return patient

    def _place(self, head: Head) -> None:
        self.is_stored = True
        self.offset = head.offset
        self.relayed = head.relayed
        self._chunks.count = head.chunks
        self._chunks.slots = int.from_bytes(head.slots)
        if head.annex:
            self._pages.count = head.annex.pages
            self._pages.slots = int.from_bytes(head.annex.slots)

    def _load_merges(self, head: Head, read: Read) -> None:
        master = self.master
        master.merged_into = head.into
        master.is_known = head.into is None
        if head.aliases:
            master.link_mixed(head.aliases)
        if head.annex is None:
            return
        pages = [read(key) or b"" for key in self._pages.named_keys()]
        if any(len(page) != _PAGE_BYTES for page in pages):
            raise DamagedPatientError
        self._saved_annex = b"".join(pages) + head.annex.tail
        try:
            annex = _decode_annex(self._saved_annex)
        except (msgspec.DecodeError, UnicodeError):
            raise DamagedPatientError from None
        annex.merges.add_to(master)
        master.is_known = annex.is_known
        self.pieces = annex.pieces
        self.queue = annex.queue

    def save(self, read: Read) -> Iterator[Write]:
        """Yield the writes that store what changed. Any prefix of them leaves a whole patient, or none.

        New chunks come first, then the head that names them, then tombstones for the chunks it no longer names.
        """
        was_stored = self.is_stored
        self.is_stored = self.holds_anything
        found_keys = [*self._chunks.found_keys(read), *self._pages.found_keys(read)] if self.needs_sweep else None
        annex = self._encode_annex() if self.is_stored else b""
        chunk_writes, stale_chunks = self._rewrite_chunks()
        page_writes, stale_pages = self._rewrite_pages(annex)
        yield from chunk_writes + page_writes

        if self.is_stored or was_stored:
            yield Write(self.master.patient_id.encode(), self._encode_head(annex) if self.is_stored else None)

        stale_keys = stale_chunks + stale_pages
        if found_keys is not None:
            # From the last to the first, so that a sweep that a crash interrupted finds the rest when it runs again.
            named = {*self._chunks.named_keys(), *self._pages.named_keys()}
            stale_keys = [key for key in reversed(found_keys) if key not in named]
            self.needs_sweep = False
        for key in stale_keys:
            yield Write(key, None)

    def _rewrite_chunks(self) -> tuple[list[Write], list[bytes]]:
        visits = self.master.own.visits
        # The last encounter always stays in the head, even when it would fill a chunk.
        needed = max(len(visits.by_arrival) - 1, 0) // _CHUNK_ENCOUNTERS
        is_replaced = visits is not self._saved_visits  # by a merge, an unmerge or an erasure
        changed_encounters = visits.changed
        visits.changed = set()
        self._saved_visits = visits
        if not (needed or self._chunks.count):
            return [], []
        changed = range(needed) if is_replaced else {index // _CHUNK_ENCOUNTERS for index in changed_encounters}

        def encode(chunk: int) -> bytes:
            start = chunk * _CHUNK_ENCOUNTERS
            return _encode(_Chunk(_FIRST_VERSION, visits.by_arrival[start : start + _CHUNK_ENCOUNTERS]))

        return self._chunks.rewrite(needed, changed, encode)

    def _rewrite_pages(self, annex: bytes) -> tuple[list[Write], list[bytes]]:
        before = self._saved_annex
        if not (annex or before or self._pages.count):
            return [], []
        self._saved_annex = annex
        needed = len(annex) // _PAGE_BYTES
        changed = [page for page in range(needed) if _page(annex, page) != _page(before, page)]
        return self._pages.rewrite(needed, changed, lambda page: _page(annex, page))

    def _encode_annex(self) -> bytes:
        """Nearly every patient has none."""
        master = self.master
        if not (master.links or master.rank or self.pieces or self.queue != IDLE):
            return b""
        return _encode(_Annex(Merges.of(master), master.is_known, self.pieces, self.queue))

    def _encode_head(self, annex: bytes) -> bytes:
        record = self.master.own
        follow_up = None if record.follow_up == NO_FOLLOW_UP else StoredFollowUp(*astuple(record.follow_up))
        past_traits = replace(record.trait_history, current={})
        # An age must be read back with its pins as they are, even if none is set.
        has_age = name_in(record.traits, "age") is not None
        has_new_parts = follow_up or record.authority is not None or has_age or past_traits != NO_TRAITS or annex
        needs_this_version = has_new_parts or self.master.alerts or record.other_codes()
        pages = self._pages
        tail = _page(annex, pages.count)
        head = Head(
            version=VERSION if needs_this_version else _FIRST_VERSION,
            offset=self.offset,
            relayed=self.relayed,
            into=self.master.merged_into,
            traits=record.traits,
            standing=list(record.standing.values()),
            aliases=[],
            event_ids=record.event_ids,
            chunks=self._chunks.count,
            slots=self._chunks.slot_bytes(),
            recent=record.encounters[self._chunks.count * _CHUNK_ENCOUNTERS :],
            follow_up=follow_up,
            authority=record.authority,
            past_traits=None if past_traits == NO_TRAITS else past_traits,
            annex=AnnexPlace(pages.count, pages.slot_bytes(), tail, self.queue.is_waiting) if annex else None,
            alerts=self.master.alerts,
        )
        return _encode(head)


def _page(annex: bytes, page: int) -> bytes:
    return annex[page * _PAGE_BYTES : (page + 1) * _PAGE_BYTES]
