"""The pairs of some left-hand sides, arranged for the second stage's chain.

The pairs that never held are far too many to list, so they are put in bins by how common their right-hand side is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort.runs import run_numbers, run_starts
from harm_offline.rules.pooled.lifts.totals import PairTotals, PowerSums, scaled
from harm_offline.rules.pooled.shared.estimates import SharedEstimate
from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.records.counts import NONE

BINNED = -1  # in place of a right-hand side
_UNBINNED = 4  # the commonest conditions, whose pairs are listed whether or not they held
_LEAST_EXPOSURE = 1e-12


class TwoPoints(NamedTuple):
    """Positive numbers, replaced by as many that take only two values and have the same mean and variance."""

    counts: IntArray  # [entry, (high, low)]
    values: FloatArray  # [entry, (high, low)]


def two_points(sums: PowerSums[FloatArray]) -> TwoPoints:
    """The two values lie about equally far from the mean on a log scale. It is exact for up to two numbers.

    >>> found = two_points(PowerSums(np.array([2.0]), np.array([1.0 + 5.0]), np.array([1.0 + 25.0])))
    >>> found.counts.tolist(), found.values.tolist()
    ([[1, 1]], [[5.0, 1.0]])
    """
    count = np.rint(sums.size)
    mean = np.maximum(sums.total, _LEAST_EXPOSURE) / np.maximum(count, 1)
    relative_variance = np.maximum(sums.squares / np.maximum(count, 1) / mean**2 - 1, 0)
    ratio = 1 + relative_variance / 2 + np.sqrt(relative_variance + relative_variance**2 / 4)
    high = np.clip(np.floor(count / (1 + ratio)), np.minimum(count, 1), None)
    low = count - high
    high_value = mean * (1 + np.sqrt(relative_variance * low / np.maximum(high, 1)))
    low_value = mean * np.maximum(1 - np.sqrt(relative_variance * high / np.maximum(low, 1)), 1e-6)
    counts = np.column_stack([high, low]).astype(np.int32)
    return TwoPoints(counts, np.column_stack([high_value, low_value]).astype(np.float32))


class Entries(NamedTuple):
    """An entry is one pair, or a bin of pairs that never held. Entries are sorted by left-hand side."""

    lhs_start: IntArray  # [lhs + 1], into entries
    rhs: IntArray
    pairs: FloatArray  # how many it stands for
    patients: IntArray  # h
    exposure: FloatArray  # Σ_trials m / (τ + k), for one pair
    trials: TwoPoints
    repeats: TwoPoints

    def lhs_exposure(self) -> FloatArray:
        """Each left-hand side's total, over all right-hand sides."""
        totals = np.bincount(run_numbers(self.lhs_start), self.pairs * self.exposure, len(self.lhs_start) - 1)
        return np.asarray(totals, np.float64)


class RightHandSides:
    """The first stage's rates, laid out for sums over groups. Each bin is twice as wide as the one before."""

    def __init__(self, given: SharedEstimate, pairs: list[tuple[int, int]]) -> None:
        self.conditions = len(given.base)
        self.base = given.base
        self.usual_odds = given.mean_rates / given.tau
        self.total_rate = float(given.mean_rates.sum())
        self.column = np.minimum(np.arange(self.conditions), given.factor.shape[1] - 1)
        self.factor = np.ascontiguousarray(given.factor.T)  # [column, group]
        self.squared_factor = self.factor**2
        self.bin = np.log2(np.maximum(np.arange(self.conditions) / _UNBINNED, 1)).astype(np.int64)
        self.bin_sizes = np.bincount(self.bin).astype(np.float64)
        base = sparse.csr_array((given.base, (self.bin, self.column)), shape=(len(self.bin_sizes), len(self.factor)))
        self.bin_rates = np.ascontiguousarray((base @ self.factor).T)  # [group, bin]
        singles = [(condition, NONE) for condition in range(self.conditions)]
        self.lhs_members = np.array([(NONE, NONE), *singles, *pairs])


def entries_per_lhs(totals: PairTotals) -> IntArray:
    """About how many entries each left-hand side has. One that no patient has gets none."""
    bins = int(np.log2(max(totals.patients.shape[1] / _UNBINNED, 1))) + 1
    is_used = np.diff(totals.trials.size.indptr) > 0
    return np.asarray(is_used * (np.diff(totals.patients.indptr) + _UNBINNED + bins))


def arrange(totals: PairTotals, sides: RightHandSides, lhs: IntArray) -> Entries:
    """The entries of these left-hand sides, which are numbered from 0 in the result."""
    width = sides.conditions
    held = _keys(totals.patients[lhs])
    commonest = (np.arange(len(lhs))[:, None] * width + np.arange(min(_UNBINNED, width))).ravel()
    member_row, member = np.nonzero(sides.lhs_members[lhs] != NONE)
    impossible = member_row * width + sides.lhs_members[lhs][member_row, member]
    keys = np.unique(np.concatenate([held, commonest, impossible]))
    row, rhs = np.divmod(keys, width)

    by_group = PowerSums(*(table[lhs] for table in totals.trials))
    everyone = PowerSums(
        size=by_group.size.sum(axis=1)[row],
        total=_sum_over_groups(_Sparse.of(by_group.total), sides.factor, row, sides.column[rhs]),
        squares=_sum_over_groups(_Sparse.of(by_group.squares), sides.squared_factor, row, sides.column[rhs]),
    )
    standing = PowerSums(*(table[lhs] for table in totals.standing))
    trials = PowerSums(
        *(whole - _at(table, keys) for whole, table in zip(scaled(everyone, sides.base[rhs]), standing, strict=True))
    )

    # A bin has all of its conditions' exposure, less that of the pairs that are listed or have no trials.
    bin_exposure = by_group.total @ sides.bin_rates
    bin_pairs = np.tile(sides.bin_sizes, (len(lhs), 1))
    np.subtract.at(bin_exposure, (row, sides.bin[rhs]), trials.total)
    np.subtract.at(bin_pairs, (row, sides.bin[rhs]), 1.0)
    not_at_risk = standing.total.tocoo()
    np.subtract.at(bin_exposure, (not_at_risk.row, sides.bin[not_at_risk.col]), not_at_risk.data)
    bin_row, _ = np.nonzero(bin_pairs)
    is_used = bin_pairs > 0

    is_possible = ~np.isin(keys, impossible) & (trials.size > 0.5)
    pairs: FloatArray = np.concatenate([is_possible.astype(np.float64), bin_pairs[is_used]])
    entry_row = np.concatenate([row, bin_row])
    order = np.argsort(entry_row, kind="stable")
    order = order[pairs[order] > 0]
    exposure = np.concatenate([trials.total, bin_exposure[is_used] / bin_pairs[is_used]])

    def with_bins(listed: FloatArray | IntArray, value: int = 0) -> FloatArray:
        return np.pad(listed.astype(np.float64), (0, len(bin_row)), constant_values=value)[order]

    return Entries(
        lhs_start=run_starts(np.bincount(entry_row[order], minlength=len(lhs))),
        rhs=with_bins(rhs, BINNED).astype(np.int32),
        pairs=pairs[order],
        patients=with_bins(_at(totals.patients[lhs], keys)).astype(np.int32),
        exposure=np.maximum(exposure[order], _LEAST_EXPOSURE),
        trials=two_points(PowerSums(*map(with_bins, trials))),
        repeats=two_points(PowerSums(*(with_bins(_at(table[lhs], keys)) for table in totals.repeats))),
    )


def _keys(table: sparse.csr_array) -> IntArray:
    """One number for each stored cell, which sorts by row and then by column."""
    return np.asarray(run_numbers(table.indptr).astype(np.int64) * table.shape[1] + table.indices)


def _at(table: sparse.csr_array, keys: IntArray) -> FloatArray:
    """The table's value at each of the sorted keys."""
    own = _keys(table)
    place = np.searchsorted(keys, own).clip(max=len(keys) - 1)
    is_wanted = keys[place] == own
    values = np.zeros(len(keys))
    values[place[is_wanted]] = table.data[is_wanted]
    return values


class _Sparse(NamedTuple):
    start: IntArray  # [lhs + 1]
    group: IntArray
    value: FloatArray

    @classmethod
    def of(cls, table: sparse.csr_array) -> "_Sparse":
        return cls(table.indptr.astype(np.int64), table.indices.astype(np.int32), table.data)


@jit
def _sum_over_groups(weights: _Sparse, table: FloatArray, lhs: IntArray, column: IntArray) -> FloatArray:
    """Σ_g weights[lhs, g] · table[column, g], for each pair of `lhs` and `column`."""
    sums = np.zeros(len(lhs))
    for entry in range(len(lhs)):
        if entry and lhs[entry] == lhs[entry - 1] and column[entry] == column[entry - 1]:
            sums[entry] = sums[entry - 1]  # the rarest conditions share a column
            continue
        row = table[column[entry]]
        for at in range(weights.start[lhs[entry]], weights.start[lhs[entry] + 1]):
            sums[entry] += weights.value[at] * row[weights.group[at]]
    return sums
