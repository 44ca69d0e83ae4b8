"""The `RuleSampler` for the paper's prior. Its chains run on every patient, in one machine's memory."""

import numpy as np
from numpy.random import Generator, SeedSequence

from harm_offline.cohort import Cohort
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.shard import Shard
from harm_offline.rules.base import Fit
from harm_offline.rules.convergence import diagnose
from harm_offline.rules.mcmc.chain import Schedule, generator, run_alone
from harm_offline.rules.mcmc.lockstep import Lockstep
from harm_offline.rules.mcmc.processes import side_by_side
from harm_offline.rules.memory import BYTES_PER_CELL
from harm_offline.rules.paper.chain import PaperChain, Replication, summarise_moves
from harm_offline.rules.paper.design import design_of
from harm_offline.rules.paper.model import Model, State, build_model, initial_state
from harm_offline.rules.paper.moves.adaptation import Adaptation
from harm_offline.rules.paper.stored_rules import snapshot_of
from harm_offline.rules.paper.warm_start import resume, resume_point
from harm_offline.rules.predictive_check import sample_rows
from harm_stream.model.diagnostics import Diagnostics
from harm_stream.model.snapshot import Snapshot
from harm_stream.reporters import Reporter

_COLD = Schedule(warmup=100, draws=600, most_draws=5000, ess=400, patience=2500)
_WARM = Schedule(warmup=15, draws=150, most_draws=5000)
_REPLICATES = 20  # for each chain
_RESUME_POINTS = 2

MEMORY_ADVICE = "Under the paper's prior, memory grows with the square of the conditions"


def needed_bytes(outline: Outline, cells: list[int], chains: int) -> int:
    """The counts, and the arrays of each shape that a chain holds at its peak."""
    conditions = len(outline.conditions)
    groups = len(outline.group_traits)
    columns: int = 1 + outline.group_traits.shape[1]
    strata = min(outline.reports + outline.source.patients, (1 + conditions) * groups)
    rules = (1 + conditions) * conditions
    per_chain = 5 * rules + 16 * rules * columns + 6 * strata * conditions
    return BYTES_PER_CELL * sum(cells) + 8 * (chains * per_chain + 3 * rules)


def sample(cohort: Cohort, chains: int, warm: Snapshot | None, reporter: Reporter) -> Fit:
    shard = cohort.whole()
    counts = shard.count_rules()
    model = build_model(design_of(shard, counts))
    schedule = _WARM if warm else _COLD
    check_rng, *chain_rngs = map(generator, SeedSequence(shard.outline.settings.seed).spawn(1 + chains))
    rows = sample_rows(check_rng, shard, counts, lhs=np.arange(len(counts.members)))
    replication = Replication(rows, draws=range(0, schedule.draws, schedule.draws // _REPLICATES))
    started = []
    for number, rng in enumerate(chain_rngs):
        state, adaptation = _start(rng, model, shard, warm, number)
        started.append(PaperChain(rng, model, state, adaptation, thin=4, replication=replication))

    with reporter.progress("Sampling") as progress, side_by_side(chains) as runner:
        lockstep = Lockstep(started, schedule, runner)
        draws = lockstep.converge(earlier={}, progress=progress).draws
    ended = lockstep.chains
    checks = rows.checks([replicate for chain in ended for replicate in chain.replicates])
    diagnostics = diagnose(draws, schedule.discarded, checks, summarise_moves(ended))
    return Fit(_snapshot(shard, ended, diagnostics), draws)


def sample_briefly(cohort: Cohort, warmup: int, draws: int) -> Snapshot:
    return _sample_alone(cohort.whole(), Schedule(warmup, draws), thin=2, warm=None)


def refit_part(part: Cohort, whole: Snapshot) -> Snapshot:
    return _sample_alone(part.whole(), Schedule(warmup=8, draws=12), thin=3, warm=whole)


def _sample_alone(shard: Shard, schedule: Schedule, thin: int, warm: Snapshot | None) -> Snapshot:
    model = build_model(design_of(shard, shard.count_rules()))
    rng = generator(shard.outline.settings.seed)
    state, adaptation = _start(rng, model, shard, warm, chain=0)
    chain = PaperChain(rng, model, state, adaptation, thin)
    run_alone(chain, schedule)
    return _snapshot(shard, [chain], Diagnostics.unchecked(schedule.warmup, schedule.draws))


def _start(rng: Generator, model: Model, shard: Shard, warm: Snapshot | None, chain: int) -> tuple[State, Adaptation]:
    if warm is None:
        return initial_state(rng, model), Adaptation()
    return resume(rng, model, shard, warm, chain)


def _snapshot(shard: Shard, chains: list[PaperChain], diagnostics: Diagnostics) -> Snapshot:
    first, *others = chains
    for chain in others:
        first.means.merge(chain.means)
    snapshot = snapshot_of(shard, first.means.factors(), diagnostics)
    snapshot.resume = [resume_point(one.state, one.adaptation, shard.patient_ids) for one in chains[:_RESUME_POINTS]]
    return snapshot
