"""The paper's ranker: a condition scores as its best rule does (McCormick, Rudin and Madigan 2012)."""

from typing import get_args

from harm_stream.arrays import FloatArray, inner
from harm_stream.model.rules.beta import beta_mode, beta_quantile
from harm_stream.model.rules.evidence import BetaPosteriors
from harm_stream.model.settings import Estimator

ESTIMATES = get_args(Estimator)
_MEAN = ESTIMATES.index("mean")
_MODE = ESTIMATES.index("mode")
_TIE_BREAK = 1e-12


@inner
def score_by_best_rule(posteriors: BetaPosteriors, estimate: int, order: FloatArray, scores: FloatArray) -> None:
    """Score each condition by the highest posterior mean, median or mode among the rules that apply."""
    y, n, pi, tau = posteriors
    for place in range(len(order)):
        order[place] = 0
    for rule in range(len(n)):
        for place in range(len(order)):
            order[place] = max(order[place], (y[rule, place] + pi[rule, place]) / (n[rule] + pi[rule, place] + tau))
    for place in range(len(order)):
        scores[place] = order[place] if estimate == _MEAN else 0
    if estimate == _MEAN:
        return
    for place in range(len(order)):
        for rule in range(len(n)):
            a = y[rule, place] + pi[rule, place]
            b = n[rule] - y[rule, place] + tau
            scores[place] = max(scores[place], beta_mode(a, b) if estimate == _MODE else beta_quantile(a, b, 0.5))
        order[place] = (
            scores[place] + _TIE_BREAK * order[place]
        )  # most medians and modes are 0, and the mean breaks the tie
