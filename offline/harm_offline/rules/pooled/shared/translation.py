"""A translation move: add one vector to many parameters at once (Liu and Sabatti 2000).

Both translations of the first stage change the posterior as a small Poisson regression's coefficients would.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_offline.rules.mcmc.univariate import accepts
from harm_stream.arrays import FloatArray


class ShiftPosterior(NamedTuple):
    """For a shift ε, counts ~ Poisson(expected · e^(design · ε)), and each ε_d has a Normal prior."""

    design: FloatArray  # [group, column]
    counts: FloatArray  # [group]
    expected: FloatArray  # [group]
    prior_mean: FloatArray  # [column]
    prior_precision: FloatArray  # [column]


class _NewtonStep(NamedTuple):
    log_density: float
    target: FloatArray
    root: FloatArray  # the Cholesky factor of the curvature

    def log_proposal(self, shift: FloatArray) -> float:
        standardised = (shift - self.target) @ self.root
        return float(np.log(self.root.diagonal()).sum() - standardised @ standardised / 2)


def draw_shift(rng: Generator, posterior: ShiftPosterior) -> FloatArray:
    """Propose around one Newton step (Gamerman 1997). A refusal gives a shift of zero."""
    nothing = np.zeros(posterior.design.shape[1])
    try:
        forward = _newton_step(posterior, nothing)
        shift = forward.target + np.linalg.solve(forward.root.T, rng.standard_normal(len(nothing)))
        backward = _newton_step(posterior, shift)
    except np.linalg.LinAlgError:  # the proposal was so far out that the curvature overflowed
        return nothing
    log_ratio = (
        backward.log_density - forward.log_density + backward.log_proposal(nothing) - forward.log_proposal(shift)
    )
    return shift if accepts(rng, log_ratio) else nothing


def _newton_step(posterior: ShiftPosterior, shift: FloatArray) -> _NewtonStep:
    log_factor = posterior.design @ shift
    expected = posterior.expected * np.exp(log_factor)
    pull = posterior.prior_precision * (shift - posterior.prior_mean)
    log_density = posterior.counts @ log_factor - expected.sum() - pull @ (shift - posterior.prior_mean) / 2
    slope = (posterior.counts - expected) @ posterior.design - pull
    curvature = (posterior.design.T * expected) @ posterior.design + np.diag(posterior.prior_precision)
    return _NewtonStep(float(log_density), shift + np.linalg.solve(curvature, slope), np.linalg.cholesky(curvature))
