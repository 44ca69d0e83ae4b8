"""The moves that leave the likelihood as it is: translations along its ridges, and the hyperparameters' updates.

A translation is a generalised Gibbs step (Liu and Sabatti 2000). It adds s times a fixed direction to the state, and
draws s in proportion to the posterior density of the result. Only Normal priors change with s, so s is Normal.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.normal import Normal, draw_mean
from harm_offline.rules.mcmc.univariate import accepts
from harm_offline.rules.paper.model import HalfNormal, Hyperparameters, Model, State, prior_given
from harm_offline.rules.paper.moves.adaptation import Transition
from harm_stream.arrays import FloatArray


class _Factor(NamedTuple):
    """The factor exp(pull · s − precision · s² / 2) in the density of s."""

    pull: float
    precision: float


def _shifting(values: FloatArray, prior: Normal) -> _Factor:
    """The factor that their prior gives when s is added to all the values."""
    gap = values.size * prior.mean - float(values.sum())
    return _Factor(pull=gap / prior.sd**2, precision=values.size / prior.sd**2)


def _moving_along(values: FloatArray, direction: FloatArray, prior: Normal) -> _Factor:
    """The factor that their prior gives when s · direction is added to the values."""
    gap = float((direction * (prior.mean - values)).sum())
    return _Factor(pull=gap / prior.sd**2, precision=float((direction**2).sum()) / prior.sd**2)


def _draw(rng: np.random.Generator, first: _Factor, second: _Factor) -> float:
    """Draw from the Normal that is the product of two factors."""
    precision = first.precision + second.precision
    return rng.normal((first.pull + second.pull) / precision, 1 / math.sqrt(precision))


def translate(rng: np.random.Generator, model: Model, state: State) -> State:
    """For each column d of M, add s to every β_rd and take s · M_id from every γ_i. No π changes."""
    prior = prior_given(state.hyper)
    shifts = np.empty(state.beta.shape[1])
    gamma = state.gamma
    for column, traits in enumerate(model.patient_traits.T):
        from_beta = _shifting(state.beta[:, column], prior.beta)
        from_gamma = _moving_along(gamma, -traits, prior.gamma)
        shifts[column] = _draw(rng, from_beta, from_gamma)
        gamma = gamma - shifts[column] * traits
    return state._replace(beta=state.beta + shifts[:, None], gamma=gamma)


def update_hyperparameters(rng: np.random.Generator, model: Model, state: State) -> tuple[State, Transition]:
    """Update each μ and each σ given the effects under it. The transition is that of the three σ."""
    mu_prior, sigma_prior = model.hyperprior
    old = state.hyper
    mu_beta = draw_mean(rng, state.beta, old.sigma_beta, mu_prior)
    mu_gamma = draw_mean(rng, state.gamma, old.sigma_gamma, mu_prior)
    sigma_beta, beta_moved = _update_scale(rng, state.beta - mu_beta, old.sigma_beta, sigma_prior)
    sigma_gamma, gamma_moved = _update_scale(rng, state.gamma - mu_gamma, old.sigma_gamma, sigma_prior)
    sigma_tau, tau_moved = _update_scale(rng, state.log_tau, old.sigma_tau, sigma_prior)
    hyper = Hyperparameters(mu_beta, sigma_beta, mu_gamma, sigma_gamma, sigma_tau)
    return state._replace(hyper=hyper), Transition(proposed=3, accepted=sum([beta_moved, gamma_moved, tau_moved]))


def _update_scale(rng: np.random.Generator, residuals: FloatArray, sd: float, prior: HalfNormal) -> tuple[float, bool]:
    """Take an independence Metropolis-Hastings step for σ, and say whether it was accepted.

    The proposal σ² = Σ residual² / χ² is the posterior under a flat prior on log σ, so the prior ratio alone decides.
    """
    proposal = math.sqrt(float(np.square(residuals).sum()) / rng.chisquare(residuals.size))
    if proposal > 0 and accepts(rng, prior.log_density(proposal) - prior.log_density(sd)):
        return proposal, True
    return sd, False
