"""A cohort in, a snapshot out, under either prior."""

import os
from typing import NamedTuple

import numpy as np

from harm_offline.cohort import Cohort
from harm_offline.cohort.shard import Shard
from harm_offline.rules import paper, paper_fit
from harm_offline.rules.mcmc.chain import Schedule
from harm_offline.rules.memory import check_room
from harm_offline.rules.pooled import sampler as pooled
from harm_offline.rules.pooled.stages import Plan, Start
from harm_stream.arrays import FloatArray
from harm_stream.errors import UsageError
from harm_stream.model.diagnostics import Diagnostics
from harm_stream.model.parameters import PooledRules
from harm_stream.model.snapshot import Snapshot
from harm_stream.reporters import Reporter

_LEAST_CHAINS = 2
_MOST_CHAINS = 8
_PAPER_PART = Schedule(warmup=8, draws=12)


class Fit(NamedTuple):
    snapshot: Snapshot
    draws: dict[str, FloatArray]


def fit(cohort: Cohort, reporter: Reporter, *, warm: Snapshot | None = None, chains: int | None = None) -> Fit:
    """Sample until the chains have converged. By default there is a chain for each core."""
    settings = cohort.outline.settings
    if warm and warm.settings.prior != settings.prior:
        raise UsageError(f"a warm start needs a snapshot with the same prior, and this one has {warm.settings.prior}")
    chains = chains or min(max(cores(), _LEAST_CHAINS), _MOST_CHAINS)
    check_room(cohort, chains)
    if settings.prior == "paper":
        return _fit_paper(cohort.whole(), reporter, warm, chains)
    posterior = pooled.sample(cohort, _pooled_plan(warm, chains), reporter)
    snapshot = cohort.outline.snapshot(posterior.rules, posterior.diagnostics)
    snapshot.resume = [{name: np.array(size) for name, size in posterior.step_sizes.items()}]
    return Fit(snapshot, posterior.draws)


def _fit_paper(shard: Shard, reporter: Reporter, warm: Snapshot | None, chains: int) -> Fit:
    data = paper_fit.labelled_design(shard)
    with reporter.progress("Sampling") as progress:
        found = paper.sample(data, shard.outline.settings.seed, chains=chains, warm=warm, progress=progress)
    return Fit(paper_fit.snapshot(shard, found), found.draws)


def _pooled_plan(warm: Snapshot | None, chains: int) -> Plan:
    """The hyperparameters of a version 1 snapshot belong to another model, so a fit from one starts cold."""
    if warm is None or not isinstance(warm.rules, PooledRules):
        return Plan(pooled.COLD, chains)
    step_sizes = {name: size.item() for point in warm.resume for name, size in point.items()}
    names = [estimate.name for estimate in warm.diagnostics.estimates]  # a brief fit has none
    draws = dict(zip(names, warm.diagnostics.traces, strict=False))
    return Plan(pooled.WARM, chains, Start(warm.rules.hyperparameters, step_sizes, draws))


def fit_briefly(cohort: Cohort, warmup: int, draws: int) -> Snapshot:
    """One short chain, with no diagnostics: for fits that are scored and thrown away."""
    check_room(cohort, chains=1)
    if cohort.outline.settings.prior == "paper":
        return _fit_paper_briefly(cohort.whole(), Schedule(warmup, draws), thin=2)
    return cohort.outline.snapshot(pooled.sample_briefly(cohort, warmup, draws), Diagnostics.unchecked(warmup, draws))


def refit_part(part: Cohort, whole: Snapshot) -> Snapshot:
    """Fit a part of a cohort in a few sweeps, by starting from the fit of the whole."""
    if isinstance(whole.rules, PooledRules):
        rules = pooled.sample_effects(part, whole.rules.hyperparameters)
        return part.outline.snapshot(rules, Diagnostics.unchecked(0, 0))
    return _fit_paper_briefly(part.whole(), _PAPER_PART, thin=3, warm=whole)


def _fit_paper_briefly(shard: Shard, schedule: Schedule, thin: int, warm: Snapshot | None = None) -> Snapshot:
    found = paper.sample_briefly(paper_fit.labelled_design(shard), schedule, thin, shard.outline.settings.seed, warm)
    return paper_fit.snapshot(shard, found)


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
