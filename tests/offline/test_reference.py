"""The fit against an independent posterior, from NumPyro's NUTS."""

import json

import msgpack
import numpy as np
import pytest
from arviz_stats.base import array_stats

import harm_stream
from harm_offline.rules.paper.design import design_of
from harm_offline.rules.paper.model import build_model
from harm_offline.rules.paper.warm_start import resume, resume_point
from harm_stream.model.snapshot import encode_snapshot
from testbed.command import REFERENCE, REFERENCE_FILES, harm, lines
from tests.support.cohorts import records_of, shard_of

POSTERIOR = json.loads((REFERENCE / "posterior.json").read_text())
RELEASED = REFERENCE.parent / "released" / "paper-prior-snapshot"
REFERENCE_ESS = 1000  # a floor, for 10,000 draws of NUTS


@pytest.mark.parametrize("name", POSTERIOR["hyperparameters"])
def test_each_hyperparameter_is_within_monte_carlo_error(reference_fit, name):
    draws, expected = np.load(reference_fit / "draws.npz")[name], POSTERIOR["hyperparameters"][name]
    error = expected["sd"] * np.sqrt(1 / array_stats.ess(draws) + 1 / REFERENCE_ESS)
    assert abs(draws.mean() - expected["mean"]) < 4 * error
    assert abs(draws.std() - expected["sd"]) < 4 * error


def test_served_priors_are_the_posterior_means(snapshot_file):
    served = lines(
        harm("predict", *REFERENCE_FILES, "--snapshot", snapshot_file, "--ranker", "paper", "--top", 6).stdout
    )
    pi, tau = {}, {}
    for prediction in served:
        truth = POSTERIOR["patients"][patient := prediction["patient_id"]]
        for entry in prediction["this_encounter"] + prediction["next_encounter"]:
            name = f"{''.join(entry['rule']['lhs'])}>{entry['code']}"
            pi[patient, name] = abs(np.log(entry["rule"]["pi"] / truth["pi"][name]))
            tau[patient] = abs(np.log(entry["rule"]["tau"] / truth["tau"]))
    # 400 effective draws of a value whose sd is near its mean give an error of 0.05.
    for errors in (list(pi.values()), list(tau.values())):
        assert np.median(errors) < 0.05
        assert max(errors) < 4 * 0.05


def test_the_fit_reports_how_each_move_fared(snapshot):
    hamiltonian, *others = snapshot.diagnostics.moves
    assert 0.6 < hamiltonian.acceptance < 0.95  # warm-up aims at 0.8
    assert hamiltonian.divergences == 0
    assert len(others) == 3
    assert all(0.3 < move.acceptance <= 1 and move.divergences is None for move in others)


def test_a_released_snapshot_opens_with_no_moves_and_loses_nothing_when_stored_again():
    released = harm_stream.load_snapshot(RELEASED)
    assert released.diagnostics.moves == []
    stored = msgpack.unpackb(msgpack.unpackb(RELEASED.read_bytes())["body"])
    again = msgpack.unpackb(msgpack.unpackb(encode_snapshot(released))["body"])
    assert again["rules"].pop("type") == "dense"
    assert again["settings"].pop("risk") is None
    assert again["source"].pop("unknown_share") is None
    assert again["settings"].pop("outcomes") is None
    assert {name: again[name] for name in stored} == stored


def test_a_chain_resumes_where_a_released_one_stopped_and_stores_its_place_alike():
    released = harm_stream.load_snapshot(RELEASED)
    shard = shard_of(records_of(harm_stream.read(*REFERENCE_FILES)), released.settings)
    rng = np.random.default_rng(0)
    state, adaptation = resume(rng, build_model(design_of(shard, shard.count_rules())), shard, released, chain=1)
    stored = resume_point(state, adaptation, shard.patient_ids)
    assert stored.keys() == released.resume[1].keys()
    for name, array in released.resume[1].items():
        np.testing.assert_allclose(stored[name], array, atol=1e-6, strict=True)


def test_a_warm_start_from_a_released_snapshot_finds_the_posterior(tmp_path):
    flags = ["--prior", "paper", "--pairing", "co-occurring", "--warm", RELEASED]
    printed = harm("fit", *REFERENCE_FILES, *flags, "--verbose", "--out", tmp_path / "warm").stdout
    assert "divergences" in printed
    diagnostics = harm_stream.load_snapshot(tmp_path / "warm").diagnostics
    assert diagnostics.warmup == 15
    for estimate in diagnostics.estimates:
        expected = POSTERIOR["hyperparameters"][estimate.name]
        error = expected["sd"] * np.sqrt(1 / estimate.ess_bulk + 1 / REFERENCE_ESS)
        assert abs(estimate.mean - expected["mean"]) < 4 * error
