from hypothesis import given
from hypothesis import strategies as st

from harm_stream.records.events import Condition, make_event
from harm_stream.records.merges.master import Master
from harm_stream.stream.state.encoding import StoredPatient
from tests.support.strategies import feeds


def contents_of(record):
    return record.trait_history, record.standing, record.timeline, record.follow_up


def contents(table):
    return contents_of(StoredPatient.load("p00", table.get).record)


def store(table, key, value):
    table.pop(key, None)
    if value is not None:
        table[key] = value


def fill(master, encounters, name="e"):
    master.is_known = True
    for number in range(encounters):
        master.apply(Condition(patient_id="p", encounter_id=f"{name}{number}", code="cough"), master.patient_id)
    return master


def with_history(encounters, merged=0):
    """`merged` is how many encounters "p01" brought, if it was merged into the patient."""
    table = {}
    patient = StoredPatient(fill(Master("p00"), encounters))
    if merged:
        patient.master.link(fill(Master("p01"), merged, name="a long name for each encounter " * 8), "p00")
    table.update(patient.save(table.get))
    return table, patient


@given(st.integers(0, 26), st.sampled_from([0, 1, 150]), st.lists(feeds(encounters=30, size=8), max_size=5))
def test_a_crash_after_any_write_leaves_the_old_patient_or_the_new(encounters, merged, batches):
    table, patient = with_history(encounters, merged)
    for batch in batches:
        old = contents(table)
        for number, event in enumerate(batch):
            patient.master.apply(make_event(event), "p01" if merged and number % 2 else "p00")
        new = contents_of(patient.record)
        for key, value in patient.save(table.get):
            store(table, key, value)
            assert contents(table) in (old, new)
        assert contents(table) == new
        assert len(table) == len(list(StoredPatient(patient.master.copy()).save({}.get)))


@given(st.integers(0, 40), st.sampled_from([0, 150]), st.integers(0, 9))
def test_an_erasure_that_is_interrupted_and_repeated_leaves_nothing(encounters, merged, crash_after):
    table, _ = with_history(encounters, merged)
    for writes in (crash_after, None):
        patient = StoredPatient.load("p00", table.get)
        patient.master.clear()
        patient.needs_sweep = True
        for key, value in list(patient.save(table.get))[:writes]:
            store(table, key, value)
    assert table == {}


def written(encounters, merged, encounter_id, sent_under):
    table, patient = with_history(encounters, merged)
    patient.master.apply(Condition(patient_id="p00", encounter_id=encounter_id, code="nausea"), sent_under)
    return sum(len(write.value or b"") for write in patient.save(table.get))


def test_a_write_does_not_grow_with_the_history():
    for encounter_id in ("new", "e0"):
        assert written(1002, 0, encounter_id, "p00") < 1.2 * written(10, 0, encounter_id, "p00")


def test_nor_does_one_for_a_new_visit_of_a_merged_patient():
    for sent_under in ("p00", "p01"):
        assert written(10, 2000, "new", sent_under) < 70_000  # of over 500,000 that are stored
