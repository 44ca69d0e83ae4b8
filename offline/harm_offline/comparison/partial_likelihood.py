"""Cox's (1972) partial likelihood of each condition's log ratio, on a grid, with Breslow's (1974) rule for ties.

It asks only which group each case fell in, given who was at risk at that time. So the hazard may change with time in
any way, and one group may leave sooner. With a single time, the ratio is that of the shares of patients.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, ndtri

from harm_offline.cohort.runs import take
from harm_offline.comparison.risk_sets import RiskSets
from harm_stream.arrays import BoolArray, FloatArray

# Ratios from 1/1,500 to 1,500. The steps are finest about 1, which is the middle point.
LOG_RATIOS = 0.5 * np.sinh(np.arange(-400, 401) * 3.376 / 400)
NO_EFFECT = len(LOG_RATIOS) // 2
TAIL = 0.05  # on each side of an interval
_ODDS_DECIMALS = 3  # risk sets whose log odds agree this far are worked out together
_LEAST_VARIANCE = 0.1  # as a share of that with no ties


class PartialLikelihood(NamedTuple):
    log: FloatArray  # [condition, log ratio], with 0 as the highest of each row
    best: FloatArray  # the log ratio at which it is highest, which may be infinite
    is_informed: BoolArray  # whether any case came when both groups had someone at risk

    def interval(self) -> tuple[FloatArray, FloatArray]:
        """The log ratios at the ends of each 90% likelihood-ratio interval."""
        signed_root = np.sign(LOG_RATIOS - self.best[:, None]) * np.sqrt(-2 * self.log)
        return crossing(signed_root, LOG_RATIOS, ndtri(TAIL)), crossing(signed_root, LOG_RATIOS, ndtri(1 - TAIL))


def partial_likelihood(sets: RiskSets, conditions: int) -> PartialLikelihood:
    sets = take(sets, np.flatnonzero((sets.at_risk > 0) & (sets.reference_at_risk > 0)))
    log_odds = np.log(sets.at_risk / sets.reference_at_risk).round(_ODDS_DECIMALS)
    distinct_odds, column = np.unique(log_odds, return_inverse=True)
    all_cases = (sets.cases + sets.reference_cases).astype(np.float64)
    cases_by_odds = csr_array((all_cases, (sets.code, column)), shape=(conditions, len(distinct_odds)))
    cases = np.bincount(sets.code, sets.cases, conditions)[:, None]

    log_odds_of_case = distinct_odds[:, None] + LOG_RATIOS
    log = cases * LOG_RATIOS - cases_by_odds @ np.logaddexp(0, log_odds_of_case)
    expected_cases = cases_by_odds @ expit(log_odds_of_case)
    best = crossing(expected_cases - cases, LOG_RATIOS, 0)
    log = (log - log.max(axis=1, keepdims=True)) / _variance_under_ties(sets, best)[:, None]
    return PartialLikelihood(log, best, np.bincount(sets.code, minlength=conditions) > 0)


def _variance_under_ties(sets: RiskSets, best: FloatArray) -> FloatArray:
    """The score's binomial variance over the Poisson one that Breslow's rule assumes. It is 1 where no cases tie.

    Without it, the interval is too wide if much of a risk set become cases at once, as when shares are compared.
    """
    ratio = np.exp(np.clip(best, LOG_RATIOS[0], LOG_RATIOS[-1]))[sets.code]
    all_cases = sets.cases + sets.reference_cases
    weighted_at_risk = ratio * sets.at_risk + sets.reference_at_risk
    share = ratio * sets.at_risk / weighted_at_risk
    reference_risk = (all_cases - 1) / weighted_at_risk
    poisson = all_cases * share * (1 - share)
    binomial = poisson * (1 - (1 - share) * ratio * reference_risk - share * reference_risk)
    total = np.bincount(sets.code, poisson, len(best))
    # Where all the cases are in one group, its risk is not estimated well enough to narrow anything.
    is_estimated = (total > 0) & np.isfinite(best)
    relative = np.divide(np.bincount(sets.code, binomial, len(best)), total, np.ones(len(best)), where=is_estimated)
    return np.maximum(relative, _LEAST_VARIANCE)


def crossing(rising: FloatArray, points: FloatArray, height: float) -> FloatArray:
    """Where each row reaches the height, by interpolation. It is infinite if that is outside the points.

    >>> crossing(np.array([[0.0, 4.0], [2.0, 3.0], [0.0, 0.5]]), np.array([10.0, 20.0]), 1).tolist()
    [12.5, -inf, inf]
    """
    below = (rising < height).sum(axis=1)
    found = np.where(below == 0, -np.inf, np.inf)
    rows = np.flatnonzero((below > 0) & (below < len(points)))
    after = below[rows]
    fraction = (height - rising[rows, after - 1]) / (rising[rows, after] - rising[rows, after - 1])
    found[rows] = points[after - 1] + fraction * (points[after] - points[after - 1])
    return found
