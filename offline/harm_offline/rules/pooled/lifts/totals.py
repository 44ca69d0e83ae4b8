"""The second stage's sums over patients, for every rule that has a left-hand side.

Given the first stage, a rule's π is λ · m, where m is the π of the patient's empty-lhs rule and λ is the lift.
Over all patients, the Beta-Binomial likelihood of λ is proportional to

    λ^h  ·  Π_repeats (1 + λ · m / k)  /  Π_trials (1 + λ · m / (τ + k)).

It held for h patients. A repeat is each further time k = 1, 2, … that it held for one of them, and a trial is each
encounter k = 0, 1, … with the left-hand side. Each product is kept as its number of factors, with their sum and the
sum of their squares. Those of the trials are taken by group, so no sum has a term for every pair of conditions.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items, run_numbers
from harm_offline.cohort.shard import Shard
from harm_offline.rules.pooled.shared.estimates import SharedEstimate
from harm_stream.arrays import FloatArray, IntArray

_Table = TypeVar("_Table")


class PowerSums(NamedTuple, Generic[_Table]):
    """How many numbers there are, their sum, and the sum of their squares."""

    size: _Table
    total: _Table
    squares: _Table


def scaled(sums: PowerSums[FloatArray], factor: FloatArray) -> PowerSums[FloatArray]:
    return PowerSums(sums.size, sums.total * factor, sums.squares * factor**2)


class PairTotals(NamedTuple):
    """Each table has a row for each left-hand side, and the empty one's is blank. Shards' totals add up."""

    patients: sparse.csr_array  # [lhs, rhs]: h
    repeats: PowerSums[sparse.csr_array]  # [lhs, rhs]: of m / k
    trials: PowerSums[sparse.csr_array]  # [lhs, group]: of θ / (τ + k)
    standing: PowerSums[sparse.csr_array]  # [lhs, rhs]: of m / (τ + k), where the rhs is standing and has no trials


def shard_pair_totals(shard: Shard, levels: FloatArray, given: SharedEstimate) -> PairTotals:
    return pair_totals(shard, shard.count_rules(), levels, given)


def pair_totals(shard: Shard, counts: RuleCounts, levels: FloatArray, given: SharedEstimate) -> PairTotals:
    row_lhs = run_numbers(counts.lhs_start)
    row_group = shard.group[counts.row_patient]
    row_level = levels[counts.row_patient]
    by_rule = (len(counts.members), len(given.base))

    def group_rate(row: IntArray, rhs: IntArray) -> FloatArray:
        return np.asarray(given.base[rhs] * given.factor[row_group[row], np.minimum(rhs, given.factor.shape[1] - 1)])

    def trial_sums(row: IntArray) -> PowerSums[FloatArray]:
        return scaled(_running_sums(counts.row_n[row], offset=given.tau), row_level[row])

    first_row = counts.lhs_start[1]
    cells = slice(counts.row_start[first_row], None)
    row = run_numbers(counts.row_start)[cells]
    rhs = counts.cell_rhs[cells]
    patients = sparse.csr_array((np.ones(len(row), np.int32), (row_lhs[row], rhs)), shape=by_rule)

    is_repeated = counts.cell_y[cells] > 1
    row = row[is_repeated]
    rhs = rhs[is_repeated]
    sums = _running_sums(counts.cell_y[cells][is_repeated] - 1, offset=1.0)
    repeats = _tabulate(scaled(sums, row_level[row] * group_rate(row, rhs)), row_lhs[row], rhs, by_rule)

    row = np.arange(first_row, len(row_lhs), dtype=np.int32)
    trials = _tabulate(trial_sums(row), row_lhs[row], row_group[row], (by_rule[0], len(given.factor)))

    item, asker = run_items(shard.counted.standing_start, counts.row_patient[row])
    rhs = shard.counted.standing[item]
    row = row[asker[rhs < len(given.base)]]
    rhs = rhs[rhs < len(given.base)]
    standing = _tabulate(scaled(trial_sums(row), group_rate(row, rhs)), row_lhs[row], rhs, by_rule)
    return PairTotals(patients, repeats, trials, standing)


def _running_sums(lengths: IntArray, offset: float) -> PowerSums[FloatArray]:
    """For each length n, the power sums of 1 / (offset + k) over k < n.

    >>> [part.tolist() for part in _running_sums(np.array([2]), offset=1.0)]
    [[2.0], [1.5], [1.25]]
    """
    terms = 1 / (offset + np.arange(lengths.max(initial=0)))
    total = np.append(0.0, np.cumsum(terms))
    squares = np.append(0.0, np.cumsum(terms**2))
    return PowerSums(lengths.astype(np.float64), total[lengths], squares[lengths])


def _tabulate(
    sums: PowerSums[FloatArray], rows: IntArray, columns: IntArray, shape: tuple[int, int]
) -> PowerSums[sparse.csr_array]:
    return PowerSums(*(sparse.csr_array((part, (rows, columns)), shape=shape) for part in sums))
