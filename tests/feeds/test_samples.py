"""Public samples, against the counts that come with them."""

import json
from collections import Counter

import pytest

from tests.support.cohorts import records_of
from tests.support.feeds import read
from tests.support.product import sample


def conditions(events):
    """As written: those inside a replace too, and before any correction is applied."""
    inner = [event | report for event in events if event["type"] == "replace" for report in event["conditions"]]
    return [event for event in events if event["type"] == "condition"] + inner


def rows(found):
    return {(one["patient_id"], one.get("encounter_id"), one.get("system"), one["code"]) for one in found}


def codes(found):
    return {(one.get("system"), one["code"]) for one in found}


def patients_and_codes(found):
    return {(one["patient_id"], one["code"]) for one in found}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mimic-iv-demo/csv", (100, 4506, 1474, 4506)),
        ("mimic-iv-demo/fhir", (100, 4506, 1474, 4506)),
        ("mimic-iv-demo/omop", (100, 16_441, 979, 4154)),
        ("mimic-iv-demo/meds", (20, 541, 335, 541)),
        ("synthea-fhir", (3, 39, 20, 39)),
        ("fhir-r4-examples", (4, 11, 11, 11)),  # the twelfth Condition has only free text
    ],
)
def test_patients_conditions_codes_and_distinct_rows(name, expected):
    events, _ = read(sample(name))
    found = conditions(events)
    patients = {event["patient_id"] for event in events}
    assert (len(patients), len(found), len(codes(found)), len(rows(found))) == expected


def test_mimics_csv_and_fhir_copies_give_the_same_conditions_with_names():
    folder = sample("mimic-iv-demo")
    ids = {}  # the CSV files' id for each FHIR id
    for name in ("MimicPatient", "MimicEncounter"):
        resources = map(json.loads, (folder / "fhir" / f"{name}.ndjson").read_text().splitlines())
        ids |= {one["id"]: one["identifier"][0]["value"] for one in resources}
    csv_events, _ = read(folder / "csv")
    fhir_events, _ = read(folder / "fhir")
    from_csv = conditions(csv_events)
    from_fhir = conditions(fhir_events)
    assert rows(from_csv) == {(ids[patient], ids[encounter], *code) for patient, encounter, *code in rows(from_fhir)}
    assert all(one["display"] and one["time"] for one in from_csv + from_fhir)


def test_the_hl7_samples():
    events, account = read(sample("hl7v2"), test_data=True)  # two are marked as training
    kinds = Counter(event["type"] for event in events)
    found = conditions(events)
    # Of the 22 segments one deletes a problem, and so is a retraction.
    written = found + [event for event in events if event["type"] == "retract"]
    assert (len(found), kinds["retract"], kinds["cancel"], kinds["merge"]) == (21, 1, 2, 4)
    assert (len(codes(written)), len(rows(written))) == (8, 10)  # a second PV1 adds a row
    assert "files of no known format" in account


def test_the_cdisc_pilot():
    events, account = read(sample("cdisc-pilot"))
    history = [one for one in conditions(events) if one.get("standing")]
    adverse = [one for one in conditions(events) if not one.get("standing")]
    assert (len(adverse), len(history), len({one["code"] for one in adverse + history})) == (1191, 1564, 615)
    assert len(patients_and_codes(adverse)) == 822
    assert len(patients_and_codes(history)) == 1512
    assert Counter(len(one["time"]) for one in adverse) == {10: 1165, 7: 15, 4: 11}
    assert "254 without a code" in account
    arms = Counter(record.traits["arm"] for record in records_of(events))
    assert (arms.total(), arms["Screen Failure"], len(arms)) == (306, 52, 4)


@pytest.mark.parametrize(
    ("name", "count", "dated", "patients"),
    [
        ("adam-adae", 1191, 1180, 225),
        ("dataset-json", 74 + 17, 91, 17),
        ("synthea-csv", 4428, 4428, 111),
        ("fhir-bulk", 555, 555, 13),
        ("bluebutton-eob", 21 - 5, 16, 1),  # five are the filler 9999999
        ("desynpuf", 26, 26, 2),
        ("ccda", 4, 4, 1),
        ("mimic-iii", 1761, 1761, 100),
        ("eicu-raw", 24_978, 24_978, 1709),
    ],
)
def test_exports_as_users_bring_them(name, count, dated, patients):
    events, _ = read(sample(f"exports/{name}"), date_order="mdy" if name == "mimic-iii" else None)
    found = conditions(events)
    assert (len(found), sum("time" in one for one in found)) == (count, dated)
    assert len({one["patient_id"] for one in found}) == patients
    assert "444222222" not in json.dumps(events)  # the C-CDA sample's social security number


def test_each_eicu_stay_comes_out_in_the_order_of_its_offsets():
    events, _ = read(sample("exports/eicu-raw"))
    assert sum(one["system"] != "eICU" for one in conditions(events)) == 21_206
    for record in records_of(events):
        entered = {}
        for encounter in record.timeline:
            stay, _, offset = encounter.name.partition(" at ")
            entered.setdefault(stay, []).append(int(offset))
        assert all(offsets == sorted(offsets) for offsets in entered.values())


def test_adam_gives_the_same_whole_dates_as_the_sdtm_that_it_was_made_from():
    def dated(name):
        found = conditions(read(sample(name))[0])
        return {
            (one["patient_id"], one["code"], one["time"]) for one in found if not one.get("standing") and "time" in one
        }

    assert {one for one in dated("cdisc-pilot") if len(one[2]) == 10} <= dated("exports/adam-adae")


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("exports/synthea-csv", {"visit": 2500, "drug": 3000}),
        ("exports/desynpuf", {"visit": 5, "procedure": 6}),
        ("exports/tuva", {"visit": 5980, "procedure": 5460, "drug": 608}),
        ("mimic-iv-demo/csv/admissions.csv", {"visit": 275}),
        ("mimic-iv-demo/omop/visit_occurrence.csv", {"visit": 852}),
    ],
)
def test_other_events_are_as_many_as_a_plain_count_of_the_tables_gives(folder, expected):
    events, _ = read(sample(folder), other_events=True)
    assert Counter(event["type"] for event in events if event["type"] not in ("condition", "patient")) == expected


def test_a_record_can_hold_every_day_in_intensive_care():
    events, _ = read(sample("mimic-iv-demo/meds/data/held_out"), other_events=True)
    rows = Counter((event["patient_id"], event.get("encounter_id") or event.get("time", "")[:10]) for event in events)
    assert 400 < max(rows.values()) <= 500
