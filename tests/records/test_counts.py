from datetime import date
from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from harm_stream.records.counts import NONE, Counting, CountTable
from harm_stream.records.events import make_event
from harm_stream.records.population import Population
from tests.support.cohorts import tally
from tests.support.strategies import CODES, feeds


def counted_encounters(record, window):
    """The model's definition, written out slowly."""
    last, encounters = {}, []
    for encounter in record.timeline:
        kept = []
        for report in encounter.reports:
            time = report.time or encounter.time
            if window and time:
                day = date.fromisoformat((time[:10] + "-01-01")[:10])
                if report.code in last and abs((day - last[report.code]).days) <= window:
                    continue
                last[report.code] = day
            kept.append(report.code)
        encounters.append(kept)
    return [codes for codes in encounters if codes]


def recount(encounters, lhs, rhs, ordered):
    holding = [codes for codes in encounters if set(lhs) <= set(codes)]
    follows = [
        rhs in codes and not (ordered and any(codes.index(c) > codes.index(rhs) for c in lhs)) for codes in holding
    ]
    return sum(follows), len(holding)


@given(feeds(patients=("p00", "p01", "p02")), st.booleans(), st.sampled_from([0, 15, 30]))
def test_counts_kept_event_by_event_equal_a_recount(feed, ordered, window):
    counting = Counting({code: column for column, code in enumerate(CODES[:4])}, ordered, window)
    population = Population()
    for event in feed:
        record = population.apply(make_event(event)).record
        table, encounters = record.counts(counting), counted_encounters(record, window)
        known = [*CODES[:4], *table.unknown]
        assert set(table.unknown) == {code for codes in encounters for code in codes} - set(CODES[:4])
        rules = [lhs for size in (0, 1, 2) for lhs in combinations(known, size)]
        members = np.array([[*map(table.column, lhs), NONE, NONE][:2] for lhs in rules])
        y, n = tally(table, members)
        for row, lhs in enumerate(rules):
            for rhs in set(known) - set(lhs):
                assert (y[row, table.column(rhs)], n[row]) == recount(encounters, lhs, rhs, ordered)


@given(feeds(encounters=30), st.integers(0, 5), st.integers(0, 30))
def test_a_table_that_is_counted_at_once_is_the_same_and_can_be_undone_alike(feed, pushed_before, kept):
    counting = Counting({code: column for column, code in enumerate(CODES[:3])}, ordered=True, repeat_window=0)
    population = Population()
    for event in feed:
        record = population.apply(make_event(event)).record
    encounters = [encounter.reports for encounter in record.timeline]
    one_by_one = CountTable(counting)
    at_once = CountTable(counting)
    for table, singly in ((one_by_one, encounters), (at_once, encounters[:pushed_before])):
        for reports in singly:
            table.push((report.key, None) for report in reports)
    at_once.push_all(encounters[pushed_before:])

    def contents(table):
        return table.pushed, table.unknown, [column.tolist() for column in table.history(table.encounters)]

    assert contents(at_once) == contents(one_by_one)
    for table in (one_by_one, at_once):
        table.rewind(kept)
        table.push([("new", None)])
    assert contents(at_once) == contents(one_by_one)
