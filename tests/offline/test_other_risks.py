"""Other events in the risk model, in a cohort where their effects are known."""

import math

import msgspec
import numpy as np
import pytest

from harm_offline.cohort.event_table import pack
from harm_offline.risk.panel import Panel, RiskDesign
from harm_stream import risk
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk import other_terms, terms
from harm_stream.model.risk.assessor import Assessor
from harm_stream.model.risk.wording import raised_by_words
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import decode_snapshot, encode_snapshot
from harm_stream.records.events import make_event
from harm_stream.records.events.keys import type_of_key
from harm_stream.records.population import Population
from harm_stream.records.times import date_of
from testbed.known_others import FIRST_DAY, LAST_DAY, OUTCOMES, simulate
from testbed.known_outcomes import coverage_with_others, with_risks_alone
from testbed.risks import assess, forecasts

YEAR = 365
OBSERVED = {"type": "observed", "start": date_of(FIRST_DAY)}


def records_of(events):
    return list(Population.of(map(make_event, events)).records())


@pytest.fixture(scope="module")
def cohort():
    return simulate(3000)


@pytest.fixture(scope="module")
def snapshot(cohort):
    fitted = with_risks_alone(records_of(cohort.events), Settings(outcomes=OUTCOMES))
    return decode_snapshot(encode_snapshot(fitted))


def ago(days):
    return date_of(LAST_DAY - days)


def hdl(value, days=100, **more):
    return {"type": "measurement", "code": "HDL", "value": value, "unit": "mg/dL", "time": ago(days), **more}


def steroids(days=400, **more):
    return {"type": "drug", "code": "8640", "time": ago(days), **more}


def emergency(days, code="ER-never-seen"):
    return {"type": "visit", "code": code, "time": ago(days)}


def patient(*events):
    (record,) = records_of({**event, "patient_id": "a"} for event in (OBSERVED, *events))
    return record


def risks(snapshot, *events):
    return {one.code: one for one in assess(snapshot, patient(*events), LAST_DAY, YEAR, top=None).conditions}


def named_risks(snapshot, *events):
    return {one.outcome: one for one in forecasts(Forecaster(snapshot), patient(*events), LAST_DAY, YEAR)}


def hazard_ratio(first, second):
    return math.log1p(-first) / math.log1p(-second)


def test_a_value_moves_the_risk_of_its_own_condition_alone(snapshot):
    low = risks(snapshot, hdl(39, days=1400))  # a standard deviation each way
    high = risks(snapshot, hdl(64, days=1400))
    assert hazard_ratio(low["stroke"].risk, high["stroke"].risk) == pytest.approx(math.exp(1.2), rel=0.25)
    assert hazard_ratio(low["cough"].risk, high["cough"].risk) == pytest.approx(1, abs=0.25)


def test_a_drug_raises_the_risk_of_its_own_condition_alone(snapshot):
    taking = risks(snapshot, hdl(50, days=1400), steroids(1400))
    other = risks(snapshot, hdl(50, days=1400))
    assert hazard_ratio(taking["fracture"].risk, other["fracture"].risk) == pytest.approx(3, rel=0.25)
    assert hazard_ratio(taking["cough"].risk, other["cough"].risk) == pytest.approx(1, abs=0.25)


def test_a_risk_names_the_other_events_that_raise_it(snapshot):
    found = risks(snapshot, hdl(80, days=900), hdl(31), steroids())
    by_value = found["stroke"].raised_by[0]
    assert (by_value.type, by_value.code) == ("measurement", "HDL")
    assert raised_by_words(found["stroke"]).startswith("Raised by HDL 31 mg/dL, which is low for this cohort ×")
    by_drug = found["fracture"].raised_by[0]
    assert (by_drug.type, by_drug.display) == ("drug", "the drug prednisone 400 days ago")


def test_a_reason_keeps_its_comparator(snapshot):
    (raiser, *_) = risks(snapshot, hdl(35, comparator="<"))["stroke"].raised_by
    assert raiser.display == "HDL <35 mg/dL, which is low for this cohort"


@pytest.mark.parametrize("mistake", [hdl(31_000, days=5), hdl(0.8, days=5, unit="mmol/L")])
def test_a_wild_value_or_an_unfitted_unit_counts_only_as_a_result(snapshot, mistake):
    found = risks(snapshot, hdl(31), mistake)
    assert found == risks(snapshot, hdl(31), hdl(None, days=5))
    assert found["stroke"].raised_by[0].display.startswith("HDL 31 mg/dL")


def test_an_extreme_value_counts_as_the_lowest_usual_one(snapshot):
    assert risks(snapshot, hdl(1))["stroke"].risk == risks(snapshot, hdl(20))["stroke"].risk


def test_a_drug_is_as_recent_as_the_end_of_its_course(snapshot):
    def recency(drug):
        rows = patient(drug).other_rows(snapshot.other_coding)
        return other_terms.past_of(rows, LAST_DAY, YEAR, snapshot.risk.others.measure).recency.item()

    assert recency(steroids(900, end=ago(180))) == pytest.approx(math.exp(-1))
    assert recency(steroids(900, end=ago(-50))) == 1


def test_later_rows_change_no_risk_and_list_nobody(snapshot):
    known = [{**event, "patient_id": "a"} for event in (OBSERVED, hdl(31), emergency(20))]
    later = [{**event, "patient_id": who} for who in "ab" for event in (hdl(90, -1), steroids(-1), emergency(-1))]
    asked = {"snapshot": snapshot, "at": ago(0), "days": YEAR, "all": True}
    assert risk(known + later, **asked) == risk(known, **asked)
    assert named_risks(snapshot, *known, *later[:3]) == named_risks(snapshot, *known)


def test_visits_are_an_outcome_though_none_of_their_codes_is_a_predictor(snapshot):
    assert {type_of_key(one.key) for one in snapshot.others} == {"measurement", "drug", "procedure"}
    first = named_risks(snapshot, hdl(50, days=1400), steroids(1400))["acute"]
    assert not first.recurring
    assert first.risk == pytest.approx(-math.expm1(-0.3), rel=0.2)
    assert named_risks(snapshot, hdl(50), emergency(12))["acute"].recurring
    assert not named_risks(snapshot, {"type": "condition", "code": "ER1", "time": ago(12)})["acute"].recurring


def test_a_visit_that_is_an_outcome_is_no_condition(snapshot):
    assert risks(snapshot, hdl(50), emergency(12)) == risks(snapshot, hdl(50))
    assert risks(snapshot).keys() == {"stroke", "fracture", "cough"}


def test_the_factors_name_a_result_and_multiply_to_the_ratio_of_hazards(snapshot):
    answer = named_risks(snapshot, hdl(31), steroids())["stroke"]
    strongest = answer.factors[0]
    assert (strongest.name, strongest.type) == ("HDL 31 mg/dL, which is low for this cohort", "measurement")
    product = math.prod(factor.times for factor in answer.factors)
    assert product == pytest.approx(hazard_ratio(answer.risk, answer.typical), rel=1e-3)


def test_the_shortlist_is_ranked_by_the_terms_that_the_risks_have(snapshot):
    landmark, evidence = Assessor(snapshot).known(patient(hdl(31), steroids()), LAST_DAY)
    found = evidence.terms(np.arange(snapshot.vocabulary.outcome_count, dtype=np.int32))
    weights = np.linspace(0.5, 1.5, found.shape[1], dtype=np.float32)
    basis = terms.basis_of(landmark.age, landmark.sex, float(landmark.observed))
    log_hazards = other_terms.log_hazards(snapshot.risk.others.tables, evidence._past, basis, weights)
    assert np.diff(log_hazards) == pytest.approx(np.diff(found @ weights), abs=1e-5)


def test_training_sees_a_day_as_serving_does(snapshot):
    record = patient(hdl(40, 700), steroids(300, end=ago(-9)), emergency(200), hdl(60, 150), emergency(5), hdl(9, 1))
    day = LAST_DAY - 100
    model = snapshot.risk
    panel = Panel(pack([record]), RiskDesign(model.coding, snapshot.vocabulary, LAST_DAY))
    who = np.array([0])
    landmarks = panel.landmarks(who, np.array([day]), model.longest_observed)
    moments = panel.moments(who, landmarks.day, landmarks.observed)
    asked = (np.array([0, 4]), np.arange(4, dtype=np.int32))
    of_conditions = terms.terms_at(model.tables, landmarks, *asked)
    of_others = other_terms.other_terms_at(model.others.tables, moments, terms.bases_of(landmarks), *asked)
    landmark, evidence = Forecaster(snapshot).describe(record, day).known
    served = np.hstack([terms.describe_named(model.tables, landmark)[0], evidence.terms(asked[1])])
    assert served == pytest.approx(np.hstack([of_conditions, of_others]), abs=1e-5)


def test_a_new_event_does_not_score_years_of_daily_results_again(snapshot, monkeypatch):
    record = patient(*(hdl(31, days) for days in range(2000, 0, -1)))
    assess(snapshot, record, LAST_DAY, YEAR, top=3)
    scored = []
    monkeypatch.setattr(snapshot.other_coding, "score_of", lambda row: scored.append(row) or -2.0)
    record.apply(make_event({**hdl(30, days=0), "patient_id": "a"}))
    found = {one.code: one for one in assess(snapshot, record, LAST_DAY, YEAR, top=3).conditions}
    assert [row.value for row in scored] == [30]
    assert found["stroke"].raised_by[0].display.startswith("HDL 30 mg/dL")


def test_without_other_predictors_there_are_no_further_terms_and_other_events_change_nothing(cohort):
    conditions = [event for event in cohort.events if event["type"] in ("observed", "condition")]
    plain = with_risks_alone(records_of(conditions[:2000]), Settings())
    assert plain.risk.others is None
    assert plain.risk.weights.terms.shape[-1] == len(terms.TERMS)
    found = risks(plain, hdl(31), steroids())
    assert found == risks(plain)
    assert b"type" not in msgspec.json.encode(found)


def test_other_events_are_fitted_though_none_has_a_value(cohort):
    events = [event for event in cohort.events[:6000] if event["type"] != "measurement"]
    fitted = decode_snapshot(encode_snapshot(with_risks_alone(records_of(events), Settings(outcomes=OUTCOMES))))
    assert risks(fitted, steroids(1400))["fracture"].risk > 1.5 * risks(fitted)["fracture"].risk
    answer = named_risks(fitted, steroids(1400))["fracture"]
    assert answer.low < answer.risk < answer.high


@pytest.mark.slow
def test_the_intervals_hold_the_true_risks():
    shares = coverage_with_others(2000, range(3))
    assert min(shares.values()) >= 0.8
    assert np.mean(list(shares.values())) <= 0.98
