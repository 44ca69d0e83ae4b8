"""The paper's prior and its sampler, on a fixed table of n."""

import numpy as np

from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.paper import model as paper
from harm_offline.rules.paper.chain import sweep
from harm_offline.rules.paper.design import lay_out
from harm_offline.rules.paper.moves.adaptation import Adaptation
from harm_stream.records.counts import NONE

PATIENTS = 12
CONDITIONS = 4

_fixed = np.random.default_rng(0)
TRAITS = np.column_stack([np.ones(PATIENTS), np.arange(PATIENTS) % 2, _fixed.choice([-1.0, 0.3, 0.7], PATIENTS)])
COLUMNS = TRAITS.shape[1]
LHS = np.array([(NONE, NONE), *((j, NONE) for j in range(CONDITIONS))])
N = _fixed.choice([0, 1, 2, 4, 9], (PATIENTS, len(LHS)))
N[:, 0] += 1  # every patient has an encounter
POSSIBLE = np.vstack([np.ones(CONDITIONS), 1 - np.eye(CONDITIONS)])
AT_RISK = np.ones((PATIENTS, CONDITIONS), bool)
AT_RISK[0, 1] = False  # a standing condition


MEAN_SD = 0.5
SCALE = 0.7
HYPERPRIOR = paper.Hyperprior(mu=Normal(0.0, MEAN_SD), sigma=paper.HalfNormal(SCALE))


def draw_truth(rng):
    mu_beta, mu_gamma = rng.normal(0, MEAN_SD, 2)
    sigma_beta, sigma_gamma, sigma_tau = abs(rng.normal(0, SCALE, 3))
    return paper.State(
        gamma=rng.normal(mu_gamma, sigma_gamma, PATIENTS),
        log_tau=rng.normal(0, sigma_tau, PATIENTS),
        beta=rng.normal(mu_beta, sigma_beta, (len(LHS), COLUMNS, CONDITIONS)),
        hyper=paper.Hyperparameters(mu_beta, sigma_beta, mu_gamma, sigma_gamma, sigma_tau),
    )


def _pi(state):
    """[patient, lhs, rhs]"""
    log_pi = state.gamma[:, None, None] + np.einsum("id,ldj->ilj", TRAITS, state.beta)
    return np.exp(log_pi) * POSSIBLE


def simulate(rng, truth):
    """Draw y from the parameters, and lay it out for a sampler."""
    p = rng.beta(np.maximum(_pi(truth), 1e-300), np.exp(truth.log_tau)[:, None, None])
    patient, lhs = np.nonzero(N)
    n = N[patient, lhs]
    at_risk = AT_RISK[patient]
    y = rng.binomial(n[:, None], p[patient, lhs]) * at_risk
    row, rhs = np.nonzero(POSSIBLE[lhs] * ((y > 0) | ~at_risk))
    cells = np.column_stack([row, rhs, y[row, rhs], n[row] * at_risk[row, rhs]])
    return lay_out(TRAITS, LHS, CONDITIONS, np.column_stack([patient, lhs, n]), cells)


def _quantities(state):
    pi = _pi(state)
    tau = np.exp(state.log_tau)[:, None, None]
    return state.hyper._asdict() | {
        "gamma": state.gamma[0],
        "log_tau": state.log_tau[1],
        "pi": pi[3, 1, 1],
        "coefficient": state.beta[0, 2, 0],
        "mean p": (pi / (pi + tau)).mean(),
        "mean log_tau": state.log_tau.mean(),
    }


class PaperExperiment:
    def __init__(self, rng):
        self._rng = rng
        truth = draw_truth(rng)
        self.true_values = _quantities(truth)
        self._model = paper.build_model(simulate(rng, truth), HYPERPRIOR)
        self._state = paper.initial_state(rng, self._model)
        self._adaptation = Adaptation()

    def sweep(self, *, adapting):
        self._state, _ = sweep(self._rng, self._model, self._state, self._adaptation, adapting=adapting)

    def values(self):
        return _quantities(self._state)
