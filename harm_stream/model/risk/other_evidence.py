"""One patient's other events on a day, as the risk model weighs them, and as its reasons name them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.other_events import PredictorCoding
from harm_stream.model.other_words import OtherEventFinder, event_words, result_words
from harm_stream.model.risk import other_terms
from harm_stream.model.risk.landmarks import Landmark
from harm_stream.model.risk.other_parameters import OTHER_TERMS, VALUE_FEATURES, OtherModel
from harm_stream.model.risk.terms import basis_of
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


class OtherRiskEvidence:
    """Weights are those of `OTHER_TERMS`. A *reason* is a predictor that the patient has had, or else its values.

    Each predictor has two reasons in a row, of which the second is its values.
    """

    def __init__(
        self, model: OtherModel, coding: PredictorCoding, known: Record, rows: OtherRows, landmark: Landmark
    ) -> None:
        self._model = model
        self._coding = coding
        self._events = OtherEventFinder(known, coding)
        self.rows = rows
        self._landmark = landmark
        self._day = landmark.day
        self._mentions: dict[int, Mention] = {}

    @cached_property
    def _past(self) -> other_terms.OtherPast:
        return other_terms.past_of(self.rows, self._day, self._landmark.observed, self._model.measure)

    def terms(self, outcomes: IntArray) -> FloatArray:
        """[outcome, term]."""
        landmark = self._landmark
        basis = basis_of(landmark.age, landmark.sex, float(landmark.observed))
        return other_terms.other_terms(self._model.tables, self._past, basis, outcomes).T

    def effects(self, outcome: int, weights: FloatArray) -> FloatArray:
        """[reason]: what each adds to the outcome's log hazard."""
        outcomes = np.array([outcome], np.int32)
        only_hazard = np.zeros(1, np.int32)
        by_hazard = weights[None].astype(np.float32)
        return other_terms.effects_of(self._model.tables, self._past, outcomes, only_hazard, by_hazard).ravel()

    @staticmethod
    def is_of_values(reason: int) -> bool:
        return reason % 2 == 1

    def mention(self, reason: int) -> Mention:
        """The latest event that a reason rests on."""
        if reason not in self._mentions:
            own = reason // 2
            is_of_values = self.is_of_values(reason)
            places = self._past.scored_row if is_of_values else self._past.latest_row
            event = self._events.at(int(places[own]))
            display = self._coding.predictors[self._past.predictors[own]].display
            if is_of_values:
                words = result_words(event, self._day, self._coding, display)
            else:
                words = event_words(event, self._day, display)
            self._mentions[reason] = Mention(event.row, words)
        return self._mentions[reason]

    def days_in_past_year(self) -> int:
        """How many days had an event that is a predictor."""
        days = self.rows.days[self.rows.numbers < len(self._model.group)]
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
