"""The worker's patients: the recent ones in memory, all of them in the table."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from cachetools import FIFOCache
from msgspec.structs import replace

from harm_stream.stream.kafka.cluster import partition_of
from harm_stream.stream.state.chunks import Read, Write
from harm_stream.stream.state.encoding import StoredPatient
from harm_stream.stream.state.erasures import Erasure, decode_erasure, erasure_key, erasure_write
from harm_stream.stream.state.head import DamagedPatientError
from harm_stream.stream.state.progress import Progress

USUAL_CACHE_BYTES = 256_000_000


class PartitionWrite(NamedTuple):
    partition: int
    write: Write
    is_tied: bool = False  # whether a crash must keep both this write and the next, or neither


class PatientStore:
    """Hands out patients to be changed, and collects the writes that store them."""

    def __init__(
        self, read: Callable[[int, bytes], bytes | None], partitions: int, cache_bytes: int = USUAL_CACHE_BYTES
    ) -> None:
        self._read = read
        self._partitions = partitions
        # An open patient leaves the cache and comes back at its end, so the least recently changed goes first.
        self._cache: FIFOCache[str, StoredPatient] = FIFOCache(cache_bytes, getsizeof=StoredPatient.nbytes)
        self._open: dict[str, StoredPatient] = {}
        self._erasures: dict[str, Erasure] = {}  # since each was last saved
        self._writes: list[PartitionWrite] = []  # since the last flush
        self._written: dict[bytes, bytes | None] = {}  # the same, by key, since the table does not have them yet
        self._flushed: set[str] = set()  # the patients of the last flush, until Kafka has them
        self._held_back: dict[str, int] = {}  # how many letters wait in each patient's queue, where any do
        self.progress: dict[int, Progress] = {}  # of each partition that is served

    def cached_bytes(self) -> float:
        return self._cache.currsize

    def held_back(self) -> int:
        """How many events wait in the queues of the patients who have been changed since the last `forget`."""
        return sum(self._held_back.values())

    def is_uncommitted(self, patient_id: str) -> bool:
        """Whether `peek` would show a change that Kafka may never have."""
        return patient_id in self._open or patient_id in self._flushed

    def note_committed(self) -> None:
        """Kafka and the table have all that was flushed."""
        self._flushed = set()

    def owner(self, patient_id: str) -> int:
        """Return the partition that the patient belongs to."""
        return partition_of(patient_id, self._partitions)

    def open(self, patient_id: str, *, to_erase: bool = False) -> StoredPatient:
        """Return the patient, to be changed. The next `flush` stores them. One who is damaged can only be erased."""
        if patient_id not in self._open:
            cached = self._cache.pop(patient_id, None)
            try:
                self._open[patient_id] = cached or self._load(patient_id)
            except DamagedPatientError:
                if not to_erase:
                    raise
                self._open[patient_id] = StoredPatient.salvage(patient_id, self._reader(patient_id))
        return self._open[patient_id]

    def peek(self, patient_id: str) -> StoredPatient:
        """Return the patient, only to be read."""
        if patient_id in self._open:
            return self._open[patient_id]
        if patient_id in self._cache:
            return self._cache[patient_id]
        return self._load(patient_id)

    def erasure_of(self, patient_id: str) -> Erasure | None:
        """The last time that this id was erased, if it ever was."""
        if patient_id in self._erasures:
            return self._erasures[patient_id]
        value = self._reader(patient_id)(erasure_key(patient_id))
        return decode_erasure(value) if value else None

    def note_erased(self, patient_id: str, noted: Erasure) -> None:
        """Leave nothing stored of what an open patient held until now."""
        self._erasures[patient_id] = noted
        self._open[patient_id].needs_sweep = True

    def save_together(self, patient_ids: Iterable[str]) -> None:
        """Store these open patients of one partition as they are now, all or none, and before any later change."""
        self._writes += _tied([write for patient_id in patient_ids for write in self._save(patient_id)])

    def _save(self, patient_id: str) -> list[PartitionWrite]:
        patient = self._open[patient_id]
        writes = list(patient.save(self._reader(patient_id)))
        if noted := self._erasures.pop(patient_id, None):
            # A patient who is still stored has marks of their own, by which to know a replay.
            writes.insert(0, erasure_write(patient_id, replace(noted, position=-1) if patient.is_stored else noted))
        self._written.update(writes)
        partition = self.owner(patient_id)
        return [PartitionWrite(partition, write) for write in writes]

    def flush(self) -> Iterator[PartitionWrite]:
        """Close the open patients, and yield the table's writes since the last flush, in order.

        Each patient is saved as the caller reads on. The caller must read to the end, and open none meanwhile.
        """
        yield from self._writes
        for patient_id, patient in self._open.items():
            is_erased = patient_id in self._erasures  # the note of that must not be kept without the erasure itself
            writes = self._save(patient_id)
            self._keep(patient_id, patient)
            yield from _tied(writes) if is_erased else writes
        self._flushed = set(self._open)
        self._close()

    def _keep(self, patient_id: str, patient: StoredPatient) -> None:
        self._held_back.pop(patient_id, None)
        if patient.queue.waiting:
            self._held_back[patient_id] = sum(map(len, patient.queue.waiting.values()))
        if patient.is_stored:
            with suppress(ValueError):  # larger than the whole cache
                self._cache[patient_id] = patient

    def forget_snapshot(self) -> None:
        """Drop what the cached patients hold for a snapshot that is no longer served."""
        for patient in self._cache.values():
            patient.master.forget_snapshot()

    def forget(self) -> None:
        """Drop all that is in memory, because the table may no longer agree with it."""
        self._cache.clear()
        self._flushed = set()
        self._held_back.clear()
        self._close()
        self.progress = {}

    def _close(self) -> None:
        self._open.clear()
        self._erasures.clear()
        self._writes = []
        self._written.clear()

    def _load(self, patient_id: str) -> StoredPatient:
        patient = StoredPatient.load(patient_id, self._reader(patient_id))
        if not patient.is_stored and (erasure := self.erasure_of(patient_id)):
            patient.erased_at = erasure.position
        return patient

    def _reader(self, patient_id: str) -> Read:
        return partial(self._read_latest, patient_id)

    def _read_latest(self, patient_id: str, key: bytes) -> bytes | None:
        return self._written[key] if key in self._written else self._read(self.owner(patient_id), key)


def _tied(writes: list[PartitionWrite]) -> list[PartitionWrite]:
    return [write._replace(is_tied=True) for write in writes[:-1]] + writes[-1:]
