"""One small chart written in every format, and reading files in this process."""

import io
import json
import math
import struct
import zipfile

import openpyxl
import pyarrow
import pyarrow.parquet

from harm_stream.cli.options import ReadingOptions
from harm_stream.records.events import encode_event
from testbed.command import ROOT

# A woman of 54 has two conditions on 1 March, and one on 2 April.
CHART = [("v1", "2024-03-01", "428.0"), ("v1", "2024-03-01", "038.9"), ("v2", "2024-04-02", "401.9")]
ICD_9 = "http://hl7.org/fhir/sid/icd-9-cm"
ODD_FILES = ROOT / "tests" / "data" / "odd-files"  # small made-up inputs, each of a kind that is easy to misread
SECRET = "Zebulon"  # stands for every identifying field


def read(*paths, follow_up=False, **options):
    """The events as JSON would parse them, and the closing account."""
    feed = ReadingOptions(**options).feed(paths, follow_up)
    return [json.loads(encode_event(event)) for event in feed], feed.summary()


def write(folder, files):
    """Save each file's text or bytes under its name, and return the folder."""
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def delimited(header, rows):
    """A CSV file. `header` is the columns' names, with spaces between."""
    lines = [",".join(map(str, row)) for row in (header.split(), *rows)]
    return "\n".join(lines) + "\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def archive(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in files.items():
            zipped.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def dataset_json(header, rows, ndjson=False):
    metadata = {"datasetJSONVersion": "1.1.0", "records": len(rows), "columns": [{"name": n} for n in header.split()]}
    if ndjson:
        return "".join(json.dumps(line) + "\n" for line in (metadata, *rows))
    return json.dumps(metadata | {"rows": rows}, indent=1)


def ccda_problem(value, day="20240301", observation="", act=""):
    return f"""<entry><act>{act}<entryRelationship><observation {observation}>
      <templateId root="2.16.840.1.113883.10.20.22.4.4"/><code code="55607006"/>
      <effectiveTime><low value="{day}"/></effectiveTime>{value}
    </observation></entryRelationship></act></entry>"""


def ccda_value(code, element="value"):
    return f'<{element} code="{code}" codeSystem="2.16.840.1.113883.6.103"/>'


def ccda(*problems, other_sections="", written="20240501"):
    return f"""<?xml version="1.0"?>
    <ClinicalDocument xmlns="urn:hl7-org:v3"><effectiveTime value="{written}"/><recordTarget><patientRole>
      <id root="2.16.840.1.113883.4.1" extension="{SECRET}"/><id root="1.2.3.4" extension="p1"/>
      <patient><name>{SECRET}</name><administrativeGenderCode code="F"/><birthTime value="19700101"/></patient>
    </patientRole></recordTarget><component><structuredBody>
      <component><section><code code="11450-4"/>{"".join(problems)}</section></component>{other_sections}
    </structuredBody></component></ClinicalDocument>"""


def parquet(**columns):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def xport(header, rows):
    """A SAS transport file (TS-140) of text variables alone."""
    card_bytes = 80
    cell_bytes = 20
    character_type = 2

    def whole_cards(data):
        return data.ljust(math.ceil(len(data) / card_bytes) * card_bytes)

    def header_card(kind, digits=""):
        return whole_cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits:0<30}".encode())

    def namestr(index, name):
        position = index * cell_bytes
        return struct.pack(">hxxhh8s68xi52x", character_type, cell_bytes, index, f"{name:8}".encode(), position)

    names = header.split()
    two_blank_cards = b" " * (2 * card_bytes)
    namestrs = b"".join(namestr(index, name) for index, name in enumerate(names))
    observations = "".join(cell.ljust(cell_bytes) for row in rows for cell in row)
    parts = [
        header_card("LIBRARY"),
        two_blank_cards,
        header_card("MEMBER", "000000000000000001600000000140"),  # it ends with the size of a NAMESTR
        header_card("DSCRPTR"),
        two_blank_cards,
        header_card("NAMESTR", f"{len(names):010}"),
        whole_cards(namestrs),
        header_card("OBS"),
        whole_cards(observations.encode()),
    ]
    return b"".join(parts)


def segment(name, fields):
    """An HL7 v2 segment, from its fields by their numbers in the standard."""
    values = [fields.get(number, "") for number in range(1, max(fields) + 1)]
    return "|".join([name, *values])


def hl7(trigger, *segments, patient="p1", visit="v1", admitted="20240301", header=""):
    """A message about the chart's patient. `header` is added to the end of MSH, after MSH-12."""
    message_type = {"PC": "PPR", "P0": "BAR", "P1": "BAR"}.get(trigger[:2], "ADT")
    lines = [
        f"MSH|^~\\&|APP|HERE|||20240405||{message_type}^{trigger}|M1|P|2.5{header}",
        f"PID|1||{patient}^^^H^MR||{SECRET}^Z||19700101|F|||1 {SECRET} St",
    ]
    if visit:
        lines.append(segment("PV1", {1: "1", 2: "I", 19: visit, 44: admitted}))
    return "\r".join([*lines, *segments]) + "\r"


def dg1(code, action="", identifier="", day=""):
    return segment("DG1", {1: "1", 3: f"{code}^^I9" if code else "", 5: day, 20: identifier, 21: action})


def fhir_condition(code, encounter="v1", **fields):
    condition = {
        "resourceType": "Condition",
        "subject": {"reference": "Patient/p1", "display": SECRET},
        "code": {"coding": [{"system": ICD_9, "code": code}]},
        "note": [{"text": SECRET}],
    }
    if encounter:
        condition["encounter"] = {"reference": f"Encounter/{encounter}"}
    return condition | fields


def fhir_resources():
    visits = {visit: day for visit, day, _ in CHART}
    return [
        *(fhir_condition(code, visit) for visit, _, code in CHART),
        *({"resourceType": "Encounter", "id": visit, "period": {"start": day}} for visit, day in visits.items()),
        {"resourceType": "Patient", "id": "p1", "gender": "female", "birthDate": "1970", "name": [{"text": SECRET}]},
    ]


def bundle(resources):
    return {"resourceType": "Bundle", "type": "collection", "entry": [{"resource": one} for one in resources]}


def deletion(url, **entry):
    """A transaction of one DELETE."""
    entries = [{"request": {"method": "DELETE", "url": url}, **entry}]
    return {"resourceType": "Bundle", "type": "transaction", "entry": entries}


def unlink(first, second):
    return hl7("A37", f"PID|2||{second}^^^H^MR", patient=first, visit="")


def move(trigger, prior, patient, prior_visit="", visit=""):
    """A message whose MRG comes before its PV1, as the standard has it."""
    segments = [segment("MRG", {1: f"{prior}^^^H^MR", 5: prior_visit})]
    if visit:
        segments.append(segment("PV1", {1: "1", 19: visit}))
    return hl7(trigger, *segments, patient=patient, visit="")


def formats():
    """Each format's files."""
    header = "patient_id encounter_id time system code"
    rows = [("p1", visit, day, "I9", code) for visit, day, code in CHART]
    people_header = "patient_id sex age surname"
    people = [("p1", "female", 54, SECRET)]
    events = [{"type": "patient", "patient_id": "p1", "traits": {"sex": "female", "age": 54}, "name": SECRET}]
    events += [{"type": "condition", **dict(zip(header.split(), row, strict=True))} for row in rows]
    sdtm = {
        "ae": ("USUBJID AEDECOD AETERM AESTDTC", [("p1", code, SECRET, day) for _, day, code in CHART]),
        "dm": ("USUBJID SEX AGE INVNAM", [("p1", "F", "54", SECRET)]),
        "sv": ("USUBJID VISITNUM SVSTDTC", [("p1", "1", "2024-03-05"), ("p1", "2", "2024-04-02")]),
    }
    sas_days = {"2024-03-01": "23436", "2024-04-02": "23468"}
    claims = [
        {
            "resourceType": "Claim",
            "patient": {"reference": "Patient/p1", "display": SECRET},
            "created": day,
            "diagnosis": [{"diagnosisCodeableConcept": fhir_condition(code)["code"]}],
        }
        for _, day, code in CHART
    ]
    return {
        "json lines": {"e": "".join(json.dumps(event) + "\n" for event in events)},
        "csv": {"a": delimited(people_header, people), "b": delimited(header, rows)},
        "xlsx": {"w": workbook(a=[people_header.split(), *people], b=[["Visits"], [], header.split(), *rows])},
        "hl7": {"m": hl7("A01", dg1("4280"), dg1("0389")) + hl7("A04", dg1("4019"), visit="v2", admitted="20240402")},
        "fhir ndjson": {"r": "".join(json.dumps(one) + "\n" for one in fhir_resources())},
        "fhir bundle": {"b": json.dumps(bundle(fhir_resources()), indent=1)},
        "omop": {
            "c": delimited(
                "person_id condition_concept_id condition_start_date visit_occurrence_id",
                [("p1", code, day, visit) for visit, day, code in (CHART[2], *CHART[:2])],
            ).replace("428.0", "428.00"),
            "p": delimited(
                "person_id gender_concept_id year_of_birth person_source_value", [("p1", 8532, 1970, SECRET)]
            ),
        },
        "sdtm csv": {name: delimited(*table) for name, table in sdtm.items()},
        "sdtm xpt": {name: xport(*table) for name, table in sdtm.items()},
        "dataset-json": {name: dataset_json(*table) for name, table in sdtm.items()},
        "dataset-ndjson": {name: dataset_json(*table, ndjson=True) for name, table in sdtm.items()},
        "adam": {
            "adae": xport("USUBJID AEDECOD ASTDT", [("p1", code, sas_days[day]) for _, day, code in CHART]),
            "adsl": xport("USUBJID SEX AGE TRT01P", [("p1", "F", "54", "Placebo")]),
        },
        "c-cda": {"d": ccda(*(ccda_problem(ccda_value(code), day.replace("-", "")) for _, day, code in CHART))},
        "claim": {"c": json.dumps(bundle([*claims, fhir_resources()[-1]]))},
        "zip": {"z": archive({"export/a": delimited(people_header, people), "export/b": delimited(header, rows)})},
        "wide": {
            "w": delimited(
                "patient_id visit_date sex age surname dx1 dx2",
                [
                    ("p1", "2024-03-01", *people[0][1:], "428.0", "038.9"),
                    ("p1", "2024-04-02", *people[0][1:], "401.9", ""),
                ],
            )
        },
        "synthea": {
            "c": delimited("PATIENT ENCOUNTER START SYSTEM CODE DESCRIPTION", [(*row, "") for row in rows]),
            "p": delimited("Id BIRTHDATE DEATHDATE LAST RACE GENDER", [("p1", "1970-01-01", "", SECRET, "white", "F")]),
        },
        "cms": {
            "b": delimited("BENE_ID|SEX_IDENT_CD|BENE_BIRTH_DT", [("p1|2|01-Jan-1970",)]),
            "c": delimited(
                "BENE_ID CLM_ID CLM_FROM_DT PRNCPAL_DGNS_CD ICD_DGNS_CD1 ICD_DGNS_CD2",
                [("p1", 1, "20240301", 4280, 4280, "0389")] * 2 + [("p1", 2, "20240402", 4019, 4019, "")],
            ),
        },
        "meds": {
            "0": parquet(
                subject_id=["p1"] * 6,
                time=[None, "1970-01-01", "2024-03-01", *(day for _, day, _ in CHART)],
                code=["GENDER//F", "MEDS_BIRTH", f"LAB//{SECRET}", *(f"ICD9CM/{code}" for _, _, code in CHART)],
            )
        },
        "mimic csv": {
            "a": delimited("subject_id hadm_id admittime", [("p1", "v2", "2024-04-02"), ("p1", "v1", "2024-03-01")]),
            "d": delimited(
                "subject_id hadm_id seq_num icd_code icd_version",
                [("p1", "v2", 1, "4019", 9), ("p1", "v1", 10, "0389", 9), ("p1", "v1", 2, "4280", 9)],
            ),
            "p": delimited("subject_id gender anchor_age dod", [("p1", "F", 54, SECRET)]),
        },
    }
