"""Data augmentation that makes the likelihood Poisson in each rate: rate^count · exp(−rate · exposure).

A cell with y > 0 takes a Chinese-restaurant-table count (Zhou and Carin 2015) and a Beta variable (Escobar and West
1995). A cell with y = 0 has the likelihood Π_{k < n} 1 / (1 + x_k), with x_k = π / (τ + k), and

    1 / (1 + x) = e^−x · [1 + Σ_{m ≥ 2} x^m / m! · ∫ e^−s(1 + x) ds].

So each of its trials takes a latent count m, which is 0 or at least 2, and is nearly always 0. A trial with m ≥ 2
also takes an exponential variable s.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.paper.design import Design
from harm_offline.rules.paper.likelihood import stratum_rates
from harm_offline.rules.paper.model import Model, State
from harm_stream.arrays import FloatArray, IntArray, jit

_FEW_TRIALS = 6  # up to this many exponentials are cheaper to draw than two Gamma variables


class LatentCounts(NamedTuple):
    """The trials whose latent count m is not 0."""

    patient: IntArray
    stratum: IntArray
    rhs: IntArray
    trial: IntArray  # k
    m: IntArray


class Augmented(NamedTuple):
    """The rates at one β, and the latent counts that were drawn under it."""

    rates: FloatArray  # [stratum, rhs]
    unlisted_rate: FloatArray  # [row]: the sum over the row's unlisted cells
    latent: LatentCounts


class SufficientStatistics(NamedTuple):
    """The Poisson form, by [stratum, rhs]."""

    counts: FloatArray
    expected: FloatArray  # rate · exposure


def draw_latent_counts(rng: np.random.Generator, model: Model, state: State) -> Augmented:
    """Draw m for every trial of every unlisted cell."""
    rates = stratum_rates(model, state.beta)
    return _draw_latent_counts(rng, model.design, rates, np.exp(state.gamma), np.exp(state.log_tau))


@jit
def _draw_latent_counts(
    rng: np.random.Generator, design: Design, rates: FloatArray, exp_gamma: FloatArray, taus: FloatArray
) -> Augmented:
    """Find the few trials with m ≥ 2 by thinning (Lewis and Shedler 1979).

    A trial has m ≥ 2 with the hazard x − log(1 + x), which is below x² / 2. One exponential clock runs down that
    bound, so one subtraction usually passes over trial k of every cell in a row.
    """
    found = []
    unlisted_rate = np.empty(len(design.row_n))
    unlisted = np.empty(design.conditions)
    clock = rng.standard_exponential()
    for stratum in range(len(rates)):
        for row in range(design.stratum_start[stratum], design.stratum_start[stratum + 1]):
            for rhs in range(len(unlisted)):
                unlisted[rhs] = rates[stratum, rhs]
            for cell in range(design.row_start[row], design.row_start[row + 1]):
                unlisted[design.cell_rhs[cell]] = 0
            unlisted_rate[row], squares = _sum_and_squares(unlisted)

            patient = design.row_patient[row]
            for k in range(design.row_n[row]):
                factor = exp_gamma[patient] / (taus[patient] + k)
                row_bound = squares * factor**2 / 2
                if clock >= row_bound:
                    clock -= row_bound
                    continue
                for rhs in range(len(unlisted)):
                    x = factor * unlisted[rhs]
                    if clock >= x**2 / 2:
                        clock -= x**2 / 2
                        continue
                    if clock < x - math.log1p(x):
                        found.append((np.int64(patient), stratum, rhs, k, _poisson_from_two(rng, x)))
                    clock = rng.standard_exponential()

    patients, strata, rhs_of, trials, counts = np.empty((5, len(found)), np.int64)
    for at, entry in enumerate(found):
        patients[at], strata[at], rhs_of[at], trials[at], counts[at] = entry
    return Augmented(rates, unlisted_rate, LatentCounts(patients, strata, rhs_of, trials, counts))


@jit
def _sum_and_squares(values: FloatArray) -> tuple[float, float]:
    total = 0.0
    squares = 0.0
    for at in range(len(values)):
        total += values[at]
        squares += values[at] ** 2
    return total, squares


@jit
def _poisson_from_two(rng: np.random.Generator, x: float) -> int:
    """Draw from Poisson(x) given that it is at least 2: by rejection for a large x, and by inversion otherwise."""
    if x > 2:
        m = 0
        while m < 2:
            m = rng.poisson(min(x, 1e15))
        return m
    m = 2
    term = x**2 / 2
    remaining = rng.random() * (math.expm1(x) - x)
    while remaining > term > 1e-300:
        remaining -= term
        m += 1
        term *= x / m
    return m


def draw_sufficient_statistics(
    rng: np.random.Generator, model: Model, state: State, augmented: Augmented
) -> SufficientStatistics:
    """Draw the remaining auxiliary variables given the latent counts, and sum them by stratum and rhs."""
    return _draw_sufficient_statistics(rng, model.design, augmented, np.exp(state.gamma), np.exp(state.log_tau))


@jit
def _draw_sufficient_statistics(
    rng: np.random.Generator, design: Design, augmented: Augmented, exp_gamma: FloatArray, taus: FloatArray
) -> SufficientStatistics:
    rates = augmented.rates
    counts = np.zeros(rates.shape)
    exposure = np.zeros(rates.shape)
    for stratum in range(len(rates)):
        # Every cell first takes the exposure of one with y = 0, and a listed cell then swaps that for its own.
        shared_exposure = 0.0
        for row in range(design.stratum_start[stratum], design.stratum_start[stratum + 1]):
            level = exp_gamma[design.row_patient[row]]
            tau = taus[design.row_patient[row]]
            row_exposure = 0.0
            for k in range(design.row_n[row]):
                row_exposure += level / (tau + k)
            shared_exposure += row_exposure
            for cell in range(design.row_start[row], design.row_start[row + 1]):
                rhs = design.cell_rhs[cell]
                pi = level * rates[stratum, rhs]
                counts[stratum, rhs] += _table_count(rng, design.cell_y[cell], pi)
                exposure[stratum, rhs] += level * _minus_log_beta(rng, pi + tau, design.cell_n[cell]) - row_exposure
        for rhs in range(design.conditions):
            # Where no patient is at risk the exposure cancels, and rounding may leave it just below zero.
            exposure[stratum, rhs] = max(exposure[stratum, rhs] + shared_exposure, 0.0)

    latent = augmented.latent
    for at, patient in enumerate(latent.patient):
        place = (latent.stratum[at], latent.rhs[at])
        factor = exp_gamma[patient] / (taus[patient] + latent.trial[at])
        s = rng.standard_exponential() / (1 + factor * rates[place])
        counts[place] += latent.m[at]
        exposure[place] += factor * s
    return SufficientStatistics(counts, rates * exposure)


@jit
def _table_count(rng: np.random.Generator, y: int, pi: float) -> int:
    """Draw the number of tables that y customers fill in a Chinese restaurant with concentration π.

    >>> _table_count(np.random.default_rng(0), 5, 1e-9), _table_count(np.random.default_rng(0), 5, 1e9)
    (1, 5)
    """
    tables = min(y, 1)
    for k in range(1, y):
        if rng.random() * (pi + k) < pi:
            tables += 1
    return tables


@jit
def _minus_log_beta(rng: np.random.Generator, a: float, n: int) -> float:
    """Draw −log q for q ~ Beta(a, n), which is a sum of exponentials with the rates a, a + 1, …, a + n − 1."""
    if n <= _FEW_TRIALS:
        total = 0.0
        for k in range(n):
            total += rng.standard_exponential() / (a + k)
        return total
    # The first term is drawn apart, since a Gamma variable with a tiny shape a would underflow.
    first = rng.standard_exponential() / a
    return first + math.log1p(rng.standard_gamma(n - 1.0) / rng.standard_gamma(a + 1))
