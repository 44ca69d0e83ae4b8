"""The parts of the paper prior's sampler, each against something that does not share its code."""

import pickle

import numpy as np
import pytest
from scipy import stats

from harm_offline.rules.mcmc.chain import Run, Schedule, run_alone
from harm_offline.rules.paper.chain import PaperChain, summarise_moves, sweep
from harm_offline.rules.paper.design import cell_row, row_lhs
from harm_offline.rules.paper.likelihood import log_likelihood
from harm_offline.rules.paper.model import Effects, build_model, initial_state
from harm_offline.rules.paper.moves import augmentation, crank_nicolson, gibbs, iwls, split_hmc
from harm_offline.rules.paper.moves.adaptation import Adaptation
from testbed.calibration.paper import HYPERPRIOR, TRAITS, draw_truth, simulate


def warmed_up(seed):
    """A small cohort with a standing condition and a continuous trait, and a chain's state after warm-up."""
    rng = np.random.default_rng(seed)
    model = build_model(simulate(rng, draw_truth(rng)), HYPERPRIOR)
    chain = PaperChain(rng, model, initial_state(rng, model), Adaptation())
    run_alone(chain, Schedule(warmup=30, draws=0))
    return rng, model, chain.state, chain.adaptation


def pi_of(state):
    return np.exp(state.gamma[:, None, None] + np.einsum("id,ldj->ilj", TRAITS, state.beta))


def scipy_log_likelihood(model, state):
    design = model.design
    lhs = row_lhs(design)
    n = design.row_n[:, None] * model.possible[lhs].astype(int)
    y = np.zeros_like(n)
    n[cell_row(design), design.cell_rhs] = design.cell_n
    y[cell_row(design), design.cell_rhs] = design.cell_y
    tau = np.exp(state.log_tau[design.row_patient, None])
    return stats.betabinom.logpmf(y, n, pi_of(state)[design.row_patient, lhs], tau).sum()


def test_the_likelihood_is_beta_binomial_up_to_a_constant():
    rng, model, state, _ = warmed_up(0)
    other = initial_state(rng, model)
    expected = scipy_log_likelihood(model, state) - scipy_log_likelihood(model, other)
    assert log_likelihood(model, state) - log_likelihood(model, other) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_matches_finite_differences_of_the_whole_log_density(seed):
    _, model, state, adaptation = warmed_up(seed)
    target = split_hmc.WhitenedPosterior(model, adaptation.tuning.preconditioner)
    position = target.position(state)
    ends = np.cumsum([len(block) for block in position.z])

    def log_density(vector):
        *z, hyper = np.split(vector, ends)
        return target.log_density(target.state(split_hmc.Point(Effects(*z), hyper)))

    centre = np.concatenate([*position.z, position.hyper])
    step = 1e-5
    differences = [log_density(centre + move) - log_density(centre - move) for move in step * np.eye(len(centre))]
    gradient = target.gradient(position)
    # The gradient's exponential is good to four digits, and a hyperparameter's slope sums over every cell.
    assert np.concatenate([*gradient.z, gradient.hyper]) == pytest.approx(np.array(differences) / (2 * step), abs=2e-3)


def test_a_state_comes_back_from_its_position():
    _, model, state, adaptation = warmed_up(0)
    target = split_hmc.WhitenedPosterior(model, adaptation.tuning.preconditioner)
    for found, expected in zip(target.state(target.position(state)), state, strict=True):
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_translation_moves_the_coefficients_and_no_pi():
    rng, model, state, _ = warmed_up(0)
    moved = gibbs.translate(rng, model, state)
    assert (moved.beta != state.beta).all()
    assert pi_of(moved) == pytest.approx(pi_of(state))


def test_the_single_site_moves_keep_the_posterior_that_hmc_samples():
    """They take only one sweep in ten, so calibration of the whole sampler could miss an error in them."""
    rng, model, state, adaptation = warmed_up(1)

    def hamiltonian(state):
        return split_hmc.update_all(rng, model, state, adaptation.tuning)[0]

    def single_site(state):
        augmented = augmentation.draw_latent_counts(rng, model, state)
        state, _ = crank_nicolson.update_patients(rng, model, state, augmented, adaptation.patient_information.values)
        statistics = augmentation.draw_sufficient_statistics(rng, model, state, augmented)
        return iwls.update_coefficients(rng, model, state, statistics)[0]

    def batch_means(move, state, sweeps):
        watched = []
        for _ in range(sweeps):
            state, _ = gibbs.update_hyperparameters(rng, model, gibbs.translate(rng, model, move(state)))
            watched.append([*state.hyper, state.log_tau.mean(), np.log(pi_of(state)).mean()])
        return np.reshape(watched, (20, sweeps // 20, -1)).mean(axis=1)

    test = stats.ttest_ind(batch_means(hamiltonian, state, 1000), batch_means(single_site, state, 4000))
    assert np.abs(test.statistic).max() < 4


def test_a_step_far_too_long_is_a_divergence_and_is_refused():
    rng, model, state, adaptation = warmed_up(0)
    tuning = adaptation.tuning._replace(step_size=1.0, mass=adaptation.tuning.mass * 1e-6)
    with np.errstate(all="ignore"):
        after, transition = split_hmc.update_all(rng, model, state, tuning)
    assert after is state
    assert (transition.accepted, transition.divergences) == (0, 1)


def test_moves_are_counted_after_warm_up_only():
    rng, model, state, _ = warmed_up(0)
    chain = PaperChain(rng, model, state, Adaptation())
    run = Run(chain, Schedule(warmup=20, draws=1))
    run.advance(20)
    assert summarise_moves([chain]) == []
    run.advance(21)
    hamiltonian = summarise_moves([chain])[0]
    assert "HMC" in hamiltonian.name
    assert hamiltonian.acceptance in (0, 1)


def test_nothing_adapts_after_warm_up():
    rng, model, state, adaptation = warmed_up(0)
    before = pickle.dumps(adaptation)
    for _ in range(30):
        state, _ = sweep(rng, model, state, adaptation, adapting=False)
    assert pickle.dumps(adaptation) == before
