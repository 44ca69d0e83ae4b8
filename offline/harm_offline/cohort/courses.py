"""The dated course of each patient who was under observation, as columns. The risk model is fitted from these."""

from array import array
from dataclasses import dataclass, replace
from datetime import date

import msgspec
import numpy as np

from harm_offline.cohort.histories import Numbering, run_items, run_starts
from harm_stream.arrays import IntArray
from harm_stream.model.parameters import patient_digest
from harm_stream.records.diary import STANDING, Diary
from harm_stream.records.events import Traits
from harm_stream.records.follow_up import FollowUp, Period
from harm_stream.records.record import Record

NEVER = date.max.toordinal()  # the end of a period that is open, and the day of a death that has not come
LOTS = 2**30


@dataclass(frozen=True)
class Courses:
    """Patients with no condition are here too, since their time under observation counts. Days are ordinals."""

    lots: IntArray  # [patient]: a random number that follows from their id
    traits: list[Traits]
    age_day: IntArray  # [patient]: the day on which they had their stated age
    died: IntArray  # [patient]
    period_start: IntArray  # [patient + 1], into periods
    periods: IntArray  # [period, first or last day]
    report_start: IntArray  # [patient + 1], into the next two
    days: IntArray  # [report]: or STANDING, or UNDATED
    conditions: IntArray  # [report]
    keys: list[str]  # of the conditions, as they are numbered here
    assumed: int  # how many of the patients have no observed period but an assumed one
    unobserved: int  # how many others were left out for having none

    def columns(self) -> list[IntArray]:
        return [column for column in vars(self).values() if isinstance(column, np.ndarray)]

    def select(self, patients: IntArray) -> "Courses":
        periods, _ = run_items(self.period_start, patients)
        reports, _ = run_items(self.report_start, patients)
        return replace(
            self,
            lots=self.lots[patients],
            traits=[self.traits[patient] for patient in patients.tolist()],
            age_day=self.age_day[patients],
            died=self.died[patients],
            period_start=run_starts(np.diff(self.period_start)[patients]),
            periods=self.periods[periods],
            report_start=run_starts(np.diff(self.report_start)[patients]),
            days=self.days[reports],
            conditions=self.conditions[reports],
        )


def lot_of(patient_id: str) -> int:
    """From the bits of the patient's digest that do not choose their part. It is under `LOTS`."""
    return patient_digest(patient_id) >> 34


def observed_periods(record: Record, assume: bool) -> list[Period]:
    """With `assume`, a patient who has none is given an open one from their first dated condition."""
    follow_up = record.follow_up
    if assume and follow_up.start is None:
        follow_up = msgspec.structs.replace(follow_up, open_since=record.first_day())
    return follow_up.until(NEVER)


def follow_up_until(record: Record, day: int, assume: bool) -> FollowUp:
    """The patient's follow-up as it would be if the data had ended on this day."""
    died = record.follow_up.died
    periods = tuple((first, min(last, day)) for first, last in observed_periods(record, assume) if first <= day)
    return FollowUp(periods, died=died if died and died <= day else None, age_at=record.follow_up.age_at)


def encode_courses(records: list[Record], assume: bool) -> Courses:
    diary = Diary(Numbering())
    kept = []
    periods = []
    age_days = array("i")
    period_start = [0]
    report_start = [0]
    assumed = 0
    for record in records:
        follow_up = record.follow_up
        own_periods = observed_periods(record, assume)
        if not own_periods:
            continue
        assumed += follow_up.start is None
        for key in record.standing:
            diary.days.append(STANDING)
            diary.conditions.append(diary.numbers[key])
        for encounter in record.timeline:
            diary.push(encounter.reports, encounter.time)
        entry, _ = own_periods[0]
        kept.append(record)
        periods += own_periods
        age_days.append(follow_up.age_at or entry)
        period_start.append(len(periods))
        report_start.append(len(diary.days))
    return Courses(
        lots=np.array([lot_of(record.patient_id) for record in kept], np.int64),
        traits=[record.traits for record in kept],
        age_day=np.array(age_days, np.int32),
        died=np.array([record.follow_up.died or NEVER for record in kept], np.int32),
        period_start=np.array(period_start, np.int64),
        periods=np.array(periods, np.int32).reshape(-1, 2),
        report_start=np.array(report_start, np.int64),
        days=np.array(diary.days, np.int32),
        conditions=np.array(diary.conditions, np.int32),
        keys=list(diary.numbers),
        assumed=assumed,
        unobserved=len(records) - len(kept),
    )


def join_courses(*pieces: Courses) -> Courses:
    """All their patients, in the order of their lots."""
    numbers = Numbering()
    conditions = [np.array([numbers[key] for key in piece.keys], np.int32)[piece.conditions] for piece in pieces]
    joined = Courses(
        lots=np.concatenate([piece.lots for piece in pieces]),
        traits=[traits for piece in pieces for traits in piece.traits],
        age_day=np.concatenate([piece.age_day for piece in pieces]),
        died=np.concatenate([piece.died for piece in pieces]),
        period_start=run_starts(np.concatenate([np.diff(piece.period_start) for piece in pieces])),
        periods=np.concatenate([piece.periods for piece in pieces]),
        report_start=run_starts(np.concatenate([np.diff(piece.report_start) for piece in pieces])),
        days=np.concatenate([piece.days for piece in pieces]),
        conditions=np.concatenate(conditions),
        keys=list(numbers),
        assumed=sum(piece.assumed for piece in pieces),
        unobserved=sum(piece.unobserved for piece in pieces),
    )
    return joined.select(np.argsort(joined.lots, kind="stable"))
