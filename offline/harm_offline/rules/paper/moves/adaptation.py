"""What a move reports, and what warm-up learns to shape the proposals.

All of it is fixed when warm-up ends, so the draws come from one Markov chain. A poor value would slow the mixing,
and could not bias the draws.
"""

import math
from typing import NamedTuple

import numpy as np

from harm_offline.rules.paper.likelihood import approximate_gradient
from harm_offline.rules.paper.model import Effects, Model, State, prior_given
from harm_offline.rules.paper.moves.preconditioner import Preconditioner, effects_of
from harm_stream.arrays import FloatArray

_TARGET_ACCEPTANCE = 0.8
_FIRST_STEP_SIZE = 0.1
_LARGEST_STEP_SIZE = 2.0
_INHERITED_UPDATES = 100  # what an earlier fit's step size counts for, so that a short warm-up only adjusts it


class Transition(NamedTuple):
    """What happened in one use of a move."""

    proposed: int
    accepted: int
    divergences: int | None = None  # None for a move that follows no trajectory


class HyperCoordinates(NamedTuple):
    """The hyperparameters as the Hamiltonian move sees them, or a number for each, such as its mass."""

    mu_beta: float
    level: float  # μ_γ + μ_β · the mean of ΣM, which the data fix far better than μ_γ
    log_sigma_beta: float
    log_sigma_gamma: float
    log_sigma_tau: float


class Tuning(NamedTuple):
    """The settings of the Hamiltonian move."""

    preconditioner: Preconditioner
    mass: FloatArray  # in the order of `HyperCoordinates`
    step_size: float


class RunningMean:
    """The means of some arrays over warm-up. The k-th values weigh k (k + 1), so a bad start is soon forgotten.

    >>> mean = RunningMean()
    >>> mean.add(np.array([8.0]))
    >>> mean.add(np.array([0.0]))
    >>> mean.values
    [array([2.])]
    """

    def __init__(self) -> None:
        self.values: list[FloatArray] = []
        self._count = 0

    def add(self, *arrays: FloatArray) -> None:
        if not self.values:
            self.values = [np.zeros(array.shape) for array in arrays]
        self._count += 1
        for mean, array in zip(self.values, arrays, strict=True):
            mean += (array - mean) * (3 / (self._count + 2))


class Adaptation:
    """One chain's adaptation state. It has a `tuning` once it has learned from one state."""

    def __init__(self, inherited_step_size: float | None = None) -> None:
        self.step_size = inherited_step_size or _FIRST_STEP_SIZE
        self._step_updates = _INHERITED_UPDATES if inherited_step_size else 0
        self.patient_information = RunningMean()  # of the log odds, and of log τ
        self.beta_information = RunningMean()
        self._effects = RunningMean()
        self._gradient = RunningMean()
        self._mass = RunningMean()
        self._preconditioner: Preconditioner

    @property
    def tuning(self) -> Tuning:
        (mass,) = self._mass.values
        return Tuning(self._preconditioner, mass, self.step_size)

    def learn_step_size(self, transition: Transition) -> None:
        """Steer the step size toward the target acceptance, by stochastic approximation with a falling gain."""
        self._step_updates += 1
        change = (transition.accepted - _TARGET_ACCEPTANCE) / math.sqrt(self._step_updates)
        self.step_size = min(_LARGEST_STEP_SIZE, self.step_size * math.exp(change))

    def learn_preconditioner(self, model: Model, state: State) -> None:
        """Fit each effect's Normal approximation to the mean gradient and information, and then set the masses."""
        effects = effects_of(model, state)
        gradient = effects.astype(np.float32)
        approximate_gradient(model.design, model.possible, effects.astype(np.float32), gradient)
        self._effects.add(*effects)
        self._gradient.add(*(np.nan_to_num(block) for block in gradient))

        information = Effects(*self.beta_information.values, *self.patient_information.values)
        # The approximation has the slope pull − information · v, and this makes that right on average.
        blocks = zip(self._gradient.values, information, self._effects.values, strict=True)
        pull = Effects(*(slope + curvature * value for slope, curvature, value in blocks))
        self._preconditioner = Preconditioner(
            information.astype(np.float32), pull.astype(np.float32), model.trait_totals
        )
        self._mass.add(1 + np.array(_hyper_curvature(model, state, information)))


def _hyper_curvature(model: Model, state: State, information: Effects) -> HyperCoordinates:
    """The rough curvature of the log density with z held, to which an effect adds only as far as the data fix it."""
    prior = prior_given(state.hyper)
    beta_fixed = 1 - 1 / (1 + information.beta * prior.beta.sd**2)
    patient_fixed = 1 - 1 / (1 + information.log_odds * prior.log_odds.sd**2)
    centred_totals = model.trait_totals - model.trait_totals.mean()
    return HyperCoordinates(
        mu_beta=(patient_fixed * centred_totals**2).sum() / prior.log_odds.sd**2,
        level=patient_fixed.sum() / prior.log_odds.sd**2,
        log_sigma_beta=beta_fixed.sum(),
        log_sigma_gamma=patient_fixed.sum(),
        log_sigma_tau=patient_fixed.sum(),
    )
