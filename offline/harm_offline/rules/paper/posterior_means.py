"""The posterior means of π and τ, gathered while a chain runs, as a factor for each rule and one for each patient.

The mean of a product is near the product of the means only if the factors are nearly independent, and β and γ are
not. So each draw first moves the rules' common level, column by column, over to the patients.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from harm_offline.rules.paper.design import cell_row, row_lhs
from harm_offline.rules.paper.model import Model, State
from harm_stream.arrays import FloatArray

_LOG_LIMIT = 30.0  # keeps the heavy tails of a tiny cohort finite
_MOST_HALF_VARIANCE = 2.0  # does the same for a coefficient that the data barely inform


class Factors(NamedTuple):
    """The arrays of `DenseRules`, without the fallback column, and of `Patients`, in the design's order."""

    base: FloatArray  # [lhs, rhs]
    by_rhs: FloatArray  # [(M, M²), rhs]
    by_rule: FloatArray  # [lhs, (M, M²), rhs]
    scale: FloatArray  # [patient]
    tau: FloatArray  # [patient]
    new_tau: float


class _Mean:
    def __init__(self) -> None:
        self.total: FloatArray | float = 0.0
        self.draws = 0

    def add(self, value: FloatArray | float, draws: int = 1) -> None:
        self.total += value
        self.draws += draws

    @property
    def value(self) -> FloatArray:
        return np.asarray(self.total / self.draws)


class PosteriorMeans:
    """Sums over draws, from which `factors` takes the means."""

    def __init__(self, model: Model) -> None:
        design = model.design
        self._model = model
        self._means: dict[str, _Mean] = defaultdict(_Mean)
        # The common level is an average in which the rules that often hold, and so are well fixed, count most.
        self._lhs_weights = _shares(np.bincount(row_lhs(design)[cell_row(design)], design.cell_y, len(design.lhs)))
        self._rhs_weights = _shares(np.bincount(design.cell_rhs, design.cell_y, design.conditions))

    def add(self, state: State, with_rules: bool) -> None:
        """Take in a draw. The rules cost far more than the patients, so they may be left out of some."""
        means = self._means
        by_rhs = np.einsum("ldj,l->dj", state.beta, self._lhs_weights)
        level = np.einsum("dj,j->d", by_rhs, self._rhs_weights)
        means["patient"].add(_exp(state.gamma + np.einsum("id,d->i", self._model.patient_traits, level)))
        means["tau"].add(_exp(state.log_tau))
        means["gamma variance"].add(state.hyper.sigma_gamma**2)
        means["log tau variance"].add(state.hyper.sigma_tau**2)

        population = level.copy()
        population[0] += state.hyper.mu_gamma
        means["population level"].add(_exp(population[0]))
        means["population moments"].add(_moments(population.reshape(1, -1, 1)))

        if with_rules:
            centred = state.beta - level[:, None]
            means["base"].add(self._model.possible * _exp(centred[:, 0]))
            means["rule moments"].add(_moments(centred))

    def merge(self, other: "PosteriorMeans") -> None:
        """Take in another chain's draws."""
        for name, mean in other._means.items():
            self._means[name].add(mean.total, mean.draws)

    def factors(self) -> Factors:
        means = {name: mean.value for name, mean in self._means.items()}
        # A new patient takes each variance at its mean: in a tiny cohort, e^(σ²/2) itself has no finite mean.
        new_scale = means["population level"] * _exp(means["gamma variance"] / 2)
        new_tau = _exp(means["log tau variance"] / 2)

        population_effects = _trait_effects(means["population moments"]).ravel()
        traits = self._model.patient_traits[:, 1:]
        patient_effects = np.einsum("if,f->i", np.hstack([traits, traits**2]), population_effects)
        return Factors(
            base=means["base"] * new_scale,
            by_rhs=np.repeat(population_effects[:, None], self._model.design.conditions, axis=1),
            by_rule=_trait_effects(means["rule moments"]),
            scale=means["patient"] / (new_scale * _exp(patient_effects)),
            tau=means["tau"],
            new_tau=float(new_tau),
        )


def _moments(beta: FloatArray) -> FloatArray:
    """Each coefficient, its square, and its product with its rule's intercept."""
    return np.stack([beta, beta**2, beta * beta[:, :1]])


def _trait_effects(moments: FloatArray) -> FloatArray:
    """[lhs, (M, M²), rhs]: the terms of log E exp(M·β) − log E exp(β₀), taking each (β₀, β_d) as jointly Normal.

    They are M_d · (E β_d + Cov(β₀, β_d)) and M_d² · Var β_d / 2.
    """
    mean, square, product = moments
    covariance = product - mean * mean[:, :1]
    linear = mean + covariance
    quadratic = np.minimum((square - mean**2) / 2, _MOST_HALF_VARIANCE)
    return np.concatenate([linear[:, 1:], quadratic[:, 1:]], axis=1)


def _exp(values: FloatArray | float) -> FloatArray:
    return np.asarray(np.exp(np.clip(values, -_LOG_LIMIT, _LOG_LIMIT)))


def _shares(hits: np.ndarray) -> FloatArray:
    smoothed: FloatArray = hits + 0.5
    return smoothed / float(smoothed.sum())
