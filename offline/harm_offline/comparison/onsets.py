"""Each participant's first onset of each condition in their time at risk, as columns."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.event_table import NEVER, Numbering, PeriodColumns
from harm_offline.cohort.runs import Runs, run_starts
from harm_offline.comparison.time_at_risk import Enrolment, Participant, possible_days, reports_of
from harm_stream.arrays import BoolArray, IntArray

_UNDATED = "have no date, and are put on the first day of follow-up"
_UNOBSERVED = "are dated in a gap in follow-up or after it, and are not cases"
_STANDING = "are standing conditions that are dated after entry, and are not cases"


class OnsetColumns(NamedTuple):
    """A row for each patient and each condition that they ever had. Times are in days since the patient's entry."""

    patient: IntArray
    code: IntArray  # its place in the table's `keys`
    time: IntArray  # the last at which they are at risk of it. It is NEVER if they had it only before.
    is_case: BoolArray
    had_before: BoolArray  # their time at risk


class OnsetTable(NamedTuple):
    """With no follow-up, everyone is at risk at time 0 alone, and every onset is then."""

    onsets: OnsetColumns
    periods: Runs[PeriodColumns]
    keys: list[str]
    warnings: list[str]


class _FirstOnset(NamedTuple):
    day: int
    is_case: bool
    remark: str = ""


_NO_ONSET = _FirstOnset(NEVER, is_case=False)


def onset_table(enrolment: Enrolment) -> OnsetTable:
    numbering = Numbering()
    remarks: Counter[str] = Counter()
    rows = []
    periods = []
    for patient, participant in enumerate(enrolment.participants):
        entry = participant.entry
        onsets, history = _first_onsets(participant, enrolment.has_follow_up)
        for key, onset in (dict.fromkeys(sorted(history), _NO_ONSET) | onsets).items():
            if enrolment.given is None or key not in enrolment.given.criteria.conditions:
                (code,) = numbering[key]
                time = NEVER if onset is _NO_ONSET else onset.day - entry
                rows.append((patient, code, time, onset.is_case, key in history))
                remarks[onset.remark] += 1
        periods += [(first - entry, last - entry) for first, last in participant.periods]

    patients, codes, times, is_case, had_before = np.array(rows, np.int64).reshape(-1, 5).T
    first, last = np.array(periods, np.int64).T
    warnings = [f"{count:,} first onsets {remark}" for remark, count in remarks.items() if remark]
    if not enrolment.has_follow_up:
        times = np.zeros_like(times)
        first = np.zeros_like(first)
        last = np.zeros_like(last)
        warnings = []
    period_start = run_starts(np.array([len(one.periods) for one in enrolment.participants], np.int64))
    columns = OnsetColumns(patients, codes, times, is_case.astype(bool), had_before.astype(bool))
    return OnsetTable(columns, Runs(period_start, PeriodColumns(first, last)), list(numbering), warnings)


def _first_onsets(participant: Participant, has_follow_up: bool) -> tuple[dict[str, _FirstOnset], set[str]]:
    """The first onsets from the start of the time at risk, and the conditions that the patient had before it."""
    start = participant.start
    onsets: dict[str, _FirstOnset] = {}
    history = set()
    for key, time in reports_of(participant.record):
        first, last = possible_days(time, participant.entry)
        if last < start:
            history.add(key)
        elif key not in onsets or first < onsets[key].day:
            onset = _onset_between(first, last, participant)
            if onset.day < onsets.get(key, _NO_ONSET).day:
                onsets[key] = onset if time else onset._replace(remark=_UNDATED)
    for key, standing in participant.record.standing.items():
        known_from, _ = possible_days(standing.report.time or None, start)
        if known_from <= start or not has_follow_up:
            history.add(key)
        elif known_from < onsets.get(key, _NO_ONSET).day:
            onsets[key] = _FirstOnset(known_from, is_case=False, remark=_STANDING)
    return onsets, history


def _onset_between(first: int, last: int, participant: Participant) -> _FirstOnset:
    """A partial date is put on the first day at risk that it may mean."""
    for period_first, period_last in participant.periods:
        if first <= period_last and last >= period_first:
            return _FirstOnset(max(first, period_first), is_case=True)
    return _FirstOnset(first, is_case=False, remark=_UNOBSERVED)
