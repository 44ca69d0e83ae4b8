"""The counts, laid out for the sampler."""

from typing import NamedTuple

import numpy as np

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items, run_numbers
from harm_offline.cohort.shard import Shard
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.records.counts import NONE


class Design(NamedTuple):
    """A row is a patient and a lhs with n > 0; a cell is a row and a rhs.

    Patients with the same traits form a group, and a group's rows for one lhs form a stratum. Strata are
    sorted by lhs, rows by stratum and cells by rhs. Only two kinds of cell are listed: those with y > 0,
    and those that cannot happen because the rhs is standing, which have n = 0.
    """

    traits: FloatArray  # [group, column]: M, with the intercept first
    group: IntArray  # [patient]
    lhs: IntArray  # [lhs, 2]: conditions or NONE
    conditions: int
    lhs_start: IntArray  # [lhs + 1], into strata
    stratum_lhs: IntArray
    stratum_group: IntArray
    stratum_start: IntArray  # [stratum + 1], into rows
    row_patient: IntArray
    row_n: IntArray
    row_start: IntArray  # [row + 1], into cells
    cell_rhs: IntArray
    cell_y: IntArray
    cell_n: IntArray


def design_of(shard: Shard, counts: RuleCounts) -> Design:
    fitted = len(shard.outline.conditions)
    row_lhs = run_numbers(counts.lhs_start)
    rows = np.column_stack([counts.row_patient, row_lhs, counts.row_n])
    row = run_numbers(counts.row_start)
    held = np.column_stack([row, counts.cell_rhs, counts.cell_y, counts.row_n[row]])

    # A rule that ends in a standing condition is listed with n = 0, unless it cannot exist at all.
    item, row = run_items(shard.counted.standing_start, counts.row_patient)
    rhs = shard.counted.standing[item]
    exists = (rhs < fitted) & (counts.members[row_lhs[row]] != rhs[:, None]).all(axis=1)
    zeros = np.zeros_like(rhs)
    not_at_risk = np.column_stack([row, rhs, zeros, zeros])[exists]

    traits = np.column_stack([np.ones(len(shard.group)), shard.outline.group_traits[shard.group]])
    return lay_out(traits, counts.members, fitted, rows, np.concatenate([held, not_at_risk]))


def lay_out(traits: FloatArray, lhs: IntArray, conditions: int, rows: IntArray, cells: IntArray) -> Design:
    """Sort the counts into a `Design`.

    `traits` is M by patient, each of `rows` is (patient, lhs, n), and each of `cells` is (row, rhs, y, n).
    Here two patients with the same traits share one stratum, and the second had condition 0 in 2 of 5 encounters:

    >>> rows = np.array([[0, 0, 3], [1, 0, 5]])
    >>> design = lay_out(np.ones((2, 1)), np.array([[NONE, NONE]]), 1, rows, cells=np.array([[1, 0, 2, 5]]))
    >>> design.stratum_start.tolist(), design.row_start.tolist()
    ([0, 2], [0, 0, 1])
    """
    patient, lhs_of_row, row_n = rows.T
    row_of_cell, rhs, y, cell_n = cells.T
    group_traits, group = np.unique(traits, axis=0, return_inverse=True)
    group = group.ravel()

    stratum_key = lhs_of_row.astype(np.int64) * len(group_traits) + group[patient]
    row_order = np.argsort(stratum_key, kind="stable")
    strata, first_row = np.unique(stratum_key[row_order], return_index=True)
    stratum_lhs, stratum_group = np.divmod(strata, len(group_traits))

    sorted_row_of_cell = np.argsort(row_order)[row_of_cell]
    cell_order = np.lexsort((rhs, sorted_row_of_cell))
    return Design(
        traits=np.ascontiguousarray(group_traits, np.float64),
        group=_indices(group),
        lhs=_indices(lhs),
        conditions=conditions,
        lhs_start=_indices(np.searchsorted(stratum_lhs, np.arange(len(lhs) + 1))),
        stratum_lhs=_indices(stratum_lhs),
        stratum_group=_indices(stratum_group),
        stratum_start=_indices(np.append(first_row, len(rows))),
        row_patient=_indices(patient[row_order]),
        row_n=_indices(row_n[row_order]),
        row_start=_indices(np.searchsorted(sorted_row_of_cell[cell_order], np.arange(len(rows) + 1))),
        cell_rhs=_indices(rhs[cell_order]),
        cell_y=_indices(y[cell_order]),
        cell_n=_indices(cell_n[cell_order]),
    )


def _indices(values: IntArray) -> IntArray:
    return np.ascontiguousarray(values, np.int32)


def row_lhs(design: Design) -> IntArray:
    return design.stratum_lhs[run_numbers(design.stratum_start)]


def cell_row(design: Design) -> IntArray:
    return run_numbers(design.row_start)


def possible_rules(design: Design) -> FloatArray:
    """[lhs, rhs]: 1, or 0 where the rhs is part of the lhs."""
    possible = np.ones((len(design.lhs), design.conditions))
    lhs, place = np.nonzero(design.lhs != NONE)
    possible[lhs, design.lhs[lhs, place]] = 0
    return possible
