"""The first stage's chain: what all of a condition's rules share, from the empty-lhs rules alone.

    y_ij ~ BetaBinomial(n_i, π_ij, τ)      π_ij = θ_i · exp(a_j + M_i · c_j)

θ_i is the patient's level, a_j the condition's log rate, and c_j its trait effects.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_offline.rules.mcmc.univariate import RandomWalks
from harm_offline.rules.pooled.shared import patient_levels
from harm_offline.rules.pooled.shared.augmentation import Rates
from harm_offline.rules.pooled.shared.condition_effects import ConditionEffects
from harm_offline.rules.pooled.shared.empty_rules import EmptyRules
from harm_offline.rules.pooled.shared.model import SharedModel
from harm_offline.rules.pooled.shared.spike import SpikeSums, spike_sums
from harm_stream.arrays import FloatArray


class SharedDraw(NamedTuple):
    rates: Rates
    effects: FloatArray
    spikes: list[SpikeSums]  # [trait]


class SharedChain:
    """A chain over patients who are all in this process."""

    def __init__(
        self, model: SharedModel, data: EmptyRules, rng: Generator, walks: RandomWalks, start: dict[str, float]
    ) -> None:
        self._model = model
        self._data = data
        self._rng = rng
        self.walks = walks
        self.conditions = ConditionEffects(model, rng, walks, start)
        self.levels: FloatArray = np.ones(len(data.patients.n))

    def sweep(self, *, spreads: bool) -> SharedDraw:
        """Move every effect and mean once, and τ and the spreads too if asked. Returns the draw it began at."""
        data = self._data
        conditions = self.conditions
        priors = self._model.priors
        effects = conditions.effects()
        spikes = [spike_sums(state) for state in conditions.traits]
        tau = math.exp(conditions.log_tau)
        rates = Rates(self.levels, np.exp(conditions.log_rates), self._model.factor(effects), tau)
        latent = data.draw_latent(self._rng, rates)

        statistics = data.level_statistics(latent, tau)
        if spreads:
            sigma = patient_levels.draw_sigma_odds(self._rng, statistics, conditions.sigma_odds, priors.sigma_odds)
            conditions.sigma_odds = sigma
        levels = patient_levels.draw_levels(self._rng, statistics, conditions.sigma_odds)
        if spreads:
            conditions.log_tau, log_scale = patient_levels.move_tau(
                self._rng, data.trial_statistics(latent, levels), conditions.log_tau, conditions.mean_log_rate, priors
            )
            conditions.scale_rates(log_scale)

        sums = data.sums(latent, levels, math.exp(conditions.log_tau))
        self.levels = levels * conditions.update(rates.factor, sums, spreads=spreads)[data.patients.group]
        return SharedDraw(rates, effects, spikes)
