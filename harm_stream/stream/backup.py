"""`export` and `restore`: every patient, every erasure and the served snapshot, through one file.

The file is gzip, around MessagePack items: a header, and for each partition of the changelog its entries, and a trailer
that counts them. An entry holds keys and values just as they are stored, and those have versions of their own.
"""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import msgpack
import msgspec
from msgspec import Struct

from harm_stream.errors import InputError, RefusedError
from harm_stream.stream.kafka.cluster import Cluster, partition_of
from harm_stream.stream.kafka.producer import Outgoing, Producer
from harm_stream.stream.kafka.reading import offset_ranges
from harm_stream.stream.kafka.sender import notice
from harm_stream.stream.preflight.findings import Severity, act_on
from harm_stream.stream.preflight.partition_status import PartitionStatus, read_statuses
from harm_stream.stream.preflight.settings import check_topics
from harm_stream.stream.snapshots import open_registry
from harm_stream.stream.state.changelog import StoredPartition, partition_ends, read_partition
from harm_stream.stream.state.chunks import Write, is_head, owner_of_chunk
from harm_stream.stream.state.erasures import ERASURE_MARK, decode_erasure
from harm_stream.stream.state.head import is_waiting
from harm_stream.stream.state.progress import PROGRESS_KEY, Progress, decode_progress

FORMAT = "harm-stream export"
VERSION = 1
_WRITES_AT_ONCE = 5000
_LARGEST_ITEM = 2**31 - 1
_BAD_GZIP = (gzip.BadGzipFile, EOFError, zlib.error)
_BAD_ITEM = (ValueError, TypeError, KeyError, msgpack.UnpackException, msgspec.ValidationError)


class _Item(Struct, tag_field="kind", tag=lambda name: name.strip("_").lower()):
    pass


class _Header(_Item):
    format: str
    version: int
    snapshot: bytes | None


class _Entry(_Item):
    key: bytes
    value: bytes


class _Trailer(_Item):
    entries: int
    progress: list[Progress | None]  # by partition
    last_generation: int = msgspec.field(name="last_era")


class Summary(NamedTuple):
    patients: int
    damaged: int = 0
    waiting: int = 0  # offsets of the events topic that the table had not reached
    has_snapshot: bool = False


async def export(cluster: Cluster, file: IO[bytes]) -> Summary:
    """Each partition is written as it stood at one moment. Workers need not stop."""
    async with cluster.admin() as admin:
        overview = await admin.overview([cluster.changelog])
    if not (overview.topics or overview.hidden):
        raise RefusedError(f"there is no topic {cluster.changelog} to export. Check --broker and --prefix")
    async with open_registry(cluster) as registry:
        served = await registry.newest_readable()
        snapshot = await registry.download(served.entry) if served else None
    trailer = _Trailer(entries=0, progress=[], last_generation=0)
    heads: set[bytes] = set()
    patients = 0
    damaged = 0
    with gzip.GzipFile(filename="", fileobj=file, mode="wb", compresslevel=3, mtime=0) as stream:
        stream.write(msgspec.msgpack.encode(_Header(FORMAT, VERSION, snapshot)))
        for partition, end in enumerate(await partition_ends(cluster)):
            stored = await read_partition(cluster, partition, end)
            patients += len(stored.records)
            damaged += len(stored.damaged)
            _note_progress(trailer, stored)
            for key, value in stored.table.items():
                if key in heads:
                    raise RefusedError(
                        f"{cluster.changelog} holds one patient in two partitions, and cannot be exported"
                    )
                if is_head(key):
                    heads.add(key)
                if key != PROGRESS_KEY:
                    stream.write(msgspec.msgpack.encode(_Entry(key, value)))
                    trailer.entries += 1
        stream.write(msgspec.msgpack.encode(trailer))
    return Summary(patients, damaged, await _waiting(cluster, trailer.progress), snapshot is not None)


def _note_progress(trailer: _Trailer, stored: StoredPartition) -> None:
    value = stored.table.get(PROGRESS_KEY)
    progress = decode_progress(value) if value else None
    if progress and progress.restoring:
        raise RefusedError("a restore into this deployment has not finished, so its table is not whole")
    trailer.progress.append(progress)
    trailer.last_generation = max(trailer.last_generation, progress.generation if progress else 0)


async def _waiting(cluster: Cluster, progress: list[Progress | None]) -> int:
    layout = await cluster.prepare({cluster.events: ("Read",)})
    partitions = list(range(layout.partitions[cluster.events]))
    async with cluster.admin() as admin:
        committed = await admin.offsets(cluster.group, cluster.events, partitions)
    reached = {partition: offset for partition, (offset, _) in committed.items()}
    reached |= {partition: one.next_offset for partition, one in enumerate(progress) if one}
    async with cluster.consumer() as consumer:
        logs = await offset_ranges(consumer, cluster.events, partitions)
    return sum(max(log.end - max(reached.get(partition, 0), log.start), 0) for partition, log in logs.items())


async def restore(cluster: Cluster, path: Path, keep: int) -> Summary:
    """Fill an empty table. Until that is done no worker will use it, so after a failure it can be run again."""
    header, trailer = _verified(path)
    needs = {cluster.events: ("Read",), cluster.changelog: ("Read", "Write"), cluster.snapshots: ("Read", "Write")}
    layout = await cluster.prepare(needs)
    count = layout.partitions[cluster.events]
    async with cluster.admin() as admin:
        names = list(layout.partitions)
        findings = check_topics(cluster, needs, await admin.overview(names), await admin.configs(names))
        act_on(finding for finding in findings if finding.severity == Severity.STOP)
        if members := await admin.members(cluster.group):
            raise RefusedError(f"{members} workers are running on {cluster.changelog}. Stop them before a restore")
        statuses = await read_statuses(cluster, admin, range(count))
    leftovers = await _leftovers(cluster, statuses)

    def outgoing(partition: int, write: Write) -> Outgoing:
        return Outgoing(cluster.changelog, partition, write.key, write.value)

    patients = 0
    waiting_ids = []
    async with Producer(cluster) as producer:
        unfinished = Progress(version=1, partitions=count, restoring=True)
        await producer.deliver([outgoing(partition, unfinished.write()) for partition in range(count)])
        await producer.deliver([outgoing(partition, Write(key, None)) for partition, key in leftovers])
        pending = []
        for item in _items(path):
            if isinstance(item, _Entry):
                patients += is_head(item.key)
                if is_head(item.key) and is_waiting(item.value):
                    waiting_ids.append(item.key.decode())
                pending.append(outgoing(_partition_for(item, count), Write(item.key, item.value)))
            if len(pending) == _WRITES_AT_ONCE or isinstance(item, _Trailer):
                await producer.deliver(pending)
                pending = []
        # The probes that these patients wait for may be on another cluster. Any message makes them ask again.
        await producer.deliver([notice(cluster.events, count, one, merged_id=one) for one in waiting_ids])
        if header.snapshot:
            async with open_registry(cluster, to_write=True) as registry:
                await registry.publish(header.snapshot, keep)
        await producer.deliver([outgoing(one.partition, _resumed(trailer, one).write()) for one in statuses])
    return Summary(patients, has_snapshot=header.snapshot is not None)


async def _leftovers(cluster: Cluster, statuses: list[PartitionStatus]) -> list[tuple[int, bytes]]:
    """What a restore that failed has left. Any other patient or erasure in the table is a reason to refuse."""
    was_interrupted = any(one.table.progress and one.table.progress.restoring for one in statuses)
    leftovers = []
    for status in statuses:
        stored = await read_partition(cluster, status.partition, status.changelog.end)
        leftovers += [(status.partition, key) for key in stored.table if key != PROGRESS_KEY]
    if leftovers and not was_interrupted:
        raise RefusedError(
            f"{cluster.changelog} is not empty, and an older file would bring back whoever was erased since. Restore "
            f"under a new --prefix, or delete {cluster.changelog} first: the later events are then applied again"
        )
    return leftovers


def _resumed(trailer: _Trailer, status: PartitionStatus) -> Progress:
    """On the events topic that it came from, a table goes on where it stood. On any other, a new generation begins."""
    same_count = len(trailer.progress) == status.partitions
    earlier = trailer.progress[status.partition] if same_count else None
    is_same_topic = earlier and earlier.topic_id and earlier.topic_id == status.events_id
    if earlier and is_same_topic and earlier.partitions == status.partitions:
        answered = status.answered.offset if status.answered else 0
        return msgspec.structs.replace(earlier, changelog_id=status.changelog_id, answered_until=answered)
    return Progress(
        version=1, partitions=status.partitions, topic_id=status.events_id, generation=trailer.last_generation + 1
    )


def _partition_for(entry: _Entry, partitions: int) -> int:
    if entry.key.startswith(ERASURE_MARK):
        return decode_erasure(entry.value).key_hash % partitions
    return partition_of(entry.key.decode() if is_head(entry.key) else owner_of_chunk(entry.key), partitions)


def _verified(path: Path) -> tuple[_Header, _Trailer]:
    """Read the whole file, so that a damaged one is refused before anything is written."""
    items = _items(path)
    header = next(items, None)
    if not isinstance(header, _Header):
        raise InputError(f"{path}: this is not what `harm-stream export` writes")
    entries = 0
    last: _Item = header
    for last in items:
        entries += isinstance(last, _Entry)
    if not isinstance(last, _Trailer) or last.entries != entries:
        raise InputError(f"{path}: the export is cut short")
    return header, last


def _items(path: Path) -> Iterator[_Item]:
    try:
        with gzip.open(path) as stream:
            unpacker = msgpack.Unpacker(stream, max_buffer_size=_LARGEST_ITEM, strict_map_key=False)
            for number, fields in enumerate(unpacker):
                if number == 0:
                    _check_header(path, fields)
                yield msgspec.convert(fields, _Entry if fields["kind"] == "entry" else _Header | _Trailer)
    except InputError:
        raise
    except _BAD_GZIP + _BAD_ITEM:
        raise InputError(f"{path}: the export is damaged, or is not what `harm-stream export` writes") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None


def _check_header(path: Path, fields: Any) -> None:
    if fields["format"] == FORMAT and fields["version"] > VERSION:
        raise InputError(f"{path}: the export has format version {fields['version']}, from a newer release. Upgrade")
