"""Which conditions are scored. In a wide vocabulary, scoring them all would cost more than the rest of an event.

The candidates are the commonest conditions, those commonest for the patient's traits, the patient's own, the
strongest right-hand sides of the rules that apply, and those that the patient's other events suggest. A few more stand
in for all the rest in a softmax's total.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import PooledRules

COMMONEST = 512  # these are always candidates, each at its own column's place
NARROW_VOCABULARY = 768  # up to here, every condition is scored
LONGEST_LIST = 20  # a longer one is ranked from every condition
ABSENT = -1

_FOR_TRAITS = 32
_FOR_RULE = 16
_STAND_INS = 48


class Candidates(NamedTuple):
    columns: IntArray  # in order, so the commoner come first
    place: IntArray  # [column]: where it is among them, or ABSENT
    weight: FloatArray  # how many conditions each one stands for


@lru_cache(maxsize=64)
def every_condition(width: int) -> Candidates:
    columns = np.arange(width, dtype=np.int32)
    return Candidates(columns, columns, np.ones(width, np.float32))


def commonest_for_traits(rate: FloatArray) -> IntArray:
    """Of the conditions that are not candidates anyway. `rate` is π̂ for the traits, without the fallback."""
    if len(rate) <= NARROW_VOCABULARY:
        return np.zeros(0, np.int32)
    return (COMMONEST + np.argpartition(rate[COMMONEST:], -_FOR_TRAITS)[-_FOR_TRAITS:]).astype(np.int32)


class _Shortlists(NamedTuple):
    by_lhs: IntArray  # [lhs, place], filled up with the commonest condition
    mean_rate: FloatArray
    rare_rate: float  # the total over the conditions that are not among the commonest
    stand_ins: IntArray


class Shortlister:
    """Picks the candidates under one snapshot."""

    def __init__(self, rules: PooledRules) -> None:
        by_lhs = np.zeros((len(rules.lhs_lift), _FOR_RULE), np.int32)
        _keep_strongest(rules.held_start, rules.held_rhs, rules.held_lift * rules.mean_rate[rules.held_rhs], by_lhs)
        # A systematic sample, in proportion to the rate (Madow 1949).
        running = np.cumsum(rules.mean_rate[COMMONEST:-1], dtype=np.float64)
        points = (np.arange(_STAND_INS) + 0.5) / _STAND_INS * running[-1]
        stand_ins = (COMMONEST + np.searchsorted(running, points)).astype(np.int32)
        self._shortlists = _Shortlists(by_lhs, rules.mean_rate[:-1], float(running[-1]), stand_ins)

    def candidates(self, width: int, rule_rows: IntArray, own: IntArray, for_traits: IntArray) -> Candidates:
        return Candidates(*_pick(self._shortlists, width, rule_rows, own, for_traits))


@jit
def _keep_strongest(start: IntArray, rhs: IntArray, strength: FloatArray, by_lhs: IntArray) -> None:
    for lhs in range(len(by_lhs)):
        first = start[lhs] + np.searchsorted(rhs[start[lhs] : start[lhs + 1]], COMMONEST)
        strongest = np.argsort(-strength[first : start[lhs + 1]])[: by_lhs.shape[1]]
        by_lhs[lhs, : len(strongest)] = rhs[first + strongest]


@jit
def _pick(
    shortlists: _Shortlists, width: int, rule_rows: IntArray, own: IntArray, for_traits: IntArray
) -> tuple[IntArray, IntArray, FloatArray]:
    chosen = np.concatenate((own, for_traits, shortlists.by_lhs[rule_rows].ravel()))
    rare = np.unique(np.concatenate((chosen[chosen >= COMMONEST], shortlists.stand_ins)))
    columns = np.concatenate((np.arange(COMMONEST).astype(np.int32), rare))
    place = np.full(width, ABSENT, np.int32)
    weight = np.zeros(len(columns), np.float32)
    weight[:COMMONEST] = 1
    for at, column in enumerate(columns):
        place[column] = at

    # The stand-ins share the rate of all conditions that were not chosen (Horvitz and Thompson 1952).
    rest = shortlists.rare_rate
    for column in chosen:
        if weight[place[column]] == 0 and column < len(shortlists.mean_rate):
            rest -= shortlists.mean_rate[column]
        weight[place[column]] = 1
    stand_ins = shortlists.stand_ins[weight[place[shortlists.stand_ins]] == 0]
    for column in stand_ins:
        weight[place[column]] += max(rest, 0.0) / len(stand_ins) / shortlists.mean_rate[column]
    return columns, place, np.maximum(weight, np.float32(1))
