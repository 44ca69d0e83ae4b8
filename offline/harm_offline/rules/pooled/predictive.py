"""The posterior predictive check: simulate a sample of the rows again from some draws, and compare."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items
from harm_offline.cohort.shard import Shard
from harm_offline.rules.pooled.lifts.entries import BINNED, Entries
from harm_offline.rules.pooled.lifts.estimates import LiftDraw
from harm_offline.rules.pooled.shared.augmentation import Rates
from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.diagnostics import PredictiveCheck

_CELLS = 100_000
_FEWEST_ROWS = 40
_STATISTICS = ("times a rule held", "rules that held for a patient", "rules that held twice or more")


class WholeDraws(NamedTuple):
    shared: list[Rates]
    given: Rates  # the first stage's estimate, on which the second stage's draws rest
    lhs: IntArray  # those that the second stage's chains ran on, sorted
    entries: Entries
    lifts: list[LiftDraw]


def predictive_checks(rng: Generator, shard: Shard, counts: RuleCounts, draws: WholeDraws) -> list[PredictiveCheck]:
    given = draws.given
    rows = _Rows(rng, shard, counts, np.append(0, draws.lhs))
    is_empty = rows.lhs == 0
    place = np.searchsorted(draws.lhs, rows.lhs[~is_empty])
    usual = rows.pi(given)[~is_empty]
    exposure = np.outer(draws.entries.lhs_exposure()[place], given.base / given.base.sum())
    replicates = []
    for shared, lifts in zip(draws.shared, draws.lifts, strict=False):
        empty = _beta_binomial(rng, rows.n[is_empty], rows.pi(shared)[is_empty], shared.tau)
        pi = usual * _all_lifts(rng, draws.entries, lifts, place, exposure)
        paired = _beta_binomial(rng, rows.n[~is_empty], pi, given.tau)
        replicates.append(_statistics(np.concatenate([empty.ravel(), paired.ravel()])))
    low, high = np.quantile(replicates, [0.05, 0.95], axis=0).tolist()
    return [PredictiveCheck(*row) for row in zip(_STATISTICS, _statistics(rows.y), low, high, strict=True)]


class _Rows:
    """A random sample of the rows that have one of the given left-hand sides, each with every right-hand side."""

    def __init__(self, rng: Generator, shard: Shard, counts: RuleCounts, lhs: IntArray) -> None:
        conditions = len(shard.outline.conditions)
        eligible, owner = run_items(counts.lhs_start, lhs)
        size = min(len(eligible), max(_FEWEST_ROWS, _CELLS // conditions))
        chosen = rng.choice(len(eligible), size, replace=False)
        rows = eligible[chosen]
        self.lhs = lhs[owner[chosen]]
        self.n = counts.row_n[rows]
        self.y = counts.cell_y[run_items(counts.row_start, rows)[0]]
        self._patient = counts.row_patient[rows]
        self._group = shard.group[self._patient]
        self._is_possible = np.ones((size, conditions), bool)
        item, row = run_items(shard.histories.standing_start, self._patient)
        barred = np.concatenate([shard.histories.standing[item], counts.members[self.lhs].ravel()])
        row = np.concatenate([row, np.repeat(np.arange(size), 2)])
        is_fitted = (barred >= 0) & (barred < conditions)
        self._is_possible[row[is_fitted], barred[is_fitted]] = False

    def pi(self, rates: Rates) -> FloatArray:
        """[row, condition]: π of the patient's empty-lhs rule, or 0 where the row's rule cannot hold."""
        column = np.minimum(np.arange(len(rates.base)), rates.factor.shape[1] - 1)
        factor = rates.factor[self._group][:, column]
        return rates.level[self._patient, None] * rates.base * factor * self._is_possible


def _all_lifts(rng: Generator, entries: Entries, draw: LiftDraw, place: IntArray, exposure: FloatArray) -> FloatArray:
    """[row, condition]. The chain has no draw for a pair in a bin, so that one comes from the Gamma bulk."""
    lifts = rng.standard_gamma(draw.shape, exposure.shape) / (draw.shape / draw.lhs_lifts[place, None] + exposure)
    entry, row = run_items(entries.lhs_start, place)
    is_listed = entries.rhs[entry] != BINNED
    lifts[row[is_listed], entries.rhs[entry[is_listed]]] = draw.lifts[entry[is_listed]]
    return lifts


@jit
def _beta_binomial(rng: Generator, n: IntArray, pi: FloatArray, tau: float) -> IntArray:
    """By Pólya's urn: after y successes in k trials, the next succeeds with chance (π + y) / (π + τ + k)."""
    y = np.zeros(pi.shape, np.int64)
    for row in range(len(n)):
        for condition in range(pi.shape[1]):
            successes = 0
            for trial in range(n[row]):
                successes += rng.random() * (pi[row, condition] + tau + trial) < pi[row, condition] + successes
            y[row, condition] = successes
    return y


def _statistics(y: IntArray) -> list[int]:
    return [int(y.sum()), int((y > 0).sum()), int((y > 1).sum())]
