"""The rules' view of an event table: each patient's counted encounters, with no dates."""

from typing import NamedTuple

import numpy as np

from harm_offline.cohort.event_table import STANDING, EventTable
from harm_offline.cohort.runs import run_numbers, run_starts
from harm_stream.arrays import IntArray


class CountedEncounters(NamedTuple):
    """Reports in order, in runs that are encounters, in runs that are patients. Conditions are numbered."""

    reports: IntArray  # [report]: its condition
    encounter_start: IntArray  # [encounter + 1], into reports
    patient_start: IntArray  # [patient + 1], into encounters
    place: IntArray  # [encounter]: how many of its patient's encounters with a condition came before it
    standing: IntArray  # each patient's standing conditions
    standing_start: IntArray  # [patient + 1], into standing

    @property
    def patients(self) -> int:
        return len(self.patient_start) - 1

    def encounter_patient(self) -> IntArray:
        return run_numbers(self.patient_start)

    def report_encounter(self) -> IntArray:
        return run_numbers(self.encounter_start)

    def report_patient(self) -> IntArray:
        return self.encounter_patient()[self.report_encounter()]


def count_encounters(table: EventTable, keys: list[str] | None = None) -> CountedEncounters:
    """What the rules count, of the table's patients who have an encounter with a condition.

    A condition is numbered by its place in `keys`, or else as the table numbers it.
    """
    rows = table.rows.columns
    has_encounters = table.patients.encounters > 0
    patients = int(has_encounters.sum())
    patient = (has_encounters.cumsum() - 1)[table.rows.patient()]
    is_counted = rows.is_counted & has_encounters[table.rows.patient()]
    reports = np.flatnonzero(is_counted & (rows.encounter != STANDING))
    standing = np.flatnonzero(is_counted & (rows.encounter == STANDING))
    is_first = (np.diff(patient[reports], prepend=-1) != 0) | (np.diff(rows.encounter[reports], prepend=-1) != 0)
    # A key that is missing belongs to rows that are not counted, so its number is never used.
    columns = {key: column for column, key in enumerate(keys or table.keys)}
    condition = np.array([columns.get(key, 0) for key in table.keys], np.int32)
    return CountedEncounters(
        reports=condition[rows.code[reports]],
        encounter_start=np.append(np.flatnonzero(is_first), len(reports)),
        patient_start=run_starts(np.bincount(patient[reports[is_first]], minlength=patients)),
        place=rows.encounter[reports[is_first]],
        standing=condition[rows.code[standing]],
        standing_start=run_starts(np.bincount(patient[standing], minlength=patients)),
    )


def patients_with(counted: CountedEncounters, conditions: int) -> IntArray:
    """How many patients have each condition, reported or standing."""
    patient = np.concatenate([counted.report_patient(), run_numbers(counted.standing_start)])
    condition = np.concatenate([counted.reports, counted.standing])
    cells = np.sort(patient.astype(np.int64) * conditions + condition)
    is_first = np.diff(cells, prepend=-1) > 0
    return np.bincount(cells[is_first] % conditions, minlength=conditions)
