"""The scores of risks, against sums over every pair of patients."""

import numpy as np
import pytest

from harm_offline.evaluation.risk_metrics import ScoredPairs, aucs, risk_scores

_draws = np.random.default_rng(1)
RISK = _draws.integers(0, 6, (300, 2)) / 10  # so there are many ties
HAPPENED = _draws.random(RISK.shape) < RISK
WEIGHT = _draws.integers(0, 3, RISK.shape) / 2
PEERS = _draws.integers(0, 4, len(RISK))


@pytest.mark.parametrize("peers", [None, PEERS])
def test_the_auc_weighs_each_pair_of_a_case_and_another_patient_and_a_tie_counts_a_half(peers):
    chosen = np.arange(len(RISK)) % 3 > 0
    expected = {}
    for column, (risk, happened, weight) in enumerate(zip(RISK.T, HAPPENED.T, WEIGHT.T * chosen, strict=True)):
        compared = np.outer(weight * happened, weight * ~happened)
        if peers is not None:
            compared *= np.equal.outer(peers, peers)
        expected[column] = np.average((np.sign(np.subtract.outer(risk, risk)) + 1) / 2, weights=compared)
    assert aucs(ScoredPairs.of(RISK, HAPPENED, WEIGHT).of_patients(chosen), peers) == pytest.approx(expected)


def test_each_conditions_own_rate_has_no_skill_and_expects_the_cases_that_came():
    rates = np.average(HAPPENED, axis=0, weights=WEIGHT)
    scores = risk_scores(ScoredPairs.of(np.tile(rates, (len(RISK), 1)), HAPPENED, WEIGHT), PEERS)
    assert (scores.auc, scores.skill, scores.observed_over_expected) == pytest.approx((0.5, 0, 1))
