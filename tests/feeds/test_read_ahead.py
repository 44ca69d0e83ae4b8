"""Large files are parsed in a second process. Here every file counts as large."""

import multiprocessing
from pathlib import Path

import pytest

from harm_stream import InputError
from harm_stream.feeds import read_ahead
from harm_stream.feeds.feed import Feed
from testbed.command import REFERENCE_FILES


@pytest.fixture(autouse=True)
def every_file_is_large(monkeypatch):
    monkeypatch.setattr(read_ahead, "_LEAST_BYTES", 1)
    monkeypatch.setattr(read_ahead, "cores", lambda: 2)


def test_the_events_and_the_tally_are_those_of_one_process():
    here, ahead = Feed(REFERENCE_FILES), Feed(REFERENCE_FILES)
    assert list(ahead.through(lambda event: event)) == list(here)
    assert ahead.tally() == here.tally()
    assert not ahead.formats, "this process should have parsed nothing"


def test_a_bad_line_is_named_after_the_events_before_it(tmp_path):
    (tmp_path / "rows.csv").write_text("patient_id,code\na,cough\n,cough\n")
    events = Feed([tmp_path / "rows.csv"]).through(lambda event: event.patient_id)
    assert next(events) == "a"
    with pytest.raises(InputError, match=r"rows\.csv, line 3"):
        next(events)


def test_a_refused_event_is_named_and_ends_the_second_process():
    def refuse(_):
        raise InputError("no")

    before = multiprocessing.active_children()
    with pytest.raises(InputError, match=r"patients\.csv, line 2: no"):
        list(Feed(REFERENCE_FILES).through(refuse))
    assert multiprocessing.active_children() == before


def test_a_file_that_only_this_process_can_open_is_read_here():
    with REFERENCE_FILES[0].open() as file:
        assert not read_ahead.is_worth_it([Path(f"/dev/fd/{file.fileno()}")])
