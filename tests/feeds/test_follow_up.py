"""Observed periods and deaths, from each format that has them."""

import json

import pytest

import harm_stream
from testbed.command import harm, lines
from tests.support.feeds import bundle, delimited, dg1, fhir_resources, formats, parquet, read, segment, write

OBSERVED = {"type": "observed", "patient_id": "p1", "start": "2023-01-01", "end": "2024-05-06"}
DEATH = {"type": "death", "patient_id": "p1", "time": "2024-05-06"}
ALIVE = {"type": "alive", "patient_id": "p1"}
NUMBERED = {"id_authority": ""}  # the id is a record number, and the message does not say whose


def fhir(**fields):
    *others, patient = fhir_resources()
    return {"b": json.dumps(bundle([*others, patient | fields]))}


def hl7(death_time="", indicator=""):
    pid = segment("PID", {3: "p1", 7: "19700101", 8: "F", 29: death_time, 30: indicator})
    return {"m": "\r".join(["MSH|^~\\&|APP|HERE|||20240507||ADT^A03|M1|P|2.5", pid, dg1("4280")])}


def sdtm(*dates):
    return {"dm": delimited("USUBJID SEX RFSTDTC RFENDTC DTHDTC DTHFL", [("p1", "F", *dates)])}


OMOP = formats()["omop"] | {
    "o": delimited(
        "observation_period_id person_id observation_period_start_date observation_period_end_date",
        [(1, "p1", "2023-01-01", "2024-05-06"), (2, "p1", "2020-01-01", "2019-01-01")],
    ),
    "d": delimited("person_id death_date cause_concept_id", [("p1", "2024-05-06", 0)]),
}
MEDS = {"0": parquet(subject_id=["p1"] * 2, time=["2024-03-01", "2024-05-06"], code=["ICD9CM/428.0", "MEDS_DEATH"])}
EXPORTS = {
    "omop": (OMOP, [OBSERVED, DEATH]),
    "sdtm": (sdtm("2023-01-01", "2024-05-06", "2024-05-06", "Y"), [OBSERVED, DEATH]),
    "sdtm, a death with no date": (sdtm("2023-01-01", "2024-05-06", "", "Y"), [OBSERVED, DEATH]),
    "sdtm, a screen failure": (sdtm("", "", "", ""), []),
    "meds": (MEDS, [DEATH]),
    "fhir": (fhir(deceasedDateTime="2024-05-06"), [DEATH]),
    "fhir, a death with no date": (fhir(deceasedBoolean=True), [DEATH | {"time": "2024-04-02"}]),
    "fhir, alive": (fhir(deceasedBoolean=False), [ALIVE]),
    "hl7": (hl7("20240506", "Y"), [DEATH | NUMBERED]),
    "hl7, a death with no date": (hl7("", "Y"), [DEATH | NUMBERED | {"time": "2024-05-07"}]),
    "hl7, alive": (hl7("20240506", "N"), [ALIVE | NUMBERED]),
    "hl7, a miscounted field": (hl7("N"), []),
}


def follow_up_in(events):
    return [event for event in events if event["type"] in ("observed", "death", "alive")]


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_them_only_when_asked_and_nothing_else_changes(name, tmp_path):
    files, expected = EXPORTS[name]
    folder = write(tmp_path / "export", files)
    asked, _ = read(folder, follow_up=True)
    plain, _ = read(folder)
    assert follow_up_in(asked) == expected
    for event in asked:
        event.pop("age_at", None)
    assert [event for event in asked if event not in expected] == plain


def test_an_age_that_is_worked_out_from_a_birth_date_says_its_day(tmp_path):
    (patient, *_), _ = read(write(tmp_path / "hl7", hl7()), follow_up=True)
    assert (patient["traits"]["age"], patient["age_at"]) == (54, "2024-05-07")
    (patient, *_), account = read(write(tmp_path / "omop", OMOP), follow_up=True)
    assert (patient["traits"]["age"], patient["age_at"]) == (54, "2024-03-01")
    assert "1 observed periods that end before they start" in account


def test_convert_needs_its_flag_and_predict_does_not(tmp_path, snapshot_file):
    folder = write(tmp_path / "omop", OMOP)
    assert follow_up_in(lines(harm("convert", folder).stdout)) == []
    assert follow_up_in(lines(harm("convert", folder, "--follow-up").stdout)) == [OBSERVED, DEATH]
    *_, alive, dead = lines(harm("predict", folder, "--snapshot", snapshot_file).stdout)
    assert alive["next_encounter"] and "deceased" not in alive
    assert (dead["deceased"], dead["this_encounter"], dead["next_encounter"]) == (True, [], [])


@pytest.mark.parametrize(
    "table",
    [
        "Patient ID,Start,End\np1,1 Jan 2023,6 May 2024\n",
        "type,patient_id,start,end,time\nobserved,p1,2023-01-01,2024-05-06,\n",
        "type,patient_id,code,start,end\nobserved,p1,,2023-01-01,2024-05-06\n,p1,cough,sudden,slow\n",
    ],
)
def test_a_native_table_can_hold_them(table, tmp_path):
    events, _ = read(write(tmp_path / "table", {"t": table}))
    assert follow_up_in(events) == [OBSERVED]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (OBSERVED | {"end": "2022-12-31"}, "end is before start"),
        (OBSERVED | {"start": ""}, "not an ISO 8601 date"),
        (DEATH | {"time": "yesterday"}, "not an ISO 8601 date"),
    ],
)
def test_a_bad_one_is_refused(event, cause):
    with pytest.raises(harm_stream.InputError, match=f"item 0: .*{cause}"):
        list(harm_stream.read([event]))
