"""The Beta-Binomial likelihood, which is the model's with p integrated out, and its gradient.

Up to a constant, a cell with y hits in n trials has the log likelihood

    Σ_{k < y} log((π + k) / (τ + n − 1 − k))  −  Σ_{k < n} log(1 + π / (τ + k)).

Only the listed cells have the first sum. A cell's rate is π / e^γ = exp(M·β), which a whole stratum shares.
"""

import math

import numpy as np

from harm_offline.rules.paper.design import Design
from harm_offline.rules.paper.model import Effects, Model, State
from harm_stream.arrays import FloatArray, jit


def stratum_rates(model: Model, beta: FloatArray) -> FloatArray:
    """[stratum, rhs]: exp(M·β), or 0 where the rule cannot hold."""
    log_rates = _log_rates(model.design, model.possible, beta)
    return np.exp(log_rates, out=log_rates)


@jit
def _log_rates(design: Design, possible: FloatArray, beta: FloatArray) -> FloatArray:
    out = np.zeros((len(design.stratum_lhs), design.conditions))
    for stratum, lhs in enumerate(design.stratum_lhs):
        for column in range(design.traits.shape[1]):
            trait = design.traits[design.stratum_group[stratum], column]
            if trait != 0:
                for rhs in range(design.conditions):
                    out[stratum, rhs] += trait * beta[lhs, column, rhs]
        for rhs in range(design.conditions):
            if possible[lhs, rhs] == 0:
                out[stratum, rhs] = -np.inf
    return out


def log_likelihood(model: Model, state: State) -> float:
    """The exact log likelihood, up to a constant."""
    rates = stratum_rates(model, state.beta)
    return _log_likelihood(model.design, rates, np.exp(state.gamma), np.exp(state.log_tau))


@jit
def _log_likelihood(design: Design, rates: FloatArray, exp_gamma: FloatArray, taus: FloatArray) -> float:
    total = 0.0
    pi = np.empty(design.conditions)
    for stratum in range(len(rates)):
        for row in range(design.stratum_start[stratum], design.stratum_start[stratum + 1]):
            patient = design.row_patient[row]
            level = exp_gamma[patient]
            tau = taus[patient]
            n = design.row_n[row]
            for rhs in range(len(pi)):
                pi[rhs] = level * rates[stratum, rhs]
            for cell in range(design.row_start[row], design.row_start[row + 1]):
                rhs = design.cell_rhs[cell]
                if design.cell_n[cell] == 0:
                    pi[rhs] = 0
                for k in range(design.cell_y[cell]):
                    total += math.log((pi[rhs] + k) / (tau + (n - 1 - k)))
            for k in range(n):
                total -= _sum_log1p(pi, 1 / (tau + k))
    return total


@jit
def _sum_log1p(values: FloatArray, factor: float) -> float:
    """Σ log(1 + factor · value), with one logarithm unless the product overflows."""
    product = 1.0
    for at in range(len(values)):
        product *= 1 + factor * values[at]
    if product < 1e300:
        return math.log(product)
    total = 0.0
    for at in range(len(values)):
        total += math.log1p(factor * values[at])
    return total


@jit
def approximate_gradient(design: Design, possible: FloatArray, effects: Effects, out: Effects) -> None:
    """Write the log likelihood's gradient into `out`, good to about four digits.

    Most of a fit's time is spent here, so all of it is in single precision, which vectorises twice as wide.
    """
    shape = (len(design.lhs), design.traits.shape[1], design.conditions)
    beta = effects.beta.reshape(shape)
    beta_slopes = out.beta.reshape(shape)
    taus = np.exp(effects.log_tau)
    exp_gamma = taus * np.exp(effects.log_odds)
    rates = np.empty(design.conditions, np.float32)
    pi = np.empty_like(rates)
    log_rate_slopes = np.empty_like(rates)
    for block in out:
        block[:] = 0

    for stratum, lhs in enumerate(design.stratum_lhs):
        group = design.stratum_group[stratum]
        for rhs in range(len(rates)):
            rates[rhs] = beta[lhs, 0, rhs]
            log_rate_slopes[rhs] = 0
        for column in range(1, design.traits.shape[1]):
            trait = np.float32(design.traits[group, column])
            if trait != 0:
                for rhs in range(len(rates)):
                    rates[rhs] += trait * beta[lhs, column, rhs]
        for rhs in range(len(rates)):
            rates[rhs] = possible[lhs, rhs] * _approximate_exp(rates[rhs])

        for row in range(design.stratum_start[stratum], design.stratum_start[stratum + 1]):
            patient = design.row_patient[row]
            level = exp_gamma[patient]
            tau = taus[patient]
            n = design.row_n[row]
            gamma_slope = np.float32(0)
            log_tau_slope = np.float32(0)  # with γ held
            for rhs in range(len(pi)):
                pi[rhs] = level * rates[rhs]

            # The first sum, over hits.
            for cell in range(design.row_start[row], design.row_start[row + 1]):
                rhs = design.cell_rhs[cell]
                if design.cell_n[cell] == 0:
                    pi[rhs] = 0
                for k in range(design.cell_y[cell]):
                    share = pi[rhs] / (pi[rhs] + np.float32(k) + np.float32(1e-37))  # π may have underflowed
                    log_rate_slopes[rhs] += share
                    gamma_slope += share
                    log_tau_slope -= tau / (tau + np.float32(n - 1 - k))

            # The second sum, over trials.
            for k in range(n):
                tau_plus_k = tau + np.float32(k)
                shares = np.float32(0)
                for rhs in range(len(pi)):
                    share = pi[rhs] / (pi[rhs] + tau_plus_k)
                    log_rate_slopes[rhs] -= share
                    shares += share
                gamma_slope -= shares
                log_tau_slope += shares * tau / tau_plus_k

            out.log_odds[patient] += gamma_slope
            out.log_tau[patient] += gamma_slope + log_tau_slope  # with the log odds held, γ moves with log τ

        for column in range(design.traits.shape[1]):
            trait = np.float32(design.traits[group, column])
            if trait != 0:
                for rhs in range(len(rates)):
                    beta_slopes[lhs, column, rhs] += trait * log_rate_slopes[rhs]


@jit
def _approximate_exp(x: np.float32) -> np.float32:
    """e^x as the 64th power of a cubic in x / 64. Unlike a call to `exp`, it vectorises.

    >>> round(_approximate_exp(np.float32(1)), 3)
    2.718
    """
    small = max(x, np.float32(-60)) * np.float32(1 / 64)
    power = np.float32(1) + small * (np.float32(1) + small * (np.float32(1 / 2) + small * np.float32(1 / 6)))
    for _ in range(6):
        power *= power
    return power
