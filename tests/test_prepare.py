"""The script that builds the benchmarks' splits, mostly on small made-up files in the publishers' layouts."""

import os
import subprocess
import sys

import pandas as pd

from testbed.command import ROOT
from tests.support.cohorts import records_of
from tests.support.feeds import read, write
from tests.support.product import sample


def prepare(tmp_path, cohort, files):
    write(tmp_path, files)
    return prepare_from(tmp_path, cohort, [tmp_path / name for name in files])


def prepare_from(tmp_path, cohort, paths):
    """Return the split's folder."""
    command = [sys.executable, "-m", "benchmarks.prepare", cohort, *paths]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"HARM_SAMPLES": str(tmp_path / "data")}, check=True)
    return tmp_path / "data" / cohort


def charts(folder, *names):
    records = records_of(read(*(folder / name for name in names))[0])
    return {record.patient_id: record for record in records}


def visits(record):
    return [[report.code for report in encounter.reports] for encounter in record.timeline]


def test_diabetes_keeps_returning_patients_stays_in_order(tmp_path):
    rows = ["encounter_id,patient_nbr,race,gender,age,weight,diag_1,diag_2,diag_3", "5,1,?,Male,[0-10),?,38,?,?"]
    for patient in range(10, 40):
        rows.append(f"{patient}00,{patient},?,Female,[60-70),?,V58,?,250.01")
        rows.append(f"{patient}0,{patient},Asian,Female,[50-60),?,428,428,250")
    folder = prepare(tmp_path, "diabetes", {"diabetic_data.csv": "\n".join(rows)})
    found = charts(folder, "patients.csv", "train.csv", "test.csv")
    assert len(found) == 20
    for record in found.values():
        assert visits(record) == [["428", "250"], ["V58", "250.01"]]
        assert record.traits == {"sex": "female", "age": "55", "race": "Asian"}
    assert {len(record.timeline) for record in charts(folder, "patients.csv", "train.csv").values()} == {0, 1, 2}


def test_eicu_keeps_one_hospital_stay_in_the_order_of_entry(tmp_path):
    ids = "patientunitstayid,patienthealthsystemstayid"
    patient = f"""{ids},gender,age,ethnicity,hospitaladmitoffset,hospitaldischargeyear,uniquepid
    1,20,Male,> 89,Asian,-500,2014,002-1
    2,20,Male,> 89,Asian,-10,2014,002-1
    3,30,Male,> 89,Asian,0,2015,002-1"""
    diagnosis = """diagnosisid,patientunitstayid,diagnosisoffset,diagnosisstring,icd9code,diagnosispriority
    1,1,5,a|b|late|detail,,Other
    2,2,60,a|b,"401.9, I10",Other
    3,2,60,a|c,038.9,Primary
    4,3,1,a|d,486,Primary"""
    folder = prepare(tmp_path, "eicu", {"patient.csv": patient, "diagnosis.csv": diagnosis})
    (record,) = charts(folder, "patients.csv", "train.csv", "test.csv").values()
    assert visits(record) == [["038.9", "401.9"], ["a/b/late"]]
    assert record.traits["age"] == "90"


def test_the_real_eicu_files_give_each_code_as_often_as_the_measured_split_has_it(tmp_path):
    def reports_by_code(folder):
        parts = [pd.read_csv(folder / name, dtype=str) for name in ("train.csv", "test.csv")]
        return pd.concat(parts).code.value_counts().to_dict()

    published = sample("exports/eicu-raw")
    folder = prepare_from(tmp_path, "eicu", [published / "patient.csv.gz", published / "diagnosis.csv.gz"])
    assert reports_by_code(folder) == reports_by_code(sample("eicu"))


def test_nafld_knows_nothing_after_the_questions_day(tmp_path):
    people = '"","id","age","male","bmi","case.id","futime","status"\n"1",1,57,0,NA,9,3000,1\n"2",2,67,1,24.5,9,100,1\n'
    events = '"","id","days","event"\n"1",1,-40,"htn"\n"2",1,10,"MI"\n"3",1,50,"MI"\n"4",1,2500,"stroke"\n'
    folder = prepare(tmp_path, "nafld", {"nafld1.csv": people, "nafld3.csv": events})
    known = charts(folder, "patients.csv", "standing.csv", "observed.jsonl", "train.csv")
    assert (list(known["1"].standing), visits(known["1"])) == (["htn"], [["MI"]])
    assert [known[name].follow_up.died is None for name in "12"] == [True, False]
    assert visits(charts(folder, "test.csv")["1"]) == [["stroke"]]
    assert "1,2000-01-01,2008-03-19,1" in (folder / "followup.csv").read_text()
