"""What the chart, the cards, the RiskAssessment and a list of risks show of a patient's codes and visits."""

import html
import json

import pytest
from fhirclient.models.riskassessment import RiskAssessment

import harm_stream
from harm_stream.feeds.identity import Identity
from harm_stream.records.codes import ICD_10, ICD_10_CM, SNOMED
from harm_stream.serve.subject import Query, Subject
from harm_stream.serve.views import VIEWS
from testbed.command import condition
from tests.support.browser import HOSTILE
from tests.support.cohorts import population_of
from tests.support.views import DAY, recommender_of, view_of

MOST = "Most of this patient's history is in codes that the model cannot match."
SOME = "Some of this patient's history is in codes that the model cannot match."
CLAIMS_OF_NOVELTY = ("first time", "Not yet reported", "have not had it")


@pytest.fixture(scope="module")
def served(risk_snapshot):
    return recommender_of(risk_snapshot)


def report(month, code, system=ICD_10_CM, **fields):
    return condition("a", None, code, system=system, time=f"2024-{month:02}-01", **fields)


def described(**traits):
    return {"type": "patient", "patient_id": "a", "traits": traits}


def with_snomed(reports, matched):
    foreign = [report(month, "38341003", SNOMED) for month in range(1, 1 + reports)]
    return foreign + [report(month, "J00") for month in range(7, 7 + matched)]


def test_a_chart_gives_each_report_as_it_was_sent_beside_what_it_was_matched_to(served):
    events = [
        report(1, "I10"),
        report(1, "I10", ICD_10),
        report(1, "I10.1"),
        report(1, "I10.2", display="Malignant hypertension"),
        report(1, "38341003", SNOMED, display="High blood pressure"),
        report(1, "J00.1", standing=True),
    ]
    chart = view_of("chart", events, served)
    reports = chart["encounters"][0]["conditions"]
    assert [one["words"] for one in reports + chart["standing"]] == [
        "hypertension (I10)",
        "hypertension (I10)",
        "I10.1, matched to hypertension (I10)",
        "Malignant hypertension (I10.2), matched to hypertension (I10)",
        "High blood pressure (38341003), unmatched",
        "J00.1, matched to common cold (J00)",
    ]
    hypertension = {"code": "I10", "system": ICD_10_CM, "display": "hypertension"}
    assert [one["matched_to"] for one in reports] == [*[hypertension] * 4, None]
    assert "display" not in reports[2]


def test_reasons_name_the_patients_own_code(served):
    events = [report(1, "J00.1"), report(1, "R05.9"), report(2, "J00.1")]
    cough = view_of("chart", events, served)["reasons"]["this_encounter"]
    assert "Followed common cold (J00, sent as J00.1) in this patient's one earlier visit with it." in [
        one["rule"] for one in cough if one["label"] == "cough (R05.9)"
    ]
    risks = harm_stream.risk(events, snapshot=served.snapshot, at=DAY, days=180, all=True)
    assert any("common cold, sent as J00.1 (×" in one["raised_by"] for one in risks)


def test_where_most_is_unmatched_each_view_says_so_first_and_claims_nothing_as_new(served):
    events = with_snomed(reports=2, matched=1)
    chart, cards, resource = (view_of(name, events, served) for name in ("chart", "cards", "risk-assessment"))
    warning = f"{MOST} Their systems: SNOMED CT."
    assert chart["mostly_unmatched"] and chart["unmatched_notice"].startswith(warning)
    assert (cards["cards"][0]["summary"], cards["cards"][0]["indicator"]) == (warning, "warning")
    assert RiskAssessment(resource, strict=True).note[0].text.startswith(warning)
    shown = json.dumps([chart, cards, resource])
    assert not [claim for claim in CLAIMS_OF_NOVELTY if claim in shown]


def test_where_half_is_unmatched_each_view_says_so_briefly(served):
    events = with_snomed(reports=1, matched=1)
    chart, cards, resource = (view_of(name, events, served) for name in ("chart", "cards", "risk-assessment"))
    notice = f"{SOME} Their systems: SNOMED CT."
    assert (chart["mostly_unmatched"], chart["unmatched_notice"]) == (False, notice)
    assert [html.unescape(card["detail"]).splitlines()[0] for card in cards["cards"]] == [notice] * 3
    assert resource["note"][-1]["text"] == notice
    assert all(claim in json.dumps(cards) for claim in CLAIMS_OF_NOVELTY)


def test_a_systems_name_is_only_text_in_a_card(served):
    cards = view_of("cards", [report(1, "x", HOSTILE[0])], served)["cards"]
    assert HOSTILE[0] in html.unescape(cards[0]["detail"])
    assert not any("<" in card["detail"] for card in cards)
    assert len(cards[0]["summary"]) < 140


def test_a_list_of_risks_warns_first_of_a_patient_who_is_mostly_unmatched(served):
    def shown(events):
        return repr(harm_stream.risk(events, snapshot=served.snapshot, at=DAY, days=180))

    with pytest.warns(harm_stream.HarmWarning):
        unmatched = shown(with_snomed(reports=2, matched=1))
    assert unmatched.startswith("For 1 of these patients, most of the history")
    assert "first time" not in unmatched
    matched = shown(with_snomed(reports=0, matched=1))
    assert "first time" in matched and "common cold (J00)" in matched


def test_a_patient_with_no_visit_has_no_list_for_the_latest_one(served):
    events = [described(age=60), report(1, "I10", standing=True)]
    for name in ("cards", "risk-assessment"):
        shown = json.dumps(view_of(name, events, served))
        assert "next encounter" in shown and "latest encounter" not in shown


@pytest.mark.parametrize(
    ("traits", "opening"),
    [
        ({"age": 60, "sex": "F"}, "Typical for this age and sex, among"),
        ({"age": 60}, "Typical for this age, among"),
        ({"age": 4, "sex": "male"}, "Typical for this sex, among"),  # the clinic's youngest patient was 30
        ({"site": "east"}, "Typical, among"),
    ],
)
def test_a_typical_risk_is_said_to_be_for_only_the_age_and_sex_that_it_allows_for(served, traits, opening):
    words = view_of("chart", [described(**traits)], served)["risks"]["words"]
    assert {one["reasons"][: len(opening)] for one in words} == {opening}


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([described(Age=2) | {"age_at": "2005-06-01"}], ["Age 21 on 2024-12-31"]),
        ([described(age=60), {"type": "observed", "patient_id": "a", "start": "2020-06-01"}], ["age 64 on 2024-12-31"]),
        (
            [described(age=60) | {"age_at": "2010-01-01"}, {"type": "death", "patient_id": "a", "time": "2015-06-01"}],
            ["age 65 at death"],
        ),
        ([described(age=60.0, smoker=True, bmi=24.5)], ["age 60 when it was stated", "smoker true", "bmi 24.5"]),
        ([described(age="90+"), report(1, "I10")], ["age 90+ when it was stated"]),
    ],
)
def test_a_chart_says_what_day_its_age_is_for(served, events, words):
    assert view_of("chart", events, served)["trait_words"] == words


def test_a_chart_names_its_merged_ids_and_the_day_of_a_death(served):
    events = [
        report(1, "I10"),
        {"type": "death", "patient_id": "b", "time": "2024-05-06T10:00"},
        {"type": "merge", "patient_id": "b", "into": "a"},
    ]
    chart = view_of("chart", events, served)
    assert (chart["aliases"], chart["died"], chart["risk_notice"]) == (["b"], "2024-05-06", None)
    chart = view_of("chart", [*events, {"type": "unmerge", "patient_id": "b", "from": "a"}], served)
    assert (chart["aliases"], chart["died"], chart["risk_notice"]) == ([], None, None)


def test_a_chart_says_why_its_risks_start_in_the_past_and_at_what_age(served):
    observed = {"type": "observed", "patient_id": "a", "start": "2011-01-01", "end": "2012-06-30"}
    record = population_of([described(age=60), observed]).find("a")
    chart = VIEWS["chart"].render(Subject.of(record, served, Query(), Identity()))
    assert chart.risks.heading.endswith("after 2012-06-30")
    assert chart.risk_notice.endswith("so the risks start where their record ends, at age 61.")
