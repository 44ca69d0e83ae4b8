"""From hazards that are constant within intervals to the chance of an outcome before death.

That chance is the cumulative incidence (Prentice et al. 1978). With the outcome's hazard h and death's hazard d, an
interval of Δ days adds S · h / (h + d) · (1 − exp(−(h + d) Δ)), where S is the chance that neither came before it.
No interval adds less than nothing, so a risk never falls as the horizon grows.
"""

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.risk.parameters import DYING, PERSONAL, Weights

_LARGEST_LOG_HAZARD = 3.0  # a day, which is as good as certain
_SMALLEST_LOG_HAZARD = -40.0
_PRECISION = 1e7  # risks are rounded to seven places


@jit
def _hazard(
    weights: Weights, variant: int, hazard: int, interval: int, terms: FloatArray, observed: float, offset: float
) -> float:
    log_hazard = offset + weights.observed[variant, hazard] * observed
    for term in range(len(terms)):
        log_hazard += weights.terms[variant, hazard, interval, term] * terms[term]
    return float(np.exp(min(max(log_hazard, _SMALLEST_LOG_HAZARD), _LARGEST_LOG_HAZARD)))


@jit
def cumulative_incidence(
    weights: Weights,
    terms: FloatArray,
    hazards: IntArray,
    observed: FloatArray,
    horizons: IntArray,
    offsets: FloatArray,
) -> FloatArray:
    """[personal or typical, row, horizon]: each outcome's risk. The first row of `terms` is death's, and gets none.

    `hazards` says which hazard each row has, and `observed` is that term in each interval. `horizons` must rise.
    `offsets` is [personal or typical, row], and is added to the log hazards.
    """
    risks = np.zeros((2, len(terms), len(horizons)))
    dying = np.zeros(len(observed))
    for variant in range(2):
        for interval in range(len(observed)):
            dying[interval] = _hazard(weights, variant, DYING, interval, terms[0], observed[interval], 0.0)
        for row in range(1, len(terms)):
            free = 1.0  # the chance that neither has happened
            risk = 0.0
            horizon = 0
            for interval in range(len(observed)):
                start = weights.edges[interval]
                end = weights.edges[interval + 1]
                offset = offsets[variant, row]
                own = _hazard(weights, variant, hazards[row], interval, terms[row], observed[interval], offset)
                either = own + dying[interval]
                while horizon < len(horizons) and horizons[horizon] <= end:
                    ends_by_then = -np.expm1(-either * (horizons[horizon] - start))
                    by_then = risk + free * ends_by_then * own / either
                    risks[variant, row, horizon] = np.rint(by_then * _PRECISION) / _PRECISION
                    horizon += 1
                if horizon == len(horizons):
                    break
                ends = -np.expm1(-either * (end - start))
                risk += free * ends * own / either
                free *= 1.0 - ends
    return risks


def chance_of_dying(weights: Weights, terms: FloatArray, observed: FloatArray, days: int) -> float:
    """Within this many days, from death's own terms. Nothing competes with death, so it is 1 − exp(−Σ d Δ)."""
    lengths = np.diff(np.minimum(weights.edges, days))
    hazards = [_hazard(weights, PERSONAL, DYING, at, terms, observed[at], 0.0) for at in range(len(observed))]
    return float(-np.expm1(-lengths @ hazards))
