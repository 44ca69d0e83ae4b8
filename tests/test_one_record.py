"""Files, `Predictor`, the worker and the training code agree on what was known on each day."""

import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import harm_stream
from harm_offline.cohort.event_table import pack
from harm_offline.risk.panel import Panel, RiskDesign
from harm_stream import Predictor
from harm_stream.model.risk import terms
from harm_stream.model.risk.assessor import Assessor
from harm_stream.records.times import day_of
from harm_stream.serve.subject import Query, Subject
from harm_stream.serve.views import VIEWS
from testbed.command import condition, write_events
from tests.support.cohorts import records_of
from tests.support.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::harm_stream.HarmWarning")

IDS = ("a", "b", "c")
DATES = ("2021-03-01", "2021-09-15", "2022-02-01", "2022-02-02", "2023-05-05", "2024-06-30")
_id = st.sampled_from(IDS)
_date = st.sampled_from(DATES)
_code = st.sampled_from(["I10", "E11.9", "I48.91", "R00.2", "Z99.9"])
_traits = {
    "age": st.integers(30, 80),
    "sex": st.sampled_from(["male", "female"]),
    "site": st.sampled_from(["north", "south", "east"]),
}


def _event(kind, **fields):
    return st.fixed_dictionaries({"type": st.just(kind), "patient_id": _id, **fields})


def _condition(**fields):
    return _event("condition", code=_code, system=st.just("ICD-10-CM"), **fields)


@st.composite
def histories(draw):
    """Each patient is described and enters observation. The rest arrives in any order of dates."""
    events = []
    for patient_id in IDS:
        age_at = draw(st.sampled_from([None, "2021-01-01"]))
        traits = draw(st.fixed_dictionaries(_traits))
        events.append({"type": "patient", "patient_id": patient_id, "traits": traits, "age_at": age_at})
        events.append({"type": "observed", "patient_id": patient_id, "start": "2021-01-01", "end": "2021-12-31"})
    kinds = [
        *[_condition(time=_date)] * 5,
        _condition(time=st.none()),
        _condition(time=st.none() | _date, standing=st.just(True)),
        _event("patient", traits=st.fixed_dictionaries({}, optional=_traits), age_at=_date),
        _event("observed", start=_date, end=st.sampled_from([None, "2024-12-31"])),
        _event("death", time=st.just("2023-05-05")),
        _event("merge", into=_id),
    ]
    return events + draw(st.lists(st.sampled_from(kinds).flatmap(lambda kind: kind), max_size=25))


def known_by(date, events):
    return [event for event in events if (event.get("time") or event.get("start") or event.get("age_at") or "") <= date]


def from_a_file(events, snapshot, date, folder):
    risks = {}
    file = write_events(folder / "events.jsonl", events)
    for row in harm_stream.risk(file, snapshot=snapshot, at=date, days=180, top=2):
        risks.setdefault(row["patient_id"], []).append((row["code"], row["risk"]))
    return risks


def listed(risks):
    return [(one.code, one.risk) for one in risks.conditions]


@settings(max_examples=60)
@given(histories(), _date)
def test_every_path_gives_the_same_risks_and_no_later_row_changes_them(risk_snapshot, tmp_path_factory, events, date):
    folder = tmp_path_factory.getbasetemp()
    expected = from_a_file(known_by(date, events), risk_snapshot, date, folder)
    assert from_a_file(events, risk_snapshot, date, folder) == expected

    workers = Workers(risk_snapshot, top=2)
    workers.send(*events)
    predictor = Predictor(risk_snapshot, top=2, risk_days=180)
    for event in events:
        predictor.feed(event)
    for patient_id in IDS:
        record = workers.find(patient_id)
        risks = listed(workers.recommender.risks(record, day_of(date), 180))
        has_left = (record.follow_up.as_of(day_of(date)).end or day_of(date)) < day_of(date)
        # A file's list leaves out whoever has left, though they can still be asked about.
        assert expected.get(record.patient_id, risks if has_left else []) == risks
        # This event changes nothing, and is answered as of its own day.
        asked = predictor.feed({"type": "cancel", "patient_id": patient_id, "encounter_id": "none", "time": date})
        assert asked.deceased == (record.follow_up.died is not None)
        assert asked.deceased or listed(asked.risks) == risks


def terms_in_training(records, snapshot, date):
    """[patient, outcome, term]"""
    design = RiskDesign(snapshot.risk.coding, snapshot.vocabulary, day_of(DATES[-1]))
    patients = np.arange(len(records))
    days = np.full(len(records), day_of(date))
    landmarks = Panel(pack(records), design).landmarks(patients, days, snapshot.risk.longest_observed)
    outcomes = np.tile(np.arange(design.outcomes, dtype=np.int32), len(records))
    found = terms.terms_at(snapshot.risk.tables, landmarks, np.arange(len(records) + 1) * design.outcomes, outcomes)
    return found.reshape(len(records), design.outcomes, -1)


@given(histories(), _date)
def test_training_sees_each_day_as_serving_does(risk_snapshot, events, date):
    records = records_of(events)
    trained = terms_in_training(records, risk_snapshot, date)
    tables = risk_snapshot.risk.tables
    assessor = Assessor(risk_snapshot)
    for own, record in zip(trained, records_of(known_by(date, events)), strict=True):
        landmark = assessor.known(record.as_of(day_of(date)), day_of(date)).landmark
        profile = terms.profile_of(tables, landmark)
        outcomes = np.arange(len(own), dtype=np.int32)
        served = terms.terms_of(tables, profile, landmark.day, outcomes)
        assert own == pytest.approx(served, abs=1e-5)


def test_training_takes_a_standing_condition_as_no_case_and_as_unknown_before_its_date(risk_snapshot):
    events = [{"type": "observed", "patient_id": "a", "start": "2021-01-01"}]
    events.append(condition("a", None, "I10", system="ICD-10-CM", time="2022-02-02", standing=True))
    had = terms.TERMS.index("conditions_had")
    found = [terms_in_training(records_of(events), risk_snapshot, date)[0, 0, had] for date in DATES[2:4]]
    assert found == [0, pytest.approx(math.log(2))]
    design = RiskDesign(risk_snapshot.risk.coding, risk_snapshot.vocabulary, day_of(DATES[-1]))
    assert Panel(pack(records_of(events)), design).series.is_case.tolist() == [False]


def described(age, age_at, sex="male"):
    return [
        {"type": "patient", "patient_id": "a", "traits": {"age": age, "sex": sex}, "age_at": age_at},
        {"type": "observed", "patient_id": "a", "start": "2021-01-01"},
    ]


def test_an_age_that_is_stated_for_a_later_day_counts_back_to_the_day_asked(risk_snapshot, tmp_path):
    def risks(age, age_at):
        return from_a_file(described(age, age_at), risk_snapshot, "2024-01-01", tmp_path)["a"]

    assert risks(74, "2028-01-01") == risks(70, "2024-01-01")
    assert dict(risks(70, "2024-01-02")) == pytest.approx(dict(risks(70, "2024-01-01")), rel=1e-3)


def view(name, events, snapshot, **query):
    workers = Workers(snapshot, top=2)
    workers.send(*events)
    return VIEWS[name].render(Subject.of(workers.find("a"), workers.recommender, Query(**query), None))


def test_a_worker_gives_risks_for_a_day_before_a_death_and_none_for_today(risk_snapshot, tmp_path):
    events = described(70, None)
    events[1]["end"] = "2023-12-31"
    alive = from_a_file(events, risk_snapshot, "2023-01-01", tmp_path)["a"]
    events.append({"type": "death", "patient_id": "a", "time": "2024-06-01"})
    assert listed(view("risk", events, risk_snapshot, days=180, at=datetime.date(2023, 1, 1))) == alive != []
    assert not view("chart", events, risk_snapshot, at=datetime.date(2023, 1, 1)).prediction.deceased
    assert listed(view("risk", events, risk_snapshot, days=180)) == []


def test_a_chart_gives_the_age_on_its_day_and_not_the_one_first_stated(risk_snapshot):
    events = described(2, "2005-06-01", sex="female")
    ages = [view("chart", events, risk_snapshot, at=datetime.date(2027, month, 1)).traits["age"] for month in (5, 6)]
    assert ages == [23, 24]
    assert view("chart", events, risk_snapshot).traits["age"] >= 20
    death = {"type": "death", "patient_id": "a", "time": "2010-07-01"}
    assert view("chart", [*events, death], risk_snapshot).traits["age"] == 7
