"""Counts in, the posterior out: chains that run side by side until they have converged."""

from typing import NamedTuple

import numpy as np

from harm_offline.rules.convergence import diagnose
from harm_offline.rules.mcmc.chain import Schedule, generator, run_alone
from harm_offline.rules.mcmc.lockstep import Lockstep
from harm_offline.rules.mcmc.processes import side_by_side
from harm_offline.rules.paper.chain import PaperChain, summarise_moves
from harm_offline.rules.paper.design import LabelledDesign
from harm_offline.rules.paper.model import Model, State, build_model, initial_state
from harm_offline.rules.paper.moves.adaptation import Adaptation
from harm_offline.rules.paper.posterior_means import Factors
from harm_offline.rules.paper.predictive_check import Replicator
from harm_offline.rules.paper.warm_start import resume, resume_point
from harm_stream.arrays import FloatArray
from harm_stream.model.diagnostics import Diagnostics
from harm_stream.model.snapshot import Snapshot
from harm_stream.terminal import Progress

_COLD = Schedule(warmup=100, draws=600, most_draws=5000, ess=400, patience=2500)
_WARM = Schedule(warmup=15, draws=150, most_draws=5000)
_RESUME_POINTS = 2


class Posterior(NamedTuple):
    factors: Factors  # of the posterior means of π and τ
    resume: list[dict[str, FloatArray]]  # where chains stopped, for a warm start
    draws: dict[str, FloatArray]  # each hyperparameter's, shaped (chain, draw)
    diagnostics: Diagnostics


def needed_bytes(conditions: int, columns: int, strata: int, chains: int) -> int:
    """An estimate of the sampler's memory, from the number of arrays of each shape that a chain holds at its peak."""
    rules = (1 + conditions) * conditions
    per_chain = 5 * rules + 16 * rules * columns + 6 * strata * conditions
    return 8 * (chains * per_chain + 3 * rules)


def sample(
    data: LabelledDesign,
    seed: int,
    *,
    chains: int = 2,
    warm: Snapshot | None = None,
    progress: Progress = lambda done, total: None,
) -> Posterior:
    """Sample the posterior. `warm` is an earlier fit under the same prior, from which the chains start."""
    model = build_model(data.design)
    schedule = _WARM if warm else _COLD
    replicator_seed, *chain_seeds = np.random.SeedSequence(seed).spawn(1 + chains)
    replicator = Replicator(generator(replicator_seed), model, schedule.draws)
    started = []
    for number, chain_seed in enumerate(chain_seeds):
        rng = generator(chain_seed)
        state, adaptation = _start(rng, model, data, warm, number)
        started.append(PaperChain(rng, model, state, adaptation, thin=4, replicator=replicator))

    with side_by_side(chains) as runner:
        lockstep = Lockstep(started, schedule, runner)
        draws = lockstep.converge({}, progress).draws
    ended = lockstep.chains
    checks = replicator.checks([replicate for chain in ended for replicate in chain.replicates])
    return _posterior(data, ended, draws, diagnose(draws, schedule.discarded, checks, summarise_moves(ended)))


def sample_briefly(
    data: LabelledDesign, schedule: Schedule, thin: int, seed: int, warm: Snapshot | None = None
) -> Posterior:
    """Run one chain in this process for just the planned draws, with no check of convergence.

    Here 20 patients have each had the one condition in 9 of their 10 encounters:

    >>> from harm_offline.rules.paper import lay_out
    >>> rows = np.array([(patient, 0, 10) for patient in range(20)])
    >>> cells = np.array([(row, 0, 9, 10) for row in range(20)])
    >>> design = lay_out(np.ones((20, 1)), np.array([(-1, -1)]), 1, rows, cells)
    >>> data = LabelledDesign(design, [f"p{number}" for number in range(20)], ["cough"], traits=[])
    >>> factors = sample_briefly(data, Schedule(warmup=50, draws=100), thin=1, seed=0).factors
    >>> pi = factors.base[0, 0] * factors.scale
    >>> bool((pi / (pi + factors.tau) > 0.8).all())
    True
    """
    model = build_model(data.design)
    rng = generator(seed)
    state, adaptation = _start(rng, model, data, warm, chain=0)
    chain = PaperChain(rng, model, state, adaptation, thin)
    run_alone(chain, schedule)
    diagnostics = Diagnostics.unchecked(schedule.warmup, schedule.draws)
    return _posterior(data, [chain], {}, diagnostics)


def _start(
    rng: np.random.Generator, model: Model, data: LabelledDesign, warm: Snapshot | None, chain: int
) -> tuple[State, Adaptation]:
    cold = initial_state(rng, model)
    if warm is None:
        return cold, Adaptation()
    return resume(rng, cold, data, warm, chain)


def _posterior(
    data: LabelledDesign, chains: list[PaperChain], draws: dict[str, FloatArray], diagnostics: Diagnostics
) -> Posterior:
    first, *others = chains
    for chain in others:
        first.means.merge(chain.means)
    points = [resume_point(chain.state, chain.adaptation, data.patient_ids) for chain in chains[:_RESUME_POINTS]]
    return Posterior(first.means.factors(), points, draws, diagnostics)
