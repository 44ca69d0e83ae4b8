"""How many cases patients had in the last week and quarter, and how many the risk model expected of them.

Each window is one forecast, made from the record as it was on the eve of the window's first day. A *case* is a patient
and a condition or named outcome that was reported for them in the window, however often. Its expectation is the risk.
Both come from the stored record and its dates, so it does not matter when, how often or through whom an event came.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import IntArray
from harm_stream.model.outcomes.eligibility import Exclusion
from harm_stream.model.outcomes.forecaster import Described, Forecaster
from harm_stream.model.risk.parameters import FIRST_NAMED, PERSONAL
from harm_stream.records.events import Condition, Event, OtherEvent
from harm_stream.records.record import Record
from harm_stream.records.rows import Rows
from harm_stream.records.times import day_of

USUAL_LATE_DAYS = 3

_WEEK = 7  # a window is whole weeks long, so it holds as many weekends on any day
_WEEKS_IN_A_QUARTER = 13
_UNITS = 10_000_000  # in a case. Risks have seven places, so totals of these integers never drift
_OBSERVED, _EXPECTED = range(2)


class CaseKind(Enum):
    FIRST_ONSET = "first_onset"
    RECURRENCE = "recurrence"
    NAMED_OUTCOME = "named_outcome"


class CaseCount(NamedTuple):
    window: str
    kind: CaseKind
    outcome: str  # the name of a named one, and otherwise empty
    observed: float
    expected: float


class CaseCounter:
    """A patient's counts are [observed or expected, window, series]. The series are the kinds, then the outcomes."""

    def __init__(self, forecaster: Forecaster, late_days: int) -> None:
        """The windows leave out today, and `late_days` more whose reports may yet arrive."""
        self.forecaster = forecaster
        self._late_days = late_days
        self._assessor = forecaster.assessor
        weeks = min(_WEEKS_IN_A_QUARTER, self._assessor.model.longest_days // _WEEK)
        self._windows = {"week": _WEEK, "quarter": _WEEK * weeks} if weeks else {}
        named = [(CaseKind.NAMED_OUTCOME, forecaster.outcomes[number].name) for number in forecaster.with_risks]
        self._series = [(CaseKind.FIRST_ONSET, ""), (CaseKind.RECURRENCE, ""), *named]

    def last_day(self, today: int) -> int:
        return today - self._late_days - 1

    def is_after_the_windows(self, event: Event, today: int) -> bool:
        """If so, it changes no count, unless it moves an earlier row. The next day's sweep finds that."""
        return isinstance(event, Condition | OtherEvent) and (day_of(event.time) or 0) > self.last_day(today)

    def zeros(self) -> IntArray:
        return np.zeros((2, len(self._windows), len(self._series)), np.int64)

    def count(self, record: Record, today: int) -> IntArray:
        counts = self.zeros()
        last_day = self.last_day(today)
        rows: Rows | None = None
        for window, days in enumerate(self._windows.values()):
            eve = last_day - days
            patient = self.forecaster.describe(record, eve)
            if isinstance(patient, Exclusion):
                continue
            end = _last_day_observed(record, eve, last_day)
            if end == eve:
                continue
            rows = rows or self._rows_of(record, last_day)
            reported = rows.numbers[(rows.days > eve) & (rows.days <= end) & ~rows.is_standing]
            counts[:, window] = np.rint(_UNITS * np.array(self._compare(patient, end - eve, reported)).T)
        return counts

    def labelled(self, counts: IntArray) -> list[CaseCount]:
        cases = (counts / _UNITS).tolist()
        return [
            CaseCount(name, kind, outcome, cases[_OBSERVED][window][series], cases[_EXPECTED][window][series])
            for window, name in enumerate(self._windows)
            for series, (kind, outcome) in enumerate(self._series)
        ]

    def _rows_of(self, record: Record, day: int) -> Rows:
        """Numbered by outcome, with the other events that are named outcomes."""
        matched = self.forecaster.snapshot.matcher.read(record.as_of(day))
        return self._assessor.known(matched.record, day).landmark.rows

    def _compare(self, patient: Described, days: int, reported: IntArray) -> list[tuple[float, float]]:
        """Each series' observed and expected cases, among the outcomes that the patient was at risk of."""
        was_reported = np.zeros(self.forecaster.snapshot.vocabulary.outcome_count, np.bool_)
        was_reported[reported[reported >= 0]] = True
        found = self._assessor.estimates([patient.known], [days], self._assessor.conditions)
        is_case = was_reported[found.outcomes]
        pairs = [
            (is_case[among].sum(), found.risks[PERSONAL, among].sum()) for among in (~found.recurring, found.recurring)
        ]
        if self.forecaster.with_risks:
            risks = self.forecaster.risks([patient], [days])[PERSONAL, 0, :, 0]
            for number in self.forecaster.with_risks:
                is_eligible = patient.exclusions[number] is None
                pairs.append((was_reported[FIRST_NAMED + number], risks[number]) if is_eligible else (0, 0))
        return pairs


class CaseTotals:
    """The sum of patients' counts on one day. Each patient's part is kept, so that it can be taken back."""

    def __init__(self, counter: CaseCounter, day: int) -> None:
        self._counter = counter
        self._day = day
        self._total = counter.zeros()
        self._parts: dict[str, IntArray] = {}

    def add(self, record: Record) -> None:
        """Any earlier part of theirs must have been removed."""
        part = self._counter.count(record, self._day)
        if part.any():
            self._parts[record.patient_id] = part
            self._total += part

    def remove(self, patient_id: str) -> None:
        self._total -= self._parts.pop(patient_id, 0)

    def labelled(self) -> list[CaseCount]:
        return self._counter.labelled(self._total)


def _last_day_observed(record: Record, eve: int, last_day: int) -> int:
    """Of the period of observation that holds the eve. A patient who has no periods is taken to stay until death."""
    ends = [last for first, last in record.follow_up.until(last_day) if first <= eve <= last]
    return ends[0] if ends else min(last_day, record.follow_up.died or last_day)
