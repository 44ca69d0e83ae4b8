"""The blend's weights: the posterior mode of a conditional logit (McFadden 1974) under a Normal prior.

Each example compares the condition that was reported with a sample of the others, and offsets correct for how they
were sampled (McFadden 1978).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.ranking.features import FEATURES, Feature

STAGES = 3  # none, one, or more conditions already in the encounter

# With no data to say otherwise, a condition's odds are near the average of its rules' posterior means.
PRIOR = np.zeros(FEATURES, np.float32)
PRIOR[[Feature.BASE_RATE, Feature.EMPTY_RULE, Feature.AVERAGE_RULE]] = 1.0
_SHARED_SD = 0.4  # of the weights that the stages share, around PRIOR
_STAGE_SD = 0.15  # of a stage's weights, around the shared ones

# The search ends when a Newton step would lower the loss by less than this, which is far inside the posterior's width.
_NEGLIGIBLE_GAIN = 0.05
_MOST_STEPS = 50


class Example(NamedTuple):
    """A condition that was reported, in the first row, and a sample of those that were not."""

    stage: int
    values: FloatArray  # [condition, feature]
    offsets: FloatArray  # the log of how many conditions each one stands for


class _Choices(NamedTuple):
    """The examples of one stage, end to end."""

    values: FloatArray  # [row, feature]
    offsets: FloatArray  # [row]
    starts: IntArray  # each example's first row, and then the number of rows


class _NormalPrior(NamedTuple):
    """The prior of all the stages' weights, flattened stage by stage."""

    mean: FloatArray
    precision: FloatArray


class _Loss(NamedTuple):
    """A negative log density at one point, with its derivatives."""

    value: float
    gradient: FloatArray
    hessian: FloatArray


def fit_weights(examples: list[Example], around: FloatArray | None = None) -> FloatArray:
    """Find the weights, as [stage, feature]. They are shrunk towards each other, and towards `around` or `PRIOR`.

    If the examples have more features than that has, the rest are left out.

    The optimiser is SciPy's trust-region Newton method (Moré and Sorensen 1983).
    """
    mean = np.tile(PRIOR, (STAGES, 1)) if around is None else around
    prior = _prior(mean)
    stages = [_choices(examples, stage, mean.shape[1]) for stage in range(STAGES)]

    # One pass over the examples gives the value and both derivatives, but SciPy asks for each of them separately.
    @lru_cache(maxsize=_MOST_STEPS)
    def cached_loss(weights: tuple[float, ...]) -> _Loss:
        return _posterior_loss(np.array(weights), stages, prior)

    def loss_at(weights: FloatArray) -> _Loss:
        return cached_loss(tuple(weights))

    def stop_at_the_mode(weights: FloatArray) -> None:
        if _newton_gain(loss_at(weights)) < _NEGLIGIBLE_GAIN:
            raise StopIteration

    found = minimize(
        lambda weights: loss_at(weights).value,
        prior.mean,
        method="trust-exact",
        jac=lambda weights: loss_at(weights).gradient,
        hess=lambda weights: loss_at(weights).hessian,
        callback=stop_at_the_mode,
        options={"maxiter": _MOST_STEPS},
    )
    return np.asarray(found.x, np.float32).reshape(mean.shape)


def _prior(mean: FloatArray) -> _NormalPrior:
    between_stages = _SHARED_SD**2 + _STAGE_SD**2 * np.eye(STAGES)
    # Features are independent of each other, and each has the same covariance between stages.
    precision = np.kron(np.linalg.inv(between_stages), np.eye(mean.shape[1]))
    return _NormalPrior(mean.ravel().astype(float), precision)


def _choices(examples: list[Example], stage: int, features: int) -> _Choices:
    # The empty arrays give the shapes when a stage has no examples.
    values: list[FloatArray] = [np.zeros((0, features), np.float32)]
    offsets: list[FloatArray] = [np.zeros(0)]
    starts = [0]
    for example in examples:
        if example.stage == stage:
            values.append(example.values[:, :features])
            offsets.append(example.offsets)
            starts.append(starts[-1] + len(example.offsets))
    return _Choices(np.concatenate(values), np.concatenate(offsets), np.array(starts))


def _newton_gain(loss: _Loss) -> float:
    """Return how far the loss would fall to its minimum if it were quadratic: half the squared Newton decrement."""
    return float(loss.gradient @ np.linalg.solve(loss.hessian, loss.gradient)) / 2


def _posterior_loss(weights: FloatArray, stages: list[_Choices], prior: _NormalPrior) -> _Loss:
    """Add each stage's negative log-likelihood to the negative log prior."""
    deviation = weights - prior.mean
    gradient = prior.precision @ deviation
    value = float(deviation @ gradient) / 2
    hessian = prior.precision.copy()
    for stage, choices in enumerate(stages):
        features = choices.values.shape[1]
        block = slice(stage * features, (stage + 1) * features)
        likelihood = _likelihood_loss(choices, weights[block])
        value += likelihood.value
        gradient[block] += likelihood.gradient
        hessian[block, block] += likelihood.hessian
    return _Loss(value, gradient, hessian)


@jit
def _likelihood_loss(choices: _Choices, weights: FloatArray) -> _Loss:
    """Sum −log p(reported) over the examples, where p is the softmax of each row's log odds.

    With x a row's features and E the mean under p, an example adds E[x] − x(reported) to the gradient, and the
    covariance of x to the Hessian.
    """
    features = len(weights)
    value = 0.0
    gradient = np.zeros(features)
    hessian = np.zeros((features, features))
    for example in range(len(choices.starts) - 1):
        start = choices.starts[example]
        end = choices.starts[example + 1]
        rows = choices.values[start:end]

        log_odds = _log_odds(rows, choices.offsets[start:end], weights)
        odds = np.exp(log_odds)
        total = odds.sum()
        value += np.log(total) - log_odds[0]

        probabilities = odds / total
        mean = _mean(rows, probabilities)
        gradient += mean - rows[0]
        _add_covariance(hessian, rows, probabilities, mean)
    return _Loss(value, gradient, hessian)


@jit
def _log_odds(rows: FloatArray, offsets: FloatArray, weights: FloatArray) -> FloatArray:
    """Return each row's log odds against the likeliest row, so that their exponentials cannot overflow."""
    log_odds = offsets.copy()
    for row in range(len(rows)):
        for feature in range(len(weights)):
            log_odds[row] += rows[row, feature] * weights[feature]
    log_odds -= log_odds.max()
    return log_odds


@jit
def _mean(rows: FloatArray, probabilities: FloatArray) -> FloatArray:
    mean = np.zeros(rows.shape[1])
    for row in range(len(rows)):
        for feature in range(len(mean)):
            mean[feature] += probabilities[row] * rows[row, feature]
    return mean


@jit
def _add_covariance(matrix: FloatArray, rows: FloatArray, probabilities: FloatArray, mean: FloatArray) -> None:
    """Add E[x xᵀ] − E[x] E[x]ᵀ to the matrix."""
    features = len(mean)
    for row in range(len(rows)):
        for i in range(features):
            if rows[row, i] != 0:  # about half the features are zero for a condition that the patient has not had
                weighted = probabilities[row] * rows[row, i]
                for j in range(features):
                    matrix[i, j] += weighted * rows[row, j]
    for i in range(features):
        for j in range(features):
            matrix[i, j] -= mean[i] * mean[j]
