"""Moves for each patient's level θ = e^γ, for how far levels spread, and for τ."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.mcmc.univariate import slice_sample
from harm_offline.rules.pooled.priors import Hyperpriors
from harm_stream.arrays import FloatArray

_LEAST_SIGMA = 1e-3  # below this all levels are alike, and the density would lose its digits


class LevelStatistics(NamedTuple):
    """Each patient's likelihood is θ^count · e^(−θ · exposure)."""

    counts: FloatArray
    exposure: FloatArray


def draw_sigma_odds(rng: Generator, statistics: LevelStatistics, current: float, prior: Normal) -> float:
    """Move the standard deviation of θ, with every θ integrated out, so that the counts are negative binomial."""
    counts, patients = np.unique(statistics.counts, return_counts=True)

    def log_density(sigma: float) -> float:
        if sigma < _LEAST_SIGMA:
            return -math.inf
        shape = sigma**-2
        rising = gammaln(counts + shape) - math.lgamma(shape) - counts * math.log(shape)
        at_risk = (statistics.counts + shape) * np.log1p(statistics.exposure / shape)
        return float((patients * rising).sum() - at_risk.sum()) + prior.log_density(sigma)

    return slice_sample(rng, log_density, current, width=4 / math.sqrt(len(statistics.counts)))


def draw_levels(rng: Generator, statistics: LevelStatistics, sigma: float) -> FloatArray:
    """Draw each θ from its conjugate posterior, Gamma(k + count, k + exposure), where k = 1 / σ².

    >>> statistics = LevelStatistics(counts=np.full(10_000, 16.0), exposure=np.ones(10_000))
    >>> draw_levels(np.random.default_rng(0), statistics, sigma=0.5).mean().round().item()
    4.0
    """
    shape = sigma**-2
    return rng.standard_gamma(shape + statistics.counts) / (shape + statistics.exposure)


class TrialStatistics(NamedTuple):
    """With every π multiplied by ρ, the likelihood is ρ^tables · Π_k (τ + k)^−power_k · e^(−ρ · mass_k / (τ + k))."""

    tables: float
    power: FloatArray  # [trial]
    mass: FloatArray  # [trial]


def move_tau(
    rng: Generator, statistics: TrialStatistics, log_tau: float, mean_log_rate: float, priors: Hyperpriors
) -> tuple[float, float]:
    """Move log τ, and scale every π so that the expected number of tables stays. Returns log τ and log ρ.

    The data fix π / τ far better than either, so τ could barely move alone.
    """
    trials = np.arange(len(statistics.power))

    def log_exposure(log_tau: float) -> float:
        return math.log((statistics.mass / (math.exp(log_tau) + trials)).sum())

    held = log_exposure(log_tau)

    def log_density(log_tau: float) -> float:
        log_scale = held - log_exposure(log_tau)
        likelihood = statistics.tables * log_scale - (statistics.power * np.log(math.exp(log_tau) + trials)).sum()
        mu_odds = mean_log_rate + log_scale - log_tau
        return float(likelihood) + priors.mu_tau.log_density(log_tau) + priors.mu_odds.log_density(mu_odds)

    moved = slice_sample(rng, log_density, log_tau, width=0.3)
    return moved, held - log_exposure(moved)
