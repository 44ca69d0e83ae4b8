"""Ragged arrays: items in runs, such as the rows of each patient in turn. `start` says where each run begins."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from harm_stream.arrays import IntArray

_Columns = TypeVar("_Columns", bound=tuple[Any, ...])  # a named tuple of arrays that are equally long


def run_numbers(start: IntArray) -> IntArray:
    """For each item, the number of the run that holds it.

    >>> run_numbers(np.array([0, 2, 2, 3])).tolist()
    [0, 0, 2]
    """
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def run_starts(lengths: IntArray) -> IntArray:
    """Where each run starts, and where the last one ends.

    >>> run_starts(np.array([2, 0, 1])).tolist()
    [0, 2, 2, 3]
    """
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def run_items(start: IntArray, runs: IntArray) -> tuple[IntArray, IntArray]:
    """The items of the given runs, in turn, and for each item the place in `runs` that asked for it.

    >>> [part.tolist() for part in run_items(np.array([0, 2, 2, 3]), np.array([2, 0]))]
    [[2, 0, 1], [0, 1, 1]]
    """
    gathered_start = run_starts(start[runs + 1] - start[runs])
    asker = run_numbers(gathered_start)
    offset = np.arange(len(asker)) - gathered_start[asker]
    return start[runs][asker] + offset, asker


def take(columns: _Columns, items: IntArray) -> _Columns:
    return type(columns)(*(column[items] for column in columns))


def concatenate(pieces: Sequence[_Columns]) -> _Columns:
    return type(pieces[0])(*map(np.concatenate, zip(*pieces, strict=True)))


class Runs(NamedTuple, Generic[_Columns]):
    """Columns whose items are in runs, with one run for each patient."""

    start: IntArray  # [patient + 1], into the columns
    columns: _Columns

    def patient(self) -> IntArray:
        """Whose each item is."""
        return run_numbers(self.start)

    def select(self, patients: IntArray) -> "Runs[_Columns]":
        items, _ = run_items(self.start, patients)
        return Runs(run_starts(np.diff(self.start)[patients]), take(self.columns, items))


def join_runs(pieces: Sequence[Runs[_Columns]]) -> Runs[_Columns]:
    lengths = np.concatenate([np.diff(piece.start) for piece in pieces])
    return Runs(run_starts(lengths), concatenate([piece.columns for piece in pieces]))
