"""pandas and Polars frames give the events that a file with the same columns would."""

import re
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest

import harm_stream
from harm_stream import HarmWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::harm_stream.HarmWarning")
both_libraries = pytest.mark.parametrize("make_frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


def read(*sources, **options):
    return msgspec.to_builtins(list(harm_stream.read(*sources, **options)))


def column(field, *sources, **options):
    return [event.get(field) for event in read(*sources, **options)]


def with_column(name, values):
    """A frame of conditions, in the library that the series is from."""
    make_frame = pl.DataFrame if isinstance(values, pl.Series) else pd.DataFrame
    return make_frame({"patient_id": ["p"] * len(values), "code": ["cough"] * len(values), name: values})


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Series([55.0, np.nan]), ["55", None]),
        (pd.Series([2**62 + 1, pd.NA], dtype="Int64"), ["4611686018427387905", None]),
        (pd.Series([2**62 + 1, None], dtype="int64[pyarrow]"), ["4611686018427387905", None]),
        (pd.Series([2**62 + 1, None], dtype="Int64").astype("category"), ["4611686018427387905", None]),
        (pd.Series([428.1, None], dtype="Float32"), ["428.1", None]),
        (pd.Series([" 007 ", None], dtype="string"), ["007", None]),
        (pd.Series([np.int64(7), np.float64(8), b"9", Decimal("1.0"), pd.NaT]), ["7", "8", "9", "1", None]),
        (pl.Series([55.0, float("nan"), None]), ["55", None, None]),
        (pl.Series([2**62 + 1, None]), ["4611686018427387905", None]),
        (pl.Series([428.1], dtype=pl.Float32), ["428.1"]),
        (pl.Series(["007", None], dtype=pl.Categorical), ["007", None]),
    ],
)
def test_ids_become_the_text_that_a_file_would_hold(values, expected):
    assert column("encounter_id", with_column("encounter_id", values)) == expected


@both_libraries
@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (date(2024, 3, 1), "2024-03-01"),
        (datetime(2024, 3, 1), "2024-03-01"),
        (datetime(2024, 3, 1, 14, 30), "2024-03-01T14:30:00"),
        (datetime(2024, 3, 1, 23, 30, tzinfo=ZoneInfo("America/New_York")), "2024-03-01T23:30:00-05:00"),
        ("25/03/2024", "2024-03-25"),
    ],
)
def test_times_keep_their_day_and_zone(make_frame, time, expected):
    frame = make_frame({"patient_id": ["p", "p"], "code": ["a", "b"], "time": [time, None]})
    assert column("time", frame) == [expected, None]


@both_libraries
def test_booleans_and_gaps_in_traits_and_standing(make_frame):
    patients = make_frame({"patient_id": [1, 2], "age": [55, None], "smoker": [True, None]})
    conditions = make_frame({"patient_id": [1, 1, 1], "code": ["a", "b", "c"], "standing": [True, False, None]})
    assert column("traits", patients) == [{"age": "55", "smoker": "true"}, None]
    assert column("standing", conditions) == [True, None, None]


@both_libraries
def test_numeric_codes_are_read_with_one_warning(make_frame):
    with pytest.warns(HarmWarning, match=r"source 1 \(a frame\) holds codes as numbers") as caught:
        codes = column("code", make_frame({"patient_id": [1, 1], "code": [428.0, 38.9]}))
    assert codes == ["428", "38.9"]
    assert len(caught) == 1


@both_libraries
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"patient_id": [1.0, 1e15], "code": ["a", "b"]}, ", row 1: patient_id is a number too long"),
        ({"patient_id": np.float32([2**24]), "code": ["a"]}, ", row 0: patient_id is a number too long"),
        ({"patient_id": ["p"] * 10_002, "code": ["a"] * 10_001 + [None]}, ", row 10001: code is empty"),
        ({"patient_id": ["p"], "code": [["a", "b"]]}, ", row 0: code holds several values"),
        ({"patient_id": ["p"], "code": [b"\xff"]}, ", row 0: code is not utf-8 text"),
        ({"patient_id": ["p"], "code": ["a"], "time": ["soon"]}, ', row 0: "soon" is not a date'),
        ({"patient_id": ["p"], "code": ["a"], "Code": ["b"]}, ": two columns have the same name"),
        ({"id": ["p"], "dx": ["a"]}, ": there is no patient_id column"),
    ],
)
def test_an_error_names_the_frame_and_row(make_frame, columns, expected):
    with pytest.raises(InputError, match=re.escape(f"source 2 (a frame){expected}")):
        read([], make_frame(columns))


@both_libraries
def test_a_trait_that_holds_lists_is_left_blank_with_a_warning(make_frame):
    with pytest.warns(HarmWarning, match="lists or structs in drugs"):
        traits = column("traits", make_frame({"patient_id": ["p"], "sex": ["male"], "drugs": [["a", "b"]]}))
    assert traits == [{"sex": "male"}]


def test_a_named_index_is_read_as_columns_and_an_unnamed_one_is_not():
    frame = pd.DataFrame({"patient_id": ["p"], "sex": ["male"]}, index=[9])
    expected = [{"type": "patient", "patient_id": "p", "traits": {"sex": "male"}}]
    assert read(frame) == expected
    assert read(frame.set_index("patient_id")) == expected
    assert read(frame.set_index("patient_id", drop=False)) == expected
    assert read(frame.set_index(["patient_id", "sex"], append=True)) == expected


@both_libraries
def test_an_empty_frame_gives_no_events(make_frame):
    assert read(make_frame(), make_frame({"patient_id": [], "code": []})) == []


@both_libraries
def test_the_frames_of_an_export_are_joined(make_frame):
    conditions = {"person_id": [1], "condition_concept_id": [319835], "condition_start_date": [date(2024, 3, 1)]}
    people = {"person_id": [1.0], "gender_concept_id": [8532], "year_of_birth": [1970]}
    patient, reported = read(make_frame(conditions), make_frame(people))
    assert patient["traits"] == {"sex": "female", "age": 54}
    assert (reported["patient_id"], reported["code"], reported["time"]) == ("1", "319835", "2024-03-01")


def test_a_mapping_names_a_frames_own_columns(tmp_path):
    (tmp_path / "mapping.toml").write_text('[conditions]\npatient_id = "who"\ncode = "dx"\n')
    frame = pd.DataFrame({"who": [7], "dx": ["cough"]})
    expected = [{"type": "condition", "patient_id": "7", "code": "cough"}]
    assert read(frame, mapping=str(tmp_path / "mapping.toml")) == expected
