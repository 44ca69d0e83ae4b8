from hypothesis import given
from hypothesis import strategies as st

from harm_stream.records.events import Condition, make_event
from harm_stream.stream.state.encoding import StoredPatient, erasure
from tests.support.strategies import feeds


def contents(table):
    record = StoredPatient.load("p00", table.get).record
    return record.trait_history, record.standing, record.timeline, record.follow_up


def store(table, key, value):
    table.pop(key, None)
    if value is not None:
        table[key] = value


def with_history(encounters):
    table = {}
    patient = StoredPatient.load("p00", table.get)
    for number in range(encounters):
        patient.record.apply(Condition(patient_id="p00", encounter_id=f"e{number}", code="cough"))
    table.update(patient.save())
    return table, patient


@given(st.integers(0, 26), st.lists(feeds(encounters=30, size=8), max_size=5))
def test_a_crash_after_any_write_leaves_the_old_patient_or_the_new(encounters, batches):
    table, patient = with_history(encounters)
    for batch in batches:
        old = contents(table)
        record = patient.record
        for event in batch:
            record.apply(make_event(event))
        new = record.trait_history, record.standing, record.timeline, record.follow_up
        for key, value in patient.save():
            store(table, key, value)
            assert contents(table) in (old, new)
        assert contents(table) == new
        assert len(table) == 1 + patient.chunks


@given(st.integers(0, 40), st.integers(0, 6))
def test_an_erasure_that_is_interrupted_and_repeated_leaves_nothing(encounters, crash_after):
    table, _ = with_history(encounters)
    for key, value in erasure("p00", table.get)[:crash_after]:
        store(table, key, value)
    for key, value in erasure("p00", table.get):
        store(table, key, value)
    assert table == {}


def test_a_write_does_not_grow_with_the_history():
    def written(encounters, encounter_id):
        _, patient = with_history(encounters)
        patient.record.apply(Condition(patient_id="p00", encounter_id=encounter_id, code="nausea"))
        return sum(len(write.value or b"") for write in patient.save())

    for encounter_id in ("new", "e0"):
        assert written(1002, encounter_id) < 1.2 * written(10, encounter_id)
