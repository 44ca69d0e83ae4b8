"""Who was at risk when each case came: those in its stratum, at the same time since entry, who were not yet cases.

Patients who had a condition before their time at risk are a stratum of their own for that condition. They stay in the
count, as they do in a trial's table of adverse events, but a recurrence is never weighed against a first occurrence.
"""

from typing import NamedTuple

import numpy as np

from harm_offline.cohort.runs import run_items
from harm_offline.comparison.onsets import OnsetTable
from harm_stream.arrays import BoolArray, IntArray

_TIME_BITS = 22  # enough for any day, so that a group and a time fit in one integer


class RiskSets(NamedTuple):
    """One for each condition, stratum and time at which there was a case."""

    code: IntArray
    cases: IntArray
    at_risk: IntArray
    reference_cases: IntArray
    reference_at_risk: IntArray


class _Spells(NamedTuple):
    """Stretches of time, each in a numbered group. One that ends before it starts is empty."""

    group: IntArray
    first: IntArray
    last: IntArray

    def covering(self, group: IntArray, time: IntArray) -> IntArray:
        """How many spells of each of these groups hold its time."""
        is_real = self.first <= self.last
        asked = _joined(group, time)
        begun = np.searchsorted(np.sort(_joined(self.group, self.first)[is_real]), asked, side="right")
        ended = np.searchsorted(np.sort(_joined(self.group, self.last)[is_real]), asked, side="left")
        return begun - ended


def _joined(group: IntArray, time: IntArray) -> IntArray:
    return (group << _TIME_BITS) + time


def risk_sets(table: OnsetTable, stratum: IntArray, is_compared: BoolArray, is_reference: BoolArray) -> RiskSets:
    """The last three arguments have an entry for each patient."""
    onsets = table.onsets
    group = stratum[onsets.patient] * len(table.keys) + onsets.code
    is_case = onsets.is_case & (is_compared | is_reference)[onsets.patient]
    identity = _joined(2 * group + onsets.had_before, onsets.time)[is_case]
    _, first_case, set_of_case = np.unique(identity, return_index=True, return_inverse=True)
    example = np.flatnonzero(is_case)[first_case]  # one case from each set

    def cases(is_member: BoolArray) -> IntArray:
        return np.bincount(set_of_case[is_member[onsets.patient[is_case]]], minlength=len(example))

    def at_risk(is_member: BoolArray) -> IntArray:
        time = onsets.time[example]
        owner = table.periods.patient()
        observed = _Spells(*(column[is_member[owner]] for column in (stratum[owner], *table.periods.columns)))

        row, first, last = _periods_of_onsets(table, is_member)
        after_onset = _Spells(group[row], np.maximum(first, onsets.time[row] + 1), last)
        until_recurrence = np.where(onsets.had_before[row], np.minimum(last, onsets.time[row]), -1)
        with_history = _Spells(group[row], first, until_recurrence).covering(group[example], time)
        everyone = observed.covering(stratum[onsets.patient[example]], time)
        without_history = everyone - with_history - after_onset.covering(group[example], time)
        return np.where(onsets.had_before[example], with_history, without_history)

    code = onsets.code[example]
    return RiskSets(code, cases(is_compared), at_risk(is_compared), cases(is_reference), at_risk(is_reference))


def case_counts(table: OnsetTable, is_member: BoolArray) -> IntArray:
    """For each condition, how many of these patients are cases."""
    onsets = table.onsets
    return np.bincount(onsets.code[onsets.is_case & is_member[onsets.patient]], minlength=len(table.keys))


def days_at_risk(table: OnsetTable, is_member: BoolArray) -> IntArray:
    """For each condition, these patients' days up to and including that of their first onset."""
    periods = table.periods.columns
    observed = (periods.last - periods.first + 1)[is_member[table.periods.patient()]].sum()
    row, first, last = _periods_of_onsets(table, is_member)
    after_onset = np.maximum(0, last - np.maximum(first - 1, table.onsets.time[row]))
    days: IntArray = observed - np.bincount(table.onsets.code[row], after_onset, len(table.keys)).astype(np.int64)
    return days


def _periods_of_onsets(table: OnsetTable, is_member: BoolArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each of the members' rows of onsets, once with the first and last time of each of the patient's periods."""
    rows = np.flatnonzero(is_member[table.onsets.patient])
    period, asker = run_items(table.periods.start, table.onsets.patient[rows])
    return rows[asker], table.periods.columns.first[period], table.periods.columns.last[period]
