"""Every patient's y and n for the rules that held, counted as a patient's count table counts them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort.counted import CountedEncounters
from harm_offline.cohort.runs import run_items, run_numbers, run_starts
from harm_stream.arrays import BoolArray, IntArray, jit
from harm_stream.records.counts import NONE

_MOST_PAIRS = 500
_FEWEST_PAIR_PATIENTS = 5

Pairs = list[tuple[int, int]]


class RuleCounts(NamedTuple):
    """A row is a patient and a left-hand side with n > 0. A cell is a row and a right-hand side with y > 0.

    Left-hand side 0 is the empty one, 1 + j is condition j, and pairs of conditions follow. Rows are sorted by
    left-hand side and then by patient, so the first rows are the patients themselves. A rule that ends in one of
    the patient's standing conditions has no cell.
    """

    members: IntArray  # [lhs, 2]: its conditions, or NONE
    lhs_start: IntArray  # [lhs + 1], into rows
    row_patient: IntArray
    row_n: IntArray
    row_start: IntArray  # [row + 1], into cells
    cell_rhs: IntArray
    cell_y: IntArray


class _Occasions(NamedTuple):
    """Each is an encounter that holds a left-hand side."""

    lhs: IntArray
    encounter: IntArray
    after: IntArray  # the first report that follows the left-hand side


def count_rules(counted: CountedEncounters, fitted: int, pairs: Pairs, *, ordered: bool) -> RuleCounts:
    """Count the rules among the first `fitted` conditions, with `pairs` as further left-hand sides."""
    singles = [(condition, NONE) for condition in range(fitted)]
    members = np.array([(NONE, NONE), *singles, *pairs], np.int32)
    occasions = _all_occasions(counted, fitted, pairs)
    patient = counted.encounter_patient()[occasions.encounter]
    opens_row = np.diff(occasions.lhs.astype(np.int64) * counted.patients + patient, prepend=-1) > 0
    occasion_start = np.append(np.flatnonzero(opens_row), len(opens_row))
    first = occasions.after if ordered else counted.encounter_start[occasions.encounter]
    end = counted.encounter_start[occasions.encounter + 1]
    most_cells = int((end - first).sum())
    counts = RuleCounts(
        members=members,
        lhs_start=run_starts(np.bincount(occasions.lhs[opens_row], minlength=len(members))),
        row_patient=patient[opens_row],
        row_n=np.diff(occasion_start).astype(np.int32),
        row_start=np.zeros(len(occasion_start), np.int64),
        cell_rhs=np.empty(most_cells, np.int32),
        cell_y=np.empty(most_cells, np.int32),
    )
    cells = _fill_cells(counted, fitted, occasion_start, first, end, counts)
    return counts._replace(cell_rhs=counts.cell_rhs[:cells].copy(), cell_y=counts.cell_y[:cells].copy())


def count_pair_patients(counted: CountedEncounters, fitted: int) -> sparse.csr_array:
    """How many patients have each pair of conditions in one encounter, counting standing ones as in all."""
    together = count_rules(counted, fitted, [], ordered=False)
    row = run_numbers(together.row_start)
    lhs = run_numbers(together.lhs_start)[row] - 1
    # A rule never ends in a standing condition, so those are added to each of their patient's rows.
    item, standing_row = run_items(counted.standing_start, together.row_patient)
    first = np.concatenate([lhs, run_numbers(together.lhs_start)[standing_row] - 1])
    second = np.concatenate([together.cell_rhs, counted.standing[item]])
    is_pair = (first >= 0) & (first < second) & (second < fitted)
    ones = np.ones(is_pair.sum(), np.int32)
    return sparse.csr_array((ones, (first[is_pair], second[is_pair])), shape=(fitted, fitted))


def commonest_pairs(pair_patients: sparse.csr_array) -> Pairs:
    """The pairs that serve as left-hand sides."""
    patients = pair_patients.tocoo()
    commonest = np.lexsort((patients.col, patients.row, -patients.data))[:_MOST_PAIRS]
    commonest = commonest[patients.data[commonest] >= _FEWEST_PAIR_PATIENTS]
    return list(zip(patients.row[commonest].tolist(), patients.col[commonest].tolist(), strict=True))


def _all_occasions(counted: CountedEncounters, fitted: int, pairs: Pairs) -> _Occasions:
    """Sorted by left-hand side, and then by encounter."""
    encounters = np.arange(len(counted.place), dtype=np.int32)
    empty = _Occasions(np.zeros_like(encounters), encounters, counted.encounter_start[:-1])
    singles = _single_occasions(counted, fitted)
    start = run_starts(np.bincount(singles.lhs, minlength=1 + fitted))
    parts = [empty, singles]
    for lhs, pair in enumerate(pairs, 1 + fitted):
        one, other = (slice(start[1 + condition], start[2 + condition]) for condition in pair)
        both, in_one, in_other = np.intersect1d(
            singles.encounter[one], singles.encounter[other], assume_unique=True, return_indices=True
        )
        after = np.maximum(singles.after[one][in_one], singles.after[other][in_other])
        parts.append(_Occasions(np.full(len(both), lhs, np.int32), both, after))
    return _Occasions(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _single_occasions(counted: CountedEncounters, fitted: int) -> _Occasions:
    """A standing condition is there from the start of every encounter, whether or not it is reported again."""
    report = np.flatnonzero(~_is_standing(counted))
    item, standing_encounter = run_items(counted.standing_start, counted.encounter_patient())
    condition = np.concatenate([counted.reports[report], counted.standing[item]])
    encounter = np.concatenate([counted.report_encounter()[report], standing_encounter])
    after = np.concatenate([report + 1, counted.encounter_start[standing_encounter]])
    order = np.argsort(condition.astype(np.int64) * len(counted.place) + encounter)
    order = order[condition[order] < fitted]
    return _Occasions(1 + condition[order], encounter[order], after[order])


def _is_standing(counted: CountedEncounters) -> BoolArray:
    """For each report, whether its condition is a standing one of its patient's."""

    def cell(patient: IntArray, condition: IntArray) -> IntArray:
        return (patient.astype(np.int64) << 32) + condition

    standing = cell(run_numbers(counted.standing_start), counted.standing)
    return np.isin(cell(counted.report_patient(), counted.reports), standing)


@jit
def _fill_cells(
    counted: CountedEncounters,
    fitted: int,
    occasion_start: IntArray,
    first: IntArray,
    end: IntArray,
    counts: RuleCounts,
) -> int:
    """Write each row's cells, from the reports `first` to `end` of its occasions. Returns how many there are."""
    cell_of = np.full(fitted, -1, np.int64)  # the latest cell with each right-hand side
    barred_in = np.full(fitted, -1, np.int64)  # the latest row in which it could not be one
    cells = 0
    for lhs in range(len(counts.members)):
        for row in range(counts.lhs_start[lhs], counts.lhs_start[lhs + 1]):
            patient = counts.row_patient[row]
            standing = counted.standing[counted.standing_start[patient] : counted.standing_start[patient + 1]]
            _bar(standing, row, barred_in)
            _bar(counts.members[lhs], row, barred_in)
            for occasion in range(occasion_start[row], occasion_start[row + 1]):
                for rhs in counted.reports[first[occasion] : end[occasion]]:
                    if rhs >= fitted or barred_in[rhs] == row:
                        continue
                    if cell_of[rhs] < counts.row_start[row]:
                        cell_of[rhs] = cells
                        counts.cell_rhs[cells] = rhs
                        counts.cell_y[cells] = 0
                        cells += 1
                    counts.cell_y[cell_of[rhs]] += 1
            counts.row_start[row + 1] = cells
    return cells


@jit
def _bar(conditions: IntArray, row: int, barred_in: IntArray) -> None:
    for condition in conditions:
        if 0 <= condition < len(barred_in):
            barred_in[condition] = row
