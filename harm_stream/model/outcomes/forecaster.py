"""One patient's risks of a snapshot's named outcomes."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.matching.matcher import Matched
from harm_stream.model.outcomes.answers import OutcomeRisk
from harm_stream.model.outcomes.checks import outcomes_of, why_no_risks
from harm_stream.model.outcomes.eligibility import Eligibility, Exclusion, presence
from harm_stream.model.outcomes.factors import Case, Explainer
from harm_stream.model.prediction import codes_of
from harm_stream.model.risk.assessor import Assessor, check_horizon
from harm_stream.model.risk.other_evidence import OtherRiskEvidence
from harm_stream.model.risk.parameters import DEATH, DYING, FIRST_NAMED, FIRST_ONSET, PERSONAL, RECURRENCE, TYPICAL
from harm_stream.model.risk.terms import Landmark, Past, describe_named
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.record import Record

NORMAL_90 = 1.6449  # standard deviations either side of the mean


class Described(NamedTuple):
    """A patient on a day. The arrays have a row for death, and then one for each named outcome."""

    matched: Matched
    landmark: Landmark
    terms: FloatArray
    hazards: IntArray
    offsets: FloatArray  # [personal or typical, row]: what each outcome's own departures add to its log hazard
    past: Past
    recency: FloatArray  # of each condition in the past
    exclusions: list[Exclusion | None]  # by the outcome's number
    others: OtherRiskEvidence | None = None


class OutcomeForecast(NamedTuple):
    answer: OutcomeRisk
    # How the risk moves with each of the fit's independent errors. Their sum over patients gives that of a total.
    sensitivity: FloatArray


class Forecaster:
    """Outcomes are known by their numbers, which are their places in `outcomes`."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.outcomes = outcomes_of(snapshot)
        self.with_risks = [number for number in range(len(self.outcomes)) if not why_no_risks(snapshot, number)]
        self._assessor = Assessor(snapshot)
        self._model = self._assessor.model
        self._eligibility = [Eligibility(outcome, snapshot.fitted_keys) for outcome in self.outcomes]
        none = np.zeros((2, 3, self._model.weights.terms.shape[-1]), np.float32)
        self._departures = np.stack([none, *(own.departures for own in self._model.named)])
        self._rows = np.arange(len(self._departures), dtype=np.int32)

    def describe(self, record: Record, day: int) -> Described | Exclusion:
        """Nothing that is dated after the day is used. A patient who is on no list that day gives the reason."""
        if absence := presence(record, day, assumes_observation=self._model.assumed_observation):
            return absence
        matched = self.snapshot.matcher.read(record.as_of(day))
        landmark, others = self._assessor.known(matched.record, day)
        terms, past, recency = describe_named(self._model.tables, landmark)
        if others:
            terms = np.concatenate((terms, others.terms(self._rows)), axis=1)
        has_had = past.place[: len(terms)] >= 0
        hazards = np.where(has_had, RECURRENCE, FIRST_ONSET).astype(np.int32)
        hazards[DEATH] = DYING
        offsets = np.einsum("rvt,rt->vr", self._departures[self._rows, :, hazards], terms, dtype=np.float64, order="C")
        age = matched.record.age_on(day)
        exclusions = [
            Exclusion.HAD_IT if had and outcome.first_onset else eligibility.exclusion(matched.record, age)
            for outcome, eligibility, had in zip(
                self.outcomes, self._eligibility, has_had[FIRST_NAMED:].tolist(), strict=True
            )
        ]
        return Described(matched, landmark, terms, hazards, offsets, past, recency, exclusions, others)

    def risks(self, patient: Described, horizons: list[int]) -> FloatArray:
        """[personal or typical, outcome, horizon], whether or not the patient is eligible. `horizons` must rise."""
        check_horizon(self.snapshot, horizons[-1])
        found = self._assessor.incidence(patient.landmark, patient.terms, patient.hazards, horizons, patient.offsets)
        return found[:, FIRST_NAMED:]

    def forecast(self, patient: Described, number: int, days: int) -> OutcomeForecast:
        """One outcome's risk, with its interval and its reasons."""
        row = FIRST_NAMED + number
        hazard = int(patient.hazards[row])
        risks = self.risks(patient, [days])[:, number, 0].tolist()
        risk = risks[PERSONAL]
        case = Case(
            patient.matched,
            patient.landmark,
            patient.past,
            patient.recency,
            patient.terms[row],
            hazard,
            days,
            patient.others,
        )
        explainer = self._explainers[number]
        errors = patient.terms[row] @ self._model.named[number].spread[hazard]
        margin = NORMAL_90 * math.sqrt(errors @ errors + explainer.variance_of_rules(case))
        answer = OutcomeRisk(
            outcome=self.outcomes[number].name,
            title=self.outcomes[number].title,
            patient_id=patient.matched.record.patient_id,
            risk=risk,
            low=_with_hazard_times(risk, math.exp(-margin)),
            high=_with_hazard_times(risk, math.exp(margin)),
            typical=risks[TYPICAL],
            recurring=hazard == RECURRENCE,
            factors=explainer.factors(case, _cumulative_hazard(risk) / _cumulative_hazard(risks[TYPICAL])),
            unknown_codes=codes_of(patient.matched.unknown),
        )
        sensitivity = np.zeros((3, len(errors)))
        sensitivity[hazard] = (1 - risk) * _cumulative_hazard(risk) * errors
        return OutcomeForecast(answer, sensitivity.ravel())

    def forecasts(self, record: Record, day: int, days: int) -> list[OutcomeRisk]:
        """The risk of each outcome that the patient is eligible for, highest first."""
        patient = self.describe(record, day)
        if isinstance(patient, Exclusion):
            return []
        eligible = [number for number in self.with_risks if patient.exclusions[number] is None]
        answers = [self.forecast(patient, number, days).answer for number in eligible]
        return sorted(answers, key=lambda answer: -answer.risk)

    @cached_property
    def _explainers(self) -> list[Explainer]:
        return [Explainer(self.snapshot, number) for number in range(len(self.outcomes))]


def _cumulative_hazard(risk: float) -> float:
    """Risks are rounded to seven places, so none is taken to be nearer than that to nothing or to certainty."""
    return -math.log1p(-min(max(risk, 1e-7), 1 - 1e-7))


def _with_hazard_times(risk: float, times: float) -> float:
    return round(-math.expm1(-times * _cumulative_hazard(risk)), 7)
