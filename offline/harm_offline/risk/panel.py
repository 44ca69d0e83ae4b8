"""Some patients' courses in the risk model's own numbers, with look-ups of when each condition was reported."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.courses import NEVER, Courses
from harm_offline.cohort.histories import run_numbers, run_starts
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.risk.parameters import DAYS_PER_YEAR, DEATH, UNKNOWN, Coding
from harm_stream.records.diary import STANDING, UNDATED

_DAYS = NEVER + 2  # more than any day, once STANDING is moved up to zero


class Frame(NamedTuple):
    """What all panels of a fit share."""

    coding: Coding
    conditions: list[str]
    last_day: int

    @property
    def outcomes(self) -> int:
        return 1 + len(self.conditions)


class Series(NamedTuple):
    """A series is one patient's reports of one outcome, on distinct days. They are sorted by patient and outcome."""

    patient: IntArray
    outcome: IntArray
    start: IntArray  # [series + 1], into days
    days: IntArray  # an undated report is put at the start of observation

    @property
    def first_day(self) -> IntArray:
        return self.days[self.start[:-1]]


class Panel:
    """A spell is a period of observation. It covers the days after `spell_first`, up to `spell_last`."""

    def __init__(self, courses: Courses, frame: Frame) -> None:
        self.courses = courses
        self.frame = frame
        self.patients = len(courses.lots)
        coding = frame.coding
        self.stated_age = np.array([coding.age(traits) for traits in courses.traits], np.float64)
        self.sex = np.array([coding.sex(traits) for traits in courses.traits], np.float64)
        levels = [coding.levels(traits) for traits in courses.traits]
        self.levels = np.array(levels, np.int32).reshape(self.patients, len(coding.others))

        numbers = {key: outcome for outcome, key in enumerate(frame.conditions, start=DEATH + 1)}
        renumbered = np.array([numbers.get(key, UNKNOWN) for key in courses.keys], np.int32)
        self.report_outcomes = renumbered[courses.conditions]

        periods = courses.periods.astype(np.int64)
        self.entry = periods[courses.period_start[:-1], 0]
        self.spell_patient = run_numbers(courses.period_start).astype(np.int64)
        self.spell_first = periods[:, 0]
        self.spell_last = np.maximum(np.minimum(periods[:, 1], frame.last_day), self.spell_first)

    def age(self, patient: IntArray, day: IntArray | FloatArray) -> FloatArray:
        ages: FloatArray = self.stated_age[patient] + (day - self.courses.age_day[patient]) / DAYS_PER_YEAR
        return np.clip(ages, *self.frame.coding.ages) if self.frame.coding.ages else ages

    @cached_property
    def series(self) -> Series:
        courses = self.courses
        reporter = run_numbers(courses.report_start).astype(np.int64)
        days = np.where(courses.days == UNDATED, self.entry[reporter], courses.days)
        is_fitted = self.report_outcomes != UNKNOWN
        dead = np.flatnonzero(courses.died < NEVER)
        reports = self._cell(reporter, self.report_outcomes)[is_fitted] * _DAYS + days[is_fitted] - STANDING
        deaths = self._cell(dead, DEATH) * _DAYS + courses.died[dead] - STANDING
        cell, shifted_day = np.divmod(_distinct(np.concatenate([reports, deaths])), _DAYS)
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        patient, outcome = np.divmod(cell[first], self.frame.outcomes)
        return Series(patient, outcome, np.append(first, len(cell)), shifted_day + STANDING)

    @cached_property
    def series_start(self) -> IntArray:
        """[patient + 1], into the series."""
        return run_starts(np.bincount(self.series.patient, minlength=self.patients))

    def first_report(self, patient: IntArray, outcome: IntArray) -> IntArray:
        """The day on which each patient first had each outcome, or NEVER."""
        series = self.series
        cells = np.append(self._cell(series.patient, series.outcome), np.iinfo(np.int64).max)
        wanted = self._cell(patient, outcome)
        place = np.searchsorted(cells, wanted)
        return np.where(cells[place] == wanted, np.append(series.first_day, NEVER)[place], NEVER)

    def next_report(self, series: IntArray, day: IntArray) -> IntArray:
        """The first day of each series that is after the given one, or NEVER."""
        every = self.series
        stamps = run_numbers(every.start).astype(np.int64) * _DAYS + every.days
        place = np.searchsorted(stamps, series * _DAYS + day, side="right")
        return np.where(place < every.start[series + 1], np.append(every.days, NEVER)[place], NEVER)

    def _cell(self, patient: IntArray, outcome: IntArray | int) -> IntArray:
        return patient.astype(np.int64) * self.frame.outcomes + outcome


def _distinct(values: IntArray) -> IntArray:
    """Sorted. This is several times as fast as `np.unique`, which hashes."""
    ordered = np.sort(values)
    distinct: IntArray = ordered[np.diff(ordered, prepend=-1) != 0]
    return distinct
