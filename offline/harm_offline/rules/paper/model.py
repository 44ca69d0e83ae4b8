"""The model of McCormick, Rudin and Madigan (2012): its parameters and their prior.

    y_ir ~ BetaBinomial(n_ir, π_ir, τ_i)        log π_ir = M_i·β_r + γ_i
    β_rd ~ Normal(μ_β, σ_β²)       γ_i ~ Normal(μ_γ, σ_γ²)       log τ_i ~ Normal(0, σ_τ²)
    μ_β, μ_γ ~ Normal(0, 5²)       σ_β, σ_γ, σ_τ ~ HalfNormal(2.5)

Every move takes the prior from here.
"""

from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.paper.design import Design, possible_rules
from harm_stream.arrays import FloatArray


class HalfNormal(NamedTuple):
    """The prior of a scale σ. Moves work on log σ, so the density here is that of log σ."""

    scale: float

    def log_density(self, sigma: float) -> float:
        return float(np.log(sigma) - (sigma / self.scale) ** 2 / 2)

    def slope(self, sigma: float) -> float:
        """The derivative of the log density by log σ."""
        return 1 - (sigma / self.scale) ** 2


class Hyperparameters(NamedTuple):
    mu_beta: float
    sigma_beta: float
    mu_gamma: float
    sigma_gamma: float
    sigma_tau: float


class Hyperprior(NamedTuple):
    mu: Normal = Normal(0.0, 5.0)
    sigma: HalfNormal = HalfNormal(2.5)

    def log_density(self, hyper: Hyperparameters) -> float:
        """The log density of each μ and each log σ."""
        means = np.array([hyper.mu_beta, hyper.mu_gamma])
        scales = (hyper.sigma_beta, hyper.sigma_gamma, hyper.sigma_tau)
        return self.mu.joint_log_density(means) + sum(self.sigma.log_density(scale) for scale in scales)


class Prior(NamedTuple):
    """The prior of the effects, given the hyperparameters.

    The data fix a patient's log odds, γ − log τ, far better than either term, so most moves work with that. The last
    three fields follow from the two before them: given the log odds, log τ is Normal with the mean
    `log_tau_slope` · (log odds − their mean) and the standard deviation `log_tau_residual_sd`.
    """

    beta: Normal
    gamma: Normal
    log_tau: Normal
    log_odds: Normal
    log_tau_slope: float
    log_tau_residual_sd: float


def prior_given(hyper: Hyperparameters) -> Prior:
    """The prior that these hyperparameters set.

    >>> prior = prior_given(Hyperparameters(0.0, 1.0, mu_gamma=-2.0, sigma_gamma=3.0, sigma_tau=4.0))
    >>> prior.log_odds, prior.log_tau_slope, prior.log_tau_residual_sd
    (Normal(mean=-2.0, sd=5.0), -0.64, 2.4)
    """
    log_odds_variance = hyper.sigma_gamma**2 + hyper.sigma_tau**2
    log_odds_sd = log_odds_variance**0.5
    return Prior(
        beta=Normal(hyper.mu_beta, hyper.sigma_beta),
        gamma=Normal(hyper.mu_gamma, hyper.sigma_gamma),
        log_tau=Normal(0.0, hyper.sigma_tau),
        log_odds=Normal(hyper.mu_gamma, log_odds_sd),
        log_tau_slope=-(hyper.sigma_tau**2) / log_odds_variance,
        log_tau_residual_sd=hyper.sigma_gamma * hyper.sigma_tau / log_odds_sd,
    )


class State(NamedTuple):
    """A value for every parameter. A move returns a new state, and leaves the old one as it was."""

    beta: FloatArray  # [lhs, column, rhs]
    gamma: FloatArray  # [patient]
    log_tau: FloatArray  # [patient]
    hyper: Hyperparameters

    @property
    def log_odds(self) -> FloatArray:
        return self.gamma - self.log_tau


class Effects(NamedTuple):
    """A number for each effect, such as its value, its gradient or its momentum."""

    beta: FloatArray  # [lhs, column, rhs], flattened
    log_odds: FloatArray  # [patient]
    log_tau: FloatArray  # [patient]

    def astype(self, dtype: type[np.floating]) -> "Effects":
        """A copy in the given precision."""
        return Effects(*(block.astype(dtype) for block in self))


class Model(NamedTuple):
    """All that stays fixed while a chain runs."""

    design: Design
    possible: FloatArray  # [lhs, rhs]: 1, or 0 where the rule cannot hold
    patient_traits: FloatArray  # [patient, column]: M
    trait_totals: FloatArray  # [patient]: ΣM, the sum of their row
    hyperprior: Hyperprior


def build_model(design: Design, hyperprior: Hyperprior | None = None) -> Model:
    patient_traits = design.traits[design.group]
    return Model(
        design=design,
        possible=possible_rules(design).astype(np.float32),
        patient_traits=patient_traits,
        trait_totals=patient_traits.sum(axis=1),
        hyperprior=hyperprior or Hyperprior(),
    )


def log_prior(model: Model, state: State) -> float:
    """The log prior density of the effects, each μ and each log σ, up to a constant."""
    prior = prior_given(state.hyper)
    return (
        prior.beta.joint_log_density(state.beta)
        + prior.gamma.joint_log_density(state.gamma)
        + prior.log_tau.joint_log_density(state.log_tau)
        + model.hyperprior.log_density(state.hyper)
    )


def initial_state(rng: np.random.Generator, model: Model) -> State:
    """A state near the cohort's overall odds, with noise so that chains start apart."""
    design = model.design
    hits = design.cell_y.sum()
    misses = design.row_n.sum() * design.conditions - hits
    overall_log_odds = np.log((hits + 0.5) / (misses + 0.5))
    mu_beta = rng.normal(0, 0.2)
    hyper = Hyperparameters(
        mu_beta=mu_beta,
        sigma_beta=rng.uniform(0.3, 1.0),
        mu_gamma=rng.normal(overall_log_odds - mu_beta * model.trait_totals.mean(), 0.3),
        sigma_gamma=rng.uniform(0.3, 1.0),
        sigma_tau=rng.uniform(0.3, 1.0),
    )
    prior = prior_given(hyper)
    patients = len(design.group)
    columns = design.traits.shape[1]
    beta = rng.normal(prior.beta.mean, prior.beta.sd, (len(design.lhs), columns, design.conditions))
    log_tau = rng.normal(prior.log_tau.mean, prior.log_tau.sd, patients)
    # The log odds start narrower than their prior, so that no patient starts far from the data.
    log_odds = rng.normal(prior.gamma.mean, prior.gamma.sd, patients)
    return State(beta, log_odds + log_tau, log_tau, hyper)
