import numpy as np
import pytest

from harm_offline.rules.paper.moves import preconditioner
from harm_offline.rules.pooled.lifts.entries import arrange
from harm_offline.rules.pooled.shared import empty_rules
from harm_offline.rules.pooled.shared.augmentation import Collisions, draw_collisions
from testbed.calibration import EXPERIMENTS, LEVEL, p_values, ranks, second_stage
from testbed.known_effects import KnownEffects
from testbed.large_cohort import treated_as_large

pytestmark = pytest.mark.slow

THIN = {"paper": 8, "first stage": 4, "second stage": 12}


def least_p_value(sampler, cohorts):
    return min(p_values([ranks(sampler, seed, THIN[sampler]) for seed in range(cohorts)]).values())


@pytest.mark.parametrize("sampler", EXPERIMENTS)
def test_true_values_rank_uniformly_among_the_draws(sampler):
    found = p_values([ranks(sampler, seed, THIN[sampler]) for seed in range(50)])
    assert min(found.values()) > LEVEL, found


def test_the_check_fails_without_the_jacobian_of_the_hamiltonian_move(monkeypatch):
    monkeypatch.setattr(preconditioner, "_log_shrinkage", lambda information, variance: 0.0)
    assert least_p_value("paper", cohorts=30) < LEVEL


def test_the_check_fails_without_the_first_stages_collisions(monkeypatch):
    def no_collisions(*arguments):
        return Collisions._make(column[:0] for column in draw_collisions(*arguments))

    monkeypatch.setattr(empty_rules, "draw_collisions", no_collisions)
    assert least_p_value("first stage", cohorts=20) < LEVEL


def test_the_check_fails_without_the_second_stages_repeats(monkeypatch):
    def without_repeats(*arguments):
        entries = arrange(*arguments)
        entries.repeats.values[:] = 0
        return entries

    monkeypatch.setattr(second_stage, "arrange", without_repeats)
    assert least_p_value("second stage", cohorts=20) < LEVEL


def test_two_points_and_bins_move_a_lift_by_a_small_part_of_its_uncertainty():
    errors = second_stage.simulated_summary_errors(np.random.default_rng(0))
    assert np.quantile(errors.lift, 0.95) < 0.05
    assert max(errors.lhs_lift) < 0.1


def coverage(cohort, snapshot):
    return np.mean(list(cohort.covered(snapshot).values()))


def test_intervals_cover_the_trait_effects_of_whole_encounters():
    # With 500 patients they cover about 85%, so the sampler's own noise would decide this.
    cohort = KnownEffects(patients=1500, seed=0)
    assert 0.85 <= coverage(cohort, cohort.fit()) <= 0.95


def test_intervals_drawn_over_shards_cover_them_too():
    cohort = KnownEffects(patients=1000, seed=0)
    with treated_as_large(shard_reports=8000, sample_reports=8000):
        snapshot = cohort.fit()
    assert snapshot.diagnostics.approximations
    assert 0.85 <= coverage(cohort, snapshot) <= 0.95
