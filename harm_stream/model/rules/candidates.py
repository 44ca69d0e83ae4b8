"""Which conditions are scored. In a wide vocabulary, scoring them all would cost more than the rest of an event.

The candidates are the commonest conditions, those commonest for the patient's traits, the patient's own, the
strongest right-hand sides of the rules that apply, and those that the patient's other events suggest. A few more stand
in for all the rest in a softmax's total.
"""

from typing import NamedTuple

import numpy as np

from harm_stream.arrays import BoolArray, FloatArray, IntArray, inner
from harm_stream.model.parameters import PooledRules

COMMONEST = 512  # these are always candidates, each at its own column's place
NARROW_VOCABULARY = 768  # up to here, every condition is scored
LONGEST_LIST = 20  # a longer one is ranked from every condition
ABSENT = -1

FOR_TRAITS = 32
_FOR_RULE = 16
_STAND_INS = 48
_BLOCK = 16  # columns whose marks are looked for together


class Candidates(NamedTuple):
    columns: IntArray  # in order, so the commoner come first
    place: IntArray  # [column]: where it is among them, or ABSENT
    weight: FloatArray  # how many conditions each one stands for


class Shortlists(NamedTuple):
    """What picks the candidates under one snapshot. With no `stand_ins`, every condition is one."""

    by_lhs: IntArray = np.zeros((0, _FOR_RULE), np.int32)  # [lhs, place], filled up with the commonest condition
    mean_rate: FloatArray = np.zeros(0, np.float32)
    rare_rate: float = 0.0  # the total over the conditions that are not among the commonest
    stand_ins: IntArray = np.zeros(0, np.int32)


class Marks(NamedTuple):
    """The conditions that have been chosen so far. `pick` clears them."""

    is_chosen: BoolArray  # [column]
    has_any: BoolArray  # [block of columns]

    @classmethod
    def for_width(cls, width: int) -> "Marks":
        blocks = width // _BLOCK + 1
        return cls(np.zeros(blocks * _BLOCK, np.bool_), np.zeros(blocks, np.bool_))


def commonest_for_traits(rate: FloatArray) -> IntArray:
    """Of the conditions that are not candidates anyway. `rate` is π̂ for the traits, without the fallback."""
    if len(rate) <= NARROW_VOCABULARY:
        return np.zeros(FOR_TRAITS, np.int32)
    return (COMMONEST + np.argpartition(rate[COMMONEST:], -FOR_TRAITS)[-FOR_TRAITS:]).astype(np.int32)


def shortlists_of(rules: PooledRules) -> Shortlists:
    mean_rate = np.array(rules.mean_rate[:-1], np.float32)
    if len(mean_rate) <= NARROW_VOCABULARY:
        return Shortlists()
    # A systematic sample, in proportion to the rate (Madow 1949).
    running = np.cumsum(mean_rate[COMMONEST:], dtype=np.float64)
    points = (np.arange(_STAND_INS) + 0.5) / _STAND_INS * running[-1]
    stand_ins = (COMMONEST + np.searchsorted(running, points)).astype(np.int32)
    return Shortlists(_strongest_by_lhs(rules), mean_rate, float(running[-1]), stand_ins)


def _strongest_by_lhs(rules: PooledRules) -> IntArray:
    is_rare = rules.held_rhs >= COMMONEST
    lhs = np.repeat(np.arange(len(rules.lhs_lift)), np.diff(rules.held_start))[is_rare]
    rhs = rules.held_rhs[is_rare]
    strength = rules.held_lift[is_rare] * rules.mean_rate[rhs]
    rhs = rhs[np.lexsort((-strength, lhs))]
    rank = np.arange(len(lhs)) - np.searchsorted(lhs, lhs)
    is_kept = rank < _FOR_RULE
    by_lhs = np.zeros((len(rules.lhs_lift), _FOR_RULE), np.int32)
    by_lhs[lhs[is_kept], rank[is_kept]] = rhs[is_kept]
    return by_lhs


@inner
def choose(column: int, marks: Marks) -> None:
    if column >= COMMONEST:
        marks.is_chosen[column] = True
        marks.has_any[column // _BLOCK] = True


@inner
def every_condition(width: int, room: Candidates) -> int:
    """Fill the start of `room`, and return how many candidates there are."""
    for column in range(width):
        room.columns[column] = column
        room.place[column] = column
        room.weight[column] = 1
    return width


@inner
def pick(shortlists: Shortlists, width: int, marks: Marks, room: Candidates) -> int:
    """The same, for the commonest conditions, those that are marked, and the stand-ins."""
    columns, place, weight = room
    # The stand-ins share the rate of all conditions that were not chosen (Horvitz and Thompson 1952).
    stand_ins = 0
    for column in range(width):
        place[column] = ABSENT
    for column in shortlists.stand_ins:
        stand_ins += not marks.is_chosen[column]
        marks.has_any[column // _BLOCK] = True
        place[column] = 0
    count = every_condition(COMMONEST, room)
    rest = shortlists.rare_rate
    for block in range(len(marks.has_any)):
        if not marks.has_any[block]:
            continue
        for column in range(block * _BLOCK, min((block + 1) * _BLOCK, width)):
            if marks.is_chosen[column] or place[column] != ABSENT:
                columns[count] = column
                place[column] = count
                weight[count] = marks.is_chosen[column]
                count += 1
                if marks.is_chosen[column] and column < len(shortlists.mean_rate):
                    rest -= shortlists.mean_rate[column]
        marks.has_any[block] = False
    for column in shortlists.stand_ins:
        if not marks.is_chosen[column]:
            weight[place[column]] += max(rest, 0.0) / stand_ins / shortlists.mean_rate[column]
    for at in range(COMMONEST, count):
        weight[at] = max(weight[at], np.float32(1))
        marks.is_chosen[columns[at]] = False
    return count


@inner
def take(by_column: FloatArray, columns: IntArray, by_place: FloatArray) -> None:
    """Copy each candidate's value. The last of `by_column` serves any condition from there on."""
    last = len(by_column) - 1
    in_place = min(len(columns), last)
    if in_place and columns[in_place - 1] != in_place - 1:
        in_place = COMMONEST
    for place in range(in_place):
        by_place[place] = by_column[place]
    for place in range(in_place, len(columns)):
        by_place[place] = by_column[min(columns[place], last)]
