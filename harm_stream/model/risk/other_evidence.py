"""One patient's other events on a day, as the risk model weighs them, and as its reasons name them."""

import math
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.other_events import PredictorCoding
from harm_stream.model.other_words import event_words, result_words, row_at
from harm_stream.model.risk import other_terms
from harm_stream.model.risk.other_parameters import OTHER_TERMS, VALUE_FEATURES, OtherModel
from harm_stream.model.risk.terms import Landmark, basis_of
from harm_stream.records.events import OtherRow
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED, OtherRows, Rows

_YEAR = 365


class Mention(NamedTuple):
    row: OtherRow
    words: str


def outcome_rows(rows: OtherRows, coding: PredictorCoding) -> tuple[IntArray, Rows]:
    """The places of the rows that are named outcomes, and those rows as a condition's are."""
    first = len(coding.predictors)
    places = np.flatnonzero(rows.numbers >= first)
    return places, Rows(rows.days[places], rows.numbers[places] - first, np.zeros(len(places), np.bool_))


@jit
def merge_reasons(factors: IntArray, effects: FloatArray, reasons: FloatArray, first_number: int) -> None:
    """Put the strongest reasons among each outcome's factors, highest first. A predictor is there for only one.

    `reasons` are the effects of each, and they are numbered from `first_number`.
    """
    for row in range(len(reasons)):
        for first in range(0, reasons.shape[1], 2):
            reason = first + 1 if reasons[row, first + 1] > reasons[row, first] else first
            place = factors.shape[1]
            while place > 0 and effects[row, place - 1] < reasons[row, reason]:
                place -= 1
                if place + 1 < factors.shape[1]:
                    factors[row, place + 1] = factors[row, place]
                    effects[row, place + 1] = effects[row, place]
                factors[row, place] = first_number + reason
                effects[row, place] = reasons[row, reason]


class OtherRiskEvidence:
    """Weights are those of `OTHER_TERMS`. A *reason* is a predictor that the patient has had, or else its values.

    Each predictor has two reasons in a row, of which the second is its values.
    """

    def __init__(
        self, model: OtherModel, coding: PredictorCoding, known: Record, rows: OtherRows, landmark: Landmark
    ) -> None:
        self._model = model
        self._coding = coding
        self._known = known
        self._rows = rows
        self._day = landmark.day
        self._past = other_terms.past_of(rows, landmark.day, landmark.observed, model.measure)
        self._basis = basis_of(landmark.age, landmark.sex, float(landmark.observed))
        self._mentions: dict[int, Mention] = {}

    def terms(self, outcomes: IntArray) -> FloatArray:
        """[outcome, term]."""
        return other_terms.other_terms(self._model.tables, self._past, self._basis, outcomes).T

    def log_hazards(self, weights: FloatArray) -> FloatArray:
        """What they add for each outcome that has rules, up to a constant."""
        return other_terms.log_hazards(self._model.tables, self._past, self._basis, weights)

    def effects(self, outcomes: IntArray, weights: FloatArray) -> FloatArray:
        """[outcome, reason]: what each adds to a log hazard. `weights` is [outcome, term]."""
        effects = other_terms.effects_of(self._model.tables, self._past, outcomes, weights)
        return effects.reshape(len(outcomes), 2 * len(self._past.predictors))

    @staticmethod
    def is_of_values(reason: int) -> bool:
        return reason % 2 == 1

    def mention(self, reason: int) -> Mention:
        """The latest event that a reason rests on."""
        if reason not in self._mentions:
            own = reason // 2
            is_of_values = self.is_of_values(reason)
            places = self._past.scored_row if is_of_values else self._past.latest_row
            event = row_at(self._known, self._coding, int(places[own]))
            display = self._coding.predictors[self._past.predictors[own]].display
            if is_of_values:
                words = result_words(event, self._day, self._coding, display)
            else:
                words = event_words(event, self._day, display)
            self._mentions[reason] = Mention(event.row, words)
        return self._mentions[reason]

    def days_in_past_year(self) -> int:
        """How many days had an event that is a predictor."""
        days = self._rows.days[self._rows.numbers < len(self._model.group)]
        return len(np.unique(days[(days != UNDATED) & (days > self._day - _YEAR)]))

    def variance(self, outcome: int, number: int, weights: FloatArray) -> float:
        """What the uncertainty of the tables adds to that of a named outcome's log hazard."""
        errors = self._model.errors
        weight = dict(zip(OTHER_TERMS, weights.tolist(), strict=True))
        had = self._past.predictors
        recency = self._past.recency
        of_lifts = (weight["other_rules"] + weight["recent_other_rules"] * recency) / math.sqrt(1 + len(had))
        variance = of_lifts**2 @ errors.lifts[number, had]
        if len(had):
            strongest = self._model.tables.signs[had, outcome].argmax()
            of_sign = weight["sign"] + weight["recent_sign"] * recency[strongest]
            variance += of_sign**2 * errors.signs[number, had[strongest]]
        measures = self._model.measure[had]
        features = np.zeros((len(self._model.slopes), VALUE_FEATURES))
        features[measures[measures >= 0]] = self._past.values[measures >= 0]
        of_slopes = weight["values"] * (features.ravel() - errors.mean_features) @ errors.axes
        return float(variance + of_slopes**2 @ errors.slopes[number])
