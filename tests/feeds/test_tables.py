from datetime import datetime

import pytest

from harm_stream import InputError
from harm_stream.errors import UsageError
from harm_stream.feeds.values.dates import iso_date
from harm_stream.records.events import make_event
from testbed.command import condition
from tests.support.feeds import delimited, read, workbook, write

CLEAN = "patient_id,code,display,time\n007,0389,Ménière,2024-03-01\n008,428.0,,2024-12-25\n"


@pytest.fixture
def convert(tmp_path):
    """A function from one file's contents to its events."""

    def as_file(content, **options):
        events, _ = read(write(tmp_path, {"t": content}) / "t", **options)
        return events

    return as_file


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("428.0", "428,0"),
        CLEAN.replace(",", " , ").replace("\n", "\r"),
        "Visits by patient id\nExported 2024\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        CLEAN.replace("patient_id,code", "Patient ID,CODE").replace("0389", '="0389"').replace(",,", ",NULL,"),
        CLEAN.replace("2024-03-01", "01/03/2024").replace("2024-12-25", "25/12/2024"),
        CLEAN.replace("2024-03-01", "3/1/2024 0:00").replace("2024-12-25", "12/25/2024 0:00"),
        CLEAN.replace("008", CLEAN.partition("\n")[0] + "\n008").replace("\n", ",,\n"),
        workbook(
            visits=[
                [None, "patient_id", "code", "display", "time"],
                [None, "007", "0389", "Ménière", datetime(2024, 3, 1)],
                [None, "008", "428.0", None, "25 Dec 2024"],
            ]
        ),
    ],
    ids=["tabs", "semicolons", "spaces", "title", "cases", "day first", "month first", "two headers", "xlsx"],
)
def test_a_table_as_people_save_it_gives_the_clean_files_events(convert, saved):
    assert convert(saved) == convert(CLEAN)


@pytest.mark.parametrize(
    ("saved", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "line 2: .*--encoding", {"encoding": "cp1252"}),
        (CLEAN.replace("2024-03-01", "01/03/2024"), "line 2: .*--date-order", {"date_order": "dmy"}),
        (CLEAN.replace("2024-12-25", "12/25/24"), "line 3: .*century.*--date-order", {"date_order": "mdy"}),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(convert, saved, message, options):
    with pytest.raises(InputError, match=message):
        convert(saved)
    assert convert(saved, **options) == convert(CLEAN)


@pytest.mark.parametrize(
    ("saved", "message"),
    [(CLEAN.replace("007", "1.23457E+17"), "rounded patient_id"), (CLEAN.replace("2024-03-01", "45352"), "day number")],
)
def test_what_a_spreadsheet_destroyed_is_refused(convert, saved, message):
    with pytest.raises(InputError, match=message):
        convert(saved)


@pytest.mark.parametrize("text", ["2024/3/1", "20240301", "01MAR2024", "March 1st, 2024", "Friday, 1 March 2024"])
def test_date_spellings(text):
    assert iso_date(text) == "2024-03-01"


def test_a_mapping_names_columns_joins_times_orders_and_aliases_systems(tmp_path):
    mapping = """
        [conditions]
        patient_id = "Who"
        encounter_id = "Stay"
        code = "Dx"
        system = "Kind"
        order = "Rank"
        [encounters]
        encounter_id = "Stay"
        time = "Admitted"
        [systems]
        new = "ICD-10-CM"
    """
    rows = [("a", 2, "I10", "new", 1), ("a", 1, "E119", "new", 10), ("a", 1, "I509", "new", 9)]
    files = {"dx": delimited("who stay dx kind rank", rows), "s": delimited("stay admitted", [(1, 2023), (2, 2024)])}
    events, _ = read(write(tmp_path, files | {"m.toml": mapping}), mapping=tmp_path / "m.toml")
    assert [(e["code"], e["time"]) for e in events] == [("I50.9", "2023"), ("E11.9", "2023"), ("I10", "2024")]
    with pytest.raises(UsageError, match="unknown field `kode`"):
        read(tmp_path, mapping=write(tmp_path, {"m.toml": mapping.replace("code =", "kode =")}) / "m.toml")


@pytest.mark.parametrize(
    "names",
    [
        ("http://hl7.org/fhir/sid/icd-10-cm", "urn:oid:2.16.840.1.113883.6.90", "2.16.840.1.113883.6.90", "I10C"),
        ("http://snomed.info/sct", "urn:oid:2.16.840.1.113883.6.96", "SCT"),
    ],
)
def test_a_systems_uri_oid_and_hl7_name_are_one_system_in_any_event(names):
    assert {make_event(condition("a", "e", "1", system=name)).system for name in names} == {names[0]}


def test_a_code_map_groups_conditions_and_their_retractions(tmp_path):
    rows = [("condition", "4280", "I9"), ("condition", "I50.9", "I10C"), ("retract", "428.1", "I9"), ("", "428", "x")]
    files = {
        "visits": delimited("patient_id type code system", [("a", *row) for row in rows]),
        "map": "system,code,group\nICD-9,428*,heart failure\n,I509,heart failure\n",
    }
    events, _ = read(write(tmp_path, files) / "visits", code_map=tmp_path / "map")
    assert [(e.get("system"), e["code"]) for e in events] == [(None, "heart failure")] * 3 + [("x", "428")]


def test_sdtm_places_an_event_at_the_next_visit_and_history_stands(tmp_path):
    onsets = [("Rash", "2024-02-10"), ("Cough", "2024---15"), ("Nausea", "2024-02-01"), ("Fall", "2024-06-01")]
    files = {
        "ae": delimited("USUBJID AEDECOD AESTDTC", [("s", *row) for row in onsets]),
        "mh": delimited("USUBJID MHDECOD MHOCCUR", [("s", "Asthma", "Y"), ("s", "Gout", "N")]),
        "sv": delimited("USUBJID VISITNUM SVSTDTC", [("s", 1, "2024-02-01"), ("s", 1.1, "2024-03-01")]),
    }
    events, _ = read(write(tmp_path, files))
    assert [(e["code"], e.get("encounter_id"), e.get("time"), "standing" in e) for e in events] == [
        ("ASTHMA", None, None, True),
        ("COUGH", "visit 1", "2024", False),
        ("NAUSEA", "visit 1", "2024-02-01", False),
        ("RASH", "visit 1.1", "2024-02-10", False),
        ("FALL", None, "2024-06-01", False),
    ]


def test_omop_keeps_long_ids_names_its_concepts_and_falls_back_on_the_source_value(tmp_path):
    rows = [(-9223372036854775807, 319835, "4280"), (1, 0, "R51  "), (1, 0, "")]
    files = {
        "a": delimited("person_id condition_concept_id condition_source_value", rows),
        "b": delimited("concept_id concept_name domain_id", [(319835, "Heart failure", "Condition")]),
    }
    events, account = read(write(tmp_path, files))
    assert [(e["patient_id"], e["code"], e.get("display")) for e in events] == [
        ("-9223372036854775807", "319835", "Heart failure"),
        ("1", "R51", None),
    ]
    assert "1 without a code" in account
