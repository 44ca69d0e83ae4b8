"""Visits, drugs, measurements and procedures in FHIR."""

import json
from collections import Counter

import pytest

from harm_stream import InputError
from harm_stream.records.codes import ACT_CODE, CPT, ICD_10_PCS, LOINC, NDC, RXNORM, SNOMED
from harm_stream.records.events import make_event
from harm_stream.records.record import Record
from tests.support.feeds import ODD_FILES, SECRET, bundle, deletion, fhir_condition, read, write
from tests.support.listening import delete, listening, post
from tests.support.product import sample

DAY = "2024-03-01"
LATER = "2024-03-09"


def concept(system, code):
    return {"coding": [{"system": system, "code": code}]}


def resource(kind, **fields):
    return {"resourceType": kind, "id": "r1", "subject": {"reference": "Patient/p1"}} | fields


def result(**fields):
    stated = {"code": concept(LOINC, "2823-3"), "effectiveDateTime": DAY, "valueQuantity": {"value": 4.1}}
    return resource("Observation", **stated | fields)


def pressure(*codes, **fields):
    components = [{"code": concept(LOINC, code), "valueInteger": 90} for code in codes]
    return result(valueQuantity=None, component=components, **fields)


def drug(kind="Request", **fields):
    stated = {"medicationCodeableConcept": concept(RXNORM, "860975")}
    times = dict.fromkeys(("authoredOn", "effectiveDateTime", "whenHandedOver"), DAY)
    return resource(f"Medication{kind}", **stated | times | fields)


def procedure(**fields):
    return resource("Procedure", **{"code": concept(CPT, "00100"), "performedDateTime": DAY} | fields)


def encounter(**fields):
    stated = {"id": "v1", "class": {"system": ACT_CODE, "code": "EMER"}, "period": {"start": DAY, "end": LATER}}
    return resource("Encounter", **stated | fields)


def claim(**fields):
    items = [{"productOrService": concept(*one)} for one in ((NDC, "00999012304"), (CPT, "80061"), (SNOMED, "1234"))]
    stated = {
        "patient": {"reference": "Patient/p1"},
        "type": concept("urn:types", "institutional"),
        "billablePeriod": {"start": DAY, "end": LATER},
        "procedure": [{"date": DAY, "procedureCodeableConcept": concept("urn:oid:2.16.840.1.113883.6.4", "0DTJ4ZZ")}],
        "item": items,
    }
    return resource("Claim", **stated | fields)


@pytest.fixture
def convert(tmp_path):
    def as_ndjson(*resources, **options):
        lines = [json.dumps(one) for one in resources]
        return read(write(tmp_path, {"r": "\n".join(lines)}), other_events=True, **options)

    return as_ndjson


def rows(events, *fields):
    """These fields of each other event that the record ends with."""
    record = Record("p1")
    for event in events:
        record.apply(make_event(event))
    held = [row for visit in record.timeline for row in visit.others]
    return [tuple(getattr(row, name) for name in fields) if fields else row.code for row in held]


@pytest.mark.parametrize(
    ("folder", "fields", "expected"),
    [
        ("other-below-limit", ("comparator", "value", "unit"), [("<", 0.5, "mg/L"), ("<", 0.1, "ng/mL")]),
        ("other-blood-pressure", ("code", "value"), [("8462-4", 92), ("8480-6", 148), ("8480-6", 136)]),
        ("other-medication-reference", (), ["860975", "314076", "617310"]),
    ],
)
def test_odd_files_give_their_right_results(folder, fields, expected):
    events, _ = read(ODD_FILES / folder, other_events=True)
    assert rows(events, *fields) == expected
    assert rows(read(ODD_FILES / folder)[0]) == []


def test_a_dangling_reference_is_counted():
    _, account = read(ODD_FILES / "other-medication-reference", other_events=True)
    assert "Skipped 1: 1 drugs whose Medication is not in the input" in account


def test_a_reference_finds_a_later_medication_and_prefers_its_own_bundles(convert):
    def order(name):
        return drug(id=name, medicationCodeableConcept=None, medicationReference={"reference": "Medication/1"})

    def medication(code):
        return {"resourceType": "Medication", "id": "1", "code": concept(RXNORM, code)}

    events, _ = convert(bundle([order("a"), medication("11")]), order("b"), bundle([medication("22"), order("c")]))
    assert rows(events) == ["11", "22", "22"]


@pytest.mark.parametrize(
    ("given", "withdrawal"),
    [
        (result(), {"status": "entered-in-error"}),
        (result(), {"status": "registered"}),
        (pressure("8480-6", "8462-4"), {"status": "cancelled"}),
        (drug(), {"status": "draft"}),
        (drug(), {"intent": "proposal"}),
        (drug(), {"doNotPerform": True}),
        (drug("Statement"), {"status": "intended"}),
        (drug("Statement"), {"taken": "n"}),
        (drug("Statement"), {"adherence": {"code": concept("urn:adherence", "not-taking")}}),
        (drug("Dispense"), {"status": "in-progress"}),
        (drug("Administration"), {"status": "not-done"}),
        (drug("Administration"), {"wasNotGiven": True}),
        (procedure(), {"status": "preparation"}),
        (procedure(), {"notDone": True}),
        (encounter(), {"status": "cancelled"}),
        (claim(), {"status": "cancelled"}),
    ],
)
def test_what_did_not_take_place_takes_back_an_earlier_version_in_any_run(convert, given, withdrawal):
    earlier, _ = convert(given)
    assert rows(earlier)
    assert rows(convert(given, given | withdrawal)[0]) == []
    assert rows(earlier + convert(given | withdrawal)[0]) == []


@pytest.mark.parametrize("given", [pressure("8480-6"), drug(), procedure(), encounter(), claim()])
def test_a_delete_takes_all_of_a_resources_rows(convert, given):
    deleted = deletion(f"{given['resourceType']}/{given['id']}")
    assert rows(convert(given, deleted)[0]) == []


def test_the_highest_version_wins_and_drops_the_components_that_it_lacks(convert):
    first = pressure("8480-6", "8462-4", meta={"versionId": "1"})
    second = pressure("8462-4", meta={"versionId": "2"})
    assert rows(convert(first, second)[0]) == rows(convert(second, first)[0]) == ["8462-4"]


@pytest.mark.parametrize(
    ("fields", "known"),
    [
        ({"issued": f"{LATER}T08:00:00Z"}, f"{LATER}T08:00:00Z"),
        ({"issued": "2024-02-01T08:00:00Z"}, DAY),
        ({"issued": "2026-01-01T08:00:00Z"}, DAY),
        ({"issued": "2026-01-01T08:00:00Z", "status": "corrected"}, "2026-01-01T08:00:00Z"),
        ({"effectiveDateTime": None, "effectivePeriod": {"start": DAY, "end": LATER}}, LATER),
        ({"effectiveDateTime": "2024-02"}, "2024-02-29"),
        ({"effectiveDateTime": None, "encounter": {"reference": "Encounter/v1"}}, LATER),
    ],
)
def test_a_result_is_known_from_when_it_was_reported(convert, fields, known):
    events, _ = convert(result(**fields), encounter())
    (measurement,) = [event for event in events if event["type"] == "measurement"]
    assert measurement["time"] == known
    assert "encounter_id" not in measurement


def test_what_cannot_be_dated_is_skipped_and_counted(convert):
    undated = procedure(performedDateTime=None, encounter={"reference": "Encounter/v1"})
    events, account = convert(undated, result(effectiveDateTime=None), encounter(period={"start": DAY}))
    assert rows(events) == ["EMER"]
    assert "2 other events that cannot be dated" in account


def test_a_bad_date_is_an_error_that_names_its_line(convert):
    with pytest.raises(InputError, match="line 2: issued is not a FHIR date"):
        convert(result(), result(issued="03/01/2024"))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ({"valueQuantity": {"value": 0, "unit": "mmHg", "code": "x", "system": "urn:local"}}, (0, "mmHg")),
        ({"valueQuantity": {"value": 7, "unit": "%age", "code": "%", "system": "http://unitsofmeasure.org"}}, (7, "%")),
        ({"valueQuantity": {"value": 7, "comparator": "ad"}}, (None, None)),
        ({"valueInteger": 0}, (0, None)),
        ({"valueString": f"12 {SECRET} Street"}, (None, None)),
        ({"valueString": "5550100123"}, (None, None)),
        ({"valueString": "12345", "category": [concept("urn:categories", "survey")]}, (None, None)),
        ({"valueCodeableConcept": {"text": SECRET}}, (None, None)),
    ],
)
def test_a_result_keeps_only_its_number_and_unit(convert, value, expected):
    events, _ = convert(result(**{"valueQuantity": None} | value))
    assert rows(events, "value", "unit") == [expected]
    assert SECRET not in json.dumps(events)


def test_one_coding_is_chosen_whatever_their_order_and_never_free_text(convert):
    stated = [("urn:local", "1"), (NDC, "0999-0123-04"), (RXNORM, "860975"), (RXNORM, "1 tablet")]
    codings = [{"system": system, "code": code} for system, code in stated]
    for ordered in (codings, codings[::-1]):
        order = drug(medicationCodeableConcept={"coding": ordered})
        assert rows(convert(order)[0]) == ["860975"]
        assert rows(convert(order, prefer_system=["NDC"])[0]) == ["00999012304"]
    assert rows(convert(drug(medicationCodeableConcept={"text": SECRET}), procedure())[0]) == ["00100"]


@pytest.mark.parametrize(
    "kinds",
    [
        {"serviceType": concept("urn:services", "MED")},
        {"class": "emergency", "type": [concept("urn:services", "MED")]},
        {"class": [concept(ACT_CODE, "EMER")], "serviceType": [{"concept": concept("urn:services", "MED")}]},
    ],
)
def test_a_visit_comes_before_its_conditions_in_each_release(convert, kinds):
    events, _ = convert(fhir_condition("428"), encounter(**kinds), encounter(id="v2", status="planned"))
    assert [(event["type"], event["code"]) for event in events] == [
        ("visit", "EMER"),
        ("visit", "MED"),
        ("condition", "428"),
    ]
    assert (events[0]["system"], events[0]["time"], events[0]["encounter_id"]) == (ACT_CODE, DAY, "v1")


def test_a_cancelled_encounter_and_a_test_patient_give_no_other_events(convert):
    within = result(encounter={"reference": "Encounter/v1"})
    assert rows(convert(within, encounter(status="cancelled"))[0]) == []
    tester = {"resourceType": "Patient", "id": "p1", "meta": {"security": [{"code": "HTEST"}]}}
    events, account = convert(within, tester, {"resourceType": "Patient", "id": "p2"})
    assert rows(events) == []
    assert "1 other events of patients who are labelled as test data" in account


@pytest.mark.parametrize("other_diagnoses", ["fallback", "never"])
def test_a_stays_claim_gives_its_procedures_and_drugs_at_the_discharge(convert, other_diagnoses):
    events, _ = convert(claim(), other_diagnoses=other_diagnoses)
    expected = [("procedure", ICD_10_PCS, LATER), ("drug", NDC, LATER), ("procedure", CPT, LATER)]
    assert rows(events, "type", "system", "time") == expected


@pytest.mark.parametrize(("count", "id_length", "kept"), [(300, 1, 300), (600, 1, 2), (450, 60, 2)])
def test_a_day_past_the_limits_keeps_the_last_result_in_each_unit(convert, count, id_length, kept):
    def charted(minute):
        quantity = {"value": minute, "unit": "ab"[minute % 2]}
        time = f"{DAY}T{minute // 60:02}:{minute % 60:02}:00Z"
        return result(id=f"{minute:0{id_length}}", effectiveDateTime=time, valueQuantity=quantity)

    events, account = convert(*map(charted, reversed(range(count))))
    assert rows(events, "value") == [(minute,) for minute in range(count - kept, count)]
    assert (f"{count - kept} other events that a later one repeats" in account) == (kept < count)


def test_a_day_with_too_many_different_codes_loses_none(convert):
    results = [result(id=str(number), code=concept("urn:local", f"c{number}")) for number in range(520)]
    assert len(rows(convert(*results)[0])) == 520


def test_syntheas_bundles_give_all_their_other_events_and_the_same_conditions():
    events, _ = read(sample("synthea-fhir"), other_events=True)
    expected = {"measurement": 313, "visit": 124, "procedure": 31, "drug": 12}
    assert Counter(event["type"] for event in events if event["type"] in expected) == expected
    assert [event for event in events if event["type"] not in expected] == read(sample("synthea-fhir"))[0]


def test_listen_takes_other_events_and_corrects_those_that_send_gave(deployment):
    sent = bundle([pressure("8480-6", "8462-4"), drug()])
    deployment.harm("send", "--other-events", "-", stdin=json.dumps(sent))
    _, url, _ = listening(deployment, "--other-events")
    assert post(url, pressure("8480-6", meta={"versionId": "2"})) == (200, "Read 1 retract, 1 measurement.")
    assert delete(url, "/MedicationRequest/r1") == (200, "Read 1 retract.")

    assert post(url, {"resourceType": "Medication", "id": "m", "code": concept(RXNORM, "11")}).status == 200
    order = drug(id="r2", medicationCodeableConcept=None, medicationReference={"reference": "Medication/m"})
    assert post(url, order) == (200, "Read 1 drug.")
