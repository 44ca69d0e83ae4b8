"""The words for a prediction that a RiskAssessment and a CDS Hooks card share."""

from typing import NamedTuple

from harm_stream.model.facts import Facts
from harm_stream.model.prediction import NamedRisk, Prediction, Recommendation, Risk
from harm_stream.model.reasons import history_words, reason
from harm_stream.model.risk import wording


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
    return [latest, following] if facts.has_latest else [following]


def explain(recommendation: Recommendation, facts: Facts) -> str:
    """Give a recommendation's score, whether the patient had it before, and its reasons."""
    score = f"Ranking score {recommendation.score:.3g}"
    history = history_words(recommendation, facts)
    opening = f"{score}, {history}" if history else score
    return f"{opening}. {reason(recommendation, facts)}"


def explain_outcome(risk: NamedRisk, facts: Facts) -> str:
    """The typical risk beside this one, with its interval and its reasons where it has them."""
    as_a_condition = Risk(code=risk.outcome, risk=risk.risk, typical=risk.typical, recurring=risk.recurring)
    sentences = [wording.explain(as_a_condition, facts)]
    if risk.interval:
        low, high = map(wording.percent, risk.interval)
        sentences.insert(0, f"90% interval: {low} to {high}.")
    if risk.reasons:
        sentences.append(f"Reasons: {risk.reasons}.")
    return " ".join(sentences)
