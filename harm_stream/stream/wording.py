"""The words for a prediction that a RiskAssessment and a CDS Hooks card share."""

from typing import NamedTuple

from harm_stream.model.facts import Facts
from harm_stream.model.prediction import Prediction, Recommendation
from harm_stream.model.reasons import history_words, reason


class HeadedList(NamedTuple):
    heading: str
    recommendations: list[Recommendation]
    facts: Facts


def headed_lists(prediction: Prediction, facts: Facts) -> list[HeadedList]:
    """A patient who has had no visit has no list for the latest one."""
    latest = HeadedList(
        "May also be reported in the latest encounter", prediction.this_encounter, facts.within_latest()
    )
    following = HeadedList("May be reported first at the next encounter", prediction.next_encounter, facts)
    return [latest, following] if facts.visits else [following]


def explain(recommendation: Recommendation, facts: Facts) -> str:
    """Give a recommendation's score, whether the patient had it before, and its reasons."""
    score = f"Ranking score {recommendation.score:.3g}"
    history = history_words(recommendation, facts)
    opening = f"{score}, {history}" if history else score
    return f"{opening}. {reason(recommendation, facts)}"
