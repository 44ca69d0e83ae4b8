"""The preconditioner: coordinates in which every effect is nearly a standard Normal, whatever the hyperparameters.

Warm-up learns a Normal approximation to each effect's likelihood, exp(pull · v − information · v² / 2). Under a
Normal prior with mean m and precision p, the effect v would then be

    v = s² (pull + p m) + s z,        s = 1 / √(information + p),        z ~ Normal(0, 1).

The Hamiltonian move works on z. An effect with no information follows the hyperparameters, and a well-informed one
stays where it is, so no funnel forms. This is partial non-centring (Papaspiliopoulos, Roberts and Sköld 2007).

The effects here are β − μ_β, each patient's log odds + μ_β · ΣM, and each log τ. They leave every π as it was, so
the likelihood depends on them alone.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.paper.model import Effects, Hyperparameters, Model, Prior, State, prior_given
from harm_stream.arrays import FloatArray, jit

_Real = float | np.float32  # the loops over β stay in single precision, which vectorises twice as wide


class Preconditioner(NamedTuple):
    information: Effects
    pull: Effects
    trait_totals: FloatArray  # [patient]: ΣM


class PriorSlopes(NamedTuple):
    """The derivatives of the log density by the parts of a `Prior`, with z held. Each sd is on the log scale."""

    beta_mean: float
    beta_sd: float
    log_odds_mean: float
    log_odds_sd: float
    log_tau_slope: float
    log_tau_residual_sd: float


class _EffectSlopes(NamedTuple):
    """The derivatives of the log density by one effect's z, its prior's mean, and the log of its prior's sd."""

    z: _Real
    mean: _Real
    sd: _Real


def effects_of(model: Model, state: State) -> Effects:
    mu_beta = state.hyper.mu_beta
    return Effects(state.beta.ravel() - mu_beta, state.log_odds + mu_beta * model.trait_totals, state.log_tau)


def state_of(model: Model, effects: Effects, hyper: Hyperparameters) -> State:
    """The inverse of `effects_of`."""
    beta, log_odds, log_tau = effects.astype(np.float64)
    beta = beta.reshape(len(model.design.lhs), -1, model.design.conditions) + hyper.mu_beta
    gamma = log_odds + log_tau - hyper.mu_beta * model.trait_totals
    return State(beta, gamma, log_tau, hyper)


def _prior_sds(prior: Prior) -> tuple[float, float, float]:
    """The prior sd of each block of `Effects`, given the blocks before it."""
    return prior.beta.sd, prior.log_odds.sd, prior.log_tau_residual_sd


@jit
def _log_odds_means(prior: Prior, trait_totals: FloatArray) -> FloatArray:
    return prior.log_odds.mean + prior.beta.mean * trait_totals


def whiten(preconditioner: Preconditioner, prior: Prior, effects: Effects) -> Effects:
    """The z of each effect."""
    log_odds_means = _log_odds_means(prior, preconditioner.trait_totals)
    log_tau_means = prior.log_tau_slope * (effects.log_odds - log_odds_means)
    prior_means: list[FloatArray | float] = [0.0, log_odds_means, log_tau_means]
    blocks = zip(effects, preconditioner.information, preconditioner.pull, prior_means, _prior_sds(prior), strict=True)
    z = []
    for values, information, pull, mean, sd in blocks:
        precision = information + np.float64(1 / sd**2)
        z.append((values * precision - pull - mean / sd**2) / np.sqrt(precision))
    return Effects(*z)


@jit
def unwhiten(preconditioner: Preconditioner, prior: Prior, z: Effects, effects: Effects, scales: Effects) -> None:
    """The inverse of `whiten`. It writes the effects, and the scale s of each."""
    information = preconditioner.information
    pull = preconditioner.pull
    beta_precision = z.beta.dtype.type(1 / prior.beta.sd**2)
    for at in range(len(z.beta)):
        scale = np.float32(1) / np.sqrt(information.beta[at] + beta_precision)
        effects.beta[at] = scale * (z.beta[at] + scale * pull.beta[at])
        scales.beta[at] = scale

    log_odds_precision = 1 / prior.log_odds.sd**2
    log_tau_precision = 1 / prior.log_tau_residual_sd**2
    for patient, log_odds_mean in enumerate(_log_odds_means(prior, preconditioner.trait_totals)):
        scale = 1 / np.sqrt(information.log_odds[patient] + log_odds_precision)
        total_pull = pull.log_odds[patient] + log_odds_precision * log_odds_mean
        effects.log_odds[patient] = scale * (z.log_odds[patient] + scale * total_pull)
        scales.log_odds[patient] = scale

        log_tau_mean = prior.log_tau_slope * (effects.log_odds[patient] - log_odds_mean)
        scale = 1 / np.sqrt(information.log_tau[patient] + log_tau_precision)
        total_pull = pull.log_tau[patient] + log_tau_precision * log_tau_mean
        effects.log_tau[patient] = scale * (z.log_tau[patient] + scale * total_pull)
        scales.log_tau[patient] = scale


def log_jacobian(preconditioner: Preconditioner, hyper: Hyperparameters) -> float:
    """The log Jacobian of `unwhiten`, which is triangular: Σ log s = Σ log sd − ½ Σ log(1 + information · sd²)."""
    total = 0.0
    for information, sd in zip(preconditioner.information, _prior_sds(prior_given(hyper)), strict=True):
        total += len(information) * np.log(sd) - _log_shrinkage(information, sd**2) / 2
    return total


@jit
def _log_shrinkage(information: FloatArray, variance: float) -> float:
    """Σ log(1 + information · variance), taking a logarithm only when the product grows large."""
    total = 0.0
    product = 1.0
    for value in information:
        product *= 1 + value * variance
        if product > 1e100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@jit
def pull_back(
    trait_totals: FloatArray, prior: Prior, z: Effects, effects: Effects, scales: Effects, gradient: Effects
) -> PriorSlopes:
    """Apply the chain rule through `unwhiten`, adding the effects' prior and the Jacobian.

    `gradient` comes in as the log likelihood's by the effects, and leaves as the log posterior's by z.
    """
    beta_precision = np.float32(1 / prior.beta.sd**2)
    by_beta_sd = np.float32(0)
    for at in range(len(z.beta)):
        of_beta = _chain_rule(gradient.beta[at], z.beta[at], scales.beta[at], effects.beta[at], beta_precision)
        gradient.beta[at] = of_beta.z
        by_beta_sd += of_beta.sd

    log_odds_precision = 1 / prior.log_odds.sd**2
    log_tau_precision = 1 / prior.log_tau_residual_sd**2
    by_beta_mean = 0.0
    by_log_odds_mean = 0.0
    by_log_odds_sd = 0.0
    by_slope = 0.0
    by_residual_sd = 0.0
    for i, log_odds_mean in enumerate(_log_odds_means(prior, trait_totals)):
        deviation = effects.log_odds[i] - log_odds_mean
        residual = effects.log_tau[i] - prior.log_tau_slope * deviation
        of_log_tau = _chain_rule(gradient.log_tau[i], z.log_tau[i], scales.log_tau[i], residual, log_tau_precision)

        # The prior mean of log τ moves with the log odds, and against their mean.
        through_log_tau = prior.log_tau_slope * of_log_tau.mean
        slope = gradient.log_odds[i] + through_log_tau
        of_log_odds = _chain_rule(slope, z.log_odds[i], scales.log_odds[i], deviation, log_odds_precision)
        by_mean = float(of_log_odds.mean - through_log_tau)

        gradient.log_tau[i] = of_log_tau.z
        gradient.log_odds[i] = of_log_odds.z
        by_beta_mean += by_mean * trait_totals[i]
        by_log_odds_mean += by_mean
        by_log_odds_sd += float(of_log_odds.sd)
        by_slope += of_log_tau.mean * deviation
        by_residual_sd += float(of_log_tau.sd)
    return PriorSlopes(by_beta_mean, float(by_beta_sd), by_log_odds_mean, by_log_odds_sd, by_slope, by_residual_sd)


@jit
def _chain_rule(slope: _Real, z: _Real, scale: _Real, deviation: _Real, precision: _Real) -> _EffectSlopes:
    """The slopes of one effect v, from the likelihood's slope and the deviation v − m.

    With w = p s², the weight of the prior, ∂v/∂z = s, ∂v/∂m = w, and ∂v/∂log sd = w (2 (v − m) − s z).
    """
    weight = precision * scale * scale
    prior_pull = precision * deviation
    total = slope - prior_pull
    through_effect = total * weight * (np.float32(2) * deviation - scale * z)
    through_prior = prior_pull * deviation - np.float32(1)
    through_jacobian = weight
    return _EffectSlopes(total * scale, total * weight + prior_pull, through_effect + through_prior + through_jacobian)
