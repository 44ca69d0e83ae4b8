import textwrap

from harm_stream.errors import ExitCode
from testbed.command import harm, lines
from tests.support.feeds import ODD_FILES, formats, write


def test_it_shows_how_each_file_is_read_and_goes_on_past_a_damaged_one(tmp_path):
    write(tmp_path, formats()["mimic csv"] | {"broken": "patient_id,code,time\np1,1,soon\n", "x12": "ISA*00*    *"})
    done = harm("inspect", tmp_path, ODD_FILES / "zipped-ndjson", status=ExitCode.BAD_INPUT)
    for expected in (
        f"{tmp_path}/d: conditions, by MIMIC-IV\n  Read 3 conditions. Patients: 1.\n  Dates: 2024-03-01 to 2024-04-02.",
        "Code systems: http://hl7.org/fhir/sid/icd-9-cm (3).",
        '"code":"428.0"',
        "zipped-ndjson.zip/Condition.ndjson: FHIR",
        "this is X12",
    ):
        assert expected in done.stdout
    assert 'broken, line 2: "soon" is not a date' in done.stderr


def test_its_draft_reads_a_table_that_it_does_not_know(tmp_path):
    table = (
        "Clinic list\nPat No;Gender;DOB;Seen;Problem code;Problem text\n7;F;1970-01-01;2024-03-01;K86;Hypertension\n"
    )
    file = write(tmp_path, {"list [1].csv": table}) / "list [1].csv"
    assert "harm-stream inspect" in harm("convert", file, status=ExitCode.BAD_INPUT).stderr
    _, _, after = harm("inspect", file).stdout.partition("--mapping:\n")
    draft, _, _ = after.partition("\n\n")
    (tmp_path / "draft.toml").write_text(textwrap.dedent(draft))
    patient, condition = lines(harm("convert", file, "--mapping", tmp_path / "draft.toml").stdout)
    assert (patient["patient_id"], patient["traits"]) == ("7", {"sex": "female", "age": 54})
    assert (condition["time"], condition["code"], condition["display"]) == ("2024-03-01", "K86", "Hypertension")
