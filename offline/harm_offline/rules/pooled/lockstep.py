"""Running one stage's chains until they agree."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.random import Generator, SeedSequence

from harm_offline.rules.convergence import LEAST_ESS, estimates, unconverged
from harm_offline.rules.mcmc.processes import Runner
from harm_offline.rules.mcmc.univariate import RandomWalks
from harm_stream.arrays import FloatArray

Draws = dict[str, FloatArray]  # each hyperparameter's, shaped (chain, draw)


class Schedule(NamedTuple):
    """How many sweeps each chain makes."""

    settling: int  # first, with the spreads held
    warmup: int  # then, while the proposals are tuned
    draws: int
    most_draws: int  # if the chains still disagree
    ess: float = LEAST_ESS  # the bulk ESS at which they may stop

    @property
    def discarded(self) -> int:
        return self.settling + self.warmup


def generator(seed: SeedSequence) -> Generator:
    return Generator(np.random.SFC64(seed))  # the fastest that NumPy has


class Verdict(NamedTuple):
    draws: Draws
    carried_on: list[str]  # the hyperparameters whose draws reach back into the earlier fit
    has_converged: bool


def judge(draws: Draws, earlier: Draws, ess: float = LEAST_ESS) -> Verdict:
    """Say whether the chains have converged. A warm fit's chains go on from those that gave the `earlier` draws.

    Where a hyperparameter's new draws are too few to pass, as many are taken evenly from the earlier and the new
    together. Split R-hat then tests whether the new data have moved it. If they have, only more draws will do.
    """
    poor = unconverged(estimates(draws), ess)
    joined = {
        name: _join(earlier[name], draws[name]) for name in poor if len(earlier.get(name, ())) == len(draws[name])
    }
    if not poor or len(joined) < len(poor) or unconverged(estimates(joined), ess):
        return Verdict(draws, [], has_converged=not poor)
    return Verdict(draws | joined, poor, has_converged=True)


def _join(earlier: FloatArray, new: FloatArray) -> FloatArray:
    """
    >>> _join(np.array([[0, 1, 2, 3]]), np.array([[4, 5, 6]])).tolist()
    [[0, 3, 6]]
    """
    both = np.hstack([earlier, new])
    return both[:, np.linspace(0, both.shape[1] - 1, new.shape[1]).round().astype(int)]


class Recorder(Protocol):
    """A chain, and the sums over its draws."""

    walks: RandomWalks

    def hyperparameters(self) -> dict[str, float]: ...

    def sweep(self, *, spreads: bool, is_kept: bool) -> None: ...


_Recorder = TypeVar("_Recorder", bound=Recorder)


class Run(Generic[_Recorder]):
    """A chain, and how far it is through its schedule."""

    def __init__(self, recorder: _Recorder, schedule: Schedule, *, spreads: bool = True) -> None:
        """Without `spreads`, the hyperparameters stay where the chain started."""
        self.recorder = recorder
        self._schedule = schedule
        self._spreads = spreads
        self._sweeps = 0

    def run(self, until: int) -> Iterator[dict[str, float]]:
        """Sweep until that many are done, warm-up included, and give the hyperparameters after each."""
        while self._sweeps < until:
            self._sweep()
            yield self.recorder.hyperparameters()

    def finish(self) -> None:
        while self._sweeps < self._schedule.discarded + self._schedule.draws:
            self._sweep()

    def _sweep(self) -> None:
        is_kept = self._sweeps >= self._schedule.discarded
        has_settled = self._sweeps >= self._schedule.settling
        self.recorder.walks.is_tuning = not is_kept
        with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
            self.recorder.sweep(spreads=self._spreads and has_settled, is_kept=is_kept)
        self._sweeps += 1


class Lockstep(Generic[_Recorder]):
    """Chains that always have as many draws as each other."""

    def __init__(self, recorders: Sequence[_Recorder], schedule: Schedule, runner: Runner) -> None:
        self._runs = [Run(recorder, schedule) for recorder in recorders]
        self._traces: list[list[dict[str, float]]] = [[] for _ in recorders]
        self._schedule = schedule
        self._runner = runner

    @property
    def recorders(self) -> list[_Recorder]:
        return [run.recorder for run in self._runs]

    @property
    def count(self) -> int:
        """Of draws in each chain."""
        return len(self._traces[0]) - self._schedule.discarded

    def draws(self) -> Draws:
        kept = [trace[self._schedule.discarded :] for trace in self._traces]
        return {name: np.array([[draw[name] for draw in trace] for trace in kept]) for name in kept[0][0]}

    def converge(self, earlier: Draws, progress: Callable[[int, int], None]) -> None:
        """Make the planned draws, and then an eighth more at a time until the chains have converged."""
        with self._running():
            self._extend(self._schedule.draws, progress)
            while self.may_go_on and not judge(self.draws(), earlier, self._schedule.ess).has_converged:
                self._extend(self.next_count, progress)

    @property
    def may_go_on(self) -> bool:
        return self.count < self._schedule.most_draws

    @property
    def next_count(self) -> int:
        return min(self.count + math.ceil(self.count / 8), self._schedule.most_draws)

    def draw(self, count: int, progress: Callable[[int, int], None]) -> None:
        """Go on until each chain has this many draws."""
        if count > self.count:
            with self._running():
                self._extend(count, progress)

    def _extend(self, count: int, progress: Callable[[int, int], None]) -> None:
        self._runner.extend(self._traces, self._schedule.discarded + count, progress)

    @contextmanager
    def _running(self) -> Iterator[None]:
        self._runner.hand_over(self._runs)
        yield
        self._runs = self._runner.take_back()
