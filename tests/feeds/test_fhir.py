import json

import pytest

from harm_stream import InputError
from tests.support.cohorts import records_of
from tests.support.feeds import ICD_9, bundle, fhir_condition, read, write


@pytest.fixture
def convert(tmp_path):
    """A function from resources, saved as NDJSON, to their events and the closing account."""

    def as_ndjson(*resources, **options):
        lines = [json.dumps(resource) for resource in resources]
        return read(write(tmp_path, {"r": "\n".join(lines)}), **options)

    return as_ndjson


def status(code):
    return {"verificationStatus": {"coding": [{"code": code}]}}


@pytest.mark.parametrize(
    "reference",
    [
        {"reference": "Patient/p1"},
        {"reference": "https://ehr.example/r4/Patient/p1/_history/3"},
        {"reference": "urn:uuid:0a"},
        {"reference": "Patient?identifier=urn:mrn%7C55"},
        {"identifier": {"system": "urn:mrn", "value": "55"}},
    ],
)
def test_every_kind_of_reference_finds_the_patient_and_the_encounters_date(convert, reference):
    whole = bundle(
        [
            fhir_condition("428", subject=reference) | {"encounter": {"reference": "urn:uuid:0b"}},
            {"resourceType": "Patient", "id": "p1", "identifier": [{"system": "urn:mrn", "value": "55"}]},
            {"resourceType": "Encounter", "id": "v1", "period": {"start": "2024-03-01T23:30:00-05:00"}},
        ]
    )
    _, patient_entry, encounter_entry = whole["entry"]
    patient_entry["fullUrl"] = "urn:uuid:0a"
    encounter_entry["fullUrl"] = "urn:uuid:0b"
    (_patient, found), _ = convert(whole)
    assert (found["patient_id"], found["encounter_id"], found["time"]) == ("p1", "v1", "2024-03-01T23:30:00-05:00")


def test_a_condition_alone_is_enough_and_a_partial_date_stays_partial(convert):
    (event,), _ = convert(fhir_condition("4280", None, onsetDateTime="2024-03"))
    assert event == {"type": "condition", "patient_id": "p1", "time": "2024-03", "system": ICD_9, "code": "428.0"}


@pytest.mark.parametrize("reason", ["entered-in-error", "refuted"])
def test_a_withdrawn_condition_is_retracted_unless_another_record_reports_it(convert, reason):
    mistake = fhir_condition("428", id="c1", **status(reason))
    earlier, _ = convert(fhir_condition("428", id="c1"))
    later, account = convert(mistake)
    assert not records_of(earlier + later)[0].timeline[0].reports
    assert f"1 {reason.replace('-', ' ')}" in account
    for other in (fhir_condition("428", id="c2"), fhir_condition("428")):
        (record,) = records_of(convert(other, mistake)[0])
        assert [report.code for report in record.reports_in("v1")] == ["428"]


def test_the_preference_picks_among_codings(convert):
    codings = [{"system": "local", "code": "x"}, {"system": ICD_9, "code": "428"}]
    several = fhir_condition("") | {
        "code": {"coding": [*codings, {"system": "http://snomed.info/sct", "code": "84114007"}]}
    }
    (by_default,), _ = convert(several)
    (as_preferred,), _ = convert(several, prefer_system=("I10", "I9"))
    assert by_default["code"] == "84114007"
    assert as_preferred["code"] == "428"


def test_an_encounter_ranks_its_diagnoses_and_a_replaced_patient_is_merged(convert):
    listed = [{"condition": {"reference": f"Condition/{name}"}, "rank": rank} for name, rank in (("a", 2), ("b", 1))]
    events, _ = convert(
        *(fhir_condition(name, None, id=name) for name in "ab"),
        {"resourceType": "Encounter", "id": "v1", "subject": {"reference": "Patient/p1"}, "diagnosis": listed},
        {
            "resourceType": "Patient",
            "id": "p1",
            "link": [{"type": "replaced-by", "other": {"reference": "Patient/p2"}}],
        },
    )
    (record,) = records_of(events)
    assert (record.patient_id, [one.code for one in record.reports_in("v1")]) == ("p2", ["B", "A"])


def test_what_is_rightly_skipped_is_counted_and_is_an_error_only_if_there_is_nothing_else(convert):
    only_text = fhir_condition("") | {"code": {"text": "asthma"}}
    about_a_group = fhir_condition("1", subject={"reference": "Group/g"})
    skipped = (only_text, about_a_group, {"resourceType": "Observation"})
    reasons = "Skipped 3: 1 without a code, 1 without a patient, 1 Observation resources."
    assert convert(fhir_condition("4280"), *skipped)[1] == f"Read 1 condition. {reasons}"
    with pytest.raises(InputError, match=f"read as FHIR, and gives no events. {reasons}"):
        convert(*skipped)


def test_an_error_names_the_line_and_the_element(convert):
    with pytest.raises(InputError, match=r"line 2: .*\$\.code\.coding"):
        convert(fhir_condition("1"), fhir_condition("") | {"code": {"coding": "428"}})


def concept(code, system=ICD_9):
    return {"coding": [{"system": system, "code": code}]}


def claim(*codes, kind="Claim", **fields):
    diagnoses = [{"sequence": place + 1, "diagnosisCodeableConcept": concept(code)} for place, code in enumerate(codes)]
    usual = {"id": "k", "patient": {"reference": "Patient/p1"}, "billablePeriod": {"start": "2024-03-01"}}
    return {"resourceType": kind, "diagnosis": diagnoses, **usual, **fields}


def encounter(**fields):
    usual = {"id": "v1", "subject": {"reference": "Patient/p1"}, "period": {"start": "2024-03-01T10:00:00Z"}}
    return {"resourceType": "Encounter", **usual, **fields}


def codes(events):
    return [event["code"] for event in events if event["type"] == "condition"]


def test_diagnoses_outside_a_condition_serve_only_patients_who_have_none_and_count_once(convert):
    explained = claim("4280", "4019", kind="ExplanationOfBenefit", id="e", claim={"reference": "Claim/k"})
    contained = fhir_condition("486", None, id="c")
    others = (
        claim("4280", "4280", "25000"),
        explained,
        encounter(reasonCode=[concept("428.0")], contained=[contained]),
    )
    events, account = convert(*others)
    assert sorted(codes(events)) == ["250.00", "401.9", "428.0", "486"]
    assert "2 diagnoses that were stated twice" in account

    own = fhir_condition("4019")
    assert codes(convert(own, *others)[0]) == ["401.9"]
    assert sorted(codes(convert(own, *others, other_diagnoses="always")[0])) == ["250.00", "401.9", "428.0", "486"]
    with pytest.raises(InputError, match="1 Claim resources"):
        convert(claim("4280"), other_diagnoses="never")


def test_a_claim_that_is_planned_or_cancelled_leaves_no_condition(convert):
    events, _ = convert(claim("4280"), claim("4280", status="cancelled"), claim("486", id="p", use="preauthorization"))
    assert [event["type"] for event in events] == ["retract"]


def test_a_contained_patient_is_known_by_their_identifier_and_a_contained_encounter_gives_the_time(convert):
    patient = {"resourceType": "Patient", "id": "p", "identifier": [{"system": "urn:mrn", "value": "55"}]}
    local = {"subject": {"reference": "#p"}, "encounter": {"reference": "#v1"}, "contained": [patient, encounter()]}
    (event,), _ = convert(fhir_condition("4280") | local)
    assert (event["patient_id"], event["time"]) == ("55", "2024-03-01T10:00:00Z")


@pytest.mark.parametrize(
    "fields",
    [
        {"subject": {"reference": "Patient/p1"}, "context": {"reference": "Encounter/v1"}, "assertedDate": "2024-03"},
        {"patient": {"reference": "Patient/p1"}, "encounter": {"reference": "Encounter/v1"}, "dateRecorded": "2024-03"},
    ],
    ids=["STU3", "DSTU2"],
)
def test_an_older_releases_names_are_read(convert, fields):
    older = {"resourceType": "Condition", "code": concept("4280"), "verificationStatus": "confirmed", **fields}
    assert convert(older)[0] == convert(fhir_condition("4280", recordedDate="2024-03"))[0]
    assert convert(older | {"verificationStatus": "refuted"})[0][0]["type"] == "retract"


def test_an_encounters_reason_is_read_in_each_release(convert):
    newer = encounter(
        period=None, actualPeriod=encounter()["period"], reason=[{"value": [{"concept": concept("486")}]}]
    )
    expected, _ = convert(encounter(reasonCode=[concept("486")]))
    assert codes(expected) == ["486"]
    assert convert(encounter(reason=[concept("486")]))[0] == convert(newer)[0] == expected


def test_a_placeholder_date_gives_way_to_the_real_one_beside_it(convert):
    (event,), account = convert(fhir_condition("4280", onsetDateTime="1900-01-01", recordedDate="2024-03-01"))
    assert event["time"] == "2024-03-01"
    assert "1 dates that are placeholders" in account
