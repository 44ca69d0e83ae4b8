"""The pooled prior's fixed numbers. docs/model.md states the model in full."""

from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.normal import Normal

# A trait such as a treatment leaves most conditions alone and moves a few a long way. So this share of its effects
# are exceptional, with this much more variance than the rest (a contaminated Normal; Tukey 1960).
EXCEPTIONAL_SHARE = 0.02
EXCEPTIONAL_VARIANCE = 1.0

# A trait's mean effect shrinks with the spread of its effects, but its own standard deviation stays above this.
LEAST_MEAN_SD = 0.02

# The prior probability that a trait has no effect, but for exceptional ones. It is high because any column of a file
# becomes a trait, and a real one soon overcomes it.
SPIKE_SHARE = 0.9
NEGLIGIBLE_EFFECT = 0.05  # a spread and a mean effect below this, on the log scale, count as none

# The means of the Exponential distributions that make up the heavy tail of a pair's lift.
TAIL_MEANS = 10.0 ** np.arange(1, 6)


class Hyperpriors(NamedTuple):
    """A `sigma` has the positive half of its Normal as its prior."""

    mu_odds: Normal = Normal(-4.0, 3.0)
    mu_tau: Normal = Normal(1.0, 1.5)
    sigma_odds: Normal = Normal(0.0, 0.7)
    sigma_rhs: Normal = Normal(0.0, 2.0)
    sigma_trait: Normal = Normal(0.0, 0.5)
    mu_lhs: Normal = Normal(0.0, 1.0)
    sigma_lhs: Normal = Normal(0.0, 0.5)
    log_sigma_rule: Normal = Normal(-0.5, 0.7)
    logit_tail_share: Normal = Normal(-6.0, 2.0)
    log_tail_decay: Normal = Normal(0.0, 0.4)
