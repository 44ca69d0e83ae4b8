"""An outcome that is a visit, asked of those who have had a drug: from one fit to each of its uses."""

import asyncio
import random
from datetime import date

import pytest

import harm_stream
from harm_stream.errors import HarmWarning
from tests.support.indexed_workers import IndexedWorkers
from tests.support.workers import Workers
from tests.support.worklists import AT, DAY, enrolled

OUTCOMES = """
[outcomes.acute]
type = "visit"
codes = ["emergency"]
first_onset = false
among = { with = ["drug:statin"] }
alert = { risk = 0.4, days = 180 }
"""


def on(day, row_type, code, patient_id, **fields):
    time = date.fromordinal(DAY + day).isoformat()
    return {"type": row_type, "patient_id": patient_id, "time": time, "code": code, **fields}


@pytest.fixture(scope="module")
def events():
    """Two in three take a statin. A patient who takes insulin has ten times the rate of emergencies."""
    draw = random.Random(1)
    found = []
    for number in range(600):
        name = f"p{number}"
        found += enrolled(name, draw.randint(40, 80))
        takes_insulin = number % 4 == 0
        drugs = ["statin"] * (number % 3 > 0) + ["insulin"] * takes_insulin
        for day in range(-540, 200, 30):
            if draw.random() < 0.3:
                found.append(on(day, "condition", draw.choice(["cough", "rash", "gout", "emergency"]), name))
            if day % 180 == 0:
                found += [on(day, "drug", code, name) for code in drugs]
            if draw.random() < (0.2 if takes_insulin else 0.02):
                found.append(on(day + 1, "visit", "emergency", name))
    return found


@pytest.fixture(scope="module")
def past(events):
    return [event for event in events if event.get("time", AT) <= AT]


@pytest.fixture(scope="module")
def snapshot(past, tmp_path_factory):
    path = tmp_path_factory.mktemp("outcomes") / "outcomes.toml"
    path.write_text(OUTCOMES)
    return harm_stream.fit(past, outcomes=path, blend=False).snapshot


def test_evaluate_counts_the_visits_of_those_who_had_the_drug(snapshot, events, past):
    later = [event for event in events if event.get("time", AT) > AT]
    judged = harm_stream.evaluate(past, test=later, snapshot=snapshot, risk_days=150)
    eligible = {event["patient_id"] for event in past if event.get("code") == "statin"}
    last = date.fromordinal(snapshot.risk.last_day + 150).isoformat()
    first = date.fromordinal(snapshot.risk.last_day).isoformat()
    cases = {one["patient_id"] for one in events if one["type"] == "visit" and first < one["time"] <= last}
    everyone = judged.outcomes[0]
    assert (everyone["patients"], everyone["cases"]) == (len(eligible), len(cases & eligible))
    assert everyone["auc"] > 0.7


def test_a_worklist_warns_that_its_input_has_no_other_events(snapshot, past):
    conditions = [event for event in past if event["type"] not in ("drug", "visit")]
    with pytest.warns(HarmWarning, match="fitted with visits and drugs, and the input has none"):
        assert harm_stream.worklist(conditions, snapshot=snapshot, outcome="acute", at=AT, days=90) == []


def test_a_drug_that_makes_a_patient_eligible_raises_an_alert(snapshot):
    workers = Workers(snapshot, alerts=True)
    workers.send(*enrolled("a", 60), on(-20, "drug", "insulin", "a"), on(-10, "visit", "emergency", "a"))
    workers.send(*enrolled("b", 60), on(0, "drug", "statin", "b"), on(0, "drug", "statin", "a"))
    assert [(one["patient_id"], one["as_of"], one["event"]["code"]) for one in workers.alerts] == [("a", AT, "statin")]


def test_an_alert_is_judged_on_the_day_of_a_result_in_an_earlier_stay(snapshot):
    workers = Workers(snapshot, alerts=True)
    stay = [on(-30, "visit", "emergency", "a", encounter_id="stay"), on(-20, "drug", "insulin", "a")]
    workers.send(*enrolled("a", 60), *stay, on(0, "drug", "statin", "a", encounter_id="stay"))
    assert [one["as_of"] for one in workers.alerts] == [AT]


def test_the_live_list_follows_other_events(snapshot):
    workers = IndexedWorkers(snapshot, [*enrolled("a", 60), *enrolled("b", 60), on(-9, "drug", "statin", "a")])
    assert asyncio.run(workers.checked_ids(outcome="acute", days=90)) == ["a"]
    workers.send(on(-5, "drug", "statin", "b"), on(-5, "drug", "insulin", "b"))
    assert asyncio.run(workers.checked_ids(outcome="acute", days=90)) == ["b", "a"]
