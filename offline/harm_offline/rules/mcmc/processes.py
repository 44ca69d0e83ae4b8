"""Running chains side by side: in processes, since much of a sweep holds the interpreter's lock.

Each chain has its own random numbers, so the result does not depend on timing, or on where a chain runs.
"""

import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, Protocol

from loky.backend import get_context

from harm_offline.rules.mcmc.chain import Run, Trace
from harm_stream.errors import HarmError


class Runner(Protocol):
    """Holds chains and runs them."""

    sweeps_at_a_time: int  # between reports of progress

    def hand_over(self, runs: Sequence[Run[Any]]) -> None: ...

    def advance(self, until: int) -> list[Trace]:
        """What each chain gives on its way to this many sweeps."""

    def take_back(self) -> list[Run[Any]]:
        """The chains as they now stand. Those that ran elsewhere are copies of what was handed over."""


class _InProcesses:
    """There is a pipe to each other process, and the chains that are left over run in this one."""

    sweeps_at_a_time = 20

    def __init__(self, pipes: list[Connection]) -> None:
        self._pipes = pipes
        self._here: list[Run[Any]] = []

    def hand_over(self, runs: Sequence[Run[Any]]) -> None:
        self._here = list(runs[: len(runs) - len(self._pipes)])
        for pipe, run in zip(self._pipes, runs[len(self._here) :], strict=True):
            pipe.send(run)
        if self._pipes:
            import_module("arviz_stats.base")  # it takes a second to load, which can pass while the others start

    def take_back(self) -> list[Run[Any]]:
        for pipe in self._pipes:
            pipe.send(None)
        return self._here + [pipe.recv() for pipe in self._pipes]

    def advance(self, until: int) -> list[Trace]:
        for pipe in self._pipes:
            pipe.send(until)
        found = [run.advance(until) for run in self._here]
        return found + [pipe.recv() for pipe in self._pipes]


@contextmanager
def side_by_side(chains: int) -> Iterator[Runner]:
    """Start a process for each chain but the first, and end them all on the way out."""
    others = 0 if multiprocessing.current_process().daemon else chains - 1  # a daemon may not start processes
    context = get_context("loky")  # unlike "spawn", it does not run the caller's script again in each process
    pipes = []
    processes = []
    try:
        for _ in range(others):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            pipes.append(ours)
            processes.append(process)
        yield _InProcesses(pipes)
    except (EOFError, ConnectionError):
        raise HarmError("a chain's process ended early. The system may have killed it for want of memory") from None
    finally:
        for process in processes:
            process.terminate()
            process.join()
        for pipe in pipes:
            pipe.close()


def _serve(pipe: Connection) -> None:
    """Take a chain, run it to each number of sweeps that arrives, and send it back when None does. Then again."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process; if it is gone, so is the pipe
    with suppress(EOFError, OSError):
        while True:
            run: Run[Any] = pipe.recv()
            while (sweeps := pipe.recv()) is not None:
                pipe.send(run.advance(sweeps))
            pipe.send(run)
