"""Moves with the departures summed out. Given them, these parameters could barely move.

The caller must draw the departures afresh before any other move.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from harm_stream.model.arrays import Floats, Ints, kernel
from harm_stream.offline.sampler.departures import binned, departure_law, log_marginal
from harm_stream.offline.sampler.normal import Normal, wander
from harm_stream.offline.sampler.regression import Regressions
from harm_stream.offline.sampler.state import Dice, State

# For each hyperparameter: to the scale that it walks on, back, and its prior on that scale.
Walks = dict[str, tuple[Callable[[float], float], Callable[[float], float], Normal]]


class RuleCounts:
    """Each rule's count, and what it would be expected to be with a departure of 1."""

    def __init__(self, counts: Floats, expected: Floats) -> None:
        self.counts, self.expected = counts, expected
        self._active = np.flatnonzero(counts > 0)
        self._active_counts = counts.ravel()[self._active]

    @contextmanager
    def lhs_regression(self, dice: Dice, state: State) -> Iterator[Regressions]:
        """The effects of the lhs as one regression, given the departures."""
        before, ones = state.by_lhs.copy(), np.ones(self.counts.shape[1])
        counts = np.bincount(self._active // len(ones), self._active_counts, len(before)).astype(float)
        expected = _row_sums(self.expected, state.departure, ones)
        one_slot = np.array([0, 1], np.int32), np.ones((1, 1))
        yield Regressions(dice, state.by_lhs[None, None], *one_slot, counts[None], expected[None])
        _scale(self.expected, np.exp(state.by_lhs - before), ones)

    def move_rhs_and_lhs(self, dice: Dice, state: State) -> None:
        """Only the rules with a count are summed out. The rest say as much with their departures in place."""
        hyper, law = state.hyper, departure_law(state.hyper)
        lhs, rhs = np.divmod(self._active, self.counts.shape[1])
        expected = self.expected.ravel()[self._active]
        state.departure.ravel()[self._active] = 0
        weight = self._active_counts / (1 + self._active_counts / law[0])

        def log_likelihood(unit: Ints, silent: Floats, before: Floats, values: Floats) -> Floats:
            factor = np.exp(values - before)
            marginal = log_marginal(self._active_counts, expected * factor[unit], law)
            return np.asarray(np.bincount(unit, marginal, len(values)) - silent * factor)

        before = state.by_rhs[0, 0].copy()
        of_rhs = partial(log_likelihood, rhs, np.einsum("lj,lj->j", self.expected, state.departure), before)
        information = np.bincount(rhs, weight, len(before)).astype(float)
        state.by_rhs[0, 0], _ = wander(dice, before, Normal(0, hyper["sigma_rhs"]), information, of_rhs, of_rhs(before))
        rhs_factor = np.exp(state.by_rhs[0, 0] - before)
        expected *= rhs_factor[rhs]

        before, silent = state.by_lhs, _row_sums(self.expected, state.departure, rhs_factor)
        of_lhs = partial(log_likelihood, lhs, silent, before)
        information = np.bincount(lhs, weight, len(before)).astype(float)
        state.by_lhs, _ = wander(dice, before, Normal(0, hyper["sigma_lhs"]), information, of_lhs, of_lhs(before))
        _scale(self.expected, np.exp(state.by_lhs - before), rhs_factor)

    def law_likelihood(self, exact_rules: int) -> Callable[[dict[str, float]], float]:
        """Of the departures' hyperparameters, with every rule summed out."""
        if self.counts.size <= exact_rules:
            counts, expected, weights = self.counts.ravel(), self.expected.ravel(), np.ones(self.counts.size)
        else:
            sizes, means = binned(self.counts.ravel(), self.expected.ravel())
            counts = np.concatenate([self._active_counts, np.zeros(np.count_nonzero(sizes))])
            expected = np.concatenate([self.expected.ravel()[self._active], means[sizes > 0]])
            weights = np.concatenate([np.ones(len(self._active)), sizes[sizes > 0]])

        def log_likelihood(proposal: dict[str, float]) -> float:
            return float((weights * log_marginal(counts, expected, departure_law(proposal))).sum())

        return log_likelihood

    def move_law(self, dice: Dice, hyper: dict[str, float], walks: Walks, exact_rules: int) -> None:
        log_likelihood = self.law_likelihood(exact_rules)
        current = log_likelihood(hyper)
        for name, (forward, back, prior) in 4 * list(walks.items()):
            old = forward(hyper[name])
            new = old + dice.step(name)
            proposed = log_likelihood(hyper | {name: back(new)})
            if dice.accept(proposed - current + prior.log_density(new) - prior.log_density(old), name):
                hyper[name], current = float(back(new)), proposed


@kernel
def _row_sums(expected: Floats, departure: Floats, rhs_factor: Floats) -> Floats:
    out = np.empty(len(expected))
    for lhs in range(len(out)):
        total = 0.0
        for j in range(len(rhs_factor)):
            total += expected[lhs, j] * departure[lhs, j] * rhs_factor[j]
        out[lhs] = total
    return out


@kernel
def _scale(expected: Floats, lhs_factor: Floats, rhs_factor: Floats) -> None:
    for lhs in range(len(expected)):
        for j in range(len(rhs_factor)):
            expected[lhs, j] *= lhs_factor[lhs] * rhs_factor[j]
