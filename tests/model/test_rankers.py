"""One set of checks for every ranker, and then what is particular to each."""

from typing import get_args

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta

from harm_offline.simulate import Trial
from harm_stream import Predictor
from harm_stream.errors import UsageError
from harm_stream.model.predictor import Recommender
from harm_stream.model.ranking.blend import TERMS
from harm_stream.model.ranking.registry import RANKERS
from harm_stream.model.settings import Ranker, Serving
from testbed.command import condition
from tests.support.cohorts import population_of
from tests.support.strategies import feeds

BY_NAME = [pytest.param({"ranker": name}, id=name) for name in RANKERS]
BY_ESTIMATE = [pytest.param({"estimate": name}, id=name) for name in ("median", "mode")]
every_ranker = pytest.mark.parametrize("options", BY_NAME + BY_ESTIMATE)
HISTORY = [("1", "cough"), ("1", "gout"), ("2", "nausea"), ("2", "cough"), ("3", "headache"), ("3", "nausea")]


def after_history(snapshot, **options):
    predictor = Predictor(snapshot, **options)
    predictor.feed(condition("a", None, "hypertension", standing=True))
    return [predictor.feed(condition("a", *report)) for report in HISTORY][-1]


@every_ranker
def test_lists_are_sorted_leave_out_what_is_present_and_mark_what_recurs(trial_snapshot, options):
    prediction = after_history(trial_snapshot, top=1000, **options)
    everything = {*trial_snapshot.conditions, "gout"} - {"hypertension"}
    for ranked, present, had in (
        (prediction.this_encounter, {"headache", "nausea"}, {"cough", "gout"}),
        (prediction.next_encounter, set(), {"cough", "gout", "headache", "nausea"}),
    ):
        assert sorted(entry.code for entry in ranked) == sorted(everything - present)
        assert {entry.code for entry in ranked if entry.recurring} == had
        scores = [entry.score for entry in ranked]
        assert scores == pytest.approx(sorted(scores, reverse=True), abs=1e-9)
        assert 0 <= scores[-1] <= scores[0] <= 1


@every_ranker
def test_asking_for_first_time_conditions_filters_the_list_and_changes_no_score(trial_snapshot, options):
    whole = after_history(trial_snapshot, top=20, **options).next_encounter
    filtered = after_history(trial_snapshot, first_time=True, **options).next_encounter
    assert filtered == [entry for entry in whole if not entry.recurring][:3]


@given(feeds(), st.sampled_from(list(RANKERS)))
def test_a_prediction_depends_on_the_record_alone_and_not_on_what_was_ranked_before(trial_snapshot, feed, ranker):
    predictor = Predictor(trial_snapshot, ranker=ranker)
    fresh = Recommender(trial_snapshot, Serving(ranker=ranker))
    for count, event in enumerate(feed, 1):
        answer = predictor.feed(event)
        record = population_of(feed[:count]).find("p00")  # with no count table, so that none can be stale
        assert answer == fresh.predict(record, answer.id)


@every_ranker
def test_a_new_patient_who_reports_a_nuggets_lhs_is_offered_its_rhs(trial_snapshot, options):
    predictor = Predictor(trial_snapshot, **options)
    for lhs, rhs in Trial().planted():
        assert rhs in [entry.code for entry in predictor.feed(condition(lhs, "e", lhs)).this_encounter]


@pytest.mark.parametrize("ranker", RANKERS)
def test_scores_that_are_probabilities_add_up_to_the_rankers_coverage(trial_snapshot, ranker):
    coverage = RANKERS[ranker].coverage(trial_snapshot)
    ranked = after_history(trial_snapshot, ranker=ranker, top=1000).next_encounter
    total = sum(entry.score for entry in ranked)
    assert coverage is None or total == pytest.approx(coverage, abs=1e-4)


def test_the_command_line_offers_every_ranker_in_the_table():
    assert set(get_args(Ranker)) == set(RANKERS)


def test_a_bad_choice_of_ranker_is_refused_with_the_good_ones(snapshot):
    with pytest.raises(UsageError, match=r"the ranker is blend.* paper.*, and the estimate is mean, median or mode"):
        Predictor(snapshot, ranker="best")
    with pytest.raises(UsageError, match="only the paper ranker takes an estimate"):
        Predictor(snapshot, ranker="blend", estimate="mode")


def test_the_blend_is_the_default_and_its_scores_are_probabilities_with_their_strongest_terms(trial_snapshot):
    ranked = after_history(trial_snapshot, top=1000).next_encounter
    assert sum(entry.score for entry in ranked) == pytest.approx(trial_snapshot.blend.coverage, abs=1e-4)
    for entry in ranked:
        weights = [term.weight for term in entry.terms]
        assert weights == sorted(weights, reverse=True)
        assert all(term.name in TERMS and term.weight > 0 for term in entry.terms)
    assert "own_history" in [term.name for entry in ranked if entry.code == "cough" for term in entry.terms]


def test_a_snapshot_without_a_blend_ranks_by_paper(snapshot, trial_snapshot):
    assert snapshot.blend is None
    bare = after_history(msgspec.structs.replace(trial_snapshot, blend=None))
    assert bare.this_encounter == after_history(trial_snapshot, ranker="paper").this_encounter


def densest_point(posterior):
    grid = np.linspace(0, 1, 10_001)
    return grid[posterior.pdf(grid).argmax()]


def test_the_median_and_mode_are_those_of_the_rules_posterior(trial_snapshot):
    for estimate in ("median", "mode"):
        predictor = Predictor(trial_snapshot, estimate=estimate)
        for report in HISTORY:
            predictor.feed(condition("a", *report))
        for entry in predictor.predict("a").next_encounter:
            rule = entry.rule
            posterior = beta(rule.y + rule.pi, rule.n - rule.y + rule.tau)
            expected = posterior.median() if estimate == "median" else densest_point(posterior)
            assert entry.score == pytest.approx(expected, abs=2e-4)
