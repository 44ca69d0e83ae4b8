"""Patients' risks on a day, from a snapshot. One patient is a batch of one."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from harm_stream.arrays import IntArray
from harm_stream.errors import RefusedError
from harm_stream.model.risk.kernel import Estimates, RiskRequest, estimate
from harm_stream.model.risk.landmarks import Landmark, Landmarks
from harm_stream.model.risk.other_evidence import OtherRiskEvidence, outcome_rows
from harm_stream.model.risk.other_terms import PatientDays
from harm_stream.model.risk.parameters import FIRST_NAMED, HAZARD_COUNT, UNKNOWN, RiskModel, RiskTables
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import Traits
from harm_stream.records.record import Record
from harm_stream.records.rows import OtherRows, Rows

_Rows = TypeVar("_Rows", Rows, OtherRows)

_MOST_FACTORS = 3
_LEAST_EFFECT = 0.05  # on a log hazard, of a factor that is named as raising it
_NO_OUTCOMES = np.zeros(0, np.int32)


class Known(NamedTuple):
    """A patient on a day, in the model's own numbers."""

    landmark: Landmark
    others: OtherRiskEvidence | None  # if the model has other predictors


def check_horizon(snapshot: Snapshot, days: int) -> RiskModel:
    """The snapshot's risk model, if it has one whose data support this horizon."""
    if snapshot.risk is None:
        raise RefusedError(
            f"snapshot {snapshot.id} has no risk model. Fit one on dated conditions, with `observed` events or --risk"
        )
    if days > snapshot.risk.longest_days:
        raise RefusedError(
            f"snapshot {snapshot.id} gives risks for at most {snapshot.risk.longest_days:,} days, and not {days:,}: "
            "too few of its patients were observed for longer"
        )
    return snapshot.risk


class Assessor:
    """`known` copies what is needed of a record. Any thread may then ask for a batch's risks.

    Horizons are in days, and must rise. The `typical` risks are left out unless they are asked for.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.model = check_horizon(snapshot, days=1)
        self.snapshot = snapshot
        self.conditions = np.arange(self.model.tables.first_condition, len(self.model.tables.overall), dtype=np.int32)
        self._named = np.arange(FIRST_NAMED, self.model.tables.first_condition, dtype=np.int32)
        self._edges = self.model.weights.edges.tolist()
        of_death = np.zeros((2, HAZARD_COUNT, self.model.weights.terms.shape[-1]), np.float32)
        self._departures = np.stack([of_death, *(own.departures for own in self.model.named)], axis=1)
        self._latest_traits: tuple[Traits, float, IntArray] | None = None

    def estimates(
        self,
        patients: Sequence[Known],
        horizons: list[int],
        wanted: IntArray,
        *,
        typical: bool = False,
        factors: bool = False,
    ) -> Estimates:
        """The risks of the outcomes that are wanted, in their order."""
        request = self._request(horizons, wanted, likeliest=0)
        return self._estimate(self.model.tables, patients, request, typical=typical, factors=factors)

    def likeliest(self, patients: Sequence[Known], horizons: list[int], onsets: int) -> Estimates:
        """The risks of every recurrence, and of the first onsets whose hazards are highest midway to the horizon."""
        request = self._request(horizons, _NO_OUTCOMES, likeliest=onsets)
        return self._estimate(self.model.tables, patients, request, typical=True, factors=True)

    def named(self, patients: Sequence[Known], horizons: list[int], *, typical: bool = False) -> Estimates:
        """Each patient has a row for each named outcome."""
        request = self._request(horizons, self._named, likeliest=0)
        return self._estimate(self._tables_of_named, patients, request, typical=typical, factors=False)

    @cached_property
    def _tables_of_named(self) -> RiskTables:
        """Without the rules that lead to conditions, which are nearly all of them."""
        tables = self.model.tables
        kept = np.flatnonzero(tables.rule_outcome < tables.first_condition)
        return tables._replace(
            rule_start=np.searchsorted(kept, tables.rule_start).astype(tables.rule_start.dtype),
            rule_outcome=tables.rule_outcome[kept],
            rule_lift=tables.rule_lift[kept],
        )

    def _request(self, horizons: list[int], wanted: IntArray, likeliest: int) -> RiskRequest:
        check_horizon(self.snapshot, horizons[-1])
        midway = bisect_left(self._edges, horizons[-1] / 2) - 1
        return RiskRequest(np.array(horizons), wanted, likeliest, midway)

    def _estimate(
        self, tables: RiskTables, patients: Sequence[Known], request: RiskRequest, *, typical: bool, factors: bool
    ) -> Estimates:
        room = len(patients) * (len(request.wanted) + request.likeliest)
        if request.likeliest:
            room += sum(min(len(patient.landmark.rows.days), len(self.conditions)) for patient in patients)
        found = Estimates(
            start=np.zeros(len(patients) + 1, np.int64),
            outcomes=np.empty(room, np.int32),
            recurring=np.empty(room, np.bool_),
            risks=np.empty((2 if typical else 1, room, len(request.horizons))),
            factors=np.full((room, _MOST_FACTORS), UNKNOWN, np.int32) if factors else np.empty((room, 0), np.int32),
            effects=np.full((room, _MOST_FACTORS), _LEAST_EFFECT) if factors else np.empty((room, 0)),
            death=np.empty(len(patients)),
        )
        if patients:
            landmarks = _stacked([patient.landmark for patient in patients])
            other_tables = other_days = None
            if self.model.others:
                other_tables = self.model.others.tables
                other_rows = [patient.others.rows for patient in patients if patient.others]
                other_days = PatientDays(landmarks.day, landmarks.observed, *_joined(other_rows))
            estimate(tables, self.model.weights, self._departures, other_tables, landmarks, other_days, request, found)
        count = found.start[-1]
        return found if count == room else found.rows(slice(count), found.start)

    def known(self, record: Record, day: int) -> Known:
        """The record must be as of the day, with its codes matched."""
        landmark = self._landmark(record, day)
        coding = self.snapshot.other_coding
        if not (self.model.others or coding.has_outcomes):
            return Known(landmark, None)
        rows = record.other_rows(coding)
        if coding.has_outcomes:
            _, outcomes = outcome_rows(rows, coding)
            columns = [np.concatenate(both) for both in zip(landmark.rows, outcomes, strict=True)]
            landmark = landmark._replace(rows=Rows._make(columns))
        if self.model.others is None:
            return Known(landmark, None)
        return Known(landmark, OtherRiskEvidence(self.model.others, coding, record, rows, landmark))

    def _landmark(self, known: Record, day: int) -> Landmark:
        model = self.model
        entry_day = known.follow_up.start or known.first_day() or day
        age = known.age_on(day)
        sex, levels = self._coded_traits(known.traits)
        return Landmark(
            day=day,
            observed=min(day - entry_day, model.longest_observed),
            age=model.coding.age(math.nan if age is None else age),
            sex=sex,
            levels=levels,
            rows=known.rows(self.snapshot.vocabulary.outcomes),
        )

    def _coded_traits(self, traits: Traits) -> tuple[float, IntArray]:
        """A record's traits are never changed in place, and the same ones are usually asked for many times running."""
        latest = self._latest_traits
        if latest is None or latest[0] is not traits:
            coding = self.model.coding
            latest = self._latest_traits = traits, coding.sex(traits), np.array(coding.levels(traits), np.int32)
        return latest[1:]


def _stacked(landmarks: list[Landmark]) -> Landmarks:
    day, observed, age, sex, levels, rows = zip(*landmarks, strict=True)
    return Landmarks(
        np.array(day), np.array(observed), np.array(age, float), np.array(sex), np.array(levels), *_joined(rows)
    )


def _joined(runs: Sequence[_Rows]) -> tuple[IntArray, IntArray, _Rows]:
    """Where each patient's rows start and end, and all the rows."""
    starts = np.array([0, *accumulate([len(rows.days) for rows in runs])])
    rows = runs[0] if len(runs) == 1 else type(runs[0])(*map(np.concatenate, zip(*runs, strict=True)))
    return starts[:-1], starts[1:], rows
