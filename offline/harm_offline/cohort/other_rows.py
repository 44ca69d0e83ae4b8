"""The other events of many patients, as columns, and those columns as a snapshot reads them."""

import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.runs import Runs, join_runs, run_items, run_starts
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.other_events import PredictorCoding, side_of, unit_key
from harm_stream.records.record import Record
from harm_stream.records.rows import OtherRows, days_of

CodeAndUnit = tuple[str, str]  # a row's key, and its `unit_key`


class OtherColumns(NamedTuple):
    """A patient's other events, in the order of the timeline."""

    day: IntArray  # or UNDATED
    last_day: IntArray
    code: IntArray  # its place in the table's `codes`
    value: FloatArray  # or NaN
    side: IntArray  # of the value, on which the result lies
    encounter: IntArray  # how many of the patient's encounters with a condition came before its own
    has_conditions: BoolArray  # whether its own has any


class OtherTable(NamedTuple):
    rows: Runs[OtherColumns]
    codes: list[CodeAndUnit]

    def select(self, patients: IntArray) -> "OtherTable":
        return OtherTable(self.rows.select(patients), self.codes)


def pack_others(records: Sequence[Record]) -> OtherTable:
    numbers: dict[CodeAndUnit, int] = {}
    whole_numbers = array("i")  # all columns but the values, a row at a time
    values = array("d")
    start = [0]
    for record in records:
        before = 0
        for encounter in record.timeline:
            has_conditions = bool(encounter.reports)
            for row in encounter.others:
                code = numbers.setdefault((row.key, unit_key(row.unit)), len(numbers))
                days = days_of(row, encounter.time)
                whole_numbers.extend((*days, code, side_of(row.comparator), before, has_conditions))
                values.append(math.nan if row.value is None else row.value)
            before += has_conditions
        start.append(len(values))
    day, last_day, codes, side, places, shares = np.array(whole_numbers).reshape(-1, 6).T.copy()
    columns = OtherColumns(day, last_day, codes, np.array(values), side.astype(np.int8), places, shares > 0)
    return OtherTable(Runs(np.array(start, np.int64), columns), list(numbers))


def join_others(tables: Sequence[OtherTable]) -> OtherTable:
    numbers: dict[CodeAndUnit, int] = {}
    pieces = []
    for rows, codes in tables:
        new_code = np.array([numbers.setdefault(code, len(numbers)) for code in codes], np.int32)
        pieces.append(Runs(rows.start, rows.columns._replace(code=new_code[rows.columns.code])))
    return OtherTable(join_runs(pieces), list(numbers))


def coded(table: OtherTable, coding: PredictorCoding) -> tuple[Runs[OtherRows], IntArray]:
    """What `Record.other_rows` gives for each patient, and the row of the table that each of those came from."""
    columns = table.rows.columns
    by_code = [coding.numbers[key] for key, _ in table.codes]
    numbers = np.array([number for own in by_code for number in own], np.int32)
    item, row = run_items(run_starts(np.array([len(own) for own in by_code], np.int64)), columns.code)
    rows = OtherRows(columns.day[row], numbers[item], _scores(table, coding)[row], columns.last_day[row])
    return Runs(np.searchsorted(row, table.rows.start), rows), row


def _scores(table: OtherTable, coding: PredictorCoding) -> FloatArray:
    """Each distinct result is scored once."""
    columns = table.rows.columns
    scales = [coding.scale(key, unit) for key, unit in table.codes]
    has_scale = np.array([scale is not None for scale in scales], bool)
    scored = np.flatnonzero(has_scale[columns.code] & ~np.isnan(columns.value))
    scored = scored[np.lexsort((columns.value[scored], columns.side[scored], columns.code[scored]))]
    results = np.column_stack([columns.code[scored], columns.side[scored], columns.value[scored]])
    is_new = (np.diff(results, axis=0, prepend=np.nan) != 0).any(axis=1)
    distinct = []
    for code, side, value in results[is_new].tolist():
        scale = scales[int(code)]
        assert scale is not None
        distinct.append(scale.score(value, int(side)))
    scores = np.full(len(columns.code), np.nan, np.float32)
    scores[scored] = np.array(distinct, np.float32)[is_new.cumsum() - 1]
    return scores
