"""Results, drugs, procedures and visits in HL7 v2."""

import pytest

from tests.support.cohorts import records_of
from tests.support.feeds import ODD_FILES, SECRET, dg1, hl7, move, read, segment, write

MARCH = "2024-03-01"
SENT = "2024-04-05"  # MSH-7 of every message


@pytest.fixture
def one_run(tmp_path):
    def run(*messages, other_events=True):
        return read(write(tmp_path, {"in.hl7": "".join(messages)}) / "in.hl7", other_events=other_events)

    return run


@pytest.fixture(params=["in one run", "in separate runs"])
def events_of(request, one_run):
    if request.param == "in one run":
        return lambda *messages: one_run(*messages)[0]
    return lambda *messages: [event for message in messages for event in one_run(message)[0]]


def held(events, kind, *fields):
    """These fields of each row of a kind that the records end with."""
    rows = [row for record in records_of(events) for one in record.timeline for row in one.others if row.type == kind]
    return [tuple(getattr(row, name) for name in fields) if fields else row.code for row in rows]


def message(kind, *segments, **options):
    return hl7("XXX", *segments, **options).replace("ADT^XXX", kind)


def obr(status="F", reported="20240302", service="BMP", number="F1"):
    return segment("OBR", {3: number, 4: service, 7: "20240301", 22: reported, 25: status})


def obx(value="4.1", status="F", kind="NM", code="2823-3", unit="mmol/L", observed="", analysed="", sub_id=""):
    return segment(
        "OBX", {2: kind, 3: f"{code}^^LN", 4: sub_id, 5: value, 6: unit, 11: status, 14: observed, 19: analysed}
    )


def oru(*segments):
    return message("ORU^R01", *segments)


def orc(control="NW", status="", day="20240301", number="P1"):
    return segment("ORC", {1: control, 2: number, 5: status, 9: day})


def rxa(day="20240302", status="CP", action="", code="860975^^RXNORM", refusal=""):
    return segment("RXA", {1: "0", 2: "1", 3: day, 5: code, 18: refusal, 20: status, 21: action})


def pr1(action="", identifier="", day="20240302", code="00100^^C4"):
    return segment("PR1", {3: code, 4: SECRET, 5: day, 19: identifier, 20: action})


def adt(trigger, *segments, patient_class="I", service="", **options):
    pv1 = f"PV1|1|{patient_class}||||||||{service}|"
    return hl7(trigger, *segments, **options).replace("PV1|1|I|||||||||", pv1)


RXO = "RXO|860975^metformin^RXNORM"
RXE = "RXE|^^^20240310^20240410|860975^metformin^RXNORM"
PANEL = oru(obr(), obx("6.8"), obx("121", code="2951-2"))


def test_corrected_and_cancelled_results_leave_one_potassium(events_of):
    text = (ODD_FILES / "other-corrected-cancelled" / "in.hl7").read_bytes().decode()
    events = events_of(*(f"MSH|{rest}" for rest in text.split("MSH|")[1:]))
    assert held(events, "measurement", "code", "value", "time") == [("2823-3", 4.1, "2023-05-02T14:00:00")]
    assert {event["patient_id"] for event in events if event["type"] == "measurement"} == {"603"}


@pytest.mark.parametrize(
    ("kind", "value", "unit", "expected"),
    [
        ("NM", "+04.10", "mmol/L^^UCUM", (4.1, None, "mmol/L")),
        ("NM", "0", "^mg/dL", (0, None, "mg/dL")),
        ("NM", "<0.5", "", (0.5, "<", None)),
        ("NM", "4,1~4.1~", "", (4.1, None, None)),
        ("NM", "4.1", "10\\S\\9/L", (4.1, None, "10^9/L")),
        ("NM", "4.1", "10^9/L", (4.1, None, "10^9/L")),
        ("SN", ">=^60", "mL/min", (60, ">=", "mL/min")),
        ("SN", "^-3", "", (-3, None, None)),
        ("SN", "=^4^.^1", "", (4.1, None, None)),
        ("SN", "182", "", (182, None, None)),
        ("ST", "< 0.5 mg/L", "", (0.5, "<", "mg/L")),
        ("ST", "500 mg/L", "g/L", (500, None, "mg/L")),
        ("ST", "6.8 H", "mmol/L", (6.8, None, "mmol/L")),
        ("ST", "2.8 L", "mmol/L", (2.8, None, "mmol/L")),
        ("TX", "1.2E3", "", (1200, None, None)),
        ("FT", "\\H\\6.8\\N\\\\.br\\", "", (6.8, None, None)),
        ("CWE", "^>100", "", (100, ">", None)),
        ("CQ", "70^kg&kilogram&UCUM", "", (70, None, "kg")),
        ("NA", "7", "", (7, None, None)),
    ],
)
def test_a_number_is_read_in_each_value_type(one_run, kind, value, unit, expected):
    events, _ = one_run(oru(obr(), obx(value, kind=kind, unit=unit)))
    assert held(events, "measurement", "value", "comparator", "unit") == [expected]


@pytest.mark.parametrize(
    "written",
    [
        "NM 60~120", "NM 1,250", "NM 1e999", "SN ^3^-^5", "SN ^1^:^160", "SN ^2^+", "SN <>^5", "NA 1^2^3", "NR 3^5",
        "CE 260385009^Negative^SCT", "CWE 1^Yes^L", "ST 120/80", "ST 2nd", f"ST 12 {SECRET}", "TX Not detected",
    ],
)  # fmt: skip
def test_a_result_that_is_not_one_number_has_no_value(one_run, written):
    kind, value = written.split(" ", 1)
    events, account = one_run(oru(obr(), obx(value, kind=kind)))
    assert held(events, "measurement", "value", "unit") == [(None, None)]
    assert SECRET not in f"{events}{account}"


@pytest.mark.parametrize(
    "segments",
    [
        [obx("^AP^PDF^Base64^AAAA", kind="ED")],
        [obx("20240301", kind="DT")],
        [obx("The heart is of normal size.", kind="TX")],
        [obx("FINDINGS", kind="TX"), obx("12", kind="TX", sub_id="2")],
        [obx("Normal", kind="ST", code="71020&IMP")],
        [obx(code="see the note below")],
        [obx(code="7" * 300)],
        [obx("", status="I")],
        [obx("QNS", kind="ST")],
    ],
)
def test_what_is_no_result_is_counted_and_costs_no_diagnosis(one_run, segments):
    events, account = one_run(oru(dg1("486"), obr(), *segments))
    assert not held(events, "measurement")
    assert "1 condition" in account
    assert f"Skipped {len(segments)}:" in account


def test_a_comment_does_not_displace_its_result(one_run):
    events, _ = one_run(oru(obr(), obx()), oru(obr(), obx("Repeated", "C", "ST"), obx("4.2", "C")))
    assert held(events, "measurement", "value") == [(4.2,)]


def test_loinc_is_preferred_to_a_local_code(one_run):
    events, _ = one_run(oru(obr(), obx(code="K^Potassium^L^2823-3")))
    assert held(events, "measurement", "system", "code") == [("http://loinc.org", "2823-3")]


@pytest.mark.parametrize(
    ("reported", "analysed", "status", "expected"),
    [
        ("20240304", "20240303", "F", "2024-03-04"),
        ("", "20240303", "F", "2024-03-03"),
        ("", "20240303", "C", SENT),
        ("", "", "F", SENT),
        ("2024", "soon", "F", SENT),
    ],
)
def test_a_result_is_known_from_when_it_was_reported(one_run, reported, analysed, status, expected):
    events, _ = one_run(oru(obr(reported=reported), obx(status=status, observed="20240301", analysed=analysed)))
    assert held(events, "measurement", "time") == [(expected,)]
    assert "encounter_id" not in events[-1]


def test_a_repeated_result_keeps_its_time_and_a_new_value_does_not(one_run):
    again = oru(obr("C", reported="20240309"), obx("6.8"))
    with_the_old_time = oru(obr("C"), obx("141", "C", code="2951-2"))
    events, _ = one_run(PANEL, again, with_the_old_time)
    assert held(events, "measurement", "value", "time") == [(6.8, "2024-03-02"), (141, SENT)]


@pytest.mark.parametrize(
    "wrong", [obx(status="W"), obx("", "D"), obx("", "X"), obx('""', "C"), obx("Cancelled", "C", "ST")]
)
def test_a_withdrawn_result_is_taken_back(events_of, wrong):
    assert held(events_of(PANEL, oru(obr("C"), wrong)), "measurement") == ["2951-2"]


@pytest.mark.parametrize(
    ("cancellation", "left"),
    [
        (oru(obr("X")), ["718-7"]),
        (message("OUL^R22", "SPM|1", obr(""), "ORC|SC||||CA", obr(service="CBC")), ["718-7"]),
        (message("ORM^O01", "ORC|OC||F1"), []),
        (oru(obr("X", number="F2")), ["2823-3", "2951-2", "718-7"]),
        (message("ORU^R01", obr("X"), patient="p2"), ["2823-3", "2951-2", "718-7"]),
    ],
)
def test_a_cancelled_order_takes_back_its_own_results(one_run, cancellation, left):
    events, _ = one_run(PANEL, oru(obr(service="CBC"), obx(code="718-7")), cancellation)
    assert held(events, "measurement") == left


def test_a_series_under_one_code_is_kept_and_corrected_by_its_times(one_run):
    series = oru(obr(), *(obx(str(hour), observed=f"20240301{hour}") for hour in (10, 11, 12)))
    events, _ = one_run(series, series, oru(obr(), obx("5", "C", observed="2024030111")))
    assert held(events, "measurement", "value") == [(10,), (12,), (5,)]


def test_an_observation_that_each_update_repeats_is_one_row(events_of):
    assert held(events_of(hl7("A01", obx()), hl7("A08", obx())), "measurement") == ["2823-3"]


def test_an_order_is_one_drug_and_each_dispense_and_dose_another(events_of):
    events = events_of(
        message("OMP^O09", orc(), RXO),
        message("RDE^O11", orc("RE"), RXO, RXE),
        message("RDS^O13", orc("RE"), RXE, "RXD|1|0999-0123-04^^NDC|20240311"),
        message("RAS^O17", orc("RE"), RXE, rxa("20240312"), rxa("20240313", "PA")),
    )
    assert held(events, "drug", "code", "time", "end") == [
        ("860975", "2024-03-10", "2024-04-10"),
        ("00999012304", "2024-03-11", None),
        ("860975", "2024-03-12", None),
        ("860975", "2024-03-13", None),
    ]
    assert events[1]["system"] == "http://www.nlm.nih.gov/research/umls/rxnorm"


@pytest.mark.parametrize(
    ("later", "ends"),
    [
        ([orc("CA")], []),
        ([orc("SC", "ER"), RXE], []),
        ([orc("DC", day="20240305"), RXE], []),
        ([orc("DC", day="20240320"), RXE], [("2024-03-20",)]),
        ([orc("HD"), RXE], [("2024-04-10",)]),
        ([orc("CA", number="P2")], [("2024-04-10",)]),
    ],
)
def test_a_prescription_counts_unless_it_was_stopped_before_it_began(events_of, later, ends):
    assert held(events_of(message("RDE^O11", orc(), RXE), message("RDE^O11", *later)), "drug", "end") == ends


def test_one_of_two_drugs_that_share_a_number_is_cancelled(one_run):
    other = "RXO|314076^^RXNORM"
    events, _ = one_run(message("OMP^O09", orc(), RXO, orc(), other), message("OMP^O09", orc("CA"), other))
    assert held(events, "drug") == ["860975"]


@pytest.mark.parametrize(("day", "ends"), [("20240305", []), ("20240320", [("2024-03-20",)])])
def test_a_bare_discontinuation_finds_when_the_course_began(one_run, day, ends):
    events, _ = one_run(message("RDE^O11", orc(), RXE), message("ORM^O01", orc("DC", day=day)))
    assert held(events, "drug", "end") == ends


@pytest.mark.parametrize("wrong", [rxa(status="NA"), rxa(status="RE"), rxa(action="D"), rxa(status="", refusal="00")])
def test_a_dose_that_was_not_given_is_taken_back(events_of, wrong):
    given = message("RAS^O17", orc("RE"), rxa(), rxa("20240303"))
    assert held(events_of(given, message("RAS^O17", orc("RE"), wrong)), "drug", "time") == [("2024-03-03",)]


def test_a_vaccination_keeps_its_zero_and_takes_a_new_date(events_of):
    first = message("VXU^V04", orc("RE"), rxa(code="08^^CVX"), obx("V02", kind="CE", code="64994-7"))
    events = events_of(first, message("VXU^V04", orc("RE"), rxa("20240304", action="U", code="08^^CVX")))
    assert held(events, "drug", "code", "time") == [("08", "2024-03-04")]
    assert not held(events, "measurement")


def test_a_visit_comes_once_and_before_its_diagnoses(one_run):
    events, _ = one_run(*(adt(trigger, dg1("486"), pr1(), service="SUR") for trigger in ("A01", "A08", "A03")))
    kinds = [event["type"] for event in events]
    assert kinds[:5] == ["patient", "visit", "visit", "condition", "procedure"]
    assert kinds.count("visit") == 2
    assert held(events, "visit", "code", "time") == [("I", MARCH), ("SUR", MARCH)]
    assert held(events, "procedure", "code", "time") == [("00100", "2024-03-02")]
    assert SECRET not in str(events)


@pytest.mark.parametrize(
    "unbegun",
    [
        oru(),
        adt("A05", pr1()),
        adt("A04", patient_class="P"),
        adt("A08", admitted="20240501"),
        adt("A08", admitted=""),
        adt("A31"),
        message("REF^I12", pr1()),
    ],
)
def test_a_visit_that_is_only_mentioned_or_booked_does_not_count(one_run, unbegun):
    assert [event["type"] for event in one_run(unbegun)[0]] == ["patient"]


def test_an_admission_from_the_emergency_room_is_known_only_from_then(one_run):
    events, _ = one_run(adt("A04", patient_class="E"), adt("A06"), adt("A08"))
    assert held(events, "visit", "code", "time") == [("E", MARCH), ("I", SENT)]


def test_an_admission_counts_though_its_class_is_still_that_of_a_pre_admission(one_run):
    assert held(one_run(adt("A01", patient_class="P", service="SUR"))[0], "visit") == ["SUR"]


def test_an_update_corrects_the_date_of_a_visit(events_of):
    events = events_of(adt("A01", admitted="20230301"), adt("A08"))
    assert held(events, "visit", "time") == [(MARCH,)]


def test_a_replacement_leaves_other_events_and_a_cancellation_takes_them(one_run):
    messages = [adt("A01", dg1("486"), pr1()), adt("A08", dg1("487"))]
    assert held(one_run(*messages)[0], "procedure") == ["00100"]
    events, _ = one_run(*messages, adt("A11"), adt("A08"))
    assert held(events, "procedure") == held(events, "visit") == []


@pytest.mark.parametrize(("identifier", "code"), [("7", ""), ("", "00100^^C4")])
def test_a_procedure_is_deleted_by_its_id_or_its_code(events_of, identifier, code):
    events = events_of(adt("A01", pr1("A", identifier)), adt("A08", pr1("D", identifier, code=code)))
    assert held(events, "procedure") == []


def test_a_moved_visit_takes_its_other_events_along(one_run):
    messages = [adt("A01", dg1("486"), pr1("A", "7")), move("A45", "p1", "p2", "v1", "v9")]
    events, _ = one_run(*messages)
    rows = {
        record.patient_id: [row.code for one in record.timeline for row in one.all_rows]
        for record in records_of(events)
    }
    assert rows == {"p1": [], "p2": ["486", "I", "00100"]}
    events, _ = one_run(*messages, adt("A08", pr1("D", "7"), patient="p2", visit="v9"))
    assert (held(events, "visit"), held(events, "procedure")) == (["I"], [])


def test_without_the_flag_nothing_else_is_read_or_counted(one_run):
    with_others = one_run(adt("A01", obx(analysed="soon"), dg1("486"), pr1(), orc(), RXO), other_events=False)
    assert with_others == one_run(adt("A01", dg1("486")), other_events=False)
