"""Rules that have an other event on the left. The stored fit lends its conditions, and is given the predictors."""

import csv
import random
from datetime import date

import pytest
from msgspec.structs import replace

import harm_stream
from harm_stream.cli.commands.rules import rules as rules_command
from harm_stream.model.other_events import OtherPredictor, Scale
from harm_stream.model.snapshot import encode_snapshot
from harm_stream.records.codes import ICD_10_CM
from harm_stream.records.events import row_key
from testbed.command import write_events

INERT = [f"inert{number}" for number in range(20)]
USUAL = ["I10", "E78.5", "E11.9", "J00", "M54.50", "E66.9", "K21.9"]
COUGH = "R05.9"


@pytest.fixture(scope="module")
def snapshot(outcome_snapshot):
    others = [OtherPredictor(row_key("drug", None, code), 50) for code in ("lisinopril", *INERT)]
    others.append(OtherPredictor(row_key("visit", None, "emergency"), 50))
    scales = {"mg/dl": Scale([30, 90], [-2, 2], (0, 300))}
    others.append(OtherPredictor(row_key("measurement", None, "hdl"), 50, "HDL", scales))
    return replace(outcome_snapshot, others=others)


def on(day, row_type, code, patient="p", **fields):
    time = day and date.fromordinal(738_000 + day).isoformat()
    system = ICD_10_CM if row_type == "condition" else None
    return {"type": row_type, "patient_id": patient, "time": time, "code": code, "system": system, **fields}


def of_others(snapshot, events, **options):
    listed = harm_stream.rules(events, snapshot=snapshot, **options)
    return {(one["lhs"][0]["name"], one["rhs"]["code"]): one for one in listed if "type" in one["lhs"][0]}


def counted(snapshot, *events):
    return {pair: (one["y"], one["n"]) for pair, one in of_others(snapshot, events, min_patients=1).items()}


@pytest.fixture(scope="module")
def cohort():
    """A cough follows lisinopril half of the time, and otherwise a fiftieth. The other drugs do nothing."""
    draw = random.Random(3)
    events = []
    for patient in map(str, range(400)):
        favourite = draw.choice(USUAL)
        has_taken = False
        for day in range(10, 70, 10):
            coughs = draw.random() < (0.5 if has_taken else 0.02)
            events.append(on(day, "condition", COUGH if coughs else draw.choice([favourite, *USUAL]), patient))
            has_taken = draw.random() < 0.03
            drugs = [draw.choice(INERT), *["lisinopril"] * has_taken]
            events += [on(day + 1, "drug", code, patient) for code in drugs]
    return events


def test_a_planted_rule_is_found_and_independent_things_are_not_strong(snapshot, cohort):
    found = of_others(snapshot, cohort)
    planted = found.pop(("lisinopril", COUGH))
    assert planted["low"] < planted["y"] / planted["n"] < planted["high"]
    assert planted["mean"] == pytest.approx(0.5, abs=0.15) and planted["lift"] > 8
    inert = [rule for (drug, _), rule in found.items() if drug in INERT]
    assert len(inert) > 100 and max(rule["lift"] for rule in inert) < 2
    assert max(rule["lift"] * rule["low"] / rule["mean"] for rule in inert) < 1.1


def test_a_drug_is_about_the_next_encounter_on_a_later_day_and_counts_once_for_it(snapshot):
    conditions = [on(1, "condition", "I10"), on(5, "condition", COUGH), on(9, "condition", "J00")]
    drugs = [on(day, "drug", "lisinopril") for day in (1, 2, 9)]
    assert counted(snapshot, *conditions, *drugs) == {("lisinopril", COUGH): (1, 1)}


def test_with_no_dates_the_next_encounter_is_the_next_to_arrive(snapshot):
    rows = [("condition", "I10", "1"), ("drug", "lisinopril", "1"), ("condition", COUGH, "2")]
    events = [on(None, row_type, code, encounter_id=name) for row_type, code, name in rows]
    assert counted(snapshot, *events) == {("lisinopril", COUGH): (1, 1)}


def test_a_visit_is_about_its_own_encounter(snapshot):
    visits = [on(day, "visit", "emergency") for day in (1, 3, 5)]
    conditions = [on(1, "condition", "I10"), on(4, "condition", "J00"), on(5, "condition", COUGH)]
    assert counted(snapshot, *visits, *conditions) == {("emergency", "I10"): (1, 2), ("emergency", COUGH): (1, 2)}


def test_a_measurement_counts_only_where_it_is_low_or_high_in_a_fitted_unit(snapshot):
    results = [(35, "mg/dL", "I10"), (60, "mg/dL", "J00"), (85, "mg/dL", COUGH), (1, "mmol/L", "E11.9")]
    events = []
    for day, (value, unit, code) in enumerate(results, 1):
        events += [on(2 * day, "measurement", "hdl", value=value, unit=unit), on(2 * day + 1, "condition", code)]
    assert counted(snapshot, *events) == {("low HDL", "I10"): (1, 1), ("high HDL", COUGH): (1, 1)}


def test_a_patient_whose_right_side_is_standing_is_not_counted(snapshot):
    events = [on(1, "condition", COUGH, "q", standing=True)]
    for patient in "pq":
        events += [on(1, "drug", "lisinopril", patient), on(2, "condition", COUGH, patient)]
    assert counted(snapshot, *events) == {("lisinopril", COUGH): (1, 1)}


def test_the_command_finds_a_rule_by_its_type_and_marks_it(snapshot, cohort, tmp_path):
    (tmp_path / "snapshot").write_bytes(encode_snapshot(snapshot))
    write_events(tmp_path / "events.jsonl", cohort)
    options = {"snapshot": tmp_path / "snapshot", "search": "drug:lisinopril -> r05", "out": tmp_path / "rules"}
    rules_command(tmp_path / "events.jsonl", format="csv", **options)
    (row,) = csv.DictReader((tmp_path / "rules").read_text().splitlines())
    assert (row["lhs_type"], row["lhs_code"], row["rhs_code"]) == ("drug", "lisinopril", COUGH)
    rules_command(tmp_path / "events.jsonl", **options)
    assert "drug: lisinopril → " in (tmp_path / "rules").read_text()
