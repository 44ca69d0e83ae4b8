from datetime import date

from hypothesis import given
from hypothesis import strategies as st

from tests.support.cohorts import records_of


def observed(start, end=None, patient="p"):
    return {"type": "observed", "patient_id": patient, "start": start, "end": end}


def told(record):
    return [(event.start, event.end) for event in record.follow_up.events("p")]


@given(st.lists(st.tuples(st.integers(1, 40), st.integers(0, 9)), min_size=1))
def test_periods_join_into_the_days_that_any_of_them_covers(periods):
    events = [observed(str(date.fromordinal(first)), str(date.fromordinal(first + more))) for first, more in periods]
    (record,) = records_of(events + events)
    joined = record.follow_up.periods
    covered = {day for first, more in periods for day in range(first, first + more + 1)}
    assert [day for first, last in joined for day in range(first, last + 1)] == sorted(covered)
    assert all(last + 1 not in covered for _, last in joined)


def test_an_open_period_is_closed_only_by_one_with_its_own_start():
    opened = [observed("2024-01-01"), observed("2024-02-01", "2024-02")]
    (record,) = records_of(opened)
    assert told(record) == [("2024-02-01", "2024-02-29"), ("2024-01-01", None)]
    (record,) = records_of([*opened, observed("2024-01-01", "2024-06-30")])
    assert told(record) == [("2024-01-01", "2024-06-30")]


def test_a_merge_hands_over_periods_a_death_and_the_day_of_an_age():
    (record,) = records_of(
        [
            observed("2024-01-01"),
            observed("2024-01-01", "2024-01-31", patient="old"),
            {"type": "patient", "patient_id": "old", "traits": {"age": 60}, "age_at": "2024-01-15"},
            {"type": "death", "patient_id": "old", "time": "2024-03-01"},
            {"type": "merge", "patient_id": "old", "into": "p"},
        ]
    )
    january, march = date(2024, 1, 1).toordinal(), date(2024, 3, 1).toordinal()
    assert record.follow_up.until(march + 100) == [(january, march)]
    assert (record.follow_up.died, record.trait_history.age_at) == (march, january + 14)
