"""The Normal prior, and the conjugate draw of a mean that has one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_stream.arrays import FloatArray


class Normal(NamedTuple):
    mean: float
    sd: float

    def log_density(self, value: float) -> float:
        """Up to a term that depends only on `sd`."""
        return -0.5 * ((value - self.mean) / self.sd) ** 2

    def joint_log_density(self, values: FloatArray) -> float:
        """The joint log density of independent values, up to a constant.

        >>> Normal(mean=1.0, sd=1.0).joint_log_density(np.array([1.0, 3.0]))
        -2.0
        """
        squares = np.square(values - self.mean).sum()
        return float(-squares / (2 * self.sd**2) - values.size * np.log(self.sd))

    def slope(self, value: float) -> float:
        """The derivative of the log density."""
        return (self.mean - value) / self.sd**2


def draw_mean(rng: Generator, values: FloatArray, sd: float, prior: Normal) -> float:
    """Draw the mean of Normal values from its conjugate posterior.

    >>> round(draw_mean(np.random.default_rng(0), np.full(10_000, 3.0), sd=1.0, prior=Normal(0.0, 5.0)), 1)
    3.0
    """
    precision = values.size / sd**2 + prior.sd**-2
    mean = (values.sum() / sd**2 + prior.mean / prior.sd**2) / precision
    return float(rng.normal(mean, 1 / math.sqrt(precision)))
