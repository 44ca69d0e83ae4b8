"""The shape of every Markov chain, and the schedule that takes one through warm-up to its draws."""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.random import Generator, SeedSequence

from harm_offline.rules.convergence import LEAST_ESS

Trace = list[dict[str, float]]  # a chain's hyperparameters after each of some sweeps


def generator(seed: SeedSequence | int) -> Generator:
    return Generator(np.random.SFC64(seed))  # the fastest that NumPy has; a sweep draws millions


class Phase(NamedTuple):
    """What a schedule asks of one sweep."""

    moves_spreads: bool
    is_kept: bool  # proposals are tuned only in the sweeps that are not


class Schedule(NamedTuple):
    """How many sweeps each chain makes."""

    warmup: int  # while the proposals are tuned
    draws: int
    most_draws: int = 0  # if the chains still disagree
    ess: float = LEAST_ESS  # the bulk ESS at which they may stop
    patience: float = math.inf  # from this many draws on, `LEAST_ESS` will do
    settling: int = 0  # before warm-up, with the spreads held
    holds_spreads: bool = False  # throughout, where the chain started

    @property
    def discarded(self) -> int:
        return self.settling + self.warmup

    @property
    def sweeps(self) -> int:
        """How many it takes to make the planned draws."""
        return self.discarded + self.draws

    def phase(self, sweep: int) -> Phase:
        has_settled = sweep >= self.settling
        return Phase(moves_spreads=has_settled and not self.holds_spreads, is_kept=sweep >= self.discarded)


class MarkovChain(Protocol):
    def sweep(self, phase: Phase) -> None:
        """Move the parameters, and add the draw to the chain's own sums if it is kept."""

    def hyperparameters(self) -> dict[str, float]: ...


Chain = TypeVar("Chain", bound=MarkovChain)


class Run(Generic[Chain]):
    """A chain, and how far it is through its schedule."""

    def __init__(self, chain: Chain, schedule: Schedule) -> None:
        self.chain = chain
        self._schedule = schedule
        self._sweeps = 0

    def advance(self, until: int) -> Trace:
        """Sweep until that many are done, warm-up included."""
        trace = []
        while self._sweeps < until:
            with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
                self.chain.sweep(self._schedule.phase(self._sweeps))
            self._sweeps += 1
            trace.append(self.chain.hyperparameters())
        return trace


def run_alone(chain: MarkovChain, schedule: Schedule) -> None:
    """Make just the planned draws, in this process and with no check of convergence."""
    Run(chain, schedule).advance(schedule.sweeps)
