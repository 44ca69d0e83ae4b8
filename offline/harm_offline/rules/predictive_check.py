"""The posterior predictive check: simulate a sample of the rows again from some draws, and compare with the data.

A row is a patient and a left-hand side. Each prior supplies only the rows' π and τ at a draw.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items
from harm_offline.cohort.shard import Shard
from harm_stream.arrays import BoolArray, FloatArray, IntArray, jit
from harm_stream.model.diagnostics import PredictiveCheck

_CELLS = 100_000
_FEWEST_ROWS = 40
NAMES = ("times a rule held", "rules that held for a patient", "rules that held twice or more")


class Statistics(NamedTuple):
    """What the check compares, in the order of `NAMES`."""

    hits: int
    cells_with_a_hit: int
    cells_with_more: int


class RowSample(NamedTuple):
    """Some rows, each with every right-hand side."""

    patient: IntArray
    lhs: IntArray
    n: IntArray
    is_possible: BoolArray  # [row, rhs]: a rule cannot end in a standing condition, or in a part of its lhs
    observed: Statistics

    def replicate(self, rng: Generator, pi: FloatArray, tau: FloatArray) -> Statistics:
        """Simulate y ~ BetaBinomial(n, π, τ). `pi` is [row, rhs], and `tau` is [row]."""
        return _statistics(_beta_binomial(rng, self.n, np.where(self.is_possible, pi, 0.0), tau))

    def checks(self, replicates: list[Statistics]) -> list[PredictiveCheck]:
        """Each observed statistic, beside the central 90% of its replicates."""
        low, high = np.quantile(replicates, [0.05, 0.95], axis=0).tolist()
        return [PredictiveCheck(*check) for check in zip(NAMES, self.observed, low, high, strict=True)]


def sample_rows(rng: Generator, shard: Shard, counts: RuleCounts, lhs: IntArray) -> RowSample:
    """A random sample of the rows that have one of these left-hand sides."""
    conditions = len(shard.outline.conditions)
    eligible, owner = run_items(counts.lhs_start, lhs)
    size = min(len(eligible), max(_FEWEST_ROWS, _CELLS // conditions))
    chosen = rng.choice(len(eligible), size, replace=False)
    rows = eligible[chosen]
    row_lhs = lhs[owner[chosen]]
    patient = counts.row_patient[rows]

    item, row = run_items(shard.counted.standing_start, patient)
    barred = np.concatenate([shard.counted.standing[item], counts.members[row_lhs].ravel()])
    row = np.concatenate([row, np.repeat(np.arange(size), 2)])
    is_fitted = (barred >= 0) & (barred < conditions)
    is_possible = np.ones((size, conditions), bool)
    is_possible[row[is_fitted], barred[is_fitted]] = False

    cells, _ = run_items(counts.row_start, rows)
    return RowSample(patient, row_lhs, counts.row_n[rows], is_possible, _statistics(counts.cell_y[cells]))


@jit
def _beta_binomial(rng: Generator, n: IntArray, pi: FloatArray, tau: FloatArray) -> IntArray:
    """By Pólya's urn: after y successes in k trials, the next succeeds with chance (π + y) / (π + τ + k)."""
    y = np.zeros(pi.shape, np.int64)
    for row in range(len(n)):
        for rhs in range(pi.shape[1]):
            successes = 0
            for trial in range(n[row]):
                successes += rng.random() * (pi[row, rhs] + tau[row] + trial) < pi[row, rhs] + successes
            y[row, rhs] = successes
    return y


def _statistics(y: IntArray) -> Statistics:
    return Statistics(hits=int(y.sum()), cells_with_a_hit=int((y > 0).sum()), cells_with_more=int((y > 1).sum()))
