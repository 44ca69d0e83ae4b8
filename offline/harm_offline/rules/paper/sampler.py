"""Counts in, the posterior out: chains that run side by side until they have converged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harm_offline.rules.convergence import LEAST_ESS, estimates, unconverged
from harm_offline.rules.mcmc.processes import Runner, side_by_side
from harm_offline.rules.paper.chain import Chain, Plan, summarise_moves
from harm_offline.rules.paper.design import LabelledDesign
from harm_offline.rules.paper.model import Hyperparameters, Model, State, build_model, initial_state
from harm_offline.rules.paper.moves.adaptation import Adaptation
from harm_offline.rules.paper.posterior_means import Factors
from harm_offline.rules.paper.predictive_check import Replicator
from harm_offline.rules.paper.warm_start import resume, resume_point
from harm_stream.arrays import FloatArray
from harm_stream.model.diagnostics import Diagnostics
from harm_stream.model.snapshot import Snapshot

Progress = Callable[[int, int], None]  # sweeps done, and sweeps now planned
_Trace = list[Hyperparameters]  # one chain's, warm-up included

_TRACE_POINTS = 250
_RESUME_POINTS = 2


class Posterior(NamedTuple):
    factors: Factors  # of the posterior means of π and τ
    resume: list[dict[str, FloatArray]]  # where chains stopped, for a warm start
    draws: dict[str, FloatArray]  # each hyperparameter's, shaped (chain, draw)
    diagnostics: Diagnostics


def default_plan(warm: bool) -> Plan:
    if warm:
        return Plan(warmup=15, draws=150, most=2500, ess=LEAST_ESS, thin=4)
    return Plan(warmup=100, draws=600, most=2500, ess=400, thin=4)


def needed_bytes(conditions: int, columns: int, strata: int, chains: int) -> int:
    """An estimate of the sampler's memory, from the number of arrays of each shape that a chain holds at its peak."""
    rules = (1 + conditions) * conditions
    per_chain = 5 * rules + 16 * rules * columns + 6 * strata * conditions
    return 8 * (chains * per_chain + 3 * rules)


def sample(
    data: LabelledDesign,
    plan: Plan,
    seed: int,
    *,
    chains: int = 2,
    warm: Snapshot | None = None,
    progress: Progress = lambda done, total: None,
) -> Posterior:
    """Sample the posterior. `warm` is an earlier fit under the same prior, from which the chains start."""
    model = build_model(data.design)
    replicator_seed, *chain_seeds = np.random.SeedSequence(seed).spawn(1 + chains)
    replicator = Replicator(generator(replicator_seed), model)
    started = []
    for number, chain_seed in enumerate(chain_seeds):
        rng = generator(chain_seed)
        state, adaptation = _start(rng, model, data, warm, number)
        started.append(Chain(rng, model, state, adaptation, plan, replicator))

    with side_by_side(chains) as runner:
        runner.hand_over(started)
        draws = _run_until_converged(runner, chains, plan, progress)
        ended: list[Chain] = runner.take_back()

    traces = np.stack(list(draws.values()))
    length = traces.shape[-1]
    diagnostics = Diagnostics(
        chains=chains,
        warmup=plan.warmup,
        draws=length,
        estimates=estimates(draws),
        checks=replicator.checks([replicate for chain in ended for replicate in chain.replicates]),
        traces=traces[:, :, :: math.ceil(length / _TRACE_POINTS)].astype(np.float32),
        moves=summarise_moves(ended),
    )
    return _posterior(data, ended, draws, diagnostics)


def sample_briefly(data: LabelledDesign, plan: Plan, seed: int, warm: Snapshot | None = None) -> Posterior:
    """Run one chain in this process for just the planned draws, with no check of convergence.

    Here 20 patients have each had the one condition in 9 of their 10 encounters:

    >>> from harm_offline.rules.paper import lay_out
    >>> rows = np.array([(patient, 0, 10) for patient in range(20)])
    >>> cells = np.array([(row, 0, 9, 10) for row in range(20)])
    >>> design = lay_out(np.ones((20, 1)), np.array([(-1, -1)]), 1, rows, cells)
    >>> data = LabelledDesign(design, [f"p{number}" for number in range(20)], ["cough"], traits=[])
    >>> factors = sample_briefly(data, Plan(warmup=50, draws=100, most=100), seed=0).factors
    >>> pi = factors.base[0, 0] * factors.scale
    >>> bool((pi / (pi + factors.tau) > 0.8).all())
    True
    """
    model = build_model(data.design)
    rng = generator(seed)
    state, adaptation = _start(rng, model, data, warm, chain=0)
    chain = Chain(rng, model, state, adaptation, plan)
    trace = list(chain.run(plan.warmup + plan.draws))
    diagnostics = Diagnostics.unchecked(plan.warmup, plan.draws)
    return _posterior(data, [chain], _draws([trace], plan), diagnostics)


def generator(seed: np.random.SeedSequence | int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))  # the fastest that NumPy has; a sweep draws millions


def _start(
    rng: np.random.Generator, model: Model, data: LabelledDesign, warm: Snapshot | None, chain: int
) -> tuple[State, Adaptation]:
    cold = initial_state(rng, model)
    if warm is None:
        return cold, Adaptation()
    return resume(rng, cold, data, warm, chain)


def _draws(traces: list[_Trace], plan: Plan) -> dict[str, FloatArray]:
    values = np.array(traces)[:, plan.warmup :]
    return {name: values[:, :, at] for at, name in enumerate(Hyperparameters._fields)}


def _posterior(
    data: LabelledDesign, chains: list[Chain], draws: dict[str, FloatArray], diagnostics: Diagnostics
) -> Posterior:
    first, *others = chains
    for chain in others:
        first.means.merge(chain.means)
    points = [resume_point(chain.state, chain.adaptation, data.patient_ids) for chain in chains[:_RESUME_POINTS]]
    return Posterior(first.means.factors(), points, draws, diagnostics)


def _run_until_converged(runner: Runner, chains: int, plan: Plan, progress: Progress) -> dict[str, FloatArray]:
    """Run the planned draws, and then an eighth more at a time for as long as the plan asks."""
    traces: list[_Trace] = [[] for _ in range(chains)]
    wanted = plan.draws
    while True:
        runner.extend(traces, plan.warmup + wanted, progress)
        draws = _draws(traces, plan)
        needed_ess = plan.ess if wanted < plan.most else LEAST_ESS
        if not unconverged(estimates(draws), needed_ess) or wanted >= 2 * plan.most:
            return draws
        limit = plan.most if wanted < plan.most else 2 * plan.most
        wanted = min(wanted + max(1, wanted // 8), limit)
