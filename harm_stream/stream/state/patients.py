"""The worker's patients: the recent ones in memory, all of them in the table."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from cachetools import FIFOCache

from harm_stream.records.record import Record
from harm_stream.stream.kafka.cluster import partition_of
from harm_stream.stream.state.encoding import DamagedPatientError, Read, StoredPatient, Write, erasure
from harm_stream.stream.state.erasures import Erasure, decode_erasure, erasure_key, erasure_write
from harm_stream.stream.state.progress import Progress

# The cache is weighed in encounters, which take about 600 bytes each. A patient weighs four more.
_CACHE_WEIGHT = 400_000
_PATIENT_WEIGHT = 4


class PartitionWrite(NamedTuple):
    partition: int
    write: Write


class PatientStore:
    """Hands out patients to be changed, and collects the writes that store them."""

    def __init__(self, read: Callable[[int, bytes], bytes | None], partitions: int) -> None:
        self._read = read
        self._partitions = partitions
        # An open patient leaves the cache and comes back at its end, so the least recently changed goes first.
        self._cache: FIFOCache[str, StoredPatient] = FIFOCache(_CACHE_WEIGHT, getsizeof=_weight)
        self._open: dict[str, StoredPatient] = {}
        self._tombstones: list[PartitionWrite] = []
        self._erasures: dict[str, Erasure] = {}  # since the last flush
        self.progress: dict[int, Progress] = {}  # of each partition that is served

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
                return StoredPatient.salvage(patient_id, self._reader(self.owner(patient_id)))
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
        value = self._read(self.owner(patient_id), erasure_key(patient_id))
        return decode_erasure(value) if value else None

    def erase(self, patient_id: str, noted: Erasure) -> StoredPatient:
        """Remove an open patient, and return the empty one that takes their place."""
        self._erasures[patient_id] = noted
        partition = self.owner(patient_id)
        for tombstone in erasure(patient_id, self._reader(partition)):
            self._tombstones.append(PartitionWrite(partition, tombstone))
        empty = StoredPatient(Record(patient_id))
        self._open[patient_id] = empty
        return empty

    def flush(self) -> list[PartitionWrite]:
        """Close the open patients, and return the table's writes since the last flush, in order."""
        writes = self._tombstones
        self._tombstones = []
        for patient_id, noted in self._erasures.items():
            writes.append(PartitionWrite(self.owner(patient_id), erasure_write(patient_id, noted)))
        self._erasures.clear()
        # Survivors first: a merged-away id may be stored as such only once its record is safe with them.
        for patient in sorted(self._open.values(), key=_is_merged_away):
            if not patient.exists:
                continue
            patient_id = patient.record.patient_id
            partition = self.owner(patient_id)
            for write in patient.save():
                writes.append(PartitionWrite(partition, write))
            self._cache[patient_id] = patient
        self._open.clear()
        return writes

    def forget(self) -> None:
        """Drop all that is in memory, because the table may no longer agree with it."""
        self._cache.clear()
        self._open.clear()
        self._tombstones.clear()
        self._erasures.clear()
        self.progress = {}

    def _load(self, patient_id: str) -> StoredPatient:
        return StoredPatient.load(patient_id, self._reader(self.owner(patient_id)))

    def _reader(self, partition: int) -> Read:
        return partial(self._read, partition)


def _weight(patient: StoredPatient) -> int:
    return _PATIENT_WEIGHT + len(patient.record.encounters)


def _is_merged_away(patient: StoredPatient) -> bool:
    return patient.record.merged_into is not None
