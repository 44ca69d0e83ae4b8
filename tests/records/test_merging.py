"""The state machine for merges and erasures, one step at a time, and the copying of records."""

import pytest
from hypothesis import given

from harm_stream import InputError
from harm_stream.records.events import Condition, Erase, Merge, make_event
from harm_stream.records.merging import Delivery, step
from harm_stream.records.record import Record
from testbed.command import condition
from testbed.faults import contents
from tests.support.cohorts import population_of, records_of
from tests.support.strategies import feeds


def test_a_merge_empties_the_record_and_ends_with_the_ids_that_the_survivor_takes_over():
    (old,) = records_of([condition("a", "e", "cough"), {"type": "merge", "patient_id": "z", "into": "a"}])
    *parts, end = step(old, Delivery(Merge(patient_id="a", into="b"))).onward
    assert old.is_empty and old.merged_into == "b"
    assert {(part.role, part.event.patient_id) for part in parts} == {("part", "b")}
    assert (end.role, end.aliases) == ("merged", ["a", "z"])


def test_an_erasure_tells_each_merged_id_to_forget_and_one_that_is_a_patient_again_does_not():
    survivor = Record("b")
    survivor.aliases = ["a"]
    (order,), erases, answers = step(survivor, Delivery(Erase(patient_id="b")))
    assert (erases, answers, order.event.patient_id) == (True, True, "a")
    merged_away = Record("a")
    merged_away.merged_into = "b"
    assert (step(merged_away, order).erases, step(Record("a"), order).erases) == (True, False)


def test_one_number_from_two_authorities_is_refused_in_memory_as_by_a_worker():
    north, south = (condition("7", "e", "cough", id_authority=name) for name in ("NORTH", "SOUTH"))
    with pytest.raises(InputError, match="came earlier from NORTH"):
        records_of([north, south])


def test_a_merged_visit_keeps_its_own_date_and_not_its_first_conditions_onset():
    visit = {"type": "replace", "patient_id": "a", "encounter_id": "e", "time": "2024-03-01"}
    visit["conditions"] = [{"code": "asthma", "time": "2009"}]
    merge = {"type": "merge", "patient_id": "a", "into": "b"}
    (survivor,) = records_of([visit, condition("b", "f", "gout", time="2020"), merge])
    assert [(one.name, one.time) for one in survivor.timeline] == [("f", "2020"), ("e", "2024-03-01")]
    assert survivor.reports_in("e")[0].time == "2009"


@given(feeds(patients=("p00", "p01", "p02")), feeds(patients=("p00", "p01", "p02")))
def test_a_copy_loses_nothing_and_changes_apart_from_the_original(earlier, later):
    original = population_of(earlier)
    copy = original.copy()
    for event in later:
        copy.apply(make_event(event))
    assert contents(copy.records()) == contents(records_of(earlier + later))
    assert contents(original.records()) == contents(records_of(earlier))


def test_a_copy_knows_the_event_ids_that_the_original_has_seen():
    (record,) = records_of([condition("a", "e", "cough", event_id="1")])
    copy = record.copy()
    copy.apply(Condition(patient_id="a", encounter_id="e", code="gout", event_id="1"))
    assert len(copy.reports_in("e")) == 1
