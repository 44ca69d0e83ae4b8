"""A pair's rule effect δ, under a mixture of Gamma priors: the Gamma-Poisson shrinker (DuMouchel 1999).

Most δ are Gamma with mean 1. A small share come from a heavy tail of Exponential distributions, so that a rare,
strong rule can stand out where most rules are null. With a latent count t and exposure u, the likelihood of the
lift λ = b · δ is λ^t · e^(−λ · u), to which every component is conjugate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, gammaln

from harm_offline.rules.mcmc.elementary import exp, log
from harm_offline.rules.pooled.lifts.entries import BINNED, Entries
from harm_offline.rules.pooled.priors import TAIL_MEANS
from harm_stream.arrays import FloatArray, IntArray, jit_in_place

COMPONENTS = 1 + len(TAIL_MEANS)  # the bulk is the first
_SMALL_COUNTS = np.arange(64.0)
_LEAST_CHANCE = 1e-300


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


def write_chances(counts: IntArray, expected: FloatArray, shape: float, found: FloatArray) -> None:
    """[component, entry]: the chance of each count, if it is Poisson(expected · δ) with δ from that component."""
    write_bulk_chances(counts, expected, shape, found[0])
    for component, mean in enumerate(TAIL_MEANS, 1):
        _geometric(counts, expected, mean, found[component])
    _geometric_beyond_one(counts, found)


def write_bulk_chances(counts: IntArray, expected: FloatArray, shape: float, found: FloatArray) -> None:
    """
    >>> found = np.empty(4)
    >>> write_bulk_chances(np.array([0, 2, 9, 99], np.int32), np.ones(4), 1.0, found)
    >>> np.log2(found).round(9).tolist()
    [-1.0, -3.0, -10.0, -100.0]
    """
    log_ways = gammaln(_SMALL_COUNTS + shape) - gammaln(shape) - gammaln(_SMALL_COUNTS + 1)
    _negative_binomial(counts, expected, shape, log_ways, found)


@jit_in_place
def _negative_binomial(
    counts: IntArray, expected: FloatArray, shape: float, log_ways: FloatArray, found: FloatArray
) -> None:
    """`log_ways` has the logarithms of the small counts' binomial coefficients."""
    log_gamma_shape = math.lgamma(shape)
    for entry in range(len(counts)):
        count = counts[entry]
        if count < len(log_ways):
            found[entry] = log_ways[count]
        else:
            found[entry] = math.lgamma(count + shape) - log_gamma_shape - math.lgamma(count + 1.0)
    for entry in range(len(counts)):
        per_total = 1 / (shape + expected[entry])
        found[entry] += shape * log(shape * per_total) + counts[entry] * log(expected[entry] * per_total)
    for entry in range(len(counts)):
        found[entry] = exp(found[entry])


@jit_in_place
def _geometric(counts: IntArray, expected: FloatArray, mean: float, found: FloatArray) -> None:
    """Most counts are 0 or 1, and need no power. A higher one gets the chance of 0 for now."""
    for entry in range(len(counts)):
        stop = 1 / (1 + mean * expected[entry])
        found[entry] = stop * (1 - stop) + _LEAST_CHANCE if counts[entry] == 1 else stop


@jit_in_place
def _geometric_beyond_one(counts: IntArray, found: FloatArray) -> None:
    for entry in range(len(counts)):
        if counts[entry] > 1:
            for component in range(1, COMPONENTS):
                stop = found[component, entry]
                found[component, entry] = stop * (1 - stop) ** counts[entry] + _LEAST_CHANCE


def log_likelihoods(found: FloatArray, mixture: Mixture, entries: Entries) -> FloatArray:
    """For each left-hand side, from its entries' chances."""
    by_entry = np.empty(len(entries.pairs))
    by_lhs = np.zeros(len(entries.lhs_start) - 1)
    _add_logs(found, mixture.weights(), entries.pairs, entries.lhs_start, by_entry, by_lhs)
    return by_lhs


@jit_in_place
def _add_logs(
    found: FloatArray,
    weights: FloatArray,
    pairs: FloatArray,
    lhs_start: IntArray,
    by_entry: FloatArray,
    by_lhs: FloatArray,
) -> None:
    for entry in range(len(by_entry)):
        mixed = _LEAST_CHANCE
        for component in range(COMPONENTS):
            mixed += weights[component] * found[component, entry]
        by_entry[entry] = pairs[entry] * log(mixed)
    for lhs in range(len(by_lhs)):
        own = by_entry[lhs_start[lhs] : lhs_start[lhs + 1]]
        total = 0.0
        for entry in range(len(own)):
            total += own[entry]
        by_lhs[lhs] = total


def draw_statistics(rng: Generator, entries: Entries, lifts: FloatArray) -> RuleStatistics:
    """Draw each pair's latent count and exposure, given its lift.

    Expanding (1 + λz)^r gives a Binomial number of further powers of λ. And 1 / (1 + λx)^n is the mean of e^(−λxs)
    over a Gamma(n) variable s. A bin of pairs that never held keeps its mean exposure.
    """
    exposure = entries.exposure.copy()
    _write_exposure(rng.standard_gamma(entries.trials.counts), entries.trials.values, entries.rhs, lifts, exposure)

    repeats = entries.repeats.counts.ravel()
    point = np.flatnonzero(repeats > 0)
    entry = point // 2
    odds = lifts[entry] * entries.repeats.values.ravel()[point]
    counts = entries.patients.copy()
    np.add.at(counts, entry, rng.binomial(repeats[point], odds / (1 + odds)).astype(counts.dtype))
    return RuleStatistics(counts, exposure)


@jit_in_place
def _write_exposure(
    gammas: FloatArray, odds: FloatArray, rhs: IntArray, lifts: FloatArray, exposure: FloatArray
) -> None:
    for entry in range(len(lifts)):
        total = 0.0
        for point in range(2):
            total += gammas[entry, point] * odds[entry, point] / (1 + lifts[entry] * odds[entry, point])
        if rhs[entry] != BINNED:
            exposure[entry] = total


class Conditional(NamedTuple):
    """Each lift's posterior: in each component, Gamma(shape + t, rate / b + u)."""

    statistics: RuleStatistics
    lhs_lift: FloatArray  # [entry]: b
    chances: FloatArray  # [component, entry]. A component's share is in proportion to this, times its weight.
    weights: FloatArray  # [component]
    shapes: FloatArray  # [component]
    rates: FloatArray  # [component]


def conditional(statistics: RuleStatistics, lhs_lift: FloatArray, found: FloatArray, mixture: Mixture) -> Conditional:
    """`found` is from `write_chances`."""
    shapes = np.concatenate([[mixture.shape], np.ones(len(TAIL_MEANS))])
    rates = np.concatenate([[mixture.shape], 1 / TAIL_MEANS])
    return Conditional(statistics, lhs_lift, found, mixture.weights(), shapes, rates)


def draw_lifts(rng: Generator, posterior: Conditional, rhs: IntArray) -> FloatArray:
    """A bin has no lift, and gets 0."""
    shapes = np.zeros(len(rhs))
    rates = np.ones(len(rhs))
    _choose_components(posterior, rng.random(len(rhs)), rhs, shapes, rates)
    return rng.standard_gamma(shapes) / rates


@jit_in_place
def _choose_components(
    posterior: Conditional, uniform: FloatArray, rhs: IntArray, shapes: FloatArray, rates: FloatArray
) -> None:
    """Write the parameters of the Gamma distribution that each lift is to come from."""
    for entry in range(len(rhs)):
        if rhs[entry] == BINNED:
            continue
        total = 0.0
        for component in range(COMPONENTS):
            total += posterior.weights[component] * posterior.chances[component, entry]
        chosen = 0
        left = uniform[entry] * total - posterior.weights[0] * posterior.chances[0, entry]
        while left > 0 and chosen < COMPONENTS - 1:
            chosen += 1
            left -= posterior.weights[chosen] * posterior.chances[chosen, entry]
        shapes[entry] = posterior.shapes[chosen] + posterior.statistics.counts[entry]
        rates[entry] = posterior.rates[chosen] / posterior.lhs_lift[entry] + posterior.statistics.exposure[entry]


@jit_in_place
def add_misses(posterior: Conditional, usual_odds: FloatArray, totals: FloatArray) -> None:
    """Add the chance that each rule does not hold for a typical new patient, with each component at its mean."""
    for entry in range(len(totals)):
        per_lhs_lift = 1 / posterior.lhs_lift[entry]
        total = 0.0
        miss = 0.0
        for component in range(COMPONENTS):
            share = posterior.weights[component] * posterior.chances[component, entry]
            shape = posterior.shapes[component] + posterior.statistics.counts[entry]
            rate = posterior.rates[component] * per_lhs_lift + posterior.statistics.exposure[entry]
            miss += share * rate / (rate + usual_odds[entry] * shape)
            total += share
        totals[entry] += miss / total
