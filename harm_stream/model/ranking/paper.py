"""The paper's ranker: a condition scores as its best rule does (McCormick, Rudin and Madigan 2012)."""

import numpy as np
from scipy.special import betaincinv

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.ranking.scores import NOT_OFFERED, Scored
from harm_stream.model.rules.evidence import Evidence
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot

_TIE_BREAK = 1e-12


class BestRule:
    """Scores each condition by the highest posterior mean, median or mode among the rules that apply."""

    coverage: float | None = None

    @staticmethod
    def supports(snapshot: Snapshot) -> bool:
        return True

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None:
        self._estimate = serving.estimate or "mean"

    def __call__(self, evidence: Evidence) -> Scored:
        means = np.zeros(evidence.y.shape[1])
        _best_means(evidence.y, evidence.n, evidence.pi, evidence.tau, means)
        if self._estimate == "mean":
            scores = means
            order = means
        else:
            scores = self._medians_or_modes(evidence).max(axis=0)
            order = scores + _TIE_BREAK * means  # most medians and modes are 0, and the mean breaks the tie
        order[evidence.excluded] = NOT_OFFERED
        return Scored(order, scores)

    def _medians_or_modes(self, evidence: Evidence) -> FloatArray:
        """Estimate each [rule, condition] from its posterior, which is Beta(a, b)."""
        a = evidence.y + evidence.pi
        b = evidence.n[:, None] - evidence.y + evidence.tau
        if self._estimate == "mode":
            return beta_mode(a, b)
        medians: FloatArray = betaincinv(a, b, 0.5)
        return medians


def beta_mode(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the mode of Beta(a, b). Where the density has no peak inside, it is the end with more of the mass.

    >>> beta_mode(np.array([3.0, 0.5, 2.0]), np.array([2.0, 4.0, 0.5])).round(3).tolist()
    [0.667, 0.0, 1.0]
    """
    peaked = (a > 1) & (b > 1)
    peak = (a - 1) / np.where(peaked, a + b - 2, 1)
    heavier_end = a > b
    return np.where(peaked, peak, heavier_end)


@jit
def _best_means(y: IntArray, n: IntArray, pi: FloatArray, tau: float, scores: FloatArray) -> None:
    for rule in range(len(n)):
        for j in range(len(scores)):
            scores[j] = max(scores[j], (y[rule, j] + pi[rule, j]) / (n[rule] + pi[rule, j] + tau))
