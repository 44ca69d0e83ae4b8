"""From a feed to a cohort's parts on a cluster, with no process holding all the events.

Events are dealt to the parts by patient, in compressed blocks. This process reads most inputs and sends the blocks
out as they fill. A Parquet file that every worker can see is read by a worker instead.
"""

import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from harm_offline.cohort.parts import PARTS, Part, make_part, part_of
from harm_offline.recoding import Recoding, for_first_fit
from harm_offline.tasks import Task
from harm_offline.tasks.dask_cluster import DaskExecutor
from harm_stream.errors import InputError
from harm_stream.feeds.context import Choices
from harm_stream.feeds.feed import Feed, Tally
from harm_stream.model.settings import Settings
from harm_stream.records.events import Event, Merge
from harm_stream.records.population import Population
from harm_stream.records.record import Record
from harm_stream.reporters import Reporter
from harm_stream.terminal import counted

_BLOCK_BYTES = 500_000  # before compression
_BLOCKS_IN_FLIGHT = 64
_FOOTER_BYTES = 65_536  # of a Parquet file, by which two machines' copies are compared
_ARRAY_OF_32_BIT_LENGTH = b"\xdd"  # in MessagePack


class _Entry(Struct, array_like=True, gc=False):
    """An event, and where it was in the feed."""

    run: int  # a file that a worker reads is a run of its own, and what lies between two such files is another
    number: int  # within the run
    place: str
    event: Event


_encode_into = msgspec.msgpack.Encoder().encode_into
_decode = msgspec.msgpack.Decoder(list[_Entry]).decode


class _Dealer:
    """Gathers each part's events, and hands them on in blocks."""

    def __init__(self, hand_on: Callable[[int, bytes], None]) -> None:
        self.run = 0
        self.merged_ids: set[str] = set()  # on either side of a merge
        self._hand_on = hand_on
        self._buffers = [bytearray() for _ in range(PARTS)]
        self._sizes = [0] * PARTS

    def deal(self, placed: Iterable[tuple[str, Event]]) -> None:
        patient_id = None
        part = 0
        for number, (place, event) in enumerate(placed):
            if event.patient_id != patient_id:
                patient_id = event.patient_id
                part = part_of(patient_id)
            if isinstance(event, Merge):
                self.merged_ids.update((event.patient_id, event.into))
            _encode_into(_Entry(self.run, number, place, event), self._buffers[part], -1)
            self._sizes[part] += 1
            if len(self._buffers[part]) >= _BLOCK_BYTES:
                self._flush(part)
        for part in range(PARTS):
            self._flush(part)

    def _flush(self, part: int) -> None:
        if self._sizes[part]:
            block = _ARRAY_OF_32_BIT_LENGTH + self._sizes[part].to_bytes(4) + self._buffers[part]
            self._hand_on(part, zlib.compress(block, level=1))
        self._buffers[part].clear()
        self._sizes[part] = 0


class _FileRead(NamedTuple):
    blocks: list[list[bytes]]  # by part
    merged_ids: set[str]
    tally: Tally


class _Sender:
    """This process's side: it sends blocks out, and leaves to the workers the files that they can read."""

    def __init__(self, executor: DaskExecutor, choices: Choices) -> None:
        self.blocks: list[list[Task[list[bytes]]]] = [[] for _ in range(PARTS)]
        self.files: list[Task[_FileRead]] = []
        self.dealer = _Dealer(self._send)
        self._executor = executor
        self._choices = choices
        self._in_flight: deque[Task[list[bytes]]] = deque()

    def _send(self, part: int, block: bytes) -> None:
        task = self._executor.share([block])
        self.blocks[part].append(task)
        self._in_flight.append(task)
        if len(self._in_flight) > _BLOCKS_IN_FLIGHT:
            self._executor.wait(self._in_flight.popleft())

    def can_read(self, path: Path) -> bool:
        here = _fingerprint(path)
        return set(self._executor.everywhere(_fingerprint, path.resolve())) == {here}

    def read(self, path: Path) -> None:
        task = self._executor.submit(_read_file, path.resolve(), self._choices, self.dealer.run + 1, _fingerprint(path))
        self.dealer.run += 2
        self.files.append(task)
        for part in range(PARTS):
            self.blocks[part].append(self._executor.submit(_blocks_of, task, part))


def stream_out(executor: DaskExecutor, feed: Feed, settings: Settings, reporter: Reporter) -> list[Task[Part]]:
    """The same parts as `pack` makes of the feed's records."""
    sender = _Sender(executor, feed.choices)
    with reporter.progress("Reading") as progress:
        sender.dealer.deal(counted(feed.placed(elsewhere=sender), progress))
    merged_ids = sender.dealer.merged_ids
    accounts = [executor.submit(_account, task) for task in sender.files]
    sender.files.clear()
    with reporter.progress("Reading on the workers") as progress:
        for done, task in enumerate(accounts, 1):
            account = task.result()
            merged_ids |= account.merged_ids
            feed.add(account.tally)
            progress(done, len(accounts))
    feed.tell(reporter)

    # A merge ties together patients of different parts, so all who are in one are replayed in one place.
    shared_ids = executor.share(merged_ids)
    tied = [executor.submit(_entries_of, shared_ids, *blocks) for blocks in sender.blocks] if merged_ids else []
    merged = executor.submit(_replay_merged, *tied)
    recoding = executor.share(for_first_fit(feed.choices.matching, feed.codes))
    return [
        executor.submit(
            _replay_part, settings, recoding, shared_ids, executor.submit(_records_of, merged, part), *blocks
        )
        for part, blocks in enumerate(sender.blocks)
    ]


def _fingerprint(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            size = file.seek(0, 2)
            file.seek(max(0, size - _FOOTER_BYTES))
            return f"{size} {sha256(file.read()).hexdigest()}"
    except OSError:
        return None


def _read_file(path: Path, choices: Choices, run: int, fingerprint: str) -> _FileRead:
    if _fingerprint(path) != fingerprint:
        raise InputError(f"{path}: a Dask worker cannot see this file, or it changed during the fit")
    blocks: list[list[bytes]] = [[] for _ in range(PARTS)]
    dealer = _Dealer(lambda part, block: blocks[part].append(block))
    dealer.run = run
    feed = Feed([path], choices)
    dealer.deal(feed.placed())
    return _FileRead(blocks, dealer.merged_ids, feed.tally())


def _blocks_of(read: _FileRead, part: int) -> list[bytes]:
    return read.blocks[part]


def _account(read: _FileRead) -> _FileRead:
    return read._replace(blocks=[])


def _entries(lists_of_blocks: Iterable[list[bytes]]) -> Iterator[_Entry]:
    for block in chain.from_iterable(lists_of_blocks):
        yield from _decode(zlib.decompress(block))


def _entries_of(patient_ids: set[str], *lists_of_blocks: list[bytes]) -> list[_Entry]:
    return [entry for entry in _entries(lists_of_blocks) if entry.event.patient_id in patient_ids]


def _replay(entries: Iterable[_Entry]) -> list[Record]:
    population = Population()
    for entry in sorted(entries, key=attrgetter("run", "number")):
        try:
            population.apply(entry.event)
        except InputError as error:
            raise error.at(entry.place) from None
    return population.records()


def _replay_merged(*entries: list[_Entry]) -> list[Record]:
    return _replay(chain.from_iterable(entries))


def _records_of(records: list[Record], part: int) -> list[Record]:
    return [record for record in records if part_of(record.patient_id) == part]


def _replay_part(
    settings: Settings, recoding: Recoding, merged_ids: set[str], merged: list[Record], *lists_of_blocks: list[bytes]
) -> Part:
    own = _replay(entry for entry in _entries(lists_of_blocks) if entry.event.patient_id not in merged_ids)
    return make_part(recoding.apply(own + merged), settings)
