"""Named outcomes in predictions, RiskAssessments and CDS Hooks cards."""

import html

from fhirclient.models.riskassessment import RiskAssessment

from harm_stream import Predictor
from harm_stream.errors import ExitCode
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.records.codes import ICD_10_CM
from testbed.command import harm
from testbed.risks import forecasts
from tests.support.cohorts import population_of
from tests.support.events import event, report
from tests.support.views import DAY, recommender_of, view_of

EVENTS = [
    event("patient", "a", traits={"sex": "male", "age": 75}),
    event("observed", "a", start="2024-01-01"),
    report("a", "e", "E11.9", DAY.isoformat(), system=ICD_10_CM),
    report("a", "e", "I10", DAY.isoformat(), system=ICD_10_CM),
]
TITLES = ["A respiratory illness, in those with hypertension", "Heart disease"]  # he has had diabetes


def as_in_a_worklist(snapshot):
    return forecasts(Forecaster(snapshot), population_of(EVENTS).find("a"), DAY.toordinal(), 180)


def test_a_prediction_has_the_worklists_risks_of_the_outcomes_that_apply(outcome_snapshot):
    predictor = Predictor(outcome_snapshot, risk_days=180)
    *_, last = map(predictor.feed, EVENTS)
    expected = as_in_a_worklist(outcome_snapshot)
    assert [(one.title, one.risk) for one in last.risks.outcomes] == [(one.title, one.risk) for one in expected]
    asked = predictor.predict("a").risks.outcomes
    assert [(one.interval, one.reasons) for one in asked] == [((one.low, one.high), one.reasons) for one in expected]


def test_a_snapshot_without_outcomes_adds_no_field(risk_snapshot):
    assert "outcomes" not in view_of("risk", EVENTS, recommender_of(risk_snapshot))


def test_a_risk_assessment_starts_with_the_named_outcomes_and_is_valid_r4(outcome_snapshot):
    resource = view_of("risk-assessment", EVENTS, recommender_of(outcome_snapshot))
    assert RiskAssessment(resource, strict=True).as_json() == resource
    named = resource["prediction"][:2]
    assert [one["outcome"]["text"] for one in named] == TITLES
    percentages = [round(100 * one.risk, 6) for one in as_in_a_worklist(outcome_snapshot)]
    assert [one["probabilityDecimal"] for one in named] == percentages


def test_the_cards_start_with_the_named_outcomes_and_can_be_limited_to_them(outcome_snapshot):
    every = view_of("cards", EVENTS, recommender_of(outcome_snapshot))["cards"]
    limited = view_of("cards", EVENTS, recommender_of(outcome_snapshot, only_outcome_cards=True))["cards"]
    assert limited == every[:2] != every
    assert [card["summary"].split(": ")[1] for card in limited] == TITLES
    assert as_in_a_worklist(outcome_snapshot)[0].reasons in html.unescape(limited[0]["detail"])


def test_cards_cannot_be_limited_to_outcomes_without_a_horizon():
    assert "--risk-days" in harm("worker", "--cds-outcomes-only", status=ExitCode.USAGE).stderr
