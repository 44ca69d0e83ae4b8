"""Metropolis-Hastings for each coefficient, with an iteratively weighted least squares proposal (Gamerman 1997).

Given the auxiliary variables, each rule is a Poisson regression of its strata's counts on their traits. For a
coefficient β whose column of M is x, one Newton step of that regression is

    (Σ x (count − expected) − (β − μ_β) / σ_β²) / precision,        precision = Σ x² (count + expected) / 2 + 1 / σ_β².

The proposal is centred there, and needs no tuning. Averaging the counts into the precision keeps a step from
overshooting, and the noise is logistic, whose tails let a chain leave a bad start.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.paper.design import Design
from harm_offline.rules.paper.model import Model, State, prior_given
from harm_offline.rules.paper.moves.adaptation import Transition
from harm_offline.rules.paper.moves.augmentation import SufficientStatistics
from harm_stream.arrays import FloatArray, jit

_LOGISTIC_RATE = 1.75  # at this rate, a logistic distribution is close to the standard Normal


class _Moments(NamedTuple):
    """Σ value, Σ x · value and Σ x² · value over the strata whose x is not 0, by rhs."""

    total: FloatArray
    first: FloatArray
    second: FloatArray


class _Logistic(NamedTuple):
    """The distribution of a proposed step."""

    centre: float
    rate: float


def update_coefficients(
    rng: np.random.Generator, model: Model, state: State, statistics: SufficientStatistics
) -> tuple[State, Transition]:
    """Update each coefficient in turn. `statistics.expected` is changed in place, to match the new state."""
    beta = state.beta.copy()
    accepted = _update_all(rng, model.design, statistics, prior_given(state.hyper).beta, beta)
    return state._replace(beta=beta), Transition(proposed=beta.size, accepted=accepted)


@jit
def coefficient_information(design: Design, expected: FloatArray) -> FloatArray:
    """Σ x² · expected for each coefficient, flattened: the curvature of its Poisson log likelihood."""
    out = np.zeros((len(design.lhs), design.traits.shape[1], design.conditions))
    for stratum, lhs in enumerate(design.stratum_lhs):
        for column in range(design.traits.shape[1]):
            x = design.traits[design.stratum_group[stratum], column]
            if x != 0:
                for rhs in range(design.conditions):
                    out[lhs, column, rhs] += x * x * expected[stratum, rhs]
    return out.ravel()


@jit
def _update_all(
    rng: np.random.Generator, design: Design, statistics: SufficientStatistics, prior: Normal, beta: FloatArray
) -> int:
    accepted = 0
    for lhs in range(len(beta)):
        first = design.lhs_start[lhs]
        last = design.lhs_start[lhs + 1]
        own = SufficientStatistics(statistics.counts[first:last], statistics.expected[first:last])
        x = np.empty(last - first)
        for column in range(design.traits.shape[1]):
            for stratum in range(first, last):
                x[stratum - first] = design.traits[design.stratum_group[stratum], column]
            accepted += _update_column(rng, x, own, prior, beta[lhs, column])
    return accepted


@jit
def _update_column(
    rng: np.random.Generator, x: FloatArray, statistics: SufficientStatistics, prior: Normal, beta: FloatArray
) -> int:
    """Update one lhs's coefficients for one column of M, for every rhs at once. Count those accepted."""
    if not x.any():
        # No patient with this lhs has this trait, so the conditional distribution is the prior.
        for rhs in range(len(beta)):
            beta[rhs] = prior.mean + prior.sd * rng.standard_normal()
        return len(beta)

    counts = _moments(x, statistics.counts)
    before = _moments(x, statistics.expected)
    step = np.empty(len(beta))
    forward_density = np.empty(len(beta))
    for rhs in range(len(beta)):
        forward = _proposal(counts, before, rhs, beta[rhs], prior)
        u = rng.random()
        step[rhs] = forward.centre + math.log(u / (1 - u)) / forward.rate
        forward_density[rhs] = forward.rate * u * (1 - u)

    proposed = _expected_after(x, statistics.expected, step)
    after = _moments(x, proposed)
    accepted = np.zeros(len(beta), np.bool_)
    for rhs in range(len(beta)):
        log_likelihood_ratio = counts.first[rhs] * step[rhs] - (after.total[rhs] - before.total[rhs])
        log_prior_ratio = -step[rhs] * (beta[rhs] + step[rhs] / 2 - prior.mean) / prior.sd**2
        posterior_ratio = math.exp(min(log_likelihood_ratio + log_prior_ratio, 700))
        backward = _proposal(counts, after, rhs, beta[rhs] + step[rhs], prior)
        if rng.random() * forward_density[rhs] < posterior_ratio * _density(backward, -step[rhs]):
            accepted[rhs] = True
            beta[rhs] += step[rhs]

    for stratum in range(len(x)):
        if x[stratum] != 0:
            for rhs in range(len(beta)):
                if accepted[rhs]:
                    statistics.expected[stratum, rhs] = proposed[stratum, rhs]
    return int(accepted.sum())


@jit
def _moments(x: FloatArray, values: FloatArray) -> _Moments:
    width = values.shape[1]
    sums = _Moments(np.zeros(width), np.zeros(width), np.zeros(width))
    for stratum, trait in enumerate(x):
        if trait != 0:
            for rhs in range(width):
                value = values[stratum, rhs]
                sums.total[rhs] += value
                sums.first[rhs] += trait * value
                sums.second[rhs] += trait * trait * value
    return sums


@jit
def _expected_after(x: FloatArray, expected: FloatArray, step: FloatArray) -> FloatArray:
    """expected · exp(x · step). The strata whose x is 0 do not change, and are left unset."""
    out = np.empty_like(expected)
    factor = np.empty_like(step)
    previous = 0.0
    for stratum, trait in enumerate(x):
        if trait == 0:
            continue
        if trait != previous:  # an indicator needs its exponentials only once
            previous = trait
            for rhs in range(len(step)):
                factor[rhs] = math.exp(trait * step[rhs])
        for rhs in range(len(step)):
            out[stratum, rhs] = expected[stratum, rhs] * factor[rhs]
    return out


@jit
def _proposal(counts: _Moments, expected: _Moments, rhs: int, beta: float, prior: Normal) -> _Logistic:
    prior_precision = 1 / prior.sd**2
    slope = counts.first[rhs] - expected.first[rhs] - prior_precision * (beta - prior.mean)
    precision = (counts.second[rhs] + expected.second[rhs]) / 2 + prior_precision
    return _Logistic(slope / precision, _LOGISTIC_RATE * math.sqrt(precision))


@jit
def _density(distribution: _Logistic, step: float) -> float:
    tail = math.exp(-distribution.rate * abs(step - distribution.centre))
    return distribution.rate * tail / (1 + tail) ** 2
