"""The pooled prior's first stage, with rates so high that collisions are common."""

from typing import NamedTuple

import numpy as np
from scipy.stats import betabinom

from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.mcmc.univariate import RandomWalks
from harm_offline.rules.pooled.priors import Hyperpriors
from harm_offline.rules.pooled.shared.chain import SharedChain
from harm_offline.rules.pooled.shared.empty_rules import EmptyRules
from harm_offline.rules.pooled.shared.model import FEWEST_PATIENTS, SharedModel, Totals
from harm_stream.model.traits import Category, Continuous
from testbed.calibration.layout import rule_counts, shard_without_reports

PATIENTS = 40
CONDITIONS = 12
OWN_COLUMNS = 9  # the other conditions share one more column of effects
COLUMN = np.minimum(np.arange(CONDITIONS), OWN_COLUMNS)
PRIORS = Hyperpriors(
    mu_odds=Normal(-1.5, 0.5),
    mu_tau=Normal(0.7, 0.5),
    sigma_odds=Normal(0.0, 0.5),
    sigma_rhs=Normal(0.0, 0.8),
    sigma_trait=Normal(0.0, 0.4),
)

_fixed = np.random.default_rng(0)
TRAITS = [Category("site", "a", ("b", "c")), Continuous("weight", mean=0.0, sd=1.0, low=-1.0, high=1.2)]
_site = np.arange(PATIENTS) % 3
DESIGN = np.column_stack([_site == 1, _site == 2, _fixed.choice([-1.0, 0.3, 1.2], PATIENTS)])
N = _fixed.choice([1, 2, 4, 9], PATIENTS)
IS_STANDING = np.zeros((PATIENTS, CONDITIONS), bool)
IS_STANDING[::3, 1] = True
IS_STANDING[::4, -1] = True
TRIALS = N[:, None] * ~IS_STANDING
SHARD = shard_without_reports(TRAITS, DESIGN, IS_STANDING)


class Parameters(NamedTuple):
    hyper: dict
    levels: np.ndarray
    log_rates: np.ndarray
    effects: np.ndarray  # [column of M, column of conditions]

    @property
    def pi(self):
        return self.levels[:, None] * np.exp(self.log_rates + DESIGN @ self.effects[:, COLUMN])

    @property
    def tau(self):
        return np.exp(self.hyper["mu_tau"])


def draw_truth(rng):
    hyper = {
        "mu_odds": rng.normal(*PRIORS.mu_odds),
        "mu_tau": rng.normal(*PRIORS.mu_tau),
        "sigma_odds": abs(rng.normal(*PRIORS.sigma_odds)),
        "sigma_rhs": abs(rng.normal(*PRIORS.sigma_rhs)),
    }
    effects = []
    for trait in TRAITS:
        sigma = abs(rng.normal(*PRIORS.sigma_trait))
        hyper[f"sigma_rhs[{trait.name}]"] = sigma
        for column in trait.columns:
            mean = rng.normal(0, np.hypot(sigma, 0.02))
            hyper[f"mu[{column}]"] = mean
            is_exceptional = rng.random(OWN_COLUMNS + 1) < 0.02
            sharing = np.bincount(COLUMN)
            sd = np.hypot(sigma / np.sqrt(sharing), is_exceptional / sharing)
            effects.append(rng.normal(mean, sd))
    variance = hyper["sigma_odds"] ** 2
    levels = rng.gamma(1 / variance, variance, PATIENTS)
    log_rates = rng.normal(hyper["mu_odds"] + hyper["mu_tau"], hyper["sigma_rhs"], CONDITIONS)
    return Parameters(hyper, levels, log_rates, np.array(effects))


def _model(y):
    """The product gives a condition a column by how many patients have it. Here that must not depend on y."""
    patients_with = np.where(COLUMN < OWN_COLUMNS, FEWEST_PATIENTS, 0)
    return SharedModel(SHARD.outline, Totals(np.bincount(SHARD.group), N.sum(), y.sum(axis=0), patients_with), PRIORS)


class FirstStageExperiment:
    def __init__(self, rng):
        truth = draw_truth(rng)
        self._y = rng.binomial(TRIALS, rng.beta(truth.pi, truth.tau))
        self.true_values = self._quantities(truth)
        model = _model(self._y)
        data = EmptyRules(model, SHARD, rule_counts(N[None], self._y[None]))
        self._chain = SharedChain(model, data, rng, RandomWalks(rng, {}), start={})

    def sweep(self, *, adapting):
        self._chain.walks.is_tuning = adapting
        self._chain.sweep(spreads=True)

    def values(self):
        conditions = self._chain.conditions
        state = Parameters(conditions.hyperparameters(), self._chain.levels, conditions.log_rates, conditions.effects())
        return self._quantities(state)

    def _quantities(self, parameters):
        pi = parameters.pi
        effects = parameters.effects
        return parameters.hyper | {
            "level": parameters.levels[0],
            "mean level": parameters.levels.mean(),
            "log rate": parameters.log_rates[0],
            "log rate of a standing condition": parameters.log_rates[1],
            "log rate in the shared column": parameters.log_rates[-1],
            "effect of a category": effects[0, 0],
            "effect of a number": effects[-1, 0],
            "effect in the shared column": effects[1, -1],
            "range of effects": np.ptp(effects, axis=1).max(),  # an exceptional effect sets it
            "mean p": (pi / (pi + parameters.tau)).mean(),
            "log likelihood": betabinom.logpmf(self._y, TRIALS, pi, parameters.tau).sum(),
        }
