"""The Python API: `read`, `fit`, `evaluate` and `rules`."""

import inspect
import json
import re
import subprocess
import sys
import warnings
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

import harm_stream
from harm_offline import pipeline
from harm_stream import HarmError, HarmWarning, InputError, Predictor, load_snapshot
from harm_stream.cli import app
from harm_stream.records.events import Condition
from testbed.command import REFERENCE_FILES, ROOT, condition, harm
from tests.support.cohorts import quick_snapshot, random_visits

MARKUP = "<img src=x onerror=alert(1)>"
UNGUARDED_SCRIPT = """
import harm_stream
import {library}

print("started")
patients = {library}.read_csv("patients.csv")
conditions = {library}.read_csv("conditions.csv")
harm_stream.fit(patients, conditions, seed=3).save("{library}.harm")
"""


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, compiled):
    """A folder with a small cohort, and the command's fit of it. As a frame, its ids are numbers."""
    folder = tmp_path_factory.mktemp("cohort")
    patients = [f"{number},{'female' if number % 2 else 'male'},{40 + number}" for number in range(14)]
    (folder / "patients.csv").write_text("\n".join(["patient_id,sex,age", *patients, "14,male,"]))
    visits = [
        f"{event['patient_id'][1:]},{event['encounter_id'][1:]},2024-0{int(event['encounter_id'][1:]) + 1}-01,"
        f"{event['code']}"
        for event in random_visits(15, 4)
    ]
    (folder / "conditions.csv").write_text("\n".join(["patient_id,encounter_id,time,code", *visits]))
    harm("fit", *files_of(folder), "--seed", 3, "--out", folder / "command.harm")
    return folder


def files_of(folder):
    return [folder / "patients.csv", folder / "conditions.csv"]


def rankings(snapshot_path, files):
    predictor = Predictor(load_snapshot(snapshot_path), top=6)
    predictions = map(predictor.feed, harm_stream.read(*files))
    return [(prediction.this_encounter, prediction.next_encounter) for prediction in predictions]


def run_python(folder, script):
    (folder / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.slow
def test_a_script_with_no_main_guard_ranks_exactly_as_the_command_does(cohort, library):
    done = run_python(cohort, UNGUARDED_SCRIPT.format(library=library))
    assert done.stdout == "started\n"
    files = files_of(cohort)
    assert rankings(cohort / f"{library}.harm", files) == rankings(cohort / "command.harm", files)


def test_a_fit_holds_its_diagnostics_and_draws_and_warns_of_what_it_doubts(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "complaint", lambda estimates: "the chains have not converged")
    traits = pd.DataFrame({"patient_id": range(15), "bmi": 25, "surname": "Zebulon"})
    with pytest.warns(HarmWarning) as caught:
        fitted = harm_stream.fit(
            *files_of(cohort),
            traits,
            traits="sex",
            continuous="bmi",
            blend=False,
            chains=np.int64(3),
            warm=cohort / "command.harm",
        )
    skipped, left_out, unconverged = (str(warning.message) for warning in caught)
    assert "Skipped 1: 1 columns that identify a person" in skipped
    assert "'bmi' is left out" in left_out
    assert "not converged" in unconverged
    assert {warning.filename for warning in caught} == {__file__}

    assert fitted.snapshot.settings.traits == ("sex",)
    diagnostics = pd.DataFrame(fitted.diagnostics).set_index("name")
    assert list(diagnostics.index) == list(fitted.draws)
    assert diagnostics["r_hat"].between(0.9, 2).all()
    for name, draws in fitted.draws.items():
        assert len(draws) == 3
        assert draws.mean() == pytest.approx(diagnostics["mean"][name])

    fitted.save(str(tmp_path / "model.harm"))
    fitted.save_draws(tmp_path / "draws.npz")
    assert load_snapshot(tmp_path / "model.harm").id == fitted.snapshot.id
    assert list(np.load(tmp_path / "draws.npz")) == list(fitted.draws)
    for shown in (repr(fitted), fitted._repr_html_()):
        assert shown.index("The chains") < shown.index("Snapshot")
        assert "bulk ESS" not in shown
        assert "not diagnoses" in shown


def test_rules_are_the_records_that_the_command_writes(snapshot, snapshot_file):
    written = json.loads(harm("rules", *REFERENCE_FILES, "--snapshot", snapshot_file, "--format", "json").stdout)
    found = harm_stream.rules(*REFERENCE_FILES, snapshot=snapshot)
    assert found == written
    assert len(pd.DataFrame(found)) == len(pl.DataFrame(found)) == len(written) > 3
    assert harm_stream.rules(*REFERENCE_FILES, snapshot=str(snapshot_file), count=3) == written[:3]
    assert harm_stream.rules(*REFERENCE_FILES, snapshot=snapshot, search="no such name") == []


def test_results_print_users_text_harmlessly_and_with_a_caution(compiled):
    events = random_visits(12, 3, codes=[MARKUP, "\x1b[2J", "cough"])
    events += [{"type": "patient", "patient_id": f"p{number}", "traits": {MARKUP: number % 2}} for number in range(12)]
    snapshot = quick_snapshot(events, blend=False)
    later = [condition(f"p{number}", "later", "cough") for number in range(12)]
    found = harm_stream.rules(events, snapshot=snapshot)
    evaluation = harm_stream.evaluate(events, test=later, snapshot=snapshot)
    for result, caution in ((found, "not causes"), (evaluation, "not diagnoses")):
        assert "<img" not in result._repr_html_()
        assert "&lt;img" in result._repr_html_()
        assert caution in result._repr_html_()
        assert MARKUP in repr(result)
        assert "\x1b" not in repr(result)
        assert caution in repr(result)


def test_an_evaluation_saves_what_the_command_writes_and_fits_in_a_frame(cohort, tmp_path):
    later = pd.DataFrame({"patient_id": range(15), "time": date(2025, 1, 1), "code": list("abc") * 5})
    later.to_csv(tmp_path / "later.csv", index=False)
    flags = ["--test", tmp_path / "later.csv", "--snapshot", cohort / "command.harm", "--out", tmp_path / "command"]
    printed = harm("evaluate", *files_of(cohort), *flags).stdout
    for test in (later, [later[:5], later[5:]]):
        evaluation = harm_stream.evaluate(*files_of(cohort), test=test, snapshot=cohort / "command.harm")
        evaluation.save(tmp_path / "python")
        ours, theirs = (json.loads((tmp_path / name).read_text()) for name in ("python", "command"))
    for source in (*ours["sources"], *theirs["sources"]):
        del source["names"]
    assert ours == theirs
    assert repr(evaluation) == printed.rstrip("\n")
    blend = json.loads((tmp_path / "command").read_text())["groups"][0]["methods"][0]["hit_rate"]["3"]
    row = pd.DataFrame(evaluation).set_index(["group", "method"]).loc["all", "blend"]
    assert [row.top_3, row.top_3_low, row.top_3_high] == [blend["value"], *blend["interval"]]
    assert len(pl.DataFrame(evaluation)) == len(evaluation)


@pytest.mark.slow
def test_the_papers_protocol_runs_in_a_script_with_no_main_guard(cohort):
    script = (
        "import harm_stream, pandas\n"
        "evaluation = harm_stream.evaluate('conditions.csv', protocol='paper', runs=2, blend=False)\n"
        "print(pandas.DataFrame(evaluation).to_json(orient='records'))"
    )
    first = json.loads(run_python(cohort, script).stdout)[0]
    assert (first["group"], first["method"], first["runs"]) == ("all", "paper", 2)
    assert 0 < first["top_3"] <= 1


def test_sources_of_every_kind_are_read_in_order(tmp_path):
    (tmp_path / "a.csv").write_text("patient_id,code\np,a\n")
    events = harm_stream.read(
        str(tmp_path / "a.csv"),
        pd.DataFrame({"patient_id": ["p"], "code": ["b"]}),
        pd.DataFrame({"USUBJID": ["p"], "AEDECOD": ["C"]}),
        (event for event in [condition("p", "e", "d"), Condition(patient_id="p", code="e")]),
        pl.LazyFrame({"patient_id": ["p"], "code": ["f"]}),
        tmp_path / "a.csv",
    )
    assert next(events).code == "a"
    assert "".join(event.code for event in events) == "bCdefa"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ([condition("p", "e", "a"), condition("p", "e", 428)], "source 1 (events), item 1: Expected `str`"),
        ([Condition(patient_id=7, code="a")], "item 0: Expected `str`, got `int` - at `$.patient_id`"),
        (["a.csv", "b.csv"], "item 0: expected an event or a dict, got str"),
        ("absent.csv", "absent.csv: no such file"),
    ],
)
def test_bad_input_is_named_by_its_place(source, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        list(harm_stream.read(source))


@pytest.mark.parametrize("sources", [(), (None,), ("",), (condition("p", "e", "a"),)])
def test_what_is_not_a_source_is_refused_at_the_call(sources):
    with pytest.raises(HarmError, match=r"nothing to read|source 1 must be a path"):
        harm_stream.read(*sources)


@pytest.mark.parametrize(
    ("function", "keyword", "value"),
    [
        ("fit", "prior", "x"),
        ("fit", "pairing", None),
        ("fit", "seed", -1),
        ("fit", "seed", 2**63),
        ("fit", "seed", 1.5),
        ("fit", "seed", True),
        ("fit", "chains", 1),
        ("fit", "chains", 65),
        ("fit", "max_lhs", 3),
        ("fit", "max_conditions", 0),
        ("fit", "repeat_window", 36_501),
        ("fit", "traits", [1]),
        ("fit", "blend", "no"),
        ("fit", "warm", 3),
        ("read", "date_order", "ymd"),
        ("read", "encoding", "klingon"),
        ("read", "mapping", {}),
        ("evaluate", "protocol", "other"),
        ("evaluate", "runs", 0),
        ("evaluate", "runs", 5),
        ("evaluate", "split_at", 2024),
        ("evaluate", "snapshot", "with no test"),
        ("rules", "count", 0),
        ("rules", "min_patients", 0),
        ("rules", "search", None),
    ],
)
def test_a_bad_value_is_refused_by_its_keyword(function, keyword, value):
    required = {"snapshot": "unread.harm"} if function == "rules" else {}
    with pytest.raises(ValueError, match=keyword) as caught:
        getattr(harm_stream, function)(*REFERENCE_FILES, **required, **{keyword: value})
    assert isinstance(caught.value, HarmError)


@pytest.mark.parametrize(
    ("command", "name"), [("convert", "read"), ("fit", "fit"), ("evaluate", "evaluate"), ("rules", "rules")]
)
def test_every_flag_but_those_for_output_is_a_documented_keyword(command, name):
    arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    flags = {argument.field_info.name for argument in arguments if argument.show}
    function = getattr(harm_stream, name)
    keywords = set(inspect.signature(function).parameters)
    assert flags - {"files", "out", "draws", "format", "verbose"} == keywords - {"sources", "verbose"}
    assert keywords <= set(re.findall(r"\w+", function.__doc__))


def test_verbose_prints_in_place_of_warning(capsys):
    frame = pd.DataFrame({"patient_id": ["p"], "code": [428]})
    with warnings.catch_warnings(action="error"):
        list(harm_stream.read(frame, verbose=True))
    warning, account = capsys.readouterr().err.splitlines()
    assert warning.startswith("warning: source 1 (a frame) holds codes as numbers")
    assert account == "Read 1 condition."


def test_importing_and_reading_load_neither_the_sampler_nor_a_frame_library(tmp_path):
    script = (
        "import sys, harm_stream\n"
        "assert not {'numpy', 'msgspec'} & set(sys.modules)\n"
        f"assert list(harm_stream.read({str(REFERENCE_FILES[0])!r}))\n"
        "print(sorted({'harm_offline', 'pandas', 'polars'} & set(sys.modules)))"
    )
    assert run_python(tmp_path, script).stdout == "[]\n"


def test_the_examples_in_the_docs_run(cohort, tmp_path):
    for path in files_of(cohort):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)
    assert "not diagnoses" in run_python(tmp_path, "\n".join(examples)).stdout
