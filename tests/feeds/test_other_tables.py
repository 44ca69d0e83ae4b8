"""Visits, drugs, measurements and procedures from tables."""

import io
from collections import Counter

import pandas
import pyarrow
import pyarrow.parquet
import pytest

from harm_stream.errors import InputError, UsageError
from harm_stream.feeds.containers.frames import NamedFrame
from harm_stream.feeds.context import HOW_TO_READ_OTHER_EVENTS
from harm_stream.feeds.feed import Feed
from harm_stream.feeds.inspection import Inspection
from harm_stream.feeds.loading import load_choices
from harm_stream.records.codes import CPT, HCPCS, ICD_9_PROCEDURES, ICD_10_PCS, LOINC, NDC, RXNORM, SNOMED
from tests.support.feeds import ODD_FILES, read, workbook, write


def others(events, *fields, kind=None):
    kinds = [kind] if kind else ["visit", "drug", "measurement", "procedure"]
    return [tuple(map(event.get, fields)) for event in events if event["type"] in kinds]


def conditions(events):
    return [event["code"] for event in events if event["type"] == "condition"]


def parquet(**columns):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


@pytest.fixture
def export(tmp_path):
    def read_export(files, mapping=None, other_events=True):
        if mapping:
            mapping = write(tmp_path, {"mapping.toml": mapping}) / "mapping.toml"
        return read(write(tmp_path / "export", files), mapping=mapping, other_events=other_events)

    return read_export


def test_each_result_keeps_its_own_unit_and_a_missing_one_stays_missing():
    events, _ = read(ODD_FILES / "other-mixed-units", other_events=True)
    assert others(events, "value", "unit") == [(1.0, "mg/dL"), (88.4, "umol/L"), (97, None)]


def test_ndcs_get_eleven_digits_and_ten_bare_ones_are_not_guessed_at():
    events, summary = read(ODD_FILES / "other-ndc-forms", other_events=True)
    codes = Counter(others(events, "patient_id", "code"))
    assert codes == {("A", "00999012304"): 2, ("B", "99901023405"): 2, ("C", "9990123405"): 1}
    assert others(events, "time", "end", "system")[0] == ("2023-01-05", "2023-02-03", NDC)
    assert "ten digits" in summary


def test_a_result_is_known_from_its_report_and_not_from_its_specimen():
    events, _ = read(ODD_FILES / "other-result-time", other_events=True)
    assert others(events, "time", "value", "unit") == [("2023-05-04T16:00:00", 2.4, "mg/dL")]


@pytest.mark.parametrize("folder", ["other-mixed-units", "other-result-time"])
def test_without_the_flag_they_are_passed_over_and_the_flag_is_named(folder):
    events, summary = read(ODD_FILES / folder)
    assert others(events, "code") == []
    assert summary.count("--other-events") == 1


@pytest.mark.parametrize("path", ["other-ndc-forms", "other-mixed-units/measurement.csv"])
def test_an_input_of_nothing_else_is_refused_with_the_flags_name(path):
    with pytest.raises(InputError, match="--other-events"):
        read(ODD_FILES / path)


def test_omop_gives_all_four_kinds(export):
    events, summary = export(
        {
            "visit_occurrence.csv": "person_id,visit_occurrence_id,visit_concept_id,visit_start_date,visit_end_date\n"
            "1,7,9201,2024-03-01,2024-03-09\n1,8,0,2024-05-01,\n",
            "drug_exposure.csv": "person_id,drug_concept_id,drug_exposure_start_date,drug_exposure_end_date,"
            "days_supply,drug_source_value\n1,1503297,2024-03-02,2024-03-20,,\n1,0,2024-03-03,,10,007\n1,5,,,,\n",
            "measurement.csv": "person_id,measurement_concept_id,measurement_date,operator_concept_id,value_as_number,"
            "unit_concept_id,unit_source_value,value_source_value\n"
            "1,11,2024-03-04,4171756,0.5,8751,mg/dl,\n1,12,2024-03-05,,,0,mg/L,>90\n1,13,2024-04,4172703,7,44,x,\n",
            "procedure_occurrence.csv": "person_id,procedure_concept_id,procedure_date,procedure_type_concept_id,"
            "visit_occurrence_id\n1,21,2024-03-06,32817,7\n1,22,2024-03-02,32821,7\n",
            "concept.csv": "concept_id,concept_name,domain_id\n1503297,metformin,Drug\n",
        }
    )
    assert others(events, "code", "time", "encounter_id", kind="visit") == [("9201", "2024-03-01", "7")]
    assert others(events, "code", "end", "display", kind="drug") == [
        ("1503297", "2024-03-20", "metformin"),
        ("007", "2024-03-12", None),
    ]
    assert others(events, "time", "comparator", "value", "unit", kind="measurement") == [
        ("2024-03-04", "<", 0.5, "mg/L"),
        ("2024-03-05", ">", 90, "mg/L"),
        ("2024-04-30", None, 7, "OMOP 44"),
    ]
    assert others(events, "code", "time", kind="procedure") == [("21", "2024-03-06"), ("22", "2024-03-09")]
    assert "1 other events that cannot be dated" in summary


def test_meds_gives_what_was_given_and_dates_coded_procedures_at_the_discharge(export):
    rows = [
        "2024-03-01,HOSPITAL_ADMISSION//URGENT//PACU,,,7",
        "2024-03-02,PROCEDURE//ICD//9//0066,,,7",
        "2024-03-02,MEDICATION//Heparin//Administered,,,7",
        "2024-03-02,MEDICATION//Insulin//Not Given,,,7",
        "2024-03-02T10:00,MEDICATION//Aspirin//81 mg,,,7",
        "2024-03-03,MEDICATION//STOP//Heparin,,,7",
        "2024-03-03,LAB//51003//UNK,0.01,<0.01,7",
        "2024-03-04,Weight (Lbs),,180,",
        ",LOINC/2160-0,1.1,,",
        "2024-03-09,HOSPITAL_DISCHARGE//HOME,,,7",
    ]
    table = "subject_id,time,code,numeric_value,text_value,hadm_id\n" + "".join(f"1,{row}\n" for row in rows)
    events, summary = export({"0.csv": table})
    assert others(events, "type", "code", "time", "value", "comparator", "unit") == [
        ("visit", "URGENT", "2024-03-01", None, None, None),
        ("drug", "Heparin", "2024-03-02", None, None, None),
        ("drug", "Aspirin//81 mg", "2024-03-02T10:00", None, None, None),
        ("measurement", "51003", "2024-03-03", 0.01, "<", None),
        ("measurement", "Weight (Lbs)", "2024-03-04", 180, None, None),
        ("procedure", "0066", "2024-03-09", None, None, None),
    ]
    assert "1 not given" in summary


def test_syntheas_tables_are_told_apart_by_their_columns(export):
    events, _ = export(
        {
            "a.csv": "START,STOP,PATIENT,ENCOUNTER,CODE,DESCRIPTION,BASE_COST,DISPENSES,REASONCODE\n"
            "2024-03-01,2024-02-01,p,e,308192,Amoxicillin,1,1,\n",
            "b.csv": "DATE,PATIENT,ENCOUNTER,CODE,DESCRIPTION,VALUE,UNITS,TYPE\n"
            "2024-03-02,p,e,2160-0,Creatinine,1.1,mg/dL,numeric\n",
            "c.csv": "START,STOP,PATIENT,ENCOUNTER,CODE,DESCRIPTION,BASE_COST,REASONCODE\n"
            "2024-03-03,,p,e,430193006,Reconciliation,1,\n",
            "encounters.csv": "Id,START,PATIENT,ENCOUNTERCLASS\ne,2024-03-01,p,emergency\n",
        }
    )
    assert others(events, "type", "system", "encounter_id", "end") == [
        ("visit", None, "e", None),
        ("drug", RXNORM, None, None),
        ("measurement", LOINC, None, None),
        ("procedure", SNOMED, "e", None),
    ]
    assert conditions(events) == []


ADMISSIONS = "subject_id,hadm_id,admittime,dischtime,admission_type\n1,7,2150-04-01,2150-04-15,URGENT\n"


@pytest.mark.parametrize(
    "procedures",
    [
        "subject_id,hadm_id,seq_num,chartdate,icd_code,icd_version\n1,7,1,2150-04-02,0331,9\n",
        "SUBJECT_ID,HADM_ID,SEQ_NUM,ICD9_CODE\n1,7,1,0331\n",
    ],
)
def test_mimics_procedures_are_known_from_the_discharge(export, procedures):
    events, summary = export({"admissions.csv": ADMISSIONS, "procedures_icd.csv": procedures})
    assert others(events, "code", "system", "time") == [
        ("URGENT", None, "2150-04-01"),
        ("0331", ICD_9_PROCEDURES, "2150-04-15"),
    ]
    assert conditions(events) == []
    assert "passed over" not in summary


def test_a_frame_of_diagnoses_is_not_taken_for_the_procedures_that_have_its_columns():
    frame = pandas.DataFrame({"SUBJECT_ID": ["1"], "HADM_ID": ["7"], "SEQ_NUM": [1], "ICD9_CODE": ["4280"]})
    feed = Feed([NamedFrame("frame 1", frame)], load_choices(other_events=True))
    assert [type(event).__name__ for event in feed] == ["Condition"]


def test_a_claim_gives_its_kind_and_its_procedures_once_unless_it_is_reversed(export):
    table = (
        "person_id,claim_id,claim_line_number,claim_type,claim_start_date,claim_end_date,diagnosis_code_type,"
        "diagnosis_code_1,hcpcs_code,procedure_code_type,procedure_code_1,paid_amount\n"
        "p,1,1,institutional,2024-03-01,2024-03-09,icd-10-cm,I10,1402,icd-10-pcs,0210093,5\n"
        "p,1,2,institutional,2024-03-01,2024-03-09,icd-10-cm,I10,J1644,icd-10-pcs,0210093,5\n"
        "p,2,1,professional,2024-04-01,2024-04-01,icd-10-cm,C509,99213,,,9\n"
        "p,2,1,professional,2024-04-01,2024-04-01,icd-10-cm,C509,99213,,,-9\n"
    )
    events, _ = export({"medical_claim.csv": table})
    assert conditions(events) == ["I10"]
    assert set(others(events, "code", "system", "time")) == {
        ("institutional", None, "2024-03-01"),
        ("01402", CPT, "2024-03-09"),
        ("J1644", HCPCS, "2024-03-09"),
        ("0210093", ICD_10_PCS, "2024-03-09"),
    }
    assert len(events) == 5


@pytest.mark.parametrize("claim", ["claim_id", "note"])
def test_a_fill_that_was_reversed_denied_or_not_dated_does_not_count(export, claim):
    table = (
        f"member_id,{claim},fill_date,ndc,days_supply,claim_status\n"
        "p,1,2024-01-01,00999000001,30,paid\np,1,2024-01-01,00999000001,-30,paid\n"
        "p,2,2024-01-02,00999000002,30,paid\np,2,2024-01-02,00999000002,30,reversed\n"
        "p,3,2024-01-03,00999000003,30,denied\np,4,,00999000004,30,paid\n"
        "p,5,2024-01-05,999000005,30,paid\np,6,2024-01-06,00999000006,30,paid\n"
    )
    events, summary = export({"claims.csv": table})
    assert others(events, "code") == [("00999000006",)]
    assert "Skipped 7" in summary


def test_pcornets_results_keep_their_modifiers_and_its_orders_are_no_procedures(export):
    events, _ = export(
        {
            "lab_result_cm.csv": "PATID,LAB_LOINC,SPECIMEN_DATE,RESULT_DATE,RESULT_NUM,RESULT_MODIFIER,RESULT_UNIT\n"
            "p,1988-5,2024-03-01,2024-03-03,0.5,LT,NI\np,1988-5,2024-03-05,,9,EQ,mg/L\n",
            "procedures.csv": "PATID,PX,PX_TYPE,PX_DATE,PX_SOURCE\np,99213,CH,2024-03-04,BI\np,3893,09,2024-03-04,OD\n",
        }
    )
    assert others(events, "system", "time", "comparator", "unit") == [
        (LOINC, "2024-03-03", "<", None),
        (CPT, "2024-03-04", None, None),
    ]


def test_a_parquet_column_of_numbers_that_may_have_lost_zeros_is_refused(export):
    with pytest.raises(InputError, match="row 1: ndc is stored as a number"):
        export({"rx.parquet": parquet(patient_id=["p"], fill_date=["2024-01-01"], ndc=[9990123405])})


def test_a_spreadsheets_number_that_may_have_lost_zeros_is_refused(export):
    sheet = [["PATID", "PX", "PX_TYPE", "PX_DATE"], ["p", 3893, "09", "2024-01-01"], ["p", 331, "09", "2024-01-01"]]
    with pytest.raises(InputError, match="row 3: PX is stored as a number"):
        export({"px.xlsx": workbook(px=sheet)})


def test_a_frames_number_gets_back_its_zeros_where_the_length_is_fixed():
    frame = pandas.DataFrame({"PATID": ["p"], "PX": [1402.0], "PX_TYPE": ["CH"], "PX_DATE": ["2024-01-01"]})
    (event,) = Feed([NamedFrame("frame 1", frame)], load_choices(other_events=True))
    assert event.code == "01402"


LABS = """
[[other_events]]
type = "measurement"
patient_id = "patient_id"
time = "date"
code = "code"
value = "result"
"""
RESULTS = "patient_id,date,code,result,result_status\np,2024-03-01,NA,140 mmol/L,F\np,2024-03-02,K,4,X\n"


def test_a_mapping_reads_results_that_would_pass_for_conditions(export):
    events, _ = export({"r.csv": RESULTS}, LABS)
    assert [(event["type"], event["code"], event["unit"]) for event in events] == [("measurement", "NA", "mmol/L")]


def test_without_the_flag_a_mappings_results_do_not_become_conditions(export):
    events, summary = export({"r.csv": RESULTS, "dx.csv": "patient_id,code\np,I10\n"}, LABS, other_events=False)
    assert [event["code"] for event in events] == ["I10"]
    assert HOW_TO_READ_OTHER_EVENTS in summary


def test_a_column_of_a_table_of_patients_can_be_a_measurement(export):
    mapping = LABS.replace('code = "code"', 'default_code = "bmi"')
    events, _ = export(
        {"people.csv": "patient_id,sex,age,date,result\np,F,50,2024-03-01,31\nq,M,9,2024-03-01,\n"}, mapping
    )
    assert events[0]["traits"]["age"] == "50"
    assert others(events, "code", "value") == [("bmi", 31)]


ALIKE = """
[conditions]
patient_id = "who"
code = "what"

[[other_events]]
type = "drug"
patient_id = "who"
code = "what"
"""
ALIKE_FILES = {"dx.csv": "who,what\np,asthma\n", "given.csv": "who,what\np,salbutamol\n"}


def test_sections_that_read_one_column_must_name_their_files(export):
    with pytest.raises(InputError, match="files = "):
        export(ALIKE_FILES, ALIKE)
    events, _ = export(ALIKE_FILES, ALIKE + 'files = "given*"')
    assert [(event["type"], event["code"]) for event in events] == [("condition", "asthma"), ("drug", "salbutamol")]


@pytest.mark.parametrize(("kind", "cause"), [("lab", "type must be one of"), ("drug", "a drug has no value")])
def test_a_section_that_makes_no_sense_is_refused(export, kind, cause):
    with pytest.raises(UsageError, match=cause):
        export({"r.csv": RESULTS}, LABS.replace("measurement", kind))


NATIVE = {
    "type": ["Measurement", "drug", "drug", "procedure", "measurement", "measurement", "visit"],
    "patient_id": ["p"] * 7,
    "time": ["2024-03-01", "2024-03-01", "2024-03-01", "2024-03-01", "", "2024-02", "2024-03-01"],
    "code": ["crp", "0999-0123-04", "insulin", "xray", "hdl", "hdl", "emergency"],
    "system": ["", "NDC", "", "", "", "", ""],
    "display": ["CRP", "", "", "", "", "", ""],
    "value": ["<0.5", "", "", "", "30", "35", ""],
    "text_value": [""] * 7,
    "status": ["final", "given", "not given", "cancelled", "", "", "finished"],
}


@pytest.mark.parametrize("name", ["labs.csv", "meds.csv", "procedures.parquet", "events.parquet"])
def test_a_native_table_is_read_under_any_name_with_no_flag(export, name):
    content = parquet(**NATIVE) if name.endswith("parquet") else pandas.DataFrame(NATIVE).to_csv(index=False)
    events, summary = export({name: content}, other_events=False)
    assert [(event["code"], event["time"], event.get("display")) for event in events] == [
        ("crp", "2024-03-01", "CRP"),
        ("00999012304", "2024-03-01", None),
        ("hdl", "2024-02-29", None),
        ("emergency", "2024-03-01", None),
    ]
    assert "warning" not in summary


def test_a_native_result_that_is_cancelled_retracts_its_source_id(export):
    table = "type,patient_id,time,code,source_id,status\nmeasurement,p,2024-03-01,k,r1,cancelled\n"
    events, _ = export({"results.csv": table})
    assert [(event["type"], event["source_id"]) for event in events] == [("retract", "r1")]


def test_inspect_gives_their_dates_codes_and_units():
    text = Inspection(Feed([ODD_FILES / "other-mixed-units"], load_choices(other_events=True))).text()
    assert "Dates of other events: 2023-01-03 to 2023-02-04." in text
    assert "Distinct codes of measurements: OMOP (1)." in text
    assert "Units: mg/dL (1), umol/L (1), no unit (1)." in text


def test_two_results_of_one_order_and_day_both_count(export):
    table = "patient_id,date,code,result,order\np,2024-03-01,K,4,1\np,2024-03-01,K,5,1\n"
    events, _ = export({"r.csv": table}, LABS + 'record_id = "order"')
    assert others(events, "value") == [(4,), (5,)]
