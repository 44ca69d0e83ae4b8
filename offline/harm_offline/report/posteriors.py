"""Patients' counts and posterior means for chosen rules, under the priors that serving uses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort import group_patients
from harm_offline.cohort.counted import CountedEncounters, count_encounters
from harm_offline.cohort.event_table import EventTable, pack
from harm_offline.cohort.rule_counts import count_rules
from harm_offline.cohort.runs import run_numbers, run_starts, take
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.rules.priors import rule_priors
from harm_stream.model.rules.priors.protocol import OwnCounts
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.counts import NONE
from harm_stream.records.record import Record

EMPTY_LHS = 0
_BLOCK_NUMBERS = 250_000  # a block's table of π̂ has about this many, so that it stays in the cache


class Block(NamedTuple):
    """Some of the patients who had one left-hand side. Their π̂ for a rule is their level times their group's."""

    rows: IntArray  # of the `RuleCounts`, one for each patient
    group: IntArray  # for each of those, its place in `pi`
    pi: FloatArray  # [group, rule]


class PatientPriors(NamedTuple):
    """[patient]."""

    level: FloatArray
    tau: FloatArray


class PatientEstimates(NamedTuple):
    """One rule, with an entry for each patient to whom it applies."""

    patient: IntArray  # an index into the records
    posterior_mean: FloatArray  # (y + π̂) / (n + π̂ + τ̂)
    confidence: FloatArray  # y / n


class Posteriors:
    """A cohort, counted in a snapshot's numbering of conditions and left-hand sides.

    Every record must have an encounter with a condition.
    """

    def __init__(self, snapshot: Snapshot, records: list[Record]) -> None:
        fitted = len(snapshot.conditions)
        table = pack(records, repeat_window=snapshot.settings.repeat_window)
        counted = _counted_encounters(snapshot, table)
        counts = count_rules(counted, fitted, snapshot.rules.pairs, ordered=snapshot.counting.ordered)
        self.counted = counted
        self.others = table.others
        self.counts = counts
        self.standing = _standing_table(counted, fitted)
        self._priors = rule_priors(snapshot)
        self._group_traits, self._group = group_patients(records, snapshot.traits)
        self.patient_priors = self._patient_priors(records)

    def patients_by_lhs(self) -> IntArray:
        """How many patients had each left-hand side."""
        return np.diff(self.counts.lhs_start)

    def lhs_columns(self, lhs: int) -> tuple[int, ...]:
        return tuple(column for column in self.counts.members[lhs].tolist() if column != NONE)

    def held_for(self, lhs: int, min_patients: int) -> IntArray:
        """The right-hand sides that held with this left-hand side for at least `min_patients`."""
        first_cell, end_cell = self.counts.row_start[self.counts.lhs_start[lhs : lhs + 2]]
        rhs, patients = np.unique(self.counts.cell_rhs[first_cell:end_cell], return_counts=True)
        return rhs[patients >= min_patients]

    def blocks(self, lhs: int, rhs: IntArray) -> Iterator[Block]:
        """Yield the patients who had the left-hand side, some groups at a time, with its rules that end in `rhs`."""
        first_row, end_row = self.counts.lhs_start[lhs : lhs + 2]
        group_of_row = self._group[self.counts.row_patient[first_row:end_row]]
        by_group = np.argsort(group_of_row)
        groups, sizes = np.unique(group_of_row, return_counts=True)
        group_start = run_starts(sizes)
        most_groups = max(1, _BLOCK_NUMBERS // len(rhs))
        for first in range(0, len(groups), most_groups):
            start = group_start[first : first + most_groups + 1]
            pi = self._priors.new_patient_pi(self._group_traits[groups[first : first + most_groups]], lhs, rhs)
            yield Block(first_row + by_group[start[0] : start[-1]], run_numbers(start), np.ascontiguousarray(pi))

    def estimates(self, lhs: int, rhs: int) -> PatientEstimates:
        """Every patient's own estimates of one rule."""
        counts = self.counts
        first_row, end_row = counts.lhs_start[lhs : lhs + 2]
        row_start = counts.row_start[first_row : end_row + 1]
        cells = row_start[0] + np.flatnonzero(counts.cell_rhs[row_start[0] : row_start[-1]] == rhs)
        y = np.zeros(end_row - first_row)
        y[np.searchsorted(row_start, cells, side="right") - 1] = counts.cell_y[cells]
        n = counts.row_n[first_row:end_row]
        patient = counts.row_patient[first_row:end_row]
        groups, group_of_row = np.unique(self._group[patient], return_inverse=True)
        group_pi = self._priors.new_patient_pi(self._group_traits[groups], lhs, np.array([rhs]))
        pi = group_pi[group_of_row, 0] * self.patient_priors.level[patient]
        means = (y + pi) / (pi + (n + self.patient_priors.tau[patient]))
        applies = ~self.standing[:, [rhs]].toarray()[patient, 0]
        return take(PatientEstimates(patient, means, y / n), np.flatnonzero(applies))

    def _patient_priors(self, records: list[Record]) -> PatientPriors:
        """Each patient's level and τ̂. They are taken group by group, so that one group's prior is held at a time."""
        level = np.empty(len(records))
        tau = np.empty(len(records))
        current_group = None
        for patient in np.argsort(self._group).tolist():
            if self._group[patient] != current_group:
                current_group = self._group[patient]
                group_prior = self._priors.group(self._group_traits[current_group])
            prior = self._priors.patient(records[patient].patient_id, group_prior, self._own_counts(patient))
            level[patient] = prior.level
            tau[patient] = prior.tau
        return PatientPriors(level, tau)

    def _own_counts(self, patient: int) -> OwnCounts:
        """The first rows are those of the empty left-hand side, one for each patient."""
        counts = self.counts
        cells = slice(*counts.row_start[patient : patient + 2])
        standing = self.standing.indices[slice(*self.standing.indptr[patient : patient + 2])]
        return OwnCounts(
            columns=counts.cell_rhs[cells],
            y=counts.cell_y[cells],
            n=counts.row_n.item(patient),
            standing=standing.astype(np.int32),
        )


def patients_held(snapshot: Snapshot, records: list[Record]) -> sparse.csr_array:
    """[lhs, rhs]: for how many of the patients each rule held."""
    fitted = len(snapshot.conditions)
    counted = _counted_encounters(snapshot, pack(records, repeat_window=snapshot.settings.repeat_window))
    counts = count_rules(counted, fitted, snapshot.rules.pairs, ordered=snapshot.counting.ordered)
    cell_lhs = run_numbers(counts.row_start[counts.lhs_start])
    ones = np.ones(len(cell_lhs), np.int32)
    return sparse.csr_array((ones, (cell_lhs, counts.cell_rhs)), (len(counts.members), fitted))


def _counted_encounters(snapshot: Snapshot, table: EventTable) -> CountedEncounters:
    """Conditions that were not fitted get numbers after those that were."""
    return count_encounters(table, list(dict.fromkeys([*snapshot.conditions, *table.keys])))


def _standing_table(counted: CountedEncounters, fitted: int) -> sparse.csr_array:
    """[patient, fitted condition]: whether it is standing."""
    width = max(fitted, 1 + counted.standing.max(initial=0))
    marks = np.ones(len(counted.standing), bool)
    table = sparse.csr_array((marks, counted.standing, counted.standing_start), (counted.patients, width))
    return table[:, :fitted]
