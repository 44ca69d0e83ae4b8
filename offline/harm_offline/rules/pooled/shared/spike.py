"""The prior's mass at no effect: a spike beside the slab of each trait's effects (Mitchell and Beauchamp 1988).

Under the slab alone, a small cohort cannot tell a trait's σ from 0.1, and such a σ lets μ follow a chance difference
between the patients of two levels. In the spike σ and μ are zero, and only exceptional effects remain.

The chains sample the slab, and need no jumps between the two. The spike's Bayes factor is how much more often σ and
μ are negligible in the draws than in the prior. That is the Savage-Dickey ratio over a small region (Wetzels,
Grasman and Wagenmakers 2010).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from harm_offline.rules.pooled.priors import NEGLIGIBLE_EFFECT, SPIKE_SHARE
from harm_offline.rules.pooled.shared.model import SharedModel
from harm_offline.rules.pooled.shared.trait_effects import TraitState, mean_variance
from harm_stream.arrays import FloatArray

_GRID_POINTS = 50


class SpikeSums(NamedTuple):
    """Sums over the draws in which one trait's σ and μ are negligible."""

    draws: int = 0
    exceptional_effects: FloatArray | float = 0.0  # [column of M, column of conditions]

    def plus(self, other: "SpikeSums") -> "SpikeSums":
        return SpikeSums(self.draws + other.draws, self.exceptional_effects + other.exceptional_effects)


def spike_sums(state: TraitState) -> SpikeSums:
    """What one draw adds."""
    if state.sigma < NEGLIGIBLE_EFFECT and np.all(np.abs(state.mean) < NEGLIGIBLE_EFFECT):
        return SpikeSums(1, state.effects * state.is_exceptional)
    return SpikeSums()


def negligible_prior_share(columns: int, sigma_scale: float) -> float:
    """The slab's prior probability that a HalfNormal σ, and the μ of each of the trait's columns, are negligible."""
    edges = np.linspace(0.0, NEGLIGIBLE_EFFECT, _GRID_POINTS + 1)
    sigma_shares = np.diff(erf(edges / (sigma_scale * np.sqrt(2))))
    variances = np.array([mean_variance(sigma) for sigma in (edges[:-1] + edges[1:]) / 2])
    mean_shares = erf(NEGLIGIBLE_EFFECT / np.sqrt(2 * variances))
    return float(sigma_shares @ mean_shares**columns)


def spike_probability(posterior_share: float, prior_share: float) -> float:
    """From the slab's probabilities of a negligible σ and μ. Data that say nothing leave it at the prior's.

    >>> round(spike_probability(0.07, 0.07), 6) == SPIKE_SHARE, spike_probability(0.0, 0.07)
    (True, 0.0)
    """
    odds = SPIKE_SHARE / (1 - SPIKE_SHARE) * posterior_share / prior_share
    return odds / (1 + odds)


def averaged_effects(model: SharedModel, slab_effects: FloatArray, spikes: list[SpikeSums], draws: int) -> FloatArray:
    """The effects' posterior means over spike and slab. `spikes` has each trait's sums, from all of the `draws`."""
    effects = slab_effects.copy()
    for trait, spike in zip(model.traits, spikes, strict=True):
        if spike.draws:
            prior_share = negligible_prior_share(len(trait.column_names), model.priors.sigma_trait.sd)
            weight = spike_probability(spike.draws / draws, prior_share)
            spike_effects = spike.exceptional_effects / spike.draws
            effects[trait.columns] = weight * spike_effects + (1 - weight) * slab_effects[trait.columns]
    return effects
