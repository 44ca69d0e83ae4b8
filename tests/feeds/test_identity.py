"""Which identifier is the patient's id, in HL7 v2 and in FHIR."""

import json

import pytest

from harm_stream.cli.options import ReadingOptions
from harm_stream.errors import InputError
from tests.support.feeds import ODD_FILES, bundle, fhir_condition, hl7, read, write

TWO_HOSPITALS = ODD_FILES / "same-mrn-two-hospitals"
SYSTEM = "urn:oid:1.2.3"


def ids(events):
    return sorted({event["patient_id"] for event in events})


def test_one_number_under_two_authorities_is_refused_or_kept_apart():
    with pytest.raises(InputError, match=r"hospitals\.hl7, .*SOUTH.*NORTH.*--qualify-ids"):
        read(TWO_HOSPITALS)
    events, _ = read(TWO_HOSPITALS, qualify_ids=True)
    assert [name.partition("|")[0] for name in ids(events)] == ["NORTH", "SOUTH"]
    assert sorted(event["traits"]["age"] for event in events if "traits" in event) == [24, 74]


def test_hl7_fhir_and_their_merges_follow_one_setting(tmp_path):
    listed = "9^^^LAB^PI~5501"
    old = {"resourceType": "Patient", "id": "q", "identifier": [{"system": SYSTEM, "value": "5503"}]}
    resources = [
        fhir_condition("4280"),
        {"resourceType": "Patient", "id": "p1", "identifier": [{"system": SYSTEM, "value": "5501"}]},
        old | {"link": [{"type": "replaced-by", "other": {"reference": "Patient/p1"}}]},
    ]
    messages = hl7("A01", "DG1|1||cough", patient=listed) + hl7("A40", "MRG|8^^^LAB~5502^^^H", patient=listed, visit="")
    write(tmp_path, {"a.hl7": messages, "b.json": json.dumps(bundle(resources))})

    events, _ = read(tmp_path, id_authority=(f"H,{SYSTEM}",))
    assert ids(event for event in events if event["type"] == "condition") == ["5501"]
    merges = [(event["patient_id"], event["into"]) for event in events if event["type"] == "merge"]
    assert merges == [("5502", "5501"), ("5503", "5501")]
    assert ids(read(tmp_path, id_authority=(f"H,{SYSTEM}",), qualify_ids=True)[0]) == ["H|5501", "H|5502", "H|5503"]
    assert ids(read(tmp_path)[0]) == ["8", "9", "p1", "q"]


@pytest.mark.parametrize("content", [hl7("A01", "DG1|1||cough"), json.dumps(fhir_condition("4280"))])
def test_a_patient_without_the_named_identifier_is_refused(tmp_path, content):
    with pytest.raises(InputError, match="identifier from NORTH, which --id-authority names"):
        read(write(tmp_path, {"file": content}), id_authority=("NORTH",))


def test_a_filler_identifier_does_not_show_two_patients_to_be_one(tmp_path):
    messages = [hl7("A01").replace("^H^MR", f"^{name}^MR~UNKNOWN^^^^SS") for name in ("NORTH", "SOUTH")]
    with pytest.raises(InputError, match="--qualify-ids"):
        read(write(tmp_path, {"m": "".join(messages)}))


def test_the_survivor_of_a_bare_merge_is_known_to_have_a_record_number(tmp_path):
    message = "MSH|^~\\&|A|B|||20240405||ADT^A40|1|P|2.5\rPID|||7777^^^NORTH\rMRG|5501^^^NORTH\r"
    events = ReadingOptions().feed([write(tmp_path, {"m": message})])
    assert {(event.patient_id, event.id_authority) for event in events} == {("5501", "NORTH"), ("7777", "NORTH")}
