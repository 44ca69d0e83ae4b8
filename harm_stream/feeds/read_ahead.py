"""Parsing large files in a second process, while this one applies their events."""

import multiprocessing
import signal
import tempfile
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

import msgspec

from harm_stream.errors import HarmError
from harm_stream.feeds.context import Placed
from harm_stream.records.events import Event
from harm_stream.threads import cores

_Tally = TypeVar("_Tally")

_LEAST_BYTES = 8_000_000  # below this, to start a process takes longer than it saves
_EVENTS_AT_A_TIME = 500  # they fit the pipe's buffer, so the reader seldom waits
_OF_THIS_PROCESS = ("/dev", "/proc")  # a path such as /dev/fd/3 means something else in another
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[tuple[str, Event]]).decode


def is_worth_it(paths: Sequence[Path]) -> bool:
    """Whether the files among these are large, and another process can read them on a core of its own.

    A folder does not count. Most of its files may be passed over, and an export gives no event until it is all joined.
    """
    if cores() < 2 or multiprocessing.current_process().daemon:  # a daemon may not start processes
        return False
    if any(path.absolute().is_relative_to(folder) for path in paths for folder in _OF_THIS_PROCESS):
        return False
    return sum(path.stat().st_size for path in paths if path.is_file()) >= _LEAST_BYTES


def read_ahead(read: Callable[[], tuple[Placed, Callable[[], _Tally]]]) -> Generator[tuple[str, Event], None, _Tally]:
    """Call `read` in a second process, and yield its events. Then return its tally, or raise what it raised."""
    from loky.backend import get_context

    context = get_context("loky")  # unlike "spawn", it does not run the caller's script again
    ours, theirs = context.Pipe()
    process = context.Process(target=_send_events, args=(theirs, read, tempfile.tempdir), daemon=True)
    process.start()
    theirs.close()
    try:
        while block := ours.recv_bytes():
            yield from _decode(block)
        ending: _Tally | Exception = ours.recv()
    except (EOFError, ConnectionError):
        raise HarmError("the process that reads the files ended early. The system may have killed it") from None
    finally:
        process.terminate()
        process.join()
        ours.close()
    if isinstance(ending, Exception):
        raise ending
    return ending


def _send_events(
    pipe: Connection, read: Callable[[], tuple[Placed, Callable[[], object]]], temporary_folder: str | None
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process; if it is gone, so is the pipe
    tempfile.tempdir = temporary_folder
    block = []
    try:
        events, tally = read()
        for placed in events:
            block.append(placed)
            if len(block) == _EVENTS_AT_A_TIME:
                pipe.send_bytes(_encode(block))
                block.clear()
        ending = tally()
    except Exception as error:  # it is raised again in the parent, after the events that came before it
        ending = error
    with suppress(ConnectionError):
        pipe.send_bytes(_encode(block))
        pipe.send_bytes(b"")
        pipe.send(ending)
