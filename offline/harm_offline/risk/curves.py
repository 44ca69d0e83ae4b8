"""Each outcome's rate of first onset by age, sex and time observed.

This is one Poisson regression for each outcome, on counts by stratum. Their coefficients share a normal prior whose
mean and covariance are learned by EM with a Laplace approximation (Stiratelli, Laird and Ware 1984). So a rare
condition takes the shape that conditions usually have, and a common one keeps its own.
"""

from typing import NamedTuple

import numpy as np

from harm_offline.risk.person_time import OnsetSums, stratum_bases
from harm_stream.arrays import FloatArray
from harm_stream.model.risk import terms
from harm_stream.model.risk.terms import AGE_PIECES, BASIS_SIZE, CONSTANT, FIRST_AGE_PIECE

_EM_STEPS = 16
_STEPS_FROM_NEARBY = 3
_PRIOR_OUTCOMES = 20  # the default covariance weighs as much as this many outcomes do
_LEVEL_SD = 3.0  # of an outcome's overall log rate, which is hardly shrunk
_LONGEST_STEP = 2.0  # in any stratum's log rate
_BLOCK = 500  # outcomes at a time, which bounds the memory


class Curves(NamedTuple):
    coefficients: FloatArray  # [outcome, basis function]
    prior_mean: FloatArray
    prior_covariance: FloatArray


def overall_log_rates(sums: OnsetSums) -> FloatArray:
    at_risk = sums.days.sum() - sums.not_at_risk.sum(axis=0)
    log_rates: FloatArray = np.log((sums.onsets.sum(axis=0) + 0.5) / (at_risk + 1))
    return log_rates


def fit_curves(sums: OnsetSums) -> Curves:
    coefficients = np.zeros((sums.onsets.shape[1], BASIS_SIZE))
    coefficients[:, CONSTANT] = overall_log_rates(sums)
    curves = Curves(coefficients, coefficients.mean(axis=0), _default_covariance())
    regression = _Regression(sums)
    for _ in range(_EM_STEPS):
        coefficients, summed_covariance = regression.newton_step(curves)
        curves = _with_learned_prior(coefficients, summed_covariance)
    return refit_curves(sums, curves)


def refit_curves(sums: OnsetSums, nearby: Curves) -> Curves:
    """Fit a part of the cohort under the prior of the whole."""
    regression = _Regression(sums)
    curves = nearby
    for _ in range(_STEPS_FROM_NEARBY):
        coefficients, _ = regression.newton_step(curves)
        curves = curves._replace(coefficients=coefficients)
    return curves


class _Regression:
    def __init__(self, sums: OnsetSums) -> None:
        strata = np.flatnonzero(sums.days)
        self._basis = stratum_bases(strata)
        self._products = (self._basis[:, :, None] * self._basis[:, None, :]).reshape(len(strata), -1)
        self._days = sums.days[strata]
        self._not_at_risk = sums.not_at_risk[strata].T.tocsr()
        self._onset_totals = sums.onsets[strata].T @ self._basis

    def newton_step(self, curves: Curves) -> tuple[FloatArray, FloatArray]:
        """Better coefficients, and the sum of their posterior covariances."""
        precision = np.linalg.inv(curves.prior_covariance)
        improved = curves.coefficients.copy()
        summed_covariance = np.zeros_like(precision)
        for first in range(0, len(improved), _BLOCK):
            block = slice(first, first + _BLOCK)
            coefficients = curves.coefficients[block]
            at_risk = self._days - self._not_at_risk[block].toarray()
            expected = at_risk * np.exp(coefficients @ self._basis.T)
            gradient = self._onset_totals[block] - expected @ self._basis
            gradient -= (coefficients - curves.prior_mean) @ precision
            information = (expected @ self._products).reshape(-1, BASIS_SIZE, BASIS_SIZE)
            covariance = np.linalg.inv(information + precision)
            step = np.einsum("oij,oj->oi", covariance, gradient)
            reach = np.abs(step @ self._basis.T).max(axis=1, keepdims=True)
            improved[block] += step / np.maximum(1, reach / _LONGEST_STEP)
            summed_covariance += covariance.sum(axis=0)
        return improved, summed_covariance


def _with_learned_prior(coefficients: FloatArray, summed_covariance: FloatArray) -> Curves:
    outcomes = len(coefficients)
    mean = coefficients.mean(axis=0)
    deviations = coefficients - mean
    scatter = deviations.T @ deviations + summed_covariance
    covariance = (scatter + _PRIOR_OUTCOMES * _default_covariance()) / (outcomes + _PRIOR_OUTCOMES)
    covariance[CONSTANT, :] = 0
    covariance[:, CONSTANT] = 0
    covariance[CONSTANT, CONSTANT] = _LEVEL_SD**2
    return Curves(coefficients, mean, covariance)


def _default_covariance() -> FloatArray:
    """Slopes at neighbouring ages are alike, which makes the curves smooth."""
    covariance = np.zeros((BASIS_SIZE, BASIS_SIZE))
    for function, sd in ((CONSTANT, _LEVEL_SD), (terms.AGE_UNKNOWN, 0.5), (terms.TIME_OBSERVED, 0.2), (terms.SEX, 0.7)):
        covariance[function, function] = sd**2
    pieces = np.arange(AGE_PIECES)
    correlation = 0.7 ** np.abs(pieces[:, None] - pieces)
    by_age = FIRST_AGE_PIECE + pieces
    by_age_and_sex = by_age + AGE_PIECES
    covariance[np.ix_(by_age, by_age)] = 0.4**2 * correlation
    covariance[np.ix_(by_age_and_sex, by_age_and_sex)] = 0.2**2 * correlation
    return covariance
