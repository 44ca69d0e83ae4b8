"""The index of what has been sent holds other events too."""

import sqlite3

import pytest

from harm_stream.feeds.joining.sent import SentIndex
from harm_stream.records.events import Cancel, Condition, Measurement, Replace, Retract, make_event
from harm_stream.records.merges.master import Master
from tests.support.cohorts import records_of

VISIT = {"patient_id": "p1", "id_authority": "H", "encounter_id": "v1", "time": "2024-03-01"}
RESULT = Measurement(**VISIT, code="250", value=0.5, unit="mg/L", comparator="<", source_id="OBR 7#250")


@pytest.fixture
def index():
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    yield SentIndex(database)
    database.close()


def test_an_other_event_is_found_by_its_source_and_can_be_stated_again(index):
    index.note(RESULT)
    (row,) = index.rows_of("OBR 7")
    fields = {name: value for name, value in row.statement().items() if value is not None}
    assert make_event({"type": row.type, "patient_id": "p1", "id_authority": "H", **fields}) == RESULT


def test_a_stored_patient_gives_the_same_rows(index):
    index.note(RESULT)
    sent = index.rows_of("OBR 7")
    index.keep_latest(0)
    (record,) = records_of([RESULT])
    index.note_stored(Master("p1", record))
    assert index.rows_of("OBR 7") == sent


@pytest.mark.parametrize(
    ("correction", "left"),
    [
        (Replace(**VISIT, conditions=[]), ["measurement"]),
        (Retract(**VISIT, code="250"), ["measurement"]),
        (Retract(**VISIT, source_id="OBR 7#250"), ["condition"]),
        (Cancel(**VISIT), []),
    ],
)
def test_a_correction_reaches_the_rows_that_it_does_in_a_record(index, correction, left):
    for event in (Condition(**VISIT, code="250"), RESULT, correction):
        index.note(event)
    assert [row.type for row in index.rows_at("p1", "v1")] == left
