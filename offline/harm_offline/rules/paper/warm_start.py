"""Starting a chain from where an earlier fit's chain stopped.

A resume point is part of the snapshot's stored format, so its keys cannot change.
"""

import numpy as np

from harm_offline.cohort.shard import Shard
from harm_offline.rules.paper.model import Hyperparameters, Model, State, initial_state
from harm_offline.rules.paper.moves.adaptation import Adaptation
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.parameters import patient_digest
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import Trait

_HYPER = "hyper:"
_STEP_SIZE = "step:glide"
_NO_MATCH = -1


def resume_point(state: State, adaptation: Adaptation, patient_ids: list[str]) -> dict[str, FloatArray]:
    """The state and the step size, with the patients in a snapshot's order."""
    order = np.argsort(np.array([patient_digest(patient_id) for patient_id in patient_ids], np.uint64))
    lhs, columns, conditions = state.beta.shape
    arrays = {
        "odds": state.log_odds[order],
        "log_tau": state.log_tau[order],
        "by_rule": state.beta,
        # The format has these two, and an earlier release looks for them.
        "by_rhs": np.zeros((1, columns, conditions)),
        "by_lhs": np.zeros(lhs),
        _STEP_SIZE: np.array(adaptation.step_size),
    }
    for name, value in state.hyper._asdict().items():
        arrays[_HYPER + name] = np.array(value)
    return {name: array.astype(np.float32) for name, array in arrays.items()}


def resume(
    rng: np.random.Generator, model: Model, shard: Shard, earlier: Snapshot, chain: int
) -> tuple[State, Adaptation]:
    """Overwrite a cold start with what the earlier fit knew, matching patients, conditions and traits by name."""
    beta = initial_state(rng, model).beta
    point = earlier.resume[chain % len(earlier.resume)]
    hyper = Hyperparameters(*(point[_HYPER + name].item() for name in Hyperparameters._fields))

    patients = _match_patients(rng, shard.patient_ids, earlier)
    log_odds = point["odds"][patients].astype(np.float64)
    log_tau = point["log_tau"][patients].astype(np.float64)

    rhs = _match_conditions(rng, shard.outline.conditions, earlier)
    matches = (_match_lhs(model.design.lhs, rhs, earlier), _match_columns(shard.outline.traits, earlier), rhs)
    here = [np.flatnonzero(match != _NO_MATCH) for match in matches]
    there = [match[match != _NO_MATCH] for match in matches]
    beta[np.ix_(*here)] = point["by_rule"][np.ix_(*there)]
    return State(beta, log_odds + log_tau, log_tau, hyper), Adaptation(point[_STEP_SIZE].item())


def _match_patients(rng: np.random.Generator, patient_ids: list[str], earlier: Snapshot) -> list[int]:
    """Each patient's place in the earlier fit. A newcomer takes a random one, which keeps every scale as it was."""
    assert earlier.patients is not None  # every snapshot under this prior has them
    places = [earlier.patients.find(patient_id) for patient_id in patient_ids]
    fitted = len(earlier.patients.digests)
    return [int(rng.integers(fitted)) if place is None else place for place in places]


def _match_conditions(rng: np.random.Generator, conditions: list[str], earlier: Snapshot) -> IntArray:
    """Each condition's place in the earlier fit. A new one takes a random place among the rarest tenth."""
    places = np.array([earlier.counting.columns.get(key, _NO_MATCH) for key in conditions])
    fitted = len(earlier.conditions)
    rare = rng.integers(fitted - max(1, fitted // 10), fitted, len(places))
    return np.where(places == _NO_MATCH, rare, places)


def _match_lhs(lhs: IntArray, conditions: IntArray, earlier: Snapshot) -> IntArray:
    """Each lhs's place in the earlier fit. The empty lhs comes first, then each condition, and then the pairs."""
    first_earlier_pair = 1 + len(earlier.conditions)
    earlier_pairs = {frozenset(pair): place for place, pair in enumerate(earlier.rules.pairs, first_earlier_pair)}
    pairs = [earlier_pairs.get(frozenset(conditions[pair]), _NO_MATCH) for pair in lhs[1 + len(conditions) :]]
    return np.array([0, *(1 + conditions), *pairs])


def _match_columns(traits: list[Trait], earlier: Snapshot) -> IntArray:
    """The place of each column of M in the earlier fit."""
    places = {name: place for place, name in enumerate(_column_names(earlier.traits))}
    return np.array([places.get(name, _NO_MATCH) for name in _column_names(traits)])


def _column_names(traits: list[Trait]) -> list[str]:
    intercept = ""
    return [intercept, *(column for trait in traits for column in trait.columns)]
