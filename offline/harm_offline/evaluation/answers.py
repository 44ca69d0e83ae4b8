"""What one method's list says of the condition that came next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.runs import concatenate
from harm_stream.arrays import FloatArray, IntArray, jit

TOP = 3


class Answer(NamedTuple):
    """The defaults are those of a method that did not list the condition, and that gives no probabilities."""

    rank: float = math.inf  # from 1
    first_time_rank: float = math.inf  # among the conditions that the patient had not had
    probability: float = math.nan  # of the condition, or of any unknown one if it was unknown
    top_scores: FloatArray | None = None  # the probabilities of up to `TOP` conditions, best first


class Outcomes(NamedTuple):
    """One method's answers, with an entry for each later condition. NaN stands for a probability that it lacks."""

    rank: FloatArray
    first_time_rank: FloatArray
    probability: FloatArray
    top_scores: FloatArray  # [later condition, place in the list]

    @classmethod
    def of_ranks(cls, rank: FloatArray, first_time_rank: FloatArray) -> "Outcomes":
        """Those of a method that gives no probabilities. Its NaNs take no memory."""
        missing = np.broadcast_to(math.nan, (len(rank), TOP))
        return cls(rank, first_time_rank, missing[:, 0], missing)

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        if any(part.has_probabilities for part in parts):
            return concatenate(parts)
        ranks = [part.rank for part in parts]
        first_time_ranks = [part.first_time_rank for part in parts]
        return cls.of_ranks(np.concatenate(ranks), np.concatenate(first_time_ranks))

    @property
    def has_probabilities(self) -> bool:
        return not np.isnan(self.probability).all()

    def select(self, rows: IntArray) -> "Outcomes":
        if not self.has_probabilities:
            return self.of_ranks(self.rank[rows], self.first_time_rank[rows])
        return Outcomes(self.rank[rows], self.first_time_rank[rows], self.probability[rows], self.top_scores[rows])


@jit
def ranks(order: FloatArray, place: int, times_had: IntArray) -> tuple[float, float]:
    """Return a candidate's rank among all, and among first-time ones. As in a prediction, the commoner wins a tie.

    >>> ranks(np.array([0.2, 0.7, 0.2]), 2, np.array([0, 4, 0]))
    (3.0, 2.0)
    """
    if order[place] < 0:
        return math.inf, math.inf
    rank = 1.0
    first_time_rank = 1.0
    for other in range(len(order)):
        wins_tie = order[other] == order[place] and other < place
        if order[other] > order[place] or wins_tie:
            rank += 1
            if times_had[other] == 0:
                first_time_rank += 1
    return rank, first_time_rank


@jit
def top_places(order: FloatArray) -> IntArray:
    """Return the candidates that a list of `TOP` would hold, best first."""
    offered = (order >= 0).sum()
    top = np.empty(min(TOP, offered), np.int64)
    remaining = order.copy()
    for rank in range(len(top)):
        top[rank] = remaining.argmax()
        remaining[top[rank]] = -math.inf
    return top
