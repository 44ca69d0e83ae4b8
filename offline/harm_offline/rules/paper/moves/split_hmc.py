"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014), over every parameter at once.

In the preconditioner's coordinates z is nearly a standard Normal, whose Hamiltonian flow is a rotation. Each step
rotates z and its momentum exactly, and kicks the momentum by only the rest of the gradient, so steps can be long
(Casas, Sanz-Serna and Shaw 2022). The five hyperparameters take ordinary leapfrog steps.

The gradient is approximate. A kick by any function of the position is reversible and keeps volume, so the move is
exact as long as the energy is.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.univariate import accepts
from harm_offline.rules.paper.likelihood import approximate_gradient, log_likelihood
from harm_offline.rules.paper.model import Effects, Hyperparameters, Model, Prior, State, log_prior, prior_given
from harm_offline.rules.paper.moves.adaptation import HyperCoordinates, Transition, Tuning
from harm_offline.rules.paper.moves.preconditioner import (
    Preconditioner,
    PriorSlopes,
    effects_of,
    log_jacobian,
    pull_back,
    state_of,
    unwhiten,
    whiten,
)
from harm_stream.arrays import FloatArray, jit

_DURATIONS = (2.5, 7.5)  # random, because a whole number of half turns leaves every z² as it was
_STEP_JITTER = (0.8, 1.2)
_MOST_STEPS = 32
_DIVERGENCE = 1000.0  # a rise in energy beyond this counts as a divergence, as it does in Stan


class Point(NamedTuple):
    """A position in the move's coordinates, or the momentum or the gradient that goes with one."""

    z: Effects
    hyper: FloatArray  # in the order of `HyperCoordinates`


class WhitenedPosterior:
    """The posterior in the move's coordinates."""

    def __init__(self, model: Model, preconditioner: Preconditioner) -> None:
        self._model = model
        self._preconditioner = preconditioner
        self._mean_total = float(model.trait_totals.mean())
        # Every step of a trajectory writes over these.
        self._effects = _empty_like(preconditioner.pull)
        self._scales = _empty_like(preconditioner.pull)
        self._gradient = _empty_like(preconditioner.pull)

    def position(self, state: State) -> Point:
        hyper = state.hyper
        coordinates = HyperCoordinates(
            mu_beta=hyper.mu_beta,
            level=hyper.mu_gamma + hyper.mu_beta * self._mean_total,
            log_sigma_beta=math.log(hyper.sigma_beta),
            log_sigma_gamma=math.log(hyper.sigma_gamma),
            log_sigma_tau=math.log(hyper.sigma_tau),
        )
        z = whiten(self._preconditioner, prior_given(hyper), effects_of(self._model, state))
        return Point(z.astype(np.float32), np.array(coordinates))

    def state(self, position: Point) -> State:
        """The inverse of `position`, in the precision of its z."""
        hyper = self._hyperparameters(position)
        effects = _empty_like(position.z)
        unwhiten(self._preconditioner, prior_given(hyper), position.z, effects, _empty_like(position.z))
        return state_of(self._model, effects, hyper)

    def log_density(self, state: State) -> float:
        """The log density of the state's position, up to a constant."""
        log_posterior = log_likelihood(self._model, state) + log_prior(self._model, state)
        return log_posterior + log_jacobian(self._preconditioner, state.hyper)

    def gradient(self, position: Point) -> Point:
        """The gradient of `log_density`, which holds until the next call."""
        hyper = self._hyperparameters(position)
        prior = prior_given(hyper)
        unwhiten(self._preconditioner, prior, position.z, self._effects, self._scales)
        approximate_gradient(self._model.design, self._model.possible, self._effects, self._gradient)
        slopes = pull_back(self._model.trait_totals, prior, position.z, self._effects, self._scales, self._gradient)
        return Point(self._gradient, np.array(self._hyper_gradient(hyper, prior, slopes)))

    def _hyperparameters(self, position: Point) -> Hyperparameters:
        coordinates = HyperCoordinates(*position.hyper.tolist())
        # NumPy's floats overflow to infinity on a divergent trajectory, where Python's would raise.
        return Hyperparameters(
            mu_beta=coordinates.mu_beta,
            sigma_beta=np.exp(coordinates.log_sigma_beta),
            mu_gamma=coordinates.level - coordinates.mu_beta * self._mean_total,
            sigma_gamma=np.exp(coordinates.log_sigma_gamma),
            sigma_tau=np.exp(coordinates.log_sigma_tau),
        )

    def _hyper_gradient(self, hyper: Hyperparameters, prior: Prior, slopes: PriorSlopes) -> HyperCoordinates:
        """Apply the chain rule through `prior_given`, and add the hyperprior."""
        mu_prior, sigma_prior = self._model.hyperprior
        by_mu_beta = slopes.beta_mean + mu_prior.slope(hyper.mu_beta)
        by_mu_gamma = slopes.log_odds_mean + mu_prior.slope(hyper.mu_gamma)

        # These are the two shares of the variance of the log odds.
        tau_share = -prior.log_tau_slope
        gamma_share = 1 - tau_share
        through_slope = 2 * tau_share * gamma_share * slopes.log_tau_slope
        by_sigma_gamma = gamma_share * slopes.log_odds_sd + tau_share * slopes.log_tau_residual_sd + through_slope
        by_sigma_tau = tau_share * slopes.log_odds_sd + gamma_share * slopes.log_tau_residual_sd - through_slope
        return HyperCoordinates(
            mu_beta=by_mu_beta - self._mean_total * by_mu_gamma,
            level=by_mu_gamma,
            log_sigma_beta=slopes.beta_sd + sigma_prior.slope(hyper.sigma_beta),
            log_sigma_gamma=by_sigma_gamma + sigma_prior.slope(hyper.sigma_gamma),
            log_sigma_tau=by_sigma_tau + sigma_prior.slope(hyper.sigma_tau),
        )


def update_all(rng: np.random.Generator, model: Model, state: State, tuning: Tuning) -> tuple[State, Transition]:
    """Follow one trajectory from the state, and accept its end by the change in energy."""
    target = WhitenedPosterior(model, tuning.preconditioner)
    position = target.position(state)
    momentum = Point(
        z=Effects(*(rng.standard_normal(len(block), np.float32) for block in position.z)),
        hyper=np.sqrt(tuning.mass) * rng.standard_normal(len(tuning.mass)),
    )
    energy_before = _kinetic_energy(momentum, tuning.mass) - target.log_density(state)

    step_size = tuning.step_size * rng.uniform(*_STEP_JITTER)
    steps = min(_MOST_STEPS, math.ceil(rng.uniform(*_DURATIONS) / step_size))
    _integrate(target, position, momentum, tuning.mass, step_size, steps)

    proposal = target.state(position)
    energy_error = _kinetic_energy(momentum, tuning.mass) - target.log_density(proposal) - energy_before
    diverged = not math.isfinite(energy_error) or energy_error > _DIVERGENCE
    if not diverged and accepts(rng, -energy_error):
        return proposal, Transition(proposed=1, accepted=1, divergences=0)
    return state, Transition(proposed=1, accepted=0, divergences=int(diverged))


def _integrate(
    target: WhitenedPosterior, position: Point, momentum: Point, mass: FloatArray, step: float, steps: int
) -> None:
    """Move the position and the momentum in place: half a kick, then drifts and kicks in turn, then half a kick."""
    kick = step / 2
    for _ in range(steps):
        _kick_and_drift(position, momentum, target.gradient(position), mass, kick, step)
        kick = step
    _kick_and_drift(position, momentum, target.gradient(position), mass, step / 2, 0.0)


@jit
def _kick_and_drift(
    position: Point, momentum: Point, gradient: Point, mass: FloatArray, kick: float, drift: float
) -> None:
    """Kick the momentum for one length of time, and then drift for another. For z, a drift is a rotation."""
    for at in range(len(mass)):
        momentum.hyper[at] += kick * gradient.hyper[at]
        position.hyper[at] += drift * momentum.hyper[at] / mass[at]
    for block in range(len(position.z)):
        _kick_and_rotate(position.z[block], momentum.z[block], gradient.z[block], kick, drift)


@jit
def _kick_and_rotate(z: FloatArray, momentum: FloatArray, gradient: FloatArray, kick: float, angle: float) -> None:
    duration = np.float32(kick)
    cosine = np.float32(math.cos(angle))
    sine = np.float32(math.sin(angle))
    for at in range(len(z)):
        # The rotation takes care of the standard Normal's gradient, −z, so the kick leaves it out.
        before = z[at]
        kicked = momentum[at] + duration * (gradient[at] + before)
        momentum[at] = cosine * kicked - sine * before
        z[at] = cosine * before + sine * kicked


def _kinetic_energy(momentum: Point, mass: FloatArray) -> float:
    of_z = sum(np.square(block).sum(dtype=np.float64) for block in momentum.z)
    of_hyper = (momentum.hyper**2 / mass).sum()
    return float(of_z + of_hyper) / 2


def _empty_like(effects: Effects) -> Effects:
    return Effects(*(np.empty_like(block) for block in effects))
