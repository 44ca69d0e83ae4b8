"""The records of many patients, as columns. The rules, the blend and the risk model are all fitted from this."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from hashlib import sha256
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harm_offline.cohort.other_rows import OtherTable, join_others, pack_others
from harm_offline.cohort.runs import Runs, concatenate, join_runs, run_numbers, run_starts, take
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.parameters import patient_digest
from harm_stream.records.counts import Counting
from harm_stream.records.follow_up import FollowUp, Period
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED, RowWriter

NEVER = date.max.toordinal()  # the end of a period that is open, and the day of a death that has not come
STANDING = -1  # in place of the encounter of a standing condition

Objects = NDArray[np.object_]


class PatientColumns(NamedTuple):
    id: Objects
    traits: Objects  # as they were last stated
    sampling_key: FloatArray
    encounters: IntArray  # those with a condition
    arrived: IntArray  # all encounters, emptied or not
    died: IntArray
    is_assumed: BoolArray  # whether their observation is assumed, since they have no `observed` event


class RowColumns(NamedTuple):
    """A patient's standing conditions, and then their reports in the order of the timeline."""

    day: IntArray  # or UNDATED
    code: IntArray  # its place in the table's `keys`
    encounter: IntArray  # how many of the patient's encounters with a condition came before, or STANDING
    is_counted: BoolArray  # by the rules. A repeat within the repeat window is not, nor is a row that is held out.


class PeriodColumns(NamedTuple):
    """The periods in which a patient was under observation."""

    first: IntArray
    last: IntArray


class TraitColumns(NamedTuple):
    """An observed patient as they were known on their first day of observation, and on each later day of a change."""

    day: IntArray
    traits: Objects
    age: FloatArray  # on that day, or NaN


@dataclass(frozen=True)
class EventTable:
    """Days are ordinals. Patients with no condition are here too, since their time under observation counts."""

    patients: PatientColumns
    rows: Runs[RowColumns]
    periods: Runs[PeriodColumns]
    traits: Runs[TraitColumns]
    keys: list[str]  # of the conditions' codes
    others: OtherTable

    def __len__(self) -> int:
        return len(self.patients.id)

    @property
    def is_observed(self) -> BoolArray:
        return np.diff(self.periods.start) > 0

    def with_encounters(self) -> PatientColumns:
        """The patients whom the rules count."""
        return take(self.patients, np.flatnonzero(self.patients.encounters))

    def select(self, patients: IntArray) -> "EventTable":
        runs = (self.rows.select(patients), self.periods.select(patients), self.traits.select(patients))
        return EventTable(take(self.patients, patients), *runs, self.keys, self.others.select(patients))

    def report_days(self) -> Counter[int]:
        """How many reports are dated on each day."""
        rows = self.rows.columns
        days, reports = np.unique(rows.day[(rows.day > UNDATED) & (rows.encounter != STANDING)], return_counts=True)
        return Counter(dict(zip(days.tolist(), reports.tolist(), strict=True)))

    def digest(self) -> bytes:
        digest = sha256(repr(self.keys).encode())
        columns = [self.patients.traits, self.patients.died]
        for runs in (self.rows, self.periods, self.traits):
            columns += [runs.start, *runs.columns]
        if self.others.codes:
            digest.update(repr(self.others.codes).encode())
            columns += [self.others.rows.start, *self.others.rows.columns]
        for column in columns:
            digest.update(repr(column.tolist()).encode() if column.dtype == object else column.tobytes())
        return digest.digest()


class Numbering(dict[str, tuple[int, ...]]):
    """Gives each key the next number when it is first looked up."""

    def __missing__(self, key: str) -> tuple[int, ...]:
        self[key] = (len(self),)
        return self[key]


def sampling_key(patient_id: str) -> float:
    """A random number from 0 to 1 that follows from the id, by which patients are drawn wherever they are held."""
    return (patient_digest(patient_id) >> 11) / 2**53


def follow_up_of(record: Record, assume: bool) -> FollowUp:
    """With `assume`, a patient who has no observed period is given an open one from their first dated condition."""
    if assume and record.follow_up.start is None:
        return FollowUp(open_since=record.first_day(), died=record.follow_up.died)
    return record.follow_up


def pack(records: Sequence[Record], *, repeat_window: int = 0, assume: bool = False) -> EventTable:
    """The table of these records, in this order."""
    numbering = Numbering()
    rows = _pack_rows(records, numbering, repeat_window)
    periods = [follow_up_of(record, assume).until(NEVER) for record in records]
    patients = PatientColumns(
        id=np.array([record.patient_id for record in records], object),
        traits=np.array([record.traits for record in records], object),
        sampling_key=np.array([sampling_key(record.patient_id) for record in records], np.float64),
        encounters=np.array([len(record.with_reports()) for record in records], np.int32),
        arrived=np.array([len(record.encounters) for record in records], np.int32),
        died=np.array([record.follow_up.died or NEVER for record in records], np.int32),
        is_assumed=np.array([assume and record.follow_up.start is None for record in records], bool),
    )
    first, last = np.array([period for own in periods for period in own], np.int64).reshape(-1, 2).T.copy()
    period_runs = Runs(run_starts(np.array([len(own) for own in periods], np.int64)), PeriodColumns(first, last))
    traits = _pack_traits(records, periods)
    return EventTable(patients, rows, period_runs, traits, list(numbering), pack_others(records))


def _pack_rows(records: Sequence[Record], numbering: Numbering, repeat_window: int) -> Runs[RowColumns]:
    writer = RowWriter(numbering)
    pushes = []  # for each patient: one of standing conditions, and one for each encounter
    for record in records:
        encounters = record.with_reports()
        writer.push([entry.report for entry in record.standing.values()], None)
        for encounter in encounters:
            writer.push(encounter.reports, encounter.time)
        pushes.append(1 + len(encounters))
    row_start = np.append(np.array(writer.starts, np.int64), len(writer.days))
    push_start = run_starts(np.array(pushes, np.int64))
    encounter_of_push = STANDING + np.arange(writer.pushed) - push_start[run_numbers(push_start)]
    is_counted = np.ones(len(writer.days), bool)
    if repeat_window:
        is_counted[:] = [is_new for record in records for is_new in _outside_window(record, repeat_window)]
    encounter_of_row = encounter_of_push[run_numbers(row_start)].astype(np.int32)
    columns = RowColumns(np.array(writer.days), np.array(writer.numbers), encounter_of_row, is_counted)
    return Runs(row_start[push_start], columns)


def _outside_window(record: Record, repeat_window: int) -> Iterator[bool]:
    """For each of the record's rows, whether it counts. The count table that serving uses decides that."""
    yield from [True] * len(record.standing)
    table = record.counts(Counting({}, ordered=True, repeat_window=repeat_window))
    firsts = [table.encounters_before(push) for push in range(table.pushed)]
    for encounter, first, end in zip(record.timeline, firsts, [*firsts[1:], table.encounters], strict=False):
        counted = table.reports[table.starts[first] : table.starts[end]].tolist()
        yield from (table.column(report.key) in counted for report in encounter.reports)


def _pack_traits(records: Sequence[Record], periods: list[list[Period]]) -> Runs[TraitColumns]:
    days = []
    traits = []
    ages = []
    start = [0]
    for record, own_periods in zip(records, periods, strict=True):
        history = record.trait_history
        for entry, _ in own_periods[:1]:
            for day in [entry, *(later for later in history.change_days() if later > entry)]:
                age = history.age_on(day)
                days.append(day)
                traits.append(history.as_of(day).current)
                ages.append(math.nan if age is None else age)
        start.append(len(days))
    columns = TraitColumns(np.array(days, np.int64), np.array(traits, object), np.array(ages, np.float64))
    return Runs(np.array(start, np.int64), columns)


def join(*tables: EventTable) -> EventTable:
    """One table that has all their patients, sorted by id."""
    numbering = Numbering()
    rows = []
    for table in tables:
        new_code = np.array([numbering[key][0] for key in table.keys], np.int32)
        columns = table.rows.columns
        rows.append(Runs(table.rows.start, columns._replace(code=new_code[columns.code])))
    joined = EventTable(
        patients=concatenate([table.patients for table in tables]),
        rows=join_runs(rows),
        periods=join_runs([table.periods for table in tables]),
        traits=join_runs([table.traits for table in tables]),
        keys=list(numbering),
        others=join_others([table.others for table in tables]),
    )
    return joined.select(np.argsort(joined.patients.id))


def holding_out(table: EventTable, encounters: IntArray, day: IntArray) -> EventTable:
    """The rules count only each patient's first `encounters`, and the standing conditions known on their `day`."""
    rows = table.rows.columns
    patient = table.rows.patient()
    is_kept = np.where(rows.encounter == STANDING, rows.day <= day[patient], rows.encounter < encounters[patient])
    return replace(
        table,
        patients=table.patients._replace(encounters=np.minimum(table.patients.encounters, encounters)),
        rows=Runs(table.rows.start, rows._replace(is_counted=rows.is_counted & is_kept)),
    )
