"""The posterior predictive check, on rows that are few enough to count by hand."""

import numpy as np
import pytest
from scipy import stats

from harm_offline.rules.predictive_check import RowSample, Statistics, sample_rows
from harm_stream.model.settings import Settings
from testbed.command import condition
from tests.support.cohorts import records_of, shard_of


def rows_with(n, is_possible):
    unused = np.zeros(len(n), int)
    return RowSample(unused, unused, np.array(n, np.int32), np.array(is_possible), observed=Statistics(7, 3, 2))


def sampled(events, lhs):
    shard = shard_of(records_of(events), Settings(pairing="ordered"))
    return shard.outline.conditions, sample_rows(np.random.default_rng(0), shard, shard.count_rules(), np.array(lhs))


def visits(patient, *encounters):
    return [condition(patient, f"e{number}", code) for number, codes in enumerate(encounters) for code in codes]


def test_the_observed_statistics_count_the_rules_of_the_given_left_hand_sides():
    events = visits("p0", "ab", "ab", "a") + visits("p1", "ac")
    conditions, rows = sampled(events, lhs=[0])
    assert conditions == ["a", "b", "c"]
    assert dict(zip(rows.patient, rows.n, strict=True)) == {0: 3, 1: 1}
    assert rows.observed == (3 + 2 + 1 + 1, 4, 2)
    assert rows.is_possible.all()

    _, after_a = sampled(events, lhs=[1])
    assert after_a.observed == (2 + 1, 2, 1)
    assert after_a.is_possible.tolist() == [[False, True, True]] * 2


def test_no_rule_can_end_in_a_standing_condition():
    standing = {"type": "condition", "patient_id": "p1", "code": "b", "standing": True}
    conditions, rows = sampled([*visits("p0", "ab", "ab", "a"), standing, *visits("p1", "a")], lhs=[0])
    assert conditions == ["a", "b"]
    assert dict(zip(rows.patient, rows.is_possible.tolist(), strict=True)) == {0: [True, True], 1: [True, False]}


def test_certain_rules_hold_in_every_trial_unless_they_are_impossible():
    rows = rows_with(n=[3, 1], is_possible=[[True, False], [True, True]])
    replicate = rows.replicate(np.random.default_rng(0), pi=np.full((2, 2), 1e12), tau=np.ones(2))
    assert replicate == Statistics(hits=3 + 1 + 1, cells_with_a_hit=3, cells_with_more=1)


def test_each_row_is_simulated_from_the_beta_binomial_with_its_own_tau():
    cells = 50_000
    rows = rows_with(n=[6, 3], is_possible=np.ones((2, cells), bool))
    replicate = rows.replicate(np.random.default_rng(0), pi=np.full((2, cells), 0.5), tau=np.array([1.0, 8.0]))
    y = stats.betabinom([6, 3], 0.5, [1.0, 8.0])
    expected = [y.mean().sum(), y.sf(0).sum(), y.sf(1).sum()]
    assert np.array(replicate) / cells == pytest.approx(expected, rel=0.02)


def test_a_check_sets_each_observed_statistic_beside_the_central_90_percent_of_its_replicates():
    replicates = [Statistics(10 * k, 2 * k, k) for k in range(101)]
    checks = rows_with(n=[1], is_possible=[[True]]).checks(replicates)
    assert [(check.name, check.observed, check.low, check.high) for check in checks] == [
        ("times a rule held", 7, 50, 950),
        ("rules that held for a patient", 3, 10, 190),
        ("rules that held twice or more", 2, 5, 95),
    ]
