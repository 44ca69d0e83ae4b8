"""An event table in the risk model's own numbers, with look-ups of when each condition was reported."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.event_table import NEVER, STANDING, EventTable
from harm_offline.cohort.other_rows import coded
from harm_offline.cohort.runs import Runs, concatenate, run_items, run_numbers, run_starts, take
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.risk.landmarks import Landmarks
from harm_stream.model.risk.other_evidence import outcome_rows
from harm_stream.model.risk.other_terms import PatientDays
from harm_stream.model.risk.parameters import DEATH, UNKNOWN, Coding
from harm_stream.model.vocabulary import Vocabulary
from harm_stream.records.rows import UNDATED, OtherRows, Rows
from harm_stream.records.times import DAYS_PER_YEAR

_DAYS = NEVER + 1  # more than any day


class RiskDesign(NamedTuple):
    """What all panels of a fit share."""

    coding: Coding
    vocabulary: Vocabulary
    last_day: int

    @property
    def outcomes(self) -> int:
        return self.vocabulary.outcome_count

    @property
    def first_condition(self) -> int:
        return self.vocabulary.outcome_of(0)


class Series(NamedTuple):
    """A series is one patient's reports of one outcome, on distinct days. They are sorted by patient and outcome.

    If the condition becomes a standing one, the series ends with that day. That is no case, and ends the time at risk.
    """

    patient: IntArray
    outcome: IntArray
    standing_from: IntArray  # or NEVER
    start: IntArray  # [series + 1], into the next two
    days: IntArray  # an undated report is put at the start of observation
    is_case: BoolArray

    @property
    def first_day(self) -> IntArray:
        return self.days[self.start[:-1]]


class Covariates(NamedTuple):
    """Some patients, each as they were known on a day."""

    age: FloatArray
    sex: FloatArray
    levels: IntArray  # [patient, other trait]


class Panel:
    """Every patient in the table must have been observed.

    A spell is a period of observation. It covers the days after `spell_first`, up to `spell_last`.
    """

    def __init__(self, table: EventTable, design: RiskDesign) -> None:
        self.table = table
        self.design = design
        periods = table.periods.columns
        self.entry = periods.first[table.periods.start[:-1]]
        self.spell_patient = table.periods.patient().astype(np.int64)
        self.spell_first = periods.first
        self.spell_last = np.maximum(np.minimum(periods.last, design.last_day), self.spell_first)

        coding = design.coding
        stated = table.traits.columns.traits
        alike: dict[str, int] = {}  # most patients have the very traits of some other, and coding them is slow
        first_alike = np.array([alike.setdefault(repr(traits), row) for row, traits in enumerate(stated)], np.int64)
        distinct, place = np.unique(first_alike, return_inverse=True)
        self._sex = np.array([coding.sex(traits) for traits in stated[distinct]], np.float64)[place]
        levels = [coding.levels(traits) for traits in stated[distinct]]
        self._levels = np.array(levels, np.int32).reshape(len(distinct), len(coding.others))[place]

        # Each row of the table gives one for each outcome that its code counts towards.
        by_code = [design.vocabulary.outcomes[key] for key in table.keys]
        outcomes = np.array([outcome for own in by_code for outcome in own], np.int32)
        columns = table.rows.columns
        item, row = run_items(run_starts(np.array([len(own) for own in by_code], np.int64)), columns.code)
        self._rows = Rows(columns.day[row], outcomes[item], columns.encounter[row] == STANDING)
        self._row_start = np.searchsorted(row, table.rows.start)
        if design.vocabulary.other_coding.has_outcomes:
            self._add_other_outcomes()

    @cached_property
    def other_rows(self) -> Runs[OtherRows]:
        rows, _ = coded(self.table.others, self.design.vocabulary.other_coding)
        return rows

    def _add_other_outcomes(self) -> None:
        """The other events that are named outcomes follow each patient's conditions."""
        places, rows = outcome_rows(self.other_rows.columns, self.design.vocabulary.other_coding)
        patient = np.concatenate([run_numbers(self._row_start), self.other_rows.patient()[places]])
        self._rows = take(concatenate([self._rows, rows]), np.argsort(patient, kind="stable"))
        self._row_start = run_starts(np.bincount(patient, minlength=len(self.table)))

    def moments(self, patient: IntArray, day: IntArray, observed: IntArray) -> PatientDays:
        start, rows = self.other_rows
        return PatientDays(day, observed, start[patient], start[patient + 1], rows)

    def covariates(self, patient: IntArray, day: IntArray) -> Covariates:
        """Each day must lie within the patient's observation."""
        stated = self.table.traits
        stamps = stated.patient().astype(np.int64) * _DAYS + stated.columns.day
        latest = np.searchsorted(stamps, patient.astype(np.int64) * _DAYS + day, side="right") - 1
        age = stated.columns.age[latest] + (day - stated.columns.day[latest]) / DAYS_PER_YEAR
        return Covariates(self.design.coding.age(age), self._sex[latest], self._levels[latest])

    def landmarks(self, patient: IntArray, day: IntArray, longest_observed: int) -> Landmarks:
        observed = np.minimum(day - self.entry[patient], longest_observed)
        first_row = self._row_start[patient]
        end_row = self._row_start[patient + 1]
        return Landmarks(day, observed, *self.covariates(patient, day), first_row, end_row, self._rows)

    @cached_property
    def series(self) -> Series:
        rows = self._rows
        reporter = run_numbers(self._row_start)
        days = np.where((rows.days == UNDATED) & ~rows.is_standing, self.entry[reporter], rows.days)
        died = self.table.patients.died
        dead = np.flatnonzero(died < NEVER)
        # Sorting these puts a report before a standing condition of the same day.
        reports = 2 * (self._cell(reporter, rows.numbers) * _DAYS + days) + rows.is_standing
        deaths = 2 * (self._cell(dead, DEATH) * _DAYS + died[dead])
        stamps, is_standing = np.divmod(_distinct(np.concatenate([reports[rows.numbers != UNKNOWN], deaths])), 2)
        cell, day = np.divmod(stamps, _DAYS)

        opens_series = np.diff(cell, prepend=-1) > 0
        series = opens_series.cumsum() - 1
        standing_from = np.full(opens_series.sum(), NEVER)
        # A named outcome can still be reported, though one of its codes is standing.
        ends_risk = (is_standing == 1) & (cell % self.design.outcomes >= self.design.first_condition)
        np.minimum.at(standing_from, series[ends_risk], day[ends_risk])
        is_kept = day <= standing_from[series]
        patient, outcome = np.divmod(cell[opens_series], self.design.outcomes)
        start = run_starts(np.bincount(series[is_kept], minlength=len(patient)))
        return Series(patient, outcome, standing_from, start, day[is_kept], is_standing[is_kept] == 0)

    @cached_property
    def series_start(self) -> IntArray:
        """[patient + 1], into the series."""
        return run_starts(np.bincount(self.series.patient, minlength=len(self.table)))

    def first_report(self, patient: IntArray, outcome: IntArray) -> IntArray:
        """The day on which each patient first had each outcome, or NEVER."""
        series = self.series
        cells = np.append(self._cell(series.patient, series.outcome), np.iinfo(np.int64).max)
        wanted = self._cell(patient, outcome)
        place = np.searchsorted(cells, wanted)
        return np.where(cells[place] == wanted, np.append(series.first_day, NEVER)[place], NEVER)

    def next_report(self, series: IntArray, day: IntArray) -> tuple[IntArray, BoolArray]:
        """The first day of each series that is after the given one, or NEVER, and whether that day brought a case."""
        every = self.series
        stamps = run_numbers(every.start).astype(np.int64) * _DAYS + every.days
        place = np.searchsorted(stamps, series * _DAYS + day, side="right")
        place[place >= every.start[series + 1]] = len(stamps)
        return np.append(every.days, NEVER)[place], np.append(every.is_case, False)[place]

    def _cell(self, patient: IntArray, outcome: IntArray | int) -> IntArray:
        return patient.astype(np.int64) * self.design.outcomes + outcome


def _distinct(values: IntArray) -> IntArray:
    """Sorted. This is several times as fast as `np.unique`, which hashes."""
    ordered = np.sort(values)
    distinct: IntArray = ordered[np.diff(ordered, prepend=-1) != 0]
    return distinct
