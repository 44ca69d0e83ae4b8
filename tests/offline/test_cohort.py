"""Counting a whole cohort from columns gives what each patient's own count table does."""

from collections import Counter
from itertools import combinations

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from harm_offline.cohort.rule_counts import count_rules
from harm_offline.cohort.runs import run_numbers
from harm_offline.evaluation.holdout import Cut
from harm_stream.model.settings import Settings
from harm_stream.records.counts import NONE, Counting
from testbed.command import condition
from tests.support.cohorts import records_of, shard_of, tally
from tests.support.strategies import feeds

some_feeds = feeds(patients=("p00", "p01", "p02"))
windows = st.sampled_from([0, 15])


def cohort_of(records, **settings):
    assume(any(record.latest() is not None for record in records))
    return shard_of(records, Settings(**settings))


def from_count_tables(cohort, records, members, ordered):
    """n by (patient, lhs), and y by (patient, lhs, rhs), as serving counts them."""
    columns = {key: column for column, key in enumerate(cohort.outline.conditions)}
    counting = Counting(columns, ordered, cohort.outline.settings.repeat_window)
    all_n = {}
    all_y = {}
    by_id = {record.patient_id: record for record in records}
    for patient, record in enumerate(map(by_id.get, cohort.patient_ids)):
        table = record.counts(counting)
        standing = [columns[key] for key in record.standing if key in columns]
        counted_by = np.where(np.isin(members, standing), NONE, members)
        y, n = tally(table, counted_by)
        all_n |= {(patient, lhs): n[lhs] for lhs in np.flatnonzero(n)}
        held = zip(*np.nonzero(y[:, : len(columns)]), strict=True)
        all_y |= {(patient, lhs, rhs): y[lhs, rhs] for lhs, rhs in held if rhs not in standing}
    return all_n, all_y


@given(some_feeds, st.booleans(), windows, st.sampled_from([None, 3]))
def test_the_counts_are_those_of_the_count_tables(feed, ordered, window, cap):
    cohort = cohort_of(records_of(feed), repeat_window=window, max_conditions=cap)
    fitted = len(cohort.outline.conditions)
    counts = count_rules(cohort.counted, fitted, list(combinations(range(fitted), 2)), ordered=ordered)
    rows = list(zip(counts.row_patient, run_numbers(counts.lhs_start), strict=True))
    cells = [(*rows[row], rhs) for row, rhs in zip(run_numbers(counts.row_start), counts.cell_rhs, strict=True)]
    found = dict(zip(rows, counts.row_n, strict=True)), dict(zip(cells, counts.cell_y, strict=True))
    assert found == from_count_tables(cohort, records_of(feed), counts.members, ordered)


@given(some_feeds, windows, st.data())
def test_the_earliest_part_of_a_cohort_is_the_cohort_of_the_earliest_records(feed, window, data):
    records = records_of(feed)
    keep = {record.patient_id: data.draw(st.integers(0, 3)) for record in records}
    cuts = {record.patient_id: Cut.after(record, keep[record.patient_id]) for record in records}
    expected = cohort_of([cuts[record.patient_id].past(record) for record in records], repeat_window=window)
    part = shard_of(records, Settings(repeat_window=window), cuts)
    assert part.outline.keys == expected.outline.keys
    assert part.outline.source.encounters == expected.outline.source.encounters
    assert part.patient_ids == expected.patient_ids
    assert [column.tolist() for column in part.counted] == [column.tolist() for column in expected.counted]


def test_pairs_on_the_left_are_those_that_five_patients_have_together_standing_or_not():
    rng = np.random.default_rng(0)
    events = []
    patients_with = Counter()
    for patient in map(str, range(40)):
        standing = set(rng.choice(list("abcdefgh"), 2))
        encounters = [set(rng.choice(list("abcdefghijklmnop"), 2)) for _ in range(2)]
        events += [condition(patient, None, str(code), standing=True) for code in standing]
        events += [condition(patient, str(at), str(code)) for at, codes in enumerate(encounters) for code in codes]
        patients_with.update({frozenset(pair) for codes in encounters for pair in combinations(codes | standing, 2)})
    cohort = shard_of(records_of(events), Settings(max_lhs=2))
    found = [frozenset(cohort.outline.conditions[column] for column in pair) for pair in cohort.outline.pairs]
    assert set(found) == {pair for pair, patients in patients_with.items() if patients >= 5}
    assert [patients_with[pair] for pair in found] == sorted((patients_with[pair] for pair in found), reverse=True)
