"""What the baselines need to know of a batch of questions, as flat arrays.

The baselines have columns of their own. The conditions of their training come first, and then those that only the
question's patient has had, in the order of the record.
"""

from array import array
from typing import NamedTuple

import numpy as np

from harm_offline.evaluation.holdout import Question
from harm_stream.arrays import BoolArray, IntArray, inner, jit_in_place
from harm_stream.records.counts import NONE, Counting, CountTable, History

# Each of a question's runs ends in the array of the same name in `_Copies`, and starts where the last question's ended.
_ENDS = np.dtype([(name, np.int32) for name in ("reports", "starts", "unknown", "reported", "standing")])


class Situation(NamedTuple):
    """The conditions that bear on one question: the patient's own, and the one that came. Each has a place."""

    columns: IntArray  # [place]
    times_had: IntArray  # [place]
    is_excluded: BoolArray  # [place]
    history: History  # the earlier encounters, as places
    reported: IntArray  # the encounter so far, as places
    came: int  # its place, or NONE if nobody has had it
    width: int  # how many conditions there are, with those that only this patient has had


class _Copies(NamedTuple):
    """What was copied from the records. All but `reports` hold provisional columns, until they are given places."""

    ends: np.ndarray  # [question + 1], of _ENDS
    reports: IntArray  # all of the count table's, in its columns
    starts: IntArray  # of the encounters before the question's
    unknown: IntArray  # for each condition that the count table numbers itself
    reported: IntArray
    standing: IntArray
    came: IntArray  # [question]


class Situations(NamedTuple):
    """Each question's `Situation` in turn. Ask `situation_of` for one."""

    copies: _Copies
    width: IntArray  # [question]
    place_start: IntArray  # [question + 1], into the rest
    columns: IntArray
    times_had: IntArray
    is_excluded: BoolArray


class Renumbering:
    """From a count table's columns to provisional ones, in which a condition that training lacks is `known` later."""

    def __init__(self, counting: Counting, keys: list[str]) -> None:
        self.counting = counting
        self.known = len(keys)
        self._columns = {key: column for column, key in enumerate(keys)}
        self.of_counted = np.empty(len(counting.columns), np.int32)
        for key, column in counting.columns.items():
            self.of_counted[column] = self._columns.get(key, self.known + column)

    def column(self, table: CountTable, key: str) -> int:
        if (column := self._columns.get(key)) is not None:
            return column
        column = table.column(key)
        return NONE if column is None else self.known + column


class SituationBatch:
    def __init__(self, renumbering: Renumbering) -> None:
        self._renumbering = renumbering
        self._ends = array("i", bytes(_ENDS.itemsize))
        self._reports = array("i")
        self._starts = array("i")
        self._unknown = array("i")
        self._reported = array("i")
        self._standing = array("i")
        self._came = array("i")
        self._widest = len(renumbering.counting.columns)

    def __len__(self) -> int:
        return len(self._came)

    @property
    def reports(self) -> int:
        """How many it has copied."""
        return len(self._reports)

    def add(self, question: Question) -> None:
        """Copy what the question needs of its record, which may change as soon as this returns."""
        record = question.record
        column = self._renumbering.column
        table = record.counts(self._renumbering.counting)
        encounters = table.encounters
        if not question.opens and (current := record.current()) is not None:
            encounters = table.encounters_before(current)
            self._reported.fromlist([column(table, report.key) for report in record.timeline[current].reports])
        self._reports += table.reports
        self._starts += table.starts[: encounters + 1]
        if table.unknown:
            self._unknown.fromlist([column(table, key) for key in table.unknown])
            self._widest = max(self._widest, table.width)
        if record.standing:
            self._standing.fromlist([column(table, key) for key in record.standing])
        self._came.append(column(table, question.key))
        runs = (self._reports, self._starts, self._unknown, self._reported, self._standing)
        self._ends.fromlist([*map(len, runs)])

    def situations(self) -> Situations:
        runs = (self._reports, self._starts, self._unknown, self._reported, self._standing, self._came)
        most_places = len(self._reports) + len(self._standing) + len(self)
        situations = Situations(
            copies=_Copies(np.frombuffer(self._ends, _ENDS).copy(), *map(np.array, runs)),
            width=np.full(len(self), self._renumbering.known, np.int32),
            place_start=np.zeros(len(self) + 1, np.int64),
            columns=np.empty(most_places, np.int32),
            times_had=np.zeros(most_places, np.int32),
            is_excluded=np.zeros(most_places, np.bool_),
        )
        entry_of = np.full(self._renumbering.known + self._widest, NONE, np.int64)
        _give_places(situations, self._renumbering.of_counted, self._renumbering.known, entry_of)
        return situations


@inner
def situation_of(situations: Situations, question: int) -> Situation:
    copies = situations.copies
    first = copies.ends[question]
    end = copies.ends[question + 1]
    first_place = situations.place_start[question]
    end_place = situations.place_start[question + 1]
    return Situation(
        situations.columns[first_place:end_place],
        situations.times_had[first_place:end_place],
        situations.is_excluded[first_place:end_place],
        History(copies.reports[first["reports"] : end["reports"]], copies.starts[first["starts"] : end["starts"]]),
        copies.reported[first["reported"] : end["reported"]],
        copies.came[question],
        situations.width[question],
    )


@jit_in_place
def _give_places(situations: Situations, of_counted: IntArray, known: int, entry_of: IntArray) -> None:
    """Fill in the situations, and turn the copies' columns into places.

    `entry_of` says where in `situations.columns` each provisional column was last put.
    """
    copies = situations.copies
    for question in range(len(copies.came)):
        first = copies.ends[question]
        end = copies.ends[question + 1]
        first_place = situations.place_start[question]
        situations.place_start[question + 1] = first_place
        earlier_reports = copies.starts[end["starts"] - 1]
        for at in range(first["reports"], end["reports"]):
            counted = copies.reports[at]
            is_unknown = counted >= len(of_counted)
            column = copies.unknown[first["unknown"] + counted - len(of_counted)] if is_unknown else of_counted[counted]
            if column >= known and entry_of[column] < first_place:
                _add_place(situations, question, column, situations.width[question], entry_of)
                situations.width[question] += 1
            copies.reports[at] = _place(situations, question, column, known, entry_of)
            if at - first["reports"] < earlier_reports:
                situations.times_had[entry_of[column]] += 1
        for at in range(first["reported"], end["reported"]):
            copies.reported[at] = _place(situations, question, copies.reported[at], known, entry_of)
            situations.is_excluded[first_place + copies.reported[at]] = True
        for at in range(first["standing"], end["standing"]):
            place = _place(situations, question, copies.standing[at], known, entry_of)
            if place != NONE:
                situations.is_excluded[first_place + place] = True
        copies.came[question] = _place(situations, question, copies.came[question], known, entry_of)


@inner
def _place(situations: Situations, question: int, provisional: int, known: int, entry_of: IntArray) -> int:
    """A condition of the training is given a place if need be. Any other has one only if the patient reported it."""
    if provisional == NONE:
        return NONE
    first_place = situations.place_start[question]
    if entry_of[provisional] < first_place:
        if provisional >= known:
            return NONE
        _add_place(situations, question, provisional, provisional, entry_of)
    return int(entry_of[provisional] - first_place)


@inner
def _add_place(situations: Situations, question: int, provisional: int, column: int, entry_of: IntArray) -> None:
    entry_of[provisional] = situations.place_start[question + 1]
    situations.columns[entry_of[provisional]] = column
    situations.place_start[question + 1] += 1
