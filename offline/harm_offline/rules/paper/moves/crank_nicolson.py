"""Preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White 2013) for each patient.

For a value v with the prior Normal(m, sd²), the proposal

    v′ = m + √(1 − ρ²) (v − m) + ρ · sd · ε,        ε ~ Normal(0, 1)

is reversible under the prior, so the likelihood ratio alone decides. Given β and the latent counts the patients are
independent, and each is accepted or refused alone.
"""

import math

import numpy as np

from harm_offline.rules.mcmc.univariate import each_accepts
from harm_offline.rules.paper.design import Design
from harm_offline.rules.paper.model import Model, State, prior_given
from harm_offline.rules.paper.moves.adaptation import Transition
from harm_offline.rules.paper.moves.augmentation import Augmented
from harm_stream.arrays import FloatArray, jit

_STEP_IN_POSTERIOR_SDS = 2.4  # the usual choice for a random walk in one dimension
_PROBE = 0.5  # the half-width of the second difference that measures the information


def update_patients(
    rng: np.random.Generator, model: Model, state: State, augmented: Augmented, information: list[FloatArray]
) -> tuple[State, Transition]:
    """Step each patient's log odds, and then their log τ. `information` is as `measure_information` gives it."""
    prior = prior_given(state.hyper)
    log_odds_information, log_tau_information = information
    patients = _Patients(model, state, augmented)

    # Here log τ follows its prior mean, so that its residual is held.
    deviation = patients.log_odds - prior.log_odds.mean
    change = _propose_change(rng, deviation, prior.log_odds.sd, log_odds_information)
    accepted = patients.try_changes(rng, change, prior.log_tau_slope * change)

    residual = patients.log_tau - prior.log_tau_slope * (patients.log_odds - prior.log_odds.mean)
    change = _propose_change(rng, residual, prior.log_tau_residual_sd, log_tau_information)
    accepted += patients.try_changes(rng, 0.0, change)

    moved = state._replace(gamma=patients.log_odds + patients.log_tau, log_tau=patients.log_tau)
    return moved, Transition(proposed=2 * len(change), accepted=accepted)


def measure_information(model: Model, state: State, augmented: Augmented) -> list[FloatArray]:
    """The curvature of each patient's log likelihood, by their log odds and by their log τ."""
    patients = _Patients(model, state, augmented)
    information = []
    for log_odds_change, log_tau_change in ((_PROBE, 0.0), (0.0, _PROBE)):
        above = patients.log_likelihood_after(log_odds_change, log_tau_change)
        below = patients.log_likelihood_after(-log_odds_change, -log_tau_change)
        curvature = (2 * patients.log_likelihood - above - below) / _PROBE**2
        information.append(np.nan_to_num(curvature).clip(0, 1e9))
    return information


def _propose_change(rng: np.random.Generator, deviation: FloatArray, sd: float, information: FloatArray) -> FloatArray:
    """v′ − v, from v − m. A value with little information gets ρ = 1, which is a fresh draw from its prior."""
    rho = np.minimum(1.0, _STEP_IN_POSTERIOR_SDS / np.sqrt(1 + information * sd**2))
    proposal: FloatArray = np.sqrt(1 - rho**2) * deviation + rho * sd * rng.standard_normal(len(deviation))
    return proposal - deviation


class _Patients:
    """Each patient's parameters as they move, and their log likelihood given β and the latent counts."""

    def __init__(self, model: Model, state: State, augmented: Augmented) -> None:
        self._design = model.design
        self._augmented = augmented
        self.log_odds = state.log_odds
        self.log_tau = state.log_tau
        self.log_likelihood = self.log_likelihood_after(0.0, 0.0)

    def log_likelihood_after(
        self, log_odds_change: FloatArray | float, log_tau_change: FloatArray | float
    ) -> FloatArray:
        log_tau = self.log_tau + log_tau_change
        gamma = self.log_odds + log_odds_change + log_tau
        return _log_likelihood(self._design, self._augmented, np.exp(gamma), np.exp(log_tau))

    def try_changes(
        self, rng: np.random.Generator, log_odds_change: FloatArray | float, log_tau_change: FloatArray
    ) -> int:
        """Accept or refuse each patient's change by the likelihood ratio, and count those accepted."""
        proposed = self.log_likelihood_after(log_odds_change, log_tau_change)
        accepted = each_accepts(rng, proposed - self.log_likelihood)
        self.log_odds = np.where(accepted, self.log_odds + log_odds_change, self.log_odds)
        self.log_tau = np.where(accepted, self.log_tau + log_tau_change, self.log_tau)
        self.log_likelihood = np.where(accepted, proposed, self.log_likelihood)
        return int(accepted.sum())


@jit
def _log_likelihood(design: Design, augmented: Augmented, exp_gamma: FloatArray, taus: FloatArray) -> FloatArray:
    """[patient]: the log likelihood, with every auxiliary variable but the latent counts integrated out.

    A trial of an unlisted cell gives e^−x, times x^m / (1 + x) if its m is not 0. A listed cell keeps its
    Beta-Binomial, which mixes better than its Poisson form.
    """
    out = np.zeros(len(taus))
    for stratum in range(len(augmented.rates)):
        for row in range(design.stratum_start[stratum], design.stratum_start[stratum + 1]):
            patient = design.row_patient[row]
            level = exp_gamma[patient]
            tau = taus[patient]
            total = 0.0
            for k in range(design.row_n[row]):
                total -= level * augmented.unlisted_rate[row] / (tau + k)

            product = 1.0  # a logarithm is taken only when this nears underflow
            for cell in range(design.row_start[row], design.row_start[row + 1]):
                pi = level * augmented.rates[stratum, design.cell_rhs[cell]]
                y = design.cell_y[cell]
                for k in range(design.cell_n[cell]):
                    # This is the chance of trial k given those before it, with the y hits put first.
                    weight = pi + k if k < y else tau + (k - y)
                    product *= weight / (pi + tau + k)
                    if product < 1e-150:
                        total += math.log(product)
                        product = 1.0
            out[patient] += total + math.log(product)

    latent = augmented.latent
    for at, patient in enumerate(latent.patient):
        rate = augmented.rates[latent.stratum[at], latent.rhs[at]]
        x = exp_gamma[patient] * rate / (taus[patient] + latent.trial[at])
        out[patient] += latent.m[at] * math.log(x) - math.log1p(x)
    return out
