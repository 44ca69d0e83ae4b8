"""One patient's risks on a day, from a snapshot."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.errors import RefusedError
from harm_stream.model.matching.matcher import Matched
from harm_stream.model.prediction import Raiser, Risk, Risks, codes_of
from harm_stream.model.risk import terms
from harm_stream.model.risk.incidence import cumulative_incidence
from harm_stream.model.risk.other_evidence import OtherRiskEvidence, merge_reasons, outcome_rows
from harm_stream.model.risk.parameters import (
    FIRST_ONSET,
    PERSONAL,
    RECURRENCE,
    TYPICAL,
    UNKNOWN,
    RiskModel,
)
from harm_stream.model.risk.terms import TERMS, Landmark
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import Traits, system_and_code
from harm_stream.records.record import Record
from harm_stream.records.rows import Rows
from harm_stream.records.times import date_of

_CURVE_POINTS = 12
_SPARE_ONSETS = 5
_THE_LIKELIEST = np.zeros(0, np.int32)


class Known(NamedTuple):
    """A patient on a day, in the model's own numbers."""

    landmark: Landmark
    others: OtherRiskEvidence | None  # if the model has other predictors


class Estimates(NamedTuple):
    """Some of one patient's risks."""

    outcomes: IntArray
    recurring: BoolArray  # [outcome]
    risk: FloatArray  # [outcome, horizon]
    typical: FloatArray  # [outcome, horizon]
    factors: IntArray  # [outcome, factor]: an outcome that the patient has had, a reason after those, or UNKNOWN
    effects: FloatArray  # [outcome, factor]: on the log hazard


class _Name(NamedTuple):
    system: str | None
    code: str
    display: str | None
    key: str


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
    """Nothing that is dated after the day is used. A condition that is standing for the patient has no risk."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.model = check_horizon(snapshot, days=1)
        self._snapshot = snapshot
        edges = self.model.weights.edges
        self._names = {
            snapshot.vocabulary.outcome_of(condition): _Name(*system_and_code(key), snapshot.displays[condition], key)
            for condition, key in enumerate(snapshot.conditions)
        }
        self._every_outcome = np.array(list(self._names), np.int32)
        vocabulary = snapshot.vocabulary
        self._unlisted = [vocabulary.outcomes[key][0] for key in vocabulary.never_listed.fitted]
        self._weights_in = list(self.model.weights.terms[PERSONAL].swapaxes(0, 1).copy())  # by interval
        self._other_weights_in = [weights[:, len(TERMS) :].copy() for weights in self._weights_in]
        self._no_offsets = np.zeros(len(self.model.tables.usual_lifts), np.float32)
        self._first_reason = vocabulary.outcome_count
        self._edges = edges.tolist()
        self._middles = (edges[:-1] + edges[1:]) / 2
        self._latest_traits: tuple[Traits, float, IntArray] | None = None

    def assess(
        self, record: Record, day: int, days: int, *, top: int | None, first_time: bool = False, curve: bool = False
    ) -> Risks:
        """The `top` highest risks of a first onset, and then those of a recurrence. With None, every risk.

        A patient who had died by the day has none.
        """
        check_horizon(self._snapshot, days)
        risks = Risks(as_of=date_of(day), days=days, conditions=[])
        known = record.as_of(day)
        if known.follow_up.died is not None:
            return risks
        matched = self._snapshot.matcher.read(known)
        risks.unknown_codes = codes_of(matched.unknown)
        risks.unknown_share = matched.unknown_share
        horizons = _curve_days(days) if curve else [days]
        wanted = self._every_outcome if top is None else _THE_LIKELIEST
        patient = self.known(matched.record, day)
        found = self.estimates(patient, horizons, wanted, likeliest=top or 0)
        rows = _highest(found, top, first_time, self._unlisted)

        outcomes = found.outcomes.tolist()
        recurring = found.recurring.tolist()
        personal = found.risk.tolist()
        typical = found.typical.tolist()
        factors = found.factors.tolist()
        effects = found.effects.tolist()
        for row in rows:
            system, code, display, key = self._names[outcomes[row]]
            risk = Risk(
                code=code,
                system=system,
                display=display,
                risk=personal[row][-1],
                typical=typical[row][-1],
                recurring=recurring[row],
                raised_by=self._named(matched, patient.others, factors[row], effects[row]),
                sent_as=matched.sent_as(key),
            )
            if curve:
                risk.curve = list(zip(horizons, personal[row], typical[row], strict=True))
            risks.conditions.append(risk)
        return risks

    def estimates(self, patient: Known, horizons: list[int], wanted: IntArray, likeliest: int = 0) -> Estimates:
        """The risks of the outcomes that are wanted, or else of every recurrence and at least the likeliest onsets."""
        midway = bisect_left(self._edges, horizons[-1] / 2) - 1
        # The order of first onsets hardly changes with the lag, so only those that lead midway need a whole risk.
        shortlist = min(likeliest + _SPARE_ONSETS + len(self._unlisted), len(self._names))
        landmark, others = patient
        other_weights = self._other_weights_in[midway]
        offsets = others.log_hazards(other_weights[FIRST_ONSET]) if others and not len(wanted) else self._no_offsets
        outcomes, hazards, values, factors, effects = terms.describe(
            self.model.tables, landmark, self._weights_in[midway], wanted, shortlist, offsets
        )
        if others:
            values = np.concatenate((values, others.terms(outcomes)), axis=1)
            merge_reasons(factors, effects, others.effects(outcomes, other_weights[hazards]), self._first_reason)
        risks = self.incidence(landmark, values, hazards, horizons, offsets=np.zeros((2, len(hazards))))
        return Estimates(
            outcomes[1:], hazards[1:] == RECURRENCE, risks[PERSONAL, 1:], risks[TYPICAL, 1:], factors[1:], effects[1:]
        )

    def incidence(
        self, landmark: Landmark, values: FloatArray, hazards: IntArray, horizons: list[int], offsets: FloatArray
    ) -> FloatArray:
        """[personal or typical, row, horizon], for these terms."""
        observed = terms.log_observed(landmark.observed + self._middles)
        return cumulative_incidence(self.model.weights, values, hazards, observed, np.array(horizons), offsets)

    def known(self, record: Record, day: int) -> Known:
        """The record must be as of the day, with its codes matched."""
        landmark = self._landmark(record, day)
        coding = self._snapshot.other_coding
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
            rows=known.rows(self._snapshot.vocabulary.outcomes),
        )

    def _coded_traits(self, traits: Traits) -> tuple[float, IntArray]:
        """A record's traits are never changed in place, and the same ones are usually asked for many times running."""
        latest = self._latest_traits
        if latest is None or latest[0] is not traits:
            coding = self.model.coding
            latest = self._latest_traits = traits, coding.sex(traits), np.array(coding.levels(traits), np.int32)
        return latest[1:]

    def _named(
        self, matched: Matched, others: OtherRiskEvidence | None, factors: list[int], effects: list[float]
    ) -> list[Raiser]:
        named = []
        for factor, effect in zip(factors, effects, strict=True):
            if factor == UNKNOWN:
                break
            times = round(100 * math.exp(effect)) / 100
            if others and factor >= self._first_reason:
                row, words = others.mention(factor - self._first_reason)
                raiser = Raiser(code=row.code, system=row.system, display=words, times=times, type=row.type)
            else:
                system, code, display, key = self._names[factor]
                raiser = Raiser(code=code, system=system, display=display, times=times, sent_as=matched.sent_as(key))
            named.append(raiser)
        return named


def _highest(found: Estimates, top: int | None, first_time: bool, unlisted: list[int]) -> list[int]:
    """The rows of the highest first onsets, and then of the highest recurrences."""
    rows = np.lexsort((-found.risk[:, -1], found.recurring))
    if unlisted:
        rows = rows[~np.isin(found.outcomes[rows], unlisted)]
    order: list[int] = rows.tolist()
    onsets = len(order) - np.count_nonzero(found.recurring[rows])
    return order[:onsets][:top] + ([] if first_time else order[onsets:][:top])


def _curve_days(days: int) -> list[int]:
    """Evenly spaced horizons, up to this one."""
    return sorted({max(1, round(days * point / _CURVE_POINTS)) for point in range(1, _CURVE_POINTS + 1)})
