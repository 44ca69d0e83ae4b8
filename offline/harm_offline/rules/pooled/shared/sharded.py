"""The first stage over a cohort's shards, with τ and the spread of the patients' levels held.

In each sweep every shard gets the conditions' parameters, draws its patients' latent variables and levels, and
returns sums. Its patients' rows and levels stay where they are.

The conditions' spreads need only those sums, so they move too, unless the schedule holds them.
All patients can show a trait's effects where a sample of them could not.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from harm_offline.cohort import Cohort
from harm_offline.cohort.shard import Shard
from harm_offline.rules.mcmc.chain import Schedule, generator
from harm_offline.rules.mcmc.univariate import RandomWalks
from harm_offline.rules.pooled.priors import Hyperpriors
from harm_offline.rules.pooled.shared.augmentation import Rates
from harm_offline.rules.pooled.shared.chain import SharedDraw
from harm_offline.rules.pooled.shared.condition_effects import ConditionEffects
from harm_offline.rules.pooled.shared.empty_rules import EmptyRules, PatientSums
from harm_offline.rules.pooled.shared.estimates import ConditionSums
from harm_offline.rules.pooled.shared.model import SharedModel, shard_totals
from harm_offline.rules.pooled.shared.patient_levels import draw_levels
from harm_offline.rules.pooled.shared.spike import spike_sums
from harm_offline.tasks import Task, total
from harm_stream.arrays import FloatArray
from harm_stream.terminal import Progress


class ShardedDraws(NamedTuple):
    model: SharedModel
    conditions: ConditionSums
    levels: list[Task[FloatArray]]  # each shard's patients' posterior means


class _Parameters(NamedTuple):
    """What a sweep sends to every shard."""

    base: FloatArray
    effects: FloatArray
    factor: FloatArray | None  # that of the effects. It is far larger, so other machines work it out for themselves.
    tau: float
    sigma_odds: float
    level_scale: FloatArray  # [group]: what the last sweep's last move multiplies the levels by
    is_kept: bool


class _ShardState(NamedTuple):
    levels: FloatArray
    level_sum: FloatArray  # over the draws that are kept
    sums: PatientSums | None


def sample_over_shards(
    cohort: Cohort, hyperparameters: dict[str, float], schedule: Schedule, seeds: SeedSequence, progress: Progress
) -> ShardedDraws:
    executor = cohort.executor
    totals = total(executor, [executor.submit(shard_totals, shard) for shard in cohort.shards]).result()
    model = SharedModel(cohort.outline, totals, Hyperpriors())
    shared_model = executor.share(model)
    data = [executor.submit(_empty_rules, shared_model, shard) for shard in cohort.shards]
    states = [executor.submit(_first_state, one) for one in data]

    rng = generator(*seeds.spawn(1))
    walks = RandomWalks(rng, {})
    conditions = ConditionEffects(model, rng, walks, hyperparameters)
    kept = ConditionSums(model)
    level_scale: FloatArray = np.ones(model.groups)
    for sweep in range(schedule.sweeps):
        phase = schedule.phase(sweep)
        effects = conditions.effects()
        factor = model.factor(effects)
        parameters = _Parameters(
            base=np.exp(conditions.log_rates),
            effects=effects,
            factor=factor if executor.shares_memory else None,
            tau=math.exp(conditions.log_tau),
            sigma_odds=conditions.sigma_odds,
            level_scale=level_scale,
            is_kept=phase.is_kept,
        )
        shared = executor.share(parameters)
        states = [
            executor.submit(_sweep_shard, shared_model, one, state, shared, seed)
            for one, state, seed in zip(data, states, seeds.spawn(len(data)), strict=True)
        ]
        sums = total(executor, [executor.submit(_sums, state) for state in states])
        if phase.is_kept:
            rates = Rates(np.zeros(0), parameters.base, factor, parameters.tau)
            kept.add(SharedDraw(rates, parameters.effects, [spike_sums(state) for state in conditions.traits]))
        walks.is_tuning = not phase.is_kept
        with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
            level_scale = conditions.update(factor, sums.result(), spreads=phase.moves_spreads)
        progress(sweep + 1, schedule.sweeps)
    return ShardedDraws(model, kept, [executor.submit(_mean_levels, state, schedule.draws) for state in states])


def _empty_rules(model: SharedModel, shard: Shard) -> EmptyRules:
    return EmptyRules(model, shard, shard.count_rules())


def _first_state(data: EmptyRules) -> _ShardState:
    patients = len(data.patients.n)
    return _ShardState(np.ones(patients), np.zeros(patients), None)


def _sweep_shard(
    model: SharedModel, data: EmptyRules, state: _ShardState, parameters: _Parameters, seed: SeedSequence
) -> _ShardState:
    rng = generator(seed)
    levels: FloatArray = state.levels * parameters.level_scale[data.patients.group]
    level_sum = state.level_sum + levels if parameters.is_kept else state.level_sum
    factor = model.factor(parameters.effects) if parameters.factor is None else parameters.factor
    latent = data.draw_latent(rng, Rates(levels, parameters.base, factor, parameters.tau))
    levels = draw_levels(rng, data.level_statistics(latent, parameters.tau), parameters.sigma_odds)
    sums = data.sums(latent, levels, parameters.tau)
    # Converting the table adds up the collisions of each group and condition, so that none travels by itself.
    return _ShardState(levels, level_sum, sums._replace(extra=sums.extra.tocsr()))


def _sums(state: _ShardState) -> PatientSums:
    assert state.sums is not None
    return state.sums


def _mean_levels(state: _ShardState, draws: int) -> FloatArray:
    return state.level_sum / draws
