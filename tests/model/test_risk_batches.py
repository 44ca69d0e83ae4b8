"""A batch's risks are those of its members one by one."""

import random

import pytest

from harm_stream.model import risk_batch
from harm_stream.model.outcomes.checks import outcomes_of
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk.assessor import Assessor
from harm_stream.model.risk.listing import RiskLister
from harm_stream.model.risk_batch import RiskBatch, RiskChoices
from harm_stream.model.settings import Settings
from harm_stream.records.events import make_event, system_and_code
from harm_stream.records.population import Population
from harm_stream.records.times import date_of
from testbed import known_others
from testbed.known_outcomes import with_risks_alone


@pytest.fixture(scope="module")
def snapshots(risk_snapshot, outcome_snapshot):
    records = Population.of(map(make_event, known_others.simulate(1000).events)).records()
    with_others = with_risks_alone(list(records), Settings(outcomes=known_others.OUTCOMES))
    return {"old": risk_snapshot, "named outcomes": outcome_snapshot, "other events": with_others}


def states(snapshot, seed):
    """Three patients' records after each of their events, with a day to ask about. A record changes in place."""
    draw = random.Random(seed)
    last_day = snapshot.risk.last_day
    population = Population()
    for _ in range(120):
        time = date_of(last_day - 30 * draw.randrange(12))
        system, code = system_and_code(draw.choice(snapshot.conditions[:12]))
        condition = {"type": "condition", "code": code, "system": system, "time": time}
        kinds = [
            *[condition] * 6,
            condition | {"standing": True},
            condition | {"code": f"{code}9"},  # which is a finer code, or an unknown one
            condition | {"code": "never fitted"},
            {"type": "cancel", "time": time},
            {"type": "patient", "traits": {"sex": draw.choice(["male", "female"]), "age": draw.randrange(90)}},
            {"type": "observed", "start": date_of(last_day - 400)},
            {"type": "measurement", "code": "HDL", "value": draw.randrange(20, 70), "unit": "mg/dL", "time": time},
            {"type": "drug", "code": "8640", "time": time},
            {"type": "visit", "code": "ER1", "time": time},
            *[{"type": "alive"}] * 2,
            {"type": "death", "time": time},
        ]
        event = make_event(draw.choice(kinds) | {"patient_id": draw.choice("abc")})
        yield population.apply(event).record, last_day - draw.choice([0, 0, 100])


def assessed(snapshot, choices, batches):
    lister = RiskLister(Assessor(snapshot))
    forecaster = Forecaster(snapshot) if outcomes_of(snapshot) else None
    answers = []
    for members in batches:
        batch = RiskBatch(lister, forecaster, choices)
        answers += [batch.add(record, day) for record, day in members]
        batch.compute()
        batch.finish()
    return answers


@pytest.mark.parametrize("name", ["old", "named outcomes", "other events"])
@pytest.mark.parametrize(
    "choices", [RiskChoices(180, top=3), RiskChoices(30, top=1, first_time=True), RiskChoices(90, top=None, curve=True)]
)
def test_a_batch_is_assessed_as_its_members_are_one_by_one(snapshots, name, choices):
    snapshot = snapshots[name]
    together = []
    for seed in range(3):
        answers = assessed(snapshot, choices, [states(snapshot, seed)])
        assert answers == assessed(snapshot, choices, ([state] for state in states(snapshot, seed)))
        together += answers
    assert any(answer.unknown_codes for answer in together)
    assert any(not answer.conditions for answer in together)
    assert any(answer.outcomes for answer in together) == (name != "old")
    types = {factor.type for answer in together for risk in answer.conditions for factor in risk.raised_by}
    assert ("measurement" in types) == (name == "other events")


def test_the_risks_are_the_same_when_a_batch_fills_up(outcome_snapshot, monkeypatch):
    choices = RiskChoices(180, top=3)
    expected = assessed(outcome_snapshot, choices, [states(outcome_snapshot, 0)])
    monkeypatch.setattr(risk_batch, "_MOST_ROWS", 50)
    assert assessed(outcome_snapshot, choices, [states(outcome_snapshot, 0)]) == expected
