"""Running chains side by side until they have converged."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harm_stream.model.arrays import Floats
from harm_stream.model.snapshot import Diagnostics
from harm_stream.offline.sampler import convergence
from harm_stream.offline.sampler.means import Means
from harm_stream.offline.sampler.model import Model
from harm_stream.offline.sampler.replicate import Replicator
from harm_stream.offline.sampler.state import Dice, State

Progress = Callable[[int, int], None]  # sweeps done, and sweeps now planned


@dataclass(frozen=True)
class Plan:
    """Per chain: `warmup` sweeps, then `draws`, and more until the goals are met or `most` are drawn."""

    warmup: int
    draws: int
    most: int
    r_hat: float
    ess: float
    thin: int  # the rules' means take in one draw in this many


class Chain:
    def __init__(self, model: Model, state: State, dice: Dice) -> None:
        self.model, self.state, self.dice = model, state, dice
        self.means = Means(model)
        self.trace: list[list[float]] = []
        self.replicates: list[list[int]] = []
        self.sweeps = 0

    def run(self, plan: Plan, until: int, replicator: Replicator, stop: threading.Event) -> None:
        departures = np.empty_like(self.state.departure)
        with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
            while self.sweeps < until and not stop.is_set():
                draw = self.sweeps - plan.warmup
                self.dice.adapting = draw < 0
                kept = departures if draw >= 0 and draw % plan.thin == 0 else None
                self.model.sweep(self.dice, self.state, kept)
                self.sweeps += 1
                if draw < 0:
                    continue
                self.trace.append(list(self.state.hyper.values()))
                self.means.add(self.state, kept)
                if draw < plan.draws and draw % max(1, plan.draws // 25) == 0:
                    self.replicates.append(replicator.replicate(self.dice.rng, self.state))


class Posterior(NamedTuple):
    draws: dict[str, Floats]  # each hyperparameter, shaped (chain, draw)
    means: Means
    diagnostics: Diagnostics


def sample(chains: list[Chain], plan: Plan, progress: Progress) -> Posterior:
    """Each chain has a thread and its own random numbers, so the result does not depend on timing."""
    replicator, stop = Replicator(chains[0].model, chains[0].dice.rng), threading.Event()
    wanted = plan.draws
    with ThreadPoolExecutor(len(chains)) as pool:
        try:
            while True:
                until = plan.warmup + wanted
                for run in [pool.submit(chain.run, plan, until, replicator, stop) for chain in chains]:
                    while not run.done():
                        progress(sum(chain.sweeps for chain in chains), until * len(chains))
                        stop.wait(0.02)
                    run.result()
                traces = np.array([chain.trace for chain in chains]).transpose(2, 0, 1)
                draws = dict(zip(chains[0].state.hyper, traces, strict=True))
                estimates = convergence.estimates(draws)
                if wanted >= plan.most or not convergence.unconverged(estimates, plan.r_hat, plan.ess):
                    break
                wanted = min(plan.most, wanted + max(plan.draws // 4, wanted // 5))
        finally:
            stop.set()
    means = chains[0].means
    for chain in chains[1:]:
        means += chain.means
    checks = replicator.checks([row for chain in chains for row in chain.replicates])
    thinned = traces[:, :, :: -(-wanted // 250)].astype(np.float32)
    return Posterior(draws, means, Diagnostics(len(chains), plan.warmup, wanted, estimates, checks, thinned))
