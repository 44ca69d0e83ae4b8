"""What a cohort shows of its other events. Each shard's counts are added up, and then smoothed.

A patient counts once for each pair of an event and a condition, so that a few patients in weekly therapy do not make
the whole table. Only reports that the rules count are used, so one that is held out teaches nothing here either.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.blend.visit_effects import VisitCounts, VisitReports, count_visits, fit_effects
from harm_offline.cohort import Cohort
from harm_offline.cohort.event_table import NEVER, STANDING
from harm_offline.cohort.other_rows import coded
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.parts import Part
from harm_offline.cohort.runs import run_numbers, run_starts, take
from harm_offline.tasks import Task, total
from harm_stream.arrays import BoolArray, FloatArray, IntArray, jit
from harm_stream.model.other_events import PredictorCoding
from harm_stream.model.parameters import FEWEST_PATIENTS_SHOWN, OtherTables
from harm_stream.model.rules.other_evidence import (
    AT_VISIT,
    BLOCKS,
    EARLIER,
    EARLIER_HIGH,
    EARLIER_LOW,
    UNUSUAL_SCORE,
    visit_predictors,
)
from harm_stream.records.rows import UNDATED

_PRIOR_COUNT = 2.0  # a lift is (observed + this) / (expected + this)
_LEAST_Z = 2.0  # the standard deviations by which a count must be over the expected one
_MOST_RAISED = 64  # conditions that are kept for each event


class _Moments(NamedTuple):
    """Reports, or other events, in the order of each patient's timeline."""

    patient: IntArray
    number: IntArray  # a condition's column, or an event's row in the table of lifts
    encounter: IntArray  # how many of the patient's encounters with a condition came before its own
    day: IntArray


class _Counts(NamedTuple):
    patients: FloatArray  # [condition]
    pairs: sparse.csr_array  # [event, condition]: patients
    visits: VisitCounts


def count_other_tables(cohort: Cohort) -> Task[OtherTables]:
    executor = cohort.executor
    outline = executor.share(cohort.outline)
    counts = total(executor, [executor.submit(_count, part, outline) for part in cohort.parts])
    return executor.submit(_smooth, counts, outline)


def _count(part: Part, outline: Outline) -> _Counts:
    width = len(outline.conditions)
    predictors = len(outline.others)
    reports = _reports(part, outline)
    runs, source = coded(part.table.others, PredictorCoding(outline.others))
    rows = runs.columns
    encounter = part.table.others.rows.columns.encounter[source]
    has_conditions = part.table.others.rows.columns.has_conditions[source]
    events = _Moments(runs.patient(), rows.numbers, encounter, rows.days)

    opens = has_conditions & np.isin(rows.numbers, visit_predictors(outline.others))
    visit = _visits_of(reports, take(events, np.flatnonzero(opens)), predictors)
    visits = count_visits(
        VisitReports(visit, reports.patient, reports.number, _is_recurrence(reports), reports.encounter > 0)
    )
    shape = (BLOCKS * predictors, width)
    at_visit = visit.tocoo()
    made = take(reports, at_visit.row)
    pairs = _once_each(made.patient, AT_VISIT * predictors + at_visit.col, made.number, shape)

    block = np.select([rows.scores < -UNUSUAL_SCORE, rows.scores > UNUSUAL_SCORE], [EARLIER_LOW, EARLIER_HIGH], EARLIER)
    # From here on, an event's encounter is the first that it may inform.
    events = events._replace(number=block * predictors + rows.numbers, encounter=encounter + has_conditions)
    firsts = take(events, _first_of_each(events.number, events.patient))
    lasts = take(reports, len(reports.day) - 1 - _first_of_each(reports.patient[::-1], reports.number[::-1]))
    starts = run_starts(np.bincount(firsts.number, minlength=shape[0]))
    patient_starts = run_starts(np.bincount(lasts.patient, minlength=len(part.table)))
    pairs += sparse.csr_array(_count_later(firsts, starts, lasts, patient_starts, width), shape)
    return _Counts(np.bincount(lasts.number, minlength=width).astype(float), pairs, visits)


def _reports(part: Part, outline: Outline) -> _Moments:
    """Those of fitted conditions that count. One with no date may follow any event."""
    table = part.table
    rows = table.rows.columns
    columns = {key: column for column, key in enumerate(outline.conditions)}
    column = np.array([columns.get(key, -1) for key in table.keys], np.int32)[rows.code]
    reports = _Moments(table.rows.patient(), column, rows.encounter, np.where(rows.day == UNDATED, NEVER, rows.day))
    return take(reports, np.flatnonzero(rows.is_counted & (rows.encounter != STANDING) & (column >= 0)))


def _pair(first: IntArray, second: IntArray) -> IntArray:
    """One number for both, which sorts as they do."""
    return (first.astype(np.int64) << 32) + second


def _first_of_each(first: IntArray, second: IntArray) -> IntArray:
    """Where each distinct pair first comes, in the order of the pairs."""
    return np.unique(_pair(first, second), return_index=True)[1]


def _is_recurrence(reports: _Moments) -> BoolArray:
    had = np.ones(len(reports.number), bool)
    had[_first_of_each(reports.patient, reports.number)] = False
    return had


def _visits_of(reports: _Moments, visits: _Moments, predictors: int) -> sparse.csr_array:
    """[report, predictor]: whether it is a code of the visit at which the report was made."""
    both = np.concatenate([_pair(reports.patient, reports.encounter), _pair(visits.patient, visits.encounter)])
    distinct, encounter = np.unique(both, return_inverse=True)
    of_report, of_visit = np.split(encounter, [len(reports.patient)])
    holds = sparse.csr_array((np.ones(len(of_visit), bool), (of_visit, visits.number)), (len(distinct), predictors))
    return holds[of_report]


def _once_each(patient: IntArray, event: IntArray, condition: IntArray, shape: tuple[int, int]) -> sparse.csr_array:
    kept = _first_of_each(patient, event.astype(np.int64) * shape[1] + condition)
    return sparse.csr_array((np.ones(len(kept), np.int32), (event[kept], condition[kept])), shape)


@jit
def _count_later(
    firsts: _Moments, starts: IntArray, lasts: _Moments, patient_starts: IntArray, width: int
) -> tuple[IntArray, IntArray, IntArray]:
    """How many patients last reported each condition on a later day than they first had each event, as sparse rows."""
    counts = []
    columns = []
    row_starts = np.zeros(len(starts), np.int64)
    patients = np.zeros(width, np.int32)
    for event in range(len(starts) - 1):
        for first in range(starts[event], starts[event + 1]):
            patient = firsts.patient[first]
            for last in range(patient_starts[patient], patient_starts[patient + 1]):
                if lasts.encounter[last] >= firsts.encounter[first] and lasts.day[last] > firsts.day[first]:
                    patients[lasts.number[last]] += 1
        for column in np.flatnonzero(patients):
            counts.append(patients[column])
            columns.append(column)
        patients[:] = 0
        row_starts[event + 1] = len(columns)
    return np.array(counts, np.int32), np.array(columns, np.int64), row_starts


def _smooth(counts: _Counts, outline: Outline) -> OtherTables:
    """Keep the lifts that are clearly over 1, with each event's clearest first."""
    pairs = counts.pairs
    event = run_numbers(pairs.indptr)
    share = counts.patients / max(counts.patients.sum(), 1)
    expected = pairs.sum(axis=1)[event] * share[pairs.indices]
    z = (pairs.data - expected) / np.sqrt(expected + 1)
    kept = np.flatnonzero((z > _LEAST_Z) & (pairs.data >= FEWEST_PATIENTS_SHOWN))
    kept = kept[np.lexsort((pairs.indices[kept], -z[kept], event[kept]))]
    kept = kept[np.arange(len(kept)) - np.searchsorted(event[kept], event[kept]) < _MOST_RAISED]
    effects, recurrence, rarity = fit_effects(counts.visits, visit_predictors(outline.others), len(share))
    return OtherTables(
        lift_start=run_starts(np.bincount(event[kept], minlength=pairs.shape[0])).astype(np.int32),
        lift_rhs=pairs.indices[kept].astype(np.int32),
        lift=np.log((pairs.data[kept] + _PRIOR_COUNT) / (expected[kept] + _PRIOR_COUNT)).astype(np.float32),
        effects=effects,
        recurrence=recurrence,
        rarity=rarity,
    )
