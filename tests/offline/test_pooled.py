"""The pooled sampler's sums, its shards, and what it hands on. test_calibration.py checks its posterior."""

from collections import Counter, defaultdict

import numpy as np
import pytest

import harm_stream
from harm_offline import pipeline
from harm_offline.cohort import assemble, pack
from harm_offline.cohort.runs import run_numbers
from harm_offline.rules.convergence import posterior_means
from harm_offline.rules.mcmc.chain import Schedule
from harm_offline.rules.pooled.lifts.entries import BINNED, RightHandSides, arrange, entries_per_lhs
from harm_offline.rules.pooled.lifts.estimates import estimate_lifts
from harm_offline.rules.pooled.lifts.totals import shard_pair_totals
from harm_offline.rules.pooled.shared.estimates import SharedEstimate, mean_levels, summarise_effects
from harm_offline.rules.pooled.stages import Stages
from harm_offline.rules.pooled.stored_rules import stored_rules
from harm_offline.simulate.trial import Trial
from harm_offline.tasks import threads, total
from harm_stream import Predictor
from harm_stream.model.rules.priors.pooled import PooledPriors
from harm_stream.model.rules.priors.protocol import OwnCounts
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import encode_snapshot
from harm_stream.reporters import Reporter
from testbed.command import REFERENCE_FILES, condition, harm
from testbed.known_effects import KnownEffects
from testbed.large_cohort import treated_as_large
from tests.support.cohorts import quick_snapshot, random_visits, records_of, shard_of

SETTINGS = Settings(max_lhs=2, max_conditions=40, continuous=("weight",))
TAU = 2.5


@pytest.fixture(scope="module")
def records():
    return records_of(KnownEffects(patients=60, seed=0).events)


def made_up_estimate(outline):
    """A first stage in which the 15 commonest conditions have effects of their own."""
    rng = np.random.default_rng(0)
    base = rng.uniform(0.01, 0.5, len(outline.conditions))
    effects = rng.normal(0, 0.5, (outline.group_traits.shape[1], 16))
    return SharedEstimate(base, base, effects, np.exp(outline.group_traits @ effects), TAU)


def made_up_levels(shard):
    return np.array([0.5 + int(patient_id[1:]) / 50 for patient_id in shard.patient_ids])


def count_by_hand(record, members):
    """n, and y by right-hand side, for one patient and one left-hand side."""
    n = 0
    y = Counter()
    for encounter in record.timeline:
        keys = [report.key for report in encounter.reports]
        awaited = [key for key in members if key not in record.standing]
        if keys and set(awaited) <= set(keys):
            n += 1
            y.update(keys[max(map(keys.index, awaited), default=-1) + 1 :])
    return n, y


def factors_by_hand(shard, records, given, members):
    """For each right-hand side: the patients for whom it held, and the x of every trial and every repeat."""
    conditions = shard.outline.conditions
    by_id = {record.patient_id: record for record in records}
    held = Counter()
    trials = defaultdict(list)
    repeats = defaultdict(list)
    for patient_id, level, group in zip(shard.patient_ids, made_up_levels(shard), shard.group, strict=True):
        record = by_id[patient_id]
        n, y = count_by_hand(record, members)
        for rhs, key in enumerate(conditions):
            if key not in record.standing and key not in members:
                pi = level * given.base[rhs] * given.factor[group, min(rhs, 15)]
                held[rhs] += y[key] > 0
                trials[rhs] += [pi / (TAU + k) for k in range(n)]
                repeats[rhs] += [pi / k for k in range(1, y[key])]
    return held, trials, repeats


def assert_same_moments(points, entry, numbers):
    for power in range(3):
        found = points.counts[entry] @ points.values[entry].astype(float) ** power
        assert found == pytest.approx(np.sum(np.power(numbers, power)), rel=1e-4)


def test_the_entries_hold_the_sums_over_each_patients_encounters(records):
    shard = shard_of(records, SETTINGS)
    outline = shard.outline
    given = made_up_estimate(outline)
    totals = shard_pair_totals(shard, made_up_levels(shard), given)
    sides = RightHandSides(given, outline.pairs)
    used = np.flatnonzero(entries_per_lhs(totals))[::3]
    entries = arrange(totals, sides, used)
    assert used[-1] > len(outline.conditions), "some left-hand sides should be pairs"
    assert totals.standing.size.nnz
    assert BINNED in entries.rhs

    all_members = [(), *((single,) for single in range(len(outline.conditions))), *outline.pairs]
    for place, lhs in enumerate(used):
        members = [outline.conditions[member] for member in all_members[lhs]]
        held, trials, repeats = factors_by_hand(shard, records, given, members)
        own = np.flatnonzero(run_numbers(entries.lhs_start) == place)
        for entry in own[entries.rhs[own] != BINNED]:
            rhs = entries.rhs[entry]
            assert entries.patients[entry] == held.pop(rhs)
            assert_same_moments(entries.trials, entry, trials.pop(rhs))
            assert_same_moments(entries.repeats, entry, repeats[rhs])

        assert not any(held.values()), "every pair that held should be listed"
        in_bins = np.bincount(sides.bin[list(trials)], [sum(odds) for odds in trials.values()])
        bins = own[entries.rhs[own] == BINNED]
        assert entries.pairs[bins] * entries.exposure[bins] == pytest.approx(in_bins[in_bins > 0])


def test_the_totals_of_several_shards_add_up_to_those_of_one(records):
    with treated_as_large(shard_reports=200, sample_reports=200), threads(2) as executor:
        cohort = assemble(executor, pack(executor, records, SETTINGS), SETTINGS, [], print)
        given = made_up_estimate(cohort.outline)
        shards = [task.result() for task in cohort.shards]
        by_shard = [executor.submit(shard_pair_totals, shard, made_up_levels(shard), given) for shard in shards]
        added = total(executor, by_shard).result()
    whole = shard_of(records, SETTINGS)
    expected = shard_pair_totals(whole, made_up_levels(whole), given)

    def tables(totals):
        return [table.toarray() for table in (totals.patients, *totals.repeats, *totals.trials, *totals.standing)]

    assert len(shards) > 4
    for found, table in zip(tables(added), tables(expected), strict=True):
        np.testing.assert_allclose(found, table)


def test_serving_gives_a_patient_the_level_that_the_sampler_does():
    shard = shard_of(records_of(KnownEffects(patients=300, seed=1).events), Settings(continuous=("weight",)))
    stages = Stages(shard, Schedule(settling=5, warmup=40, draws=300), chains=2, reporter=Reporter())
    bounds = summarise_effects([recorder.conditions for recorder in stages.shared]).bounds
    lifts = estimate_lifts(stages.sampled_lhs, stages.sides, stages.paired, fewest_patients=1)
    priors = PooledPriors(stored_rules(shard.outline, stages.estimate, bounds, [lifts], posterior_means(stages.draws)))
    counts = shard.count_rules()
    standing = np.split(shard.counted.standing, shard.counted.standing_start[1:-1])
    served = []
    for patient, patient_id in enumerate(shard.patient_ids):
        cells = slice(counts.row_start[patient], counts.row_start[patient + 1])
        own = OwnCounts(counts.cell_rhs[cells], counts.cell_y[cells], int(counts.row_n[patient]), standing[patient])
        group = priors.group(shard.outline.group_traits[shard.group[patient]])
        served.append(priors.patient(patient_id, group, own).level)

    sampled = mean_levels(stages.shared)
    error = np.abs(served / sampled - 1)
    assert sampled.std() > 0.1, "levels should differ by far more than the error allowed"
    assert np.median(error) < 0.015
    assert error.max() < 0.1


TRIAL = Trial(patients=300, encounters=3000, conditions=100, nuggets=5, seed=0)


def fit_in_shards(cores):
    with pytest.MonkeyPatch.context() as patch, treated_as_large(shard_reports=2000, sample_reports=3000):
        patch.setattr(pipeline, "cores", lambda: cores)
        return harm_stream.fit(TRIAL.events(), blend=False, chains=2)


@pytest.fixture(scope="module")
def sharded():
    return fit_in_shards(cores=1)


@pytest.mark.slow
def test_a_fit_in_shards_is_the_same_with_one_thread_and_with_three(sharded):
    assert encode_snapshot(fit_in_shards(cores=3).snapshot) == encode_snapshot(sharded.snapshot)


@pytest.mark.slow
def test_a_fit_in_shards_finds_the_planted_nuggets(sharded):
    predictor = Predictor(sharded.snapshot)
    for lhs, rhs in TRIAL.planted():
        prediction = predictor.feed(condition(f"new with {lhs}", "e", lhs))
        assert rhs in [entry.code for entry in prediction.this_encounter]


@pytest.mark.slow
def test_a_fit_in_shards_prints_its_approximation(sharded):
    printed = " ".join(repr(sharded).split())
    assert "Approximation: The hyperparameters and the checks come from a random" in printed
    assert "of 300 patients" in printed


def test_shards_with_no_patient_do_no_harm():
    events = random_visits(patients=5, encounters=24)
    expected = quick_snapshot(events).rules
    with treated_as_large(shard_reports=30, sample_reports=1000):  # eight shards
        found = quick_snapshot(events).rules
    np.testing.assert_array_equal(found.held_rhs, expected.held_rhs)
    np.testing.assert_array_equal(found.held_patients, expected.held_patients)
    odds = found.mean_rate[:-1] / found.tau
    assert (odds / (1 + odds)).sum() == pytest.approx(2, rel=0.15), "every encounter has two conditions"


def test_the_draws_keep_the_released_names(tmp_path):
    harm("fit", *REFERENCE_FILES, "--no-blend", "--draws", tmp_path / "draws.npz", "--out", tmp_path / "model.harm")
    snapshot = harm_stream.load_snapshot(tmp_path / "model.harm")
    names = ["mu_odds", "sigma_odds", "mu_tau", "sigma_rhs", "sigma_lhs", "sigma_rule", "tail_share", "tail_decay"]
    assert snapshot.traits
    for trait in snapshot.traits:
        names += [f"sigma_rhs[{trait.name}]", *(f"mu[{column}]" for column in trait.columns)]
    with np.load(tmp_path / "draws.npz") as draws:
        shapes = {name: draws[name].shape for name in draws}
    assert shapes == dict.fromkeys([*names, "mu_lhs"], (snapshot.diagnostics.chains, snapshot.diagnostics.draws))
