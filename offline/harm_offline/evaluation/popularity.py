"""The baselines that learn from everyone: popularity, a first-order Markov chain, and own history.

Each lists a few conditions by a count of its own, and then all the rest by popularity. So a condition's position in
the list follows from those few, and the list itself is never written out. Here conditions are numbered by popularity.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort.counted import CountedEncounters
from harm_offline.evaluation.answers import TOP, Answer
from harm_stream.arrays import BoolArray, FloatArray, IntArray, jit
from harm_stream.records.counts import NONE

_MARKOV_STRENGTH = 50.0  # pseudo-counts, for its probabilities; its order is by the counts alone
_SMOOTHING = 0.5  # added to each condition's reports


class Situation(NamedTuple):
    """The conditions that bear on one question: the patient's own, and the one that came."""

    columns: IntArray
    times_had: IntArray  # for each of them
    is_excluded: BoolArray  # for each of them
    came: int  # its place among them, or NONE if nobody has had it
    previous: int  # the column reported last in this encounter, or NONE
    width: int  # how many conditions there are, with those that only this patient has had


class _Leaders(NamedTuple):
    """The conditions that a list puts first, by their counts."""

    conditions: IntArray  # in order of popularity
    counts: IntArray
    position: IntArray  # of each in the list, from 0
    listed: IntArray  # the same conditions, in the order of the list
    total: int  # of the counts


class PooledBaselines:
    """Trained on some histories, whose conditions have the columns below `known`."""

    def __init__(self, counted: CountedEncounters, known: int) -> None:
        reports = np.bincount(counted.reports, minlength=known)
        most_popular_first = np.argsort(-reports, kind="stable")
        self._reports = reports[most_popular_first]
        self._number = np.argsort(most_popular_first)
        self._transitions = _count_transitions(counted, self._number)
        self._followers = cache(self._find_followers)
        self._no_leaders = _leaders(np.zeros(0, np.int64), np.zeros(0, np.int64))
        self._all_reports = len(counted.reports)
        # The share of reports that are of a condition seen once estimates the chance of an unseen one (Good 1953).
        seen_once = int((reports == 1).sum())
        self._coverage = 1 - (seen_once + 1) / (self._all_reports + 2)

    def answer(self, situation: Situation) -> dict[str, Answer]:
        conditions = _by_popularity(situation.columns, self._number)
        own = _leaders(conditions, situation.times_had)
        followers = self._followers(situation.previous)
        return {
            "most popular": self._with_probabilities(self._no_leaders, conditions, situation),
            "pooled Markov chain": self._with_probabilities(followers, conditions, situation),
            "own history, then popular": Answer(*_ranks(own, conditions, situation)),
        }

    def _find_followers(self, previous: int) -> _Leaders:
        if previous >= len(self._number):
            return self._no_leaders
        start = self._transitions.indptr[1 + previous]
        end = self._transitions.indptr[2 + previous]
        return _leaders(self._transitions.indices[start:end].astype(np.int64), self._transitions.data[start:end])

    def _with_probabilities(self, leaders: _Leaders, conditions: IntArray, situation: Situation) -> Answer:
        rank, first_time_rank = _ranks(leaders, conditions, situation)
        share, top_shares = _shares(leaders, conditions, situation, self._reports, self._all_reports)
        probability = 1 - self._coverage if situation.came == NONE else self._coverage * share
        return Answer(rank, first_time_rank, probability, self._coverage * top_shares)


def _count_transitions(counted: CountedEncounters, number: IntArray) -> sparse.csr_array:
    """Count how often each condition came straight after each column. Row 0 is for the first of an encounter."""
    row = 1 + np.roll(counted.reports, 1)
    row[counted.encounter_start[:-1]] = 0
    ones = np.ones(len(row), np.int64)
    return sparse.csr_array((ones, (row, number[counted.reports])), shape=(1 + len(number), len(number)))


@jit
def _by_popularity(columns: IntArray, number: IntArray) -> IntArray:
    """A condition that no training record has comes after all that one has, so it keeps its column."""
    return np.array([number[column] if column < len(number) else column for column in columns], np.int64)


@jit
def _leaders(conditions: IntArray, counts: IntArray) -> _Leaders:
    """Keep the conditions that have a count. The more popular wins a tie."""
    kept = np.argsort(conditions)
    kept = kept[counts[kept] > 0]
    kept_counts = counts[kept].astype(np.int64)
    best_first = np.argsort(-kept_counts, kind="mergesort")
    return _Leaders(conditions[kept], kept_counts, np.argsort(best_first), conditions[kept][best_first], counts.sum())


@jit
def _count(leaders: _Leaders, condition: int) -> int:
    entry = np.searchsorted(leaders.conditions, condition)
    if entry < len(leaders.conditions) and leaders.conditions[entry] == condition:
        return int(leaders.counts[entry])
    return 0


@jit
def _position(leaders: _Leaders, condition: int) -> int:
    """Where a condition is in the list, from 0, before any is excluded."""
    more_popular_leaders = int(np.searchsorted(leaders.conditions, condition))
    if _count(leaders, condition):
        return int(leaders.position[more_popular_leaders])
    return len(leaders.conditions) + condition - more_popular_leaders


@jit
def _ranks(leaders: _Leaders, conditions: IntArray, situation: Situation) -> tuple[float, float]:
    """The rank of the condition that came, among all that are offered and among the first-time ones."""
    if situation.came == NONE:
        return math.inf, math.inf
    position = _position(leaders, conditions[situation.came])
    rank = 1.0 + position
    first_time_rank = rank
    for place, condition in enumerate(conditions):
        if _position(leaders, condition) >= position:
            continue
        if situation.is_excluded[place]:
            rank -= 1
        if situation.is_excluded[place] or situation.times_had[place] > 0:
            first_time_rank -= 1
    return rank, first_time_rank


@jit
def _top(leaders: _Leaders, excluded: IntArray, width: int) -> IntArray:
    """The first `TOP` conditions of the list that are not excluded."""
    enough = TOP + len(excluded)
    top = [condition for condition in leaders.listed[:enough] if condition not in excluded]
    for condition in range(min(width, enough)):
        if _count(leaders, condition) == 0 and condition not in excluded:
            top.append(condition)
    return np.array(top[:TOP], np.int64)


@jit
def _shares(
    leaders: _Leaders, conditions: IntArray, situation: Situation, reports: IntArray, all_reports: int
) -> tuple[float, FloatArray]:
    """The share of the offered conditions' odds that goes to the one that came, and to each of the top ones.

    A condition's odds are its count among the leaders, plus pseudo-counts in proportion to its smoothed reports.
    """
    # Odds are scaled to be multiples of a half, so that taking the excluded ones from the total loses no digits.
    scale = all_reports + _SMOOTHING * situation.width

    def odds(condition: int) -> float:
        reported = reports[condition] if condition < len(reports) else 0
        return float(scale * _count(leaders, condition) + _MARKOV_STRENGTH * (reported + _SMOOTHING))

    excluded = conditions[situation.is_excluded]
    total = scale * (leaders.total + _MARKOV_STRENGTH)
    for condition in excluded:
        total -= odds(condition)
    top_odds = np.array([odds(condition) for condition in _top(leaders, excluded, situation.width)], np.float64)
    share = math.nan if situation.came == NONE else odds(conditions[situation.came]) / total
    return share, top_odds / total
