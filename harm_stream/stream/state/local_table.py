"""A worker's own copy of the patient table, and how far into the changelog it reaches."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import msgspec
import rocksdict

from harm_stream.stream.state.chunks import Write

# No patient's key starts so.
_REACH_KEY = b"\xfe"
_CHANGELOG_KEY = b"\xfeid"


class _Reach(NamedTuple):
    next_offset: int  # the first in the changelog that the copy lacks
    written_at: float  # seconds since the epoch


class LocalTable:
    """The patient table in RocksDB, with one database for each partition."""

    def __init__(self, database: Callable[[int], rocksdict.Rdict]) -> None:
        self._database = database

    def read(self, partition: int, key: bytes) -> bytes | None:
        return self._database(partition).get(key)

    def write(self, partition: int, writes: Iterable[Write], next_offset: int) -> None:
        """Apply changelog records, together with how far they reach, in one atomic step."""
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in writes:
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(_REACH_KEY, msgspec.msgpack.encode(_Reach(next_offset, written_at=time.time())))
        self._database(partition).write(batch)

    def resume_from(self, partition: int, changelog_id: str | None, end: int, tombstone_seconds: float) -> int:
        """Return the offset to read the changelog from. A copy that cannot be brought up to date is emptied."""
        database = self._database(partition)
        stored = database.get(_REACH_KEY)
        reach = msgspec.msgpack.decode(stored, type=_Reach) if stored else None
        identity = (changelog_id or "").encode()
        is_of_this_changelog = database.get(_CHANGELOG_KEY, identity) == identity
        if not (reach and is_of_this_changelog and _can_catch_up(reach, end, tombstone_seconds)):
            database.delete_range(b"", b"\xff\xff")
            reach = None
        database.put(_CHANGELOG_KEY, identity)
        return reach.next_offset if reach else 0


def _can_catch_up(reach: _Reach, end: int, tombstone_seconds: float) -> bool:
    if reach.next_offset >= end:
        return reach.next_offset == end  # any further, and the log is not the one that was copied
    # After too long, the tombstones that the copy missed may have gone.
    return time.time() - reach.written_at < tombstone_seconds
