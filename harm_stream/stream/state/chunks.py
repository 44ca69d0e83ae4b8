"""The pieces of a stored patient that lie outside their head.

A chunk has two slots. It is written to the one that the head does not name, and the head that names it comes after.
A crash between the two leaves the old patient whole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

_CHUNK_MARK = b"\xff"  # never starts UTF-8, so never a head's key

Read = Callable[[bytes], bytes | None]


class Write(NamedTuple):
    """A change to one key of the table. A value of None deletes it."""

    key: bytes
    value: bytes | None


def is_head(key: bytes) -> bool:
    return not key.startswith(_CHUNK_MARK)


def _chunk_key(patient_id: str, number: int, slot: int) -> bytes:
    place = 2 * number + slot
    return _CHUNK_MARK + place.to_bytes(2) + patient_id.encode()


def owner_of_chunk(key: bytes) -> str:
    return key[len(_chunk_key("", 0, 0)) :].decode()


@dataclass(slots=True)
class Chunks:
    """Where one run of a patient's chunks is stored."""

    patient_id: str
    first: int  # the number of its first chunk, which keeps it apart from the patient's other run
    count: int = 0
    slots: int = 0  # bit k is the slot of chunk k

    def key(self, chunk: int) -> bytes:
        return _chunk_key(self.patient_id, self.first + chunk, (self.slots >> chunk) & 1)

    def named_keys(self) -> list[bytes]:
        return [self.key(chunk) for chunk in range(self.count)]

    def slot_bytes(self) -> bytes:
        return self.slots.to_bytes((self.slots.bit_length() + 7) // 8)

    def rewrite(
        self, needed: int, changed: Iterable[int], encode: Callable[[int], bytes]
    ) -> tuple[list[Write], list[bytes]]:
        """Return the writes that must come before the head, and the keys to delete after it."""
        writes = []
        stale_keys = []
        for chunk in sorted({*changed, *range(self.count, needed)}):
            if chunk >= needed:
                break
            if chunk < self.count:
                stale_keys.append(self.key(chunk))
                self.slots ^= 1 << chunk  # move to the other slot
            writes.append(Write(self.key(chunk), encode(chunk)))
        stale_keys += [self.key(chunk) for chunk in reversed(range(needed, self.count))]
        self.count = needed
        self.slots &= (1 << needed) - 1  # keep only the bits of the chunks that remain
        return writes, stale_keys

    def found_keys(self, read: Read) -> Iterator[bytes]:
        """Every key of this run that the table holds, though a crash left it behind, or damage left a gap."""
        for chunk in count():
            both_slots = [_chunk_key(self.patient_id, self.first + chunk, slot) for slot in (0, 1)]
            stored = [key for key in both_slots if read(key) is not None]
            if not stored and chunk >= self.count:
                return
            yield from stored
