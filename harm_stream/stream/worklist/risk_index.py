"""Every patient's risks on one day, from which a list for any outcome and horizon can be shortlisted.

The model's hazards are constant within intervals, so within one a risk is a concave function of the horizon. The index
holds each risk at the middle and the end of each interval. A line through two points of a concave function lies above
it everywhere but between them, which gives a close upper bound at any horizon.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.outcomes.eligibility import Exclusion
from harm_stream.model.outcomes.forecaster import Described, Forecaster
from harm_stream.model.risk.assessor import check_horizon
from harm_stream.model.risk.parameters import PERSONAL

_ROUNDING = 1e-6  # more than rounded risks can take from a bound
_FIRST_ROWS = 1024

# A patient's status for an outcome is the number of their exclusion, or else one of the three that follow.
_EXCLUSIONS = list(Exclusion)
_ELIGIBLE = len(_EXCLUSIONS)
_UNREADABLE = _ELIGIBLE + 1
_VACANT = _ELIGIBLE + 2
_STATUS_OF = {exclusion: status for status, exclusion in enumerate([*_EXCLUSIONS, None])}


class Headcount(NamedTuple):
    eligible: int
    excluded: Counter[Exclusion]
    unreadable: int


class RiskIndex:
    """A row for each patient. Outcomes are known by their numbers, as in the forecaster."""

    def __init__(self, forecaster: Forecaster, day: int) -> None:
        self.forecaster = forecaster
        self.day = day
        model = check_horizon(forecaster.snapshot, days=1)
        inner_edges = [edge for edge in model.weights.edges.tolist() if 0 < edge < model.longest_days]
        self._edges = [0, *map(int, inner_edges), model.longest_days]
        self._horizons = sorted({days for start, end in pairwise(self._edges) for days in (_middle(start, end), end)})
        outcomes = len(forecaster.outcomes)
        self._risks = np.zeros((0, outcomes, len(self._horizons)), np.float32)
        self._statuses = np.zeros((0, outcomes), np.int8)
        self._ids: list[str] = []  # by row
        self._rows: dict[str, int] = {}
        self._vacant_rows: list[int] = []

    def put(self, patients: Mapping[str, Described | Exclusion]) -> None:
        """By their ids, as the forecaster describes them on the day."""
        present = {}  # by row
        for patient_id, patient in patients.items():
            row = self._row_for(patient_id)
            if isinstance(patient, Exclusion):
                self._statuses[row] = _STATUS_OF[patient]
                self._risks[row] = 0
            else:
                self._statuses[row] = [_STATUS_OF[exclusion] for exclusion in patient.exclusions]
                present[row] = patient
        self._risks[list(present)] = self.forecaster.risks(list(present.values()), self._horizons)[PERSONAL]

    def put_unreadable(self, patient_id: str) -> None:
        row = self._row_for(patient_id)
        self._statuses[row] = _UNREADABLE

    def remove(self, patient_id: str) -> None:
        row = self._rows.pop(patient_id, None)
        if row is not None:
            self._ids[row] = ""
            self._statuses[row] = _VACANT
            self._risks[row] = 0
            self._vacant_rows.append(row)

    def headcount(self, number: int) -> Headcount:
        counts = np.bincount(self._statuses[: len(self._ids), number], minlength=_VACANT).tolist()
        excluded = Counter(dict(zip(_EXCLUSIONS, counts, strict=False)))
        return Headcount(counts[_ELIGIBLE], +excluded, counts[_UNREADABLE])

    def candidates(self, number: int, days: int) -> Iterator[tuple[str, float]]:
        """Those who are eligible now, each with a bound that their risk cannot exceed. The highest bound is first."""
        rows = np.flatnonzero(self._statuses[: len(self._ids), number] == _ELIGIBLE)
        bounds = self._upper_bounds(rows, number, days)
        ids = self._ids.copy()
        return ((ids[rows[place]], float(bounds[place])) for place in np.argsort(-bounds))

    def _upper_bounds(self, rows: IntArray, number: int, days: int) -> FloatArray:
        interval = bisect_left(self._edges, days)
        start = self._edges[interval - 1]
        end = self._edges[interval]
        middle = _middle(start, end)
        other = start if days >= middle else end
        at_middle = self._risks_at(rows, number, middle)
        slopes = (self._risks_at(rows, number, other) - at_middle) / (other - middle)
        bounds: FloatArray = at_middle + slopes * (days - middle) + _ROUNDING
        return bounds

    def _risks_at(self, rows: IntArray, number: int, days: int) -> FloatArray:
        if days == 0:
            return np.zeros(len(rows))
        return np.asarray(self._risks[rows, number, self._horizons.index(days)], np.float64)

    def _row_for(self, patient_id: str) -> int:
        if patient_id not in self._rows:
            row = self._vacant_rows.pop() if self._vacant_rows else self._new_row()
            self._rows[patient_id] = row
            self._ids[row] = patient_id
        return self._rows[patient_id]

    def _new_row(self) -> int:
        row = len(self._ids)
        if row == len(self._risks):
            more = max(_FIRST_ROWS, row // 4)
            self._risks = np.pad(self._risks, ((0, more), (0, 0), (0, 0)))
            self._statuses = np.pad(self._statuses, ((0, more), (0, 0)))
        self._ids.append("")
        return row


def _middle(start: int, end: int) -> int:
    return (start + end + 1) // 2
