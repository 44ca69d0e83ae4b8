"""One set of checks for every format."""

import gzip
import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harm_stream import InputError
from tests.support.cohorts import records_of
from tests.support.feeds import CHART, SECRET, formats, read, write

FORMATS = formats()
every_format = pytest.mark.parametrize("name", FORMATS)


@every_format
def test_it_gives_the_chart_and_nothing_that_identifies_the_patient(name, tmp_path):
    events, account = read(write(tmp_path, FORMATS[name]))
    (record,) = records_of(events)
    assert (record.patient_id, record.traits["sex"], int(record.traits["age"])) == ("p1", "female", 54)
    found = [(at, r.time, float(r.code)) for at, encounter in enumerate(record.timeline) for r in encounter.reports]
    assert found == [(int(visit == "v2"), day, float(code)) for visit, day, code in CHART]
    assert "3 conditions" in account
    assert SECRET.lower() not in (json.dumps(events) + account).lower()
    assert "1970" not in json.dumps(events)


@every_format
def test_gzip_a_folder_and_a_list_of_files_give_the_same(name, tmp_path):
    plain = write(tmp_path / "plain", FORMATS[name])
    zipped = write(tmp_path / "zipped", {path.name: gzip.compress(path.read_bytes()) for path in plain.iterdir()})
    assert read(plain) == read(zipped) == read(*sorted(plain.iterdir()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", [name for name, files in FORMATS.items() if isinstance(min(files.values()), str)])
def test_text_may_come_as_windows_saves_it(name, encoding, tmp_path):
    saved = {
        file: text.replace("\r", "\n").replace("\n", "\r\n").encode(encoding) for file, text in FORMATS[name].items()
    }
    assert read(write(tmp_path / "saved", saved)) == read(write(tmp_path / "plain", FORMATS[name]))


@every_format
def test_read_twice_it_leaves_the_same_record(name, tmp_path):
    folder = write(tmp_path, FORMATS[name])
    once, twice = (records_of(read(*[folder] * times)[0])[0] for times in (1, 2))
    assert (once.traits, once.timeline) == (twice.traits, twice.timeline)


@pytest.mark.parametrize("start", ["", '{"resourceType": "', '{"patient_id": "', "MSH|^~\\&|", "patient_id,code\n"])
def test_one_endless_line_is_refused(start, tmp_path):
    with pytest.raises(InputError, match="line"):
        read(write(tmp_path, {"long": start + "a" * 5_000_000}) / "long")


_SHARP = st.sampled_from([*(bytes([c]) for c in b'\0\r\n",|^~\\{}[]:-/9\xff'), b"null", b"[]", b"9" * 400, b""])
_EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 1, 7, 10**6]), _SHARP | st.binary(max_size=3)), max_size=4
)


@every_format
@settings(max_examples=60)
@given(edits=_EDITS, which=st.integers(0, 9), zipped=st.sampled_from([False] * 5 + [True]))
def test_damage_gives_events_or_an_error_that_names_the_file(name, tmp_path_factory, edits, which, zipped):
    folder = write(tmp_path_factory.getbasetemp() / name, FORMATS[name])
    paths = sorted(folder.iterdir())
    victim = paths[which % len(paths)]
    data = bytearray(gzip.compress(victim.read_bytes(), mtime=0) if zipped else victim.read_bytes())
    for where, length, text in edits:
        start = int(where * len(data))
        data[start : start + length] = text
    victim.write_bytes(data)
    try:
        events, _ = read(*paths)
    except InputError as error:
        assert str(folder) in str(error)
    else:
        with suppress(InputError):
            assert all(record.patient_id for record in records_of(events))
