"""What was known of a patient on a day, and how old they were."""

import pytest

from harm_stream import InputError
from harm_stream.records.times import day_of
from testbed.command import condition
from tests.support.cohorts import records_of


def patient(at=None, patient_id="p", **traits):
    return {"type": "patient", "patient_id": patient_id, "traits": traits, "age_at": at}


def observed(start, end=None, patient_id="p"):
    return {"type": "observed", "patient_id": patient_id, "start": start, "end": end}


def seen(time, patient_id="p", code="cough", **fields):
    return condition(patient_id, None, code, time=time, **fields)


MERGE = {"type": "merge", "patient_id": "old", "into": "p"}


def age_on(date, *events):
    (record,) = records_of(events)
    return record.age_on(day_of(date))


def test_a_day_knows_its_own_rows_and_the_undated_but_none_that_are_later():
    (record,) = records_of(
        [
            observed("2020-01-01"),
            seen("2020-06-30T23:59", code="cough"),
            seen("2020-07-01", code="rash"),
            seen(None, code="gout"),
            seen("2020-06-30", code="asthma", standing=True),
            seen("2020-07-01", code="diabetes", standing=True),
            {"type": "death", "patient_id": "p", "time": "2020-07-01"},
        ]
    )
    known = record.as_of(day_of("2020-06-30"))
    assert [report.code for visit in known.timeline for report in visit.reports] == ["cough", "gout"]
    assert list(known.standing) == ["asthma"]
    assert (known.follow_up.end, known.follow_up.died) == (day_of("2020-06-30"), None)
    assert record.as_of(day_of("2020-07-01")).follow_up.died == day_of("2020-07-01")


def test_a_condition_that_is_sent_again_with_an_earlier_day_is_known_from_then():
    later_first = [condition("p", "e", "gout", time=time) for time in ("2021", "2020")]
    later_first += [seen(time, standing=True) for time in ("2021", "2020")]
    known = records_of(later_first)[0].as_of(day_of("2020-06"))
    assert (len(known.reports_in("e")), list(known.standing)) == (1, ["cough"])


def test_a_trait_holds_from_its_day_and_the_first_description_from_the_start():
    (record,) = records_of([patient("2020", site="north"), patient("2022", site="south", smoker=True, sex="male")])
    assert record.as_of(day_of("2019")).traits == {"site": "north", "sex": "male"}
    assert record.as_of(day_of("2022")).traits == {"site": "south", "sex": "male", "smoker": True}


def test_a_trait_with_no_day_corrects_every_day():
    (record,) = records_of([patient(site="north"), patient("2022", site="south"), patient(site="east")])
    assert record.as_of(day_of("2019")).traits == record.traits == {"site": "east"}


def test_an_age_counts_back_from_its_day_and_a_later_one_does_not_reach_before_its_own():
    stated = [patient("2020-01-01", age=60), patient("2028-01-01", age=99)]
    assert [age_on(date, *stated) for date in ("2016", "2024", "2028")] == [56, 64, 99]


@pytest.mark.parametrize(
    "later",
    [
        pytest.param([observed("2009", "2010", "old"), seen("2009-01-01", "old"), MERGE], id="a merge"),
        pytest.param([observed("2009", "2010")], id="an old period"),
        pytest.param([seen("2009-01-01")], id="an old condition"),
        pytest.param([observed("2009", "2010"), patient(age=61)], id="the same row again"),
    ],
)
def test_nothing_that_arrives_later_shifts_an_age(later):
    assert age_on("2024-01-01", patient(age=61), observed("2024-01-01"), seen("2024-03-01"), *later) == 61


def test_with_no_observation_an_age_is_pinned_to_the_first_dated_condition_of_the_patients_own():
    old = [seen("2009-01-01", "old"), MERGE]
    assert age_on("2024-01-01", patient(age=61), *old, seen("2020-01-01"), seen("2010-01-01")) == 65


def test_the_order_of_the_files_does_not_matter_to_an_age_at_the_start_of_observation():
    files = [patient(age=40), seen("2012-01-01"), observed("2016-01-01")]
    orders = [files, files[::-1], [files[1], files[0], files[2]]]
    assert [age_on("2020-01-01", *order) for order in orders] == [44, 44, 44]


def test_a_merged_record_brings_its_age_with_its_day():
    assert age_on("2020-01-01", patient(patient_id="old", age=30), seen("2016-01-01", "old"), seen("2000"), MERGE) == 34


def test_traits_past_the_limit_of_their_history_are_refused():
    with pytest.raises(InputError, match="bytes of dated traits"):
        records_of(patient(f"{year}", note=f"{year}" * 60) for year in range(1700, 2000))
