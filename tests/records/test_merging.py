"""The state machine for merges and erasures, one step at a time, and the copying of records."""

import pytest
from hypothesis import given

from harm_stream import InputError
from harm_stream.records.events import Condition, Erase, Merge, make_event
from harm_stream.records.merges.master import Master
from harm_stream.records.merges.merging import Delivery, step
from testbed.command import condition
from testbed.faults import contents
from tests.support.cohorts import population_of, records_of
from tests.support.strategies import feeds


def test_a_merge_leaves_only_a_pointer_and_hands_the_patient_over_with_all_of_their_ids():
    old = population_of([condition("a", "e", "cough")]).apply(Merge(patient_id="z", into="a"))
    (handover,) = step(old, Delivery(Merge(patient_id="a", into="b"))).onward
    assert old.record.is_empty and old.merged_into == "b"
    assert (handover.role, handover.event.patient_id) == ("handover", "b")
    assert (list(handover.patient.links), list(handover.patient.record.codes())) == (["z"], ["cough"])


def test_an_erasure_frees_each_merged_id_and_leaves_alone_one_that_is_a_patient_again():
    survivor = population_of([]).apply(Merge(patient_id="a", into="b"))
    erased = step(survivor, Delivery(Erase(patient_id="b")))
    (release,) = erased.onward
    assert (erased.erases, erased.answers, release.event.patient_id) == (True, True, "a")
    merged_away = Master("a")
    merged_away.merged_into = "b"
    assert (step(merged_away, release).erases, step(Master("a"), release).erases) == (True, False)


def test_a_survivor_sends_back_an_event_from_an_id_that_they_do_not_list_and_that_id_takes_it():
    stale = Master("a")
    stale.merged_into = "b"
    (passed_on,) = step(stale, Delivery(Condition(patient_id="a", code="cough"))).onward
    survivor = Master("b")
    (returned,) = step(survivor, passed_on).onward
    assert step(stale, returned).answers
    assert (list(stale.record.codes()), survivor.is_known) == (["cough"], False)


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
