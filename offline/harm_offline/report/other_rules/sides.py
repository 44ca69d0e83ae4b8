"""Which of a cohort's encounters each other event is the left-hand side of."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort.other_rows import OtherColumns, coded
from harm_offline.cohort.runs import run_numbers, run_starts, take
from harm_offline.report.mining import Named
from harm_offline.report.posteriors import Posteriors
from harm_stream.arrays import IntArray
from harm_stream.model.other_events import OtherPredictor
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import VISIT, system_and_code, type_of_key
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED
from harm_stream.records.times import day_of

_QUARTILE = 0.6745  # as a normal score
_LEVELS = ("", "low ", "high ")  # each predictor has a row for each
_DAYS = 1 << 22  # more than any date has, so that a patient and a day make one number
_NO_ENCOUNTER = -1


class LeftSides(NamedTuple):
    names: list[Named]
    encounters: sparse.csr_array  # [side, counted encounter]: 1 where the side applies


def left_sides(snapshot: Snapshot, posteriors: Posteriors, records: list[Record]) -> LeftSides:
    """A visit applies to its own encounter. The others apply to the next one that has a condition, on a later day.

    A measurement that has a scale is a side only where it is in the cohort's lowest or highest quarter.
    """
    runs, table_row = coded(posteriors.others, snapshot.other_coding)
    fitted = np.flatnonzero(runs.columns.numbers < len(snapshot.others))
    rows = take(runs.columns, fitted)
    level = np.select([rows.scores <= -_QUARTILE, rows.scores >= _QUARTILE], [1, 2], 0)
    is_visit = np.array([type_of_key(one.key) == VISIT for one in snapshot.others])[rows.numbers]
    has_scale = np.array([bool(one.scales) for one in snapshot.others])[rows.numbers]

    by_patient = [[day_of(one.time) or UNDATED for one in record.with_reports()] for record in records]
    start = run_starts(np.array([len(days) for days in by_patient]))
    patient = runs.patient()[fitted]
    columns = take(posteriors.others.rows.columns, table_row[fitted])
    own = np.where(columns.has_conditions, start[patient] + columns.encounter, _NO_ENCOUNTER)
    encounter = np.where(is_visit, own, _next_encounters(columns, patient, start, np.concatenate(by_patient)))

    applies = (encounter != _NO_ENCOUNTER) & ((level > 0) | ~has_scale)
    side = rows.numbers * len(_LEVELS) + level
    names = [_named(predictor, words) for predictor in snapshot.others for words in _LEVELS]
    marks = sparse.csr_array((applies[applies], (side[applies], encounter[applies])), (len(names), start[-1]))
    counted = posteriors.counted
    return LeftSides(names, marks[:, start[counted.encounter_patient()] + counted.place].astype(np.float64))


def _next_encounters(rows: OtherColumns, patient: IntArray, start: IntArray, days: IntArray) -> IntArray:
    """Encounters are numbered through all patients. What has no date takes its place from the timeline."""
    in_order = np.maximum.accumulate(run_numbers(start).astype(np.int64) * _DAYS + days)
    by_day = np.searchsorted(in_order, patient.astype(np.int64) * _DAYS + rows.day, side="right")
    by_place = start[patient] + rows.encounter + rows.has_conditions
    following = np.where(rows.day == UNDATED, by_place, by_day)
    return np.where(following < start[patient + 1], following, _NO_ENCOUNTER)


def _named(predictor: OtherPredictor, level: str) -> Named:
    system, code = system_and_code(predictor.key)
    return Named(level + (predictor.display or code), code, system, type_of_key(predictor.key))
