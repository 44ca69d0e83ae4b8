"""The pooled prior's second stage, given a known first stage with a long tail of rare conditions."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from harm_offline.cohort.runs import run_numbers
from harm_offline.rules.mcmc.normal import Normal
from harm_offline.rules.mcmc.univariate import RandomWalks
from harm_offline.rules.pooled.lifts.chain import LiftChain
from harm_offline.rules.pooled.lifts.entries import BINNED, RightHandSides, arrange
from harm_offline.rules.pooled.lifts.totals import pair_totals
from harm_offline.rules.pooled.priors import Hyperpriors
from harm_offline.rules.pooled.shared.estimates import SharedEstimate
from harm_stream.model.traits import Category
from testbed.calibration.layout import rule_counts, shard_without_reports
from testbed.calibration.summaries import summary_errors

PATIENTS = 150
CONDITIONS = 80
OWN_COLUMNS = 30
LHS = np.arange(1, 13)  # the first twelve conditions
TAU = 3.0
PRIORS = Hyperpriors(
    mu_lhs=Normal(0.0, 0.4),
    sigma_lhs=Normal(0.0, 0.4),
    log_sigma_rule=Normal(-0.5, 0.3),
    logit_tail_share=Normal(-4.0, 0.7),
    log_tail_decay=Normal(0.0, 0.4),
)

_fixed = np.random.default_rng(0)
_group = np.arange(PATIENTS) % 2
_column = np.minimum(np.arange(CONDITIONS), OWN_COLUMNS)
_base = 0.5 / np.arange(1, CONDITIONS + 1) ** 1.1  # from one encounter in seven to one in 750
_effects = _fixed.normal(0, 0.5, (1, OWN_COLUMNS + 1))
_factor = np.vstack([np.ones(OWN_COLUMNS + 1), np.exp(_effects)])
GIVEN = SharedEstimate(_base, _base * _factor.mean(axis=0)[_column], _effects, _factor, TAU)
LEVELS = _fixed.gamma(4, 1 / 4, PATIENTS)
USUAL_PI = LEVELS[:, None] * _base * _factor[_group][:, _column]

IS_STANDING = np.zeros((PATIENTS, CONDITIONS), bool)
IS_STANDING[::5, 1] = True
IS_STANDING[::7, 20] = True
SHARD = shard_without_reports([Category("sex", "female", ("male",))], _group[:, None].astype(float), IS_STANDING)

_has_lhs = _fixed.random((len(LHS), PATIENTS)) < 0.8 / np.sqrt(LHS[:, None])
N = _has_lhs * _fixed.choice([1, 1, 1, 2, 2, 4, 9], _has_lhs.shape)
_is_possible = ~np.eye(len(LHS), CONDITIONS, dtype=bool)
TRIALS = N[:, :, None] * ~IS_STANDING * _is_possible[:, None, :]  # [lhs, patient, rhs]


class Parameters(NamedTuple):
    hyper: dict
    log_lhs_lifts: np.ndarray
    lifts: np.ndarray  # [lhs, rhs]


def draw_truth(rng):
    hyper = {
        "mu_lhs": rng.normal(*PRIORS.mu_lhs),
        "sigma_lhs": abs(rng.normal(*PRIORS.sigma_lhs)),
        "sigma_rule": rng.lognormal(*PRIORS.log_sigma_rule),
        "tail_share": expit(rng.normal(*PRIORS.logit_tail_share)),
        "tail_decay": rng.lognormal(*PRIORS.log_tail_decay),
    }
    log_lhs_lifts = rng.normal(hyper["mu_lhs"], hyper["sigma_lhs"], len(LHS))
    pairs = (len(LHS), CONDITIONS)
    variance = hyper["sigma_rule"] ** 2
    bulk = rng.gamma(1 / variance, variance, pairs)
    powers = np.arange(1, 6)
    weights = 10.0 ** (-powers * hyper["tail_decay"])
    tail = rng.exponential(10.0 ** rng.choice(powers, pairs, p=weights / weights.sum()))
    rule_effects = np.where(rng.random(pairs) < hyper["tail_share"], tail, bulk)
    return Parameters(hyper, log_lhs_lifts, np.exp(log_lhs_lifts)[:, None] * rule_effects)


def simulate(rng, truth):
    """Draw every rule's y. The second stage does not read the empty-lhs rules, so they have no rows."""
    y = rng.binomial(TRIALS, rng.beta(truth.lifts[:, None, :] * USUAL_PI, TAU))
    return rule_counts(np.insert(N, 0, 0, axis=0), np.insert(y, 0, 0, axis=0))


class SecondStageExperiment:
    def __init__(self, rng):
        truth = draw_truth(rng)
        totals = pair_totals(SHARD, simulate(rng, truth), LEVELS, GIVEN)
        self._entries = arrange(totals, RightHandSides(GIVEN, pairs=[]), LHS)
        self._chain = LiftChain(self._entries, PRIORS, rng, RandomWalks(rng, {}), start={})
        lifts = truth.lifts[run_numbers(self._entries.lhs_start), self._entries.rhs]
        self.true_values = self._quantities(truth.hyper, truth.log_lhs_lifts, lifts)

    def sweep(self, *, adapting):
        self._chain.walks.is_tuning = adapting
        self._chain.sweep(spreads=True)

    def values(self):
        return self._quantities(self._chain.hyperparameters(), self._chain.log_lhs_lifts, self._chain.lifts)

    def _quantities(self, hyper, log_lhs_lifts, lifts):
        """`lifts` has a number for each entry. A quantity may choose among them by the data, and still be uniform."""
        entries = self._entries
        held = lifts[entries.patients > 0]
        return hyper | {
            "lift of the commonest lhs": log_lhs_lifts[0],
            "lift of the rarest lhs": log_lhs_lifts[-1],
            "mean lift of a lhs": log_lhs_lifts.mean(),
            "lift of a standing rhs": lifts[entries.rhs == 1][0],
            "lift of a rare pair that held": held[-1],
            "greatest lift": held.max(),
            "mean log lift of pairs that held": np.log(held).mean(),
            "mean log lift of pairs that repeated": np.log(lifts[entries.repeats.counts.any(axis=1)]).mean(),
            "mean lift of listed pairs": np.log1p(lifts[entries.rhs != BINNED]).mean(),
        }


def simulated_summary_errors(rng):
    """The errors of the two points and of the bins, in one simulated cohort."""
    truth = draw_truth(rng)
    lhs_lifts = dict(zip(LHS, np.exp(truth.log_lhs_lifts), strict=True))
    return summary_errors(SHARD, simulate(rng, truth), LEVELS, GIVEN, lhs_lifts, truth.hyper)
