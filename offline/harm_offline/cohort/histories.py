"""Every patient's counted encounters, as columns of integers."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import BoolArray, IntArray
from harm_stream.records.counts import Counting
from harm_stream.records.record import Record


class Histories(NamedTuple):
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


def run_numbers(start: IntArray) -> IntArray:
    """For each item, the number of the run that holds it.

    >>> run_numbers(np.array([0, 2, 2, 3])).tolist()
    [0, 0, 2]
    """
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def run_starts(lengths: IntArray) -> IntArray:
    """Where each run starts, and where the last one ends.

    >>> run_starts(np.array([2, 0, 1])).tolist()
    [0, 2, 2, 3]
    """
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def run_items(start: IntArray, runs: IntArray) -> tuple[IntArray, IntArray]:
    """The items of the given runs, in turn, and for each item the place in `runs` that asked for it.

    >>> [part.tolist() for part in run_items(np.array([0, 2, 2, 3]), np.array([2, 0]))]
    [[2, 0, 1], [0, 1, 1]]
    """
    gathered_start = run_starts(start[runs + 1] - start[runs])
    asker = run_numbers(gathered_start)
    offset = np.arange(len(asker)) - gathered_start[asker]
    return start[runs][asker] + offset, asker


def encode(records: list[Record], repeat_window: int) -> tuple[Histories, list[str]]:
    """The records' histories, and the key of each condition. Conditions are numbered as they are met."""
    numbers = Numbering()
    reports = array("i")
    encounter_sizes = array("i")
    places = array("i")
    patient_start = [0]
    standing = array("i")
    standing_start = [0]
    for record in records:
        for place, keys in _counted_encounters(record, repeat_window):
            reports.extend(map(numbers.__getitem__, keys))
            encounter_sizes.append(len(keys))
            places.append(place)
        patient_start.append(len(places))
        standing.extend(numbers[key] for key in record.standing)
        standing_start.append(len(standing))
    histories = Histories(
        reports=np.array(reports, np.int32),
        encounter_start=run_starts(np.array(encounter_sizes, np.int32)),
        patient_start=np.array(patient_start, np.int64),
        place=np.array(places, np.int32),
        standing=np.array(standing, np.int32),
        standing_start=np.array(standing_start, np.int64),
    )
    return histories, list(numbers)


class Numbering(dict[str, int]):
    """Gives each key the next number when it is first looked up."""

    def __missing__(self, key: str) -> int:
        self[key] = len(self)
        return self[key]


def _counted_encounters(record: Record, repeat_window: int) -> Iterator[tuple[int, list[str]]]:
    """The place and the counted conditions of each encounter that has any."""
    pushes = [push for push, encounter in enumerate(record.timeline) if encounter.reports]
    if not repeat_window:
        for place, push in enumerate(pushes):
            yield place, [report.key for report in record.timeline[push].reports]
        return
    # The count table that serving uses decides what the window leaves out.
    table = record.counts(Counting({}, ordered=True, repeat_window=repeat_window))
    keys = list(table.unknown)
    firsts = [table.encounters_before(push) for push in pushes]
    ends = [*firsts[1:], table.encounters]
    for place, (first, end) in enumerate(zip(firsts, ends, strict=False)):
        if first < end:
            columns = table.reports[table.starts[first] : table.starts[end]]
            yield place, [keys[column] for column in columns.tolist()]


def keep_earliest(histories: Histories, keep: IntArray) -> tuple[Histories, BoolArray]:
    """Each patient's first `keep` encounters with a condition. Also says which patients have any left."""
    patient = histories.encounter_patient()
    is_kept = histories.place < keep[patient]
    encounters = np.bincount(patient[is_kept], minlength=histories.patients)
    remains = encounters > 0
    earliest = Histories(
        reports=histories.reports[is_kept[histories.report_encounter()]],
        encounter_start=run_starts(np.diff(histories.encounter_start)[is_kept]),
        patient_start=run_starts(encounters[remains]),
        place=histories.place[is_kept],
        standing=histories.standing[remains[run_numbers(histories.standing_start)]],
        standing_start=run_starts(np.diff(histories.standing_start)[remains]),
    )
    return earliest, remains


def renumber(histories: Histories, new_number: IntArray) -> Histories:
    numbers = new_number.astype(np.int32)
    return histories._replace(reports=numbers[histories.reports], standing=numbers[histories.standing])


def patients_with(histories: Histories, conditions: int) -> IntArray:
    """How many patients have each condition, reported or standing."""
    patient = np.concatenate([histories.report_patient(), run_numbers(histories.standing_start)])
    condition = np.concatenate([histories.reports, histories.standing])
    cells = np.sort(patient.astype(np.int64) * conditions + condition)
    is_first = np.diff(cells, prepend=-1) > 0
    return np.bincount(cells[is_first] % conditions, minlength=conditions)


def concatenate(pieces: list[Histories], order: IntArray) -> Histories:
    """The patients of all pieces, which number their conditions alike. `order` then rearranges the patients."""

    def joined_starts(starts: list[IntArray]) -> IntArray:
        return run_starts(np.concatenate([np.diff(start) for start in starts]))

    patient_start = joined_starts([piece.patient_start for piece in pieces])
    encounter_start = joined_starts([piece.encounter_start for piece in pieces])
    standing_start = joined_starts([piece.standing_start for piece in pieces])
    encounters, _ = run_items(patient_start, order)
    reports, _ = run_items(encounter_start, encounters)
    standing, _ = run_items(standing_start, order)
    return Histories(
        reports=np.concatenate([piece.reports for piece in pieces])[reports],
        encounter_start=run_starts(np.diff(encounter_start)[encounters]),
        patient_start=run_starts(np.diff(patient_start)[order]),
        place=np.concatenate([piece.place for piece in pieces])[encounters],
        standing=np.concatenate([piece.standing for piece in pieces])[standing],
        standing_start=run_starts(np.diff(standing_start)[order]),
    )
