"""A pair's rule effect δ, under a mixture of Gamma priors: the Gamma-Poisson shrinker (DuMouchel 1999).

Most δ are Gamma with mean 1. A small share come from a heavy tail of Exponential distributions, so that a rare,
strong rule can stand out where most rules are null. With a latent count t and exposure u, the likelihood of the
lift λ = b · δ is λ^t · e^(−λ · u), to which every component is conjugate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from harm_offline.rules.pooled.lifts.entries import BINNED, Entries
from harm_offline.rules.pooled.priors import TAIL_MEANS
from harm_stream.arrays import FloatArray, IntArray, jit

_SMALL_COUNT = 8


class Mixture(NamedTuple):
    """δ's prior, on the scales on which it is sampled."""

    log_sigma_rule: float
    logit_tail_share: float
    log_tail_decay: float

    @property
    def shape(self) -> float:
        """Of the Gamma bulk. It is also its rate."""
        return float(np.exp(-2 * self.log_sigma_rule))

    def weights(self) -> FloatArray:
        """Of the bulk, and then of each component of the tail."""
        tail = TAIL_MEANS ** -np.exp(self.log_tail_decay)
        share = expit(self.logit_tail_share)
        return np.concatenate([[1 - share], share * tail / tail.sum()])


class RuleStatistics(NamedTuple):
    counts: IntArray
    exposure: FloatArray


def chances(counts: IntArray, expected: FloatArray, shape: float) -> FloatArray:
    """[component, entry]: the chance of each count, if it is Poisson(expected · δ) with δ from that component."""
    found = np.empty((1 + len(TAIL_MEANS), len(counts)))
    found[0] = bulk_chances(counts, expected, shape)
    _tail_chances(counts, expected, TAIL_MEANS, found[1:])
    return found


@jit
def bulk_chances(counts: IntArray, expected: FloatArray, shape: float) -> FloatArray:
    """The negative binomial. For a small count it is built up from the chance of none, which saves logarithms.

    >>> bulk_chances(np.array([0, 2, 9], np.int32), np.ones(3), shape=1.0).round(3).tolist()
    [0.5, 0.125, 0.001]
    """
    found = np.empty(len(counts))
    log_gamma_shape = math.lgamma(shape)
    for entry, count in enumerate(counts):
        log_none = -shape * math.log(1 + expected[entry] / shape)  # quicker than log1p, and close enough
        share = expected[entry] / (shape + expected[entry])
        if count <= _SMALL_COUNT:
            chance = math.exp(log_none)
            for earlier in range(count):
                chance *= share * (shape + earlier) / (1 + earlier)
        else:
            log_ways = math.lgamma(count + shape) - log_gamma_shape - math.lgamma(count + 1.0)
            chance = math.exp(log_none + log_ways + count * math.log(share))
        found[entry] = chance
    return found


@jit
def log_likelihoods(found: FloatArray, weights: FloatArray, pairs: FloatArray, lhs_start: IntArray) -> FloatArray:
    """For each left-hand side, from its entries' `chances` and the components' weights."""
    mixed = np.zeros(found.shape[1])
    for component, weight in enumerate(weights):
        for entry in range(len(mixed)):
            mixed[entry] += weight * found[component, entry]
    totals = np.zeros(len(lhs_start) - 1)
    for lhs in range(len(totals)):
        product = 1.0  # chances are multiplied for as long as that is safe, since a logarithm costs far more
        for entry in range(lhs_start[lhs], lhs_start[lhs + 1]):
            if pairs[entry] == 1 and product * mixed[entry] > 1e-250:
                product *= mixed[entry]
            elif pairs[entry] == 1:
                totals[lhs] += math.log(product)
                product = mixed[entry]
            else:
                totals[lhs] += pairs[entry] * math.log(mixed[entry])
        totals[lhs] += math.log(product)
    return totals


@jit
def _tail_chances(counts: IntArray, expected: FloatArray, means: FloatArray, found: FloatArray) -> None:
    """The geometric distribution, for each mean."""
    for component, mean in enumerate(means):
        for entry in range(len(counts)):
            found[component, entry] = 1 / (1 + mean * expected[entry])
    for entry, count in enumerate(counts):
        if count == 1:  # most pairs that held, and a power costs far more than a product
            for component in range(len(means)):
                stop = found[component, entry]
                found[component, entry] = stop * (1 - stop) + 1e-300
        elif count:
            for component in range(len(means)):
                stop = found[component, entry]
                found[component, entry] = stop * (1 - stop) ** count + 1e-300


@jit
def draw_statistics(rng: Generator, entries: Entries, lifts: FloatArray) -> RuleStatistics:
    """Draw each pair's latent count and exposure, given its lift.

    Expanding (1 + λz)^r gives a Binomial number of further powers of λ. And 1 / (1 + λx)^n is the mean of e^(−λxs)
    over a Gamma(n) variable s. A bin of pairs that never held keeps its mean exposure.
    """
    counts = entries.patients.copy()
    exposure = entries.exposure.copy()
    for entry, lift in enumerate(lifts):
        if entries.rhs[entry] == BINNED:
            continue
        exposure[entry] = 0.0
        for point in range(2):
            trials = entries.trials.counts[entry, point]
            if trials:
                odds = entries.trials.values[entry, point]
                exposure[entry] += rng.standard_gamma(trials) * odds / (1 + lift * odds)
            repeats = entries.repeats.counts[entry, point]
            if repeats:
                odds = lift * entries.repeats.values[entry, point]
                counts[entry] += rng.binomial(repeats, odds / (1 + odds))
    return RuleStatistics(counts, exposure)


class Conditional(NamedTuple):
    """Each lift's posterior: in each component, Gamma(shape + t, rate / b + u)."""

    statistics: RuleStatistics
    lhs_lift: FloatArray  # [entry]: b
    shares: FloatArray  # [component, entry], not yet summing to 1
    shapes: FloatArray  # [component]
    rates: FloatArray  # [component]


def conditional(statistics: RuleStatistics, lhs_lift: FloatArray, found: FloatArray, mixture: Mixture) -> Conditional:
    """`found` is what `chances` gives."""
    shapes = np.concatenate([[mixture.shape], np.ones(len(TAIL_MEANS))])
    rates = np.concatenate([[mixture.shape], 1 / TAIL_MEANS])
    return Conditional(statistics, lhs_lift, mixture.weights()[:, None] * found, shapes, rates)


@jit
def draw_lifts(rng: Generator, posterior: Conditional, rhs: IntArray) -> FloatArray:
    lifts = np.zeros(len(rhs))
    for entry in range(len(rhs)):
        if rhs[entry] == BINNED:
            continue
        shares = posterior.shares[:, entry]
        left = rng.random() * shares.sum()
        component = 0
        while left > shares[component] and component < len(shares) - 1:
            left -= shares[component]
            component += 1
        shape = posterior.shapes[component] + posterior.statistics.counts[entry]
        rate = posterior.rates[component] / posterior.lhs_lift[entry] + posterior.statistics.exposure[entry]
        lifts[entry] = rng.standard_gamma(shape) / rate
    return lifts


@jit
def add_misses(posterior: Conditional, usual_odds: FloatArray, totals: FloatArray) -> None:
    """Add the chance that each rule does not hold for a typical new patient, with each component at its mean."""
    for entry in range(len(totals)):
        shares = posterior.shares[:, entry]
        miss = 0.0
        for component, share in enumerate(shares):
            shape = posterior.shapes[component] + posterior.statistics.counts[entry]
            rate = posterior.rates[component] / posterior.lhs_lift[entry] + posterior.statistics.exposure[entry]
            miss += share * rate / (rate + usual_odds[entry] * shape)
        totals[entry] += miss / shares.sum()
