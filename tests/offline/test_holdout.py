"""Where the data end, what is held out, and the loop that asks and then reveals."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harm_offline.cohort.end_of_data import end_of_data
from harm_offline.evaluation import holdout
from harm_offline.evaluation.cohort_protocol import split_by_files, split_in_time
from harm_offline.evaluation.risk_protocol import peer_groups
from harm_offline.refit import gate
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Watermark
from harm_stream.records.times import day_of
from testbed.command import condition
from tests.support.cohorts import population_of, records_of, shard_of
from tests.support.strategies import feeds

LAST = day_of("2024-12-31")
STEADY = dict.fromkeys(range(day_of("2023-01-01"), LAST + 1), 44)  # about 32,000 reports


@pytest.mark.parametrize(
    ("mistyped", "rows"),
    [
        pytest.param({}, 0, id="none"),
        pytest.param({day_of("2091"): 1}, 1, id="one row"),
        pytest.param({day_of("2042"): 80}, 80, id="a cluster"),
        pytest.param({day_of("2042") + day: 4 for day in range(365)}, 1460, id="a twentieth of the rows"),
        pytest.param({LAST + day: 1 for day in range(9, 329, 4)}, 80, id="spread over the next year"),
        pytest.param({day_of("1924"): 80, day_of("9999"): 3}, 3, id="at both ends"),
    ],
)
def test_mistyped_years_do_not_move_the_end_of_the_data(mistyped, rows):
    assert end_of_data(STEADY | mistyped) == (LAST, rows)


def test_data_that_thin_out_or_pause_or_have_only_years_are_kept_whole():
    thinning = {LAST + day: 10 for day in range(1, 200)}
    paused = {LAST + day: 44 for day in range(90, 120)}
    after_a_weekend = {LAST + 3: 1}
    for later in (thinning, paused, after_a_weekend):
        assert end_of_data(STEADY | later) == (max(later), 0)
    assert end_of_data({day_of(str(year)): 500 for year in range(2010, 2025)}) == (day_of("2024"), 0)
    assert end_of_data({}) == (None, 0)


def seen(patient_id, code, time, **fields):
    return condition(patient_id, None, code, time=time, **fields)


def asked(split):
    """Each question's answer, and the codes of each encounter that is known just before it."""
    return [
        (one.key, ["".join(report.code for report in visit.reports) for visit in one.record.with_reports()])
        for one in holdout.replay(split)
    ]


def test_each_condition_is_asked_for_before_it_is_revealed_unless_it_is_standing():
    events = [seen("p", "s", None, standing=True), seen("p", "a", "2020")]
    events += [seen("p", code, "2021") for code in "bsc"]
    split = holdout.cut(*records_of(events), keep=1)
    assert asked(split) == [("b", ["a"]), ("c", ["a", "bs"])]
    assert [one.opens for one in holdout.replay(split)] == [True, False]


def test_a_test_visit_before_a_training_visit_is_asked_without_the_later_one():
    training = [seen("p", "a", "2020"), seen("p", "z", "2022")]
    test = [seen("p", "b", "2021"), seen("p", "c", "2021"), seen("p", "d", "2023")]
    (split,) = split_by_files(population_of(training), population_of(training + test))
    assert asked(split) == [("b", ["a"]), ("c", ["a", "b"]), ("d", ["a", "bc", "z"])]


def test_training_rows_are_not_asked_for_because_a_test_file_merges_their_patient():
    training = [seen("old", "a", "2020")]
    test = [{"type": "merge", "patient_id": "old", "into": "p"}, seen("p", "b", "2021")]
    (split,) = split_by_files(population_of(training), population_of(training + test))
    assert asked(split) == [("b", ["a"])]


def test_a_standing_condition_reaches_neither_the_fit_nor_a_question_before_its_date():
    events = [seen("p", code, year) for code, year in zip("abc", ("2020", "2021", "2023"), strict=True)]
    records = records_of([*events, seen("p", "s", "2022", standing=True)])
    (split,), _ = split_in_time(records, at="2021-01-01", seed=0)
    assert split.past.standing == holdout.cut(*records, keep=1).past.standing == {}
    assert [list(one.record.standing) for one in holdout.replay(split)] == [[], ["s"]]
    assert shard_of(records, Settings(), {"p": holdout.Cut.after(*records, keep=1)}).outline.keys == ["a"]


@given(feeds(), st.integers(0, 3))
def test_no_question_holds_its_answer_or_anything_that_comes_after_it(feed, keep):
    record = population_of(feed).find("p00")
    in_order = [(visit.name, report.key) for visit in record.timeline for report in visit.reports]
    for question in holdout.replay(holdout.cut(record, keep)):
        known = [(visit.name, report.key) for visit in question.record.timeline for report in visit.reports]
        assert known == in_order[: in_order.index((question.encounter, question.key))]


def test_peers_are_of_the_same_age_on_the_day_whenever_their_ages_were_stated():
    stated = {"born 1950": (50, "2000"), "born 1970": (50, "2020"), "also born 1950": (70, "2020")}
    events = [
        {"type": "patient", "patient_id": name, "traits": {"age": age}, "age_at": at}
        for name, (age, at) in stated.items()
    ]
    assert peer_groups(records_of(events), day_of("2021")).tolist() == [0, 1, 0]


def served_until(day):
    return gate.Seen("0123456789abcdef", Watermark(day), arrivals=None)


def test_the_gate_holds_out_the_new_encounters_of_half_of_those_who_have_any():
    events = [seen(f"p{number}", "a", "2020") for number in range(20)]
    events += [seen(f"p{number}", "b", year) for number in range(10) for year in ("2021", "2022")]
    held_out = gate.set_aside(records_of(events), served_until(day_of("2020-12-31")), changed=(), partitions=1)
    assert len(held_out) == 5
    assert all(asked(split) == [("b", ["a"]), ("b", ["a", "b"])] for split in held_out)


def test_with_no_dates_the_gate_holds_out_the_last_encounter_of_those_who_have_changed():
    events = [condition(f"p{number}", name, name) for number in range(8) for name in "ab"]
    held_out = gate.set_aside(records_of(events), served_until(None), changed={"p1", "p2"}, partitions=1)
    assert [(split.past.patient_id in ("p1", "p2"), asked(split)) for split in held_out] == [(True, [("b", ["a"])])]


def test_one_mistyped_year_in_the_served_fit_leaves_the_gate_its_patients():
    fitted = [seen(f"p{number}", "a", f"2020-{month:02}") for number in range(20) for month in range(1, 13)]
    fitted.append(seen("typo", "a", "2091"))
    last_day = shard_of(records_of(fitted), Settings()).outline.end.day
    new = [seen(f"p{number}", "b", "2021") for number in range(20)]
    assert last_day == day_of("2020-12")
    assert len(gate.set_aside(records_of(fitted + new), served_until(last_day), changed=(), partitions=1)) == 10


def test_the_gate_passes_over_a_standing_condition_as_evaluate_does(risk_snapshot):
    def hypertension(time, **fields):
        return seen("p", "I10", time, system="ICD-10-CM", **fields)

    events = [seen("p", "s", None, standing=True), *(hypertension(f"2020-{month:02}") for month in range(1, 13))]
    split = holdout.cut(*records_of([*events, hypertension("2021"), seen("p", "s", "2021")]), keep=12)
    assert gate.hit_rates(risk_snapshot, [split]) == [1.0]
