"""Both stages' estimates, in the form that a snapshot stores."""

import numpy as np

from harm_offline.cohort.outline import Outline
from harm_offline.cohort.runs import run_starts
from harm_offline.rules.base import with_fallback
from harm_offline.rules.pooled.lifts.estimates import Lifts
from harm_offline.rules.pooled.shared.estimates import SharedEstimate
from harm_stream.arrays import FloatArray
from harm_stream.model.parameters import FEWEST_PATIENTS_SHOWN, PooledRules


def stored_rules(
    outline: Outline,
    shared: SharedEstimate,
    effect_bounds: FloatArray,
    batches: list[Lifts],
    hyperparameters: dict[str, float],
) -> PooledRules:
    lifts = Lifts._make(map(np.concatenate, zip(*batches, strict=True)))
    size = 1 + len(outline.conditions) + len(outline.pairs)
    lhs_lift = np.ones(size, np.float32)
    lhs_lift[lifts.lhs] = lifts.lhs_lift
    # A pair that never held has about its share of the left-hand side's exposure, and a δ from the Gamma bulk.
    lhs_damping = np.zeros(size, np.float32)
    lhs_damping[lifts.lhs] = hyperparameters["sigma_rule"] ** 2 * lifts.lhs_lift * lifts.lhs_exposure
    order = np.argsort(lifts.held_lhs, kind="stable")
    patients = lifts.held_patients[order]
    patients[patients < FEWEST_PATIENTS_SHOWN] = 0
    effects = shared.effects.astype(np.float32)
    # The bounds are the slab's, and the spike may have pulled an estimate beyond one.
    low, high = effect_bounds
    return PooledRules(
        rate=_stored_rates(shared.base),
        mean_rate=_stored_rates(shared.mean_rates),
        effects=effects,
        effect_bounds=np.stack([np.minimum(low, effects), np.maximum(high, effects)]),
        tau=shared.tau,
        level_shape=hyperparameters["sigma_odds"] ** -2,
        pairs=outline.pairs,
        lhs_lift=lhs_lift,
        lhs_damping=lhs_damping,
        held_start=run_starts(np.bincount(lifts.held_lhs, minlength=size)),
        held_rhs=lifts.held_rhs[order],
        held_lift=lifts.held_lift[order],
        held_patients=patients,
        hyperparameters=hyperparameters,
    )


def _stored_rates(by_condition: FloatArray) -> FloatArray:
    return with_fallback(by_condition).clip(1e-20, 1e12).astype(np.float32)
