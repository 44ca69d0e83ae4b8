"""Running chains side by side as a cluster's tasks."""

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

from harm_offline.rules.mcmc.processes import Chain, Runner
from harm_offline.tasks import Executor, Task


class _Stretch(NamedTuple):
    """Some sweeps of one chain. The chain is pickled, because a task may not change its argument."""

    chain: bytes  # as it stands after them
    trace: list[Any]


class OnCluster(Runner):
    _sweeps_at_a_time = 60  # each stretch copies the chain

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._latest: list[Task[_Stretch]] = []

    def hand_over(self, chains: Sequence[Chain[Any]]) -> None:
        self._latest = [self._executor.share(_Stretch(pickle.dumps(chain), [])) for chain in chains]

    def take_back(self) -> list[Any]:
        latest = self._latest
        self._latest = []
        return [pickle.loads(task.result().chain) for task in latest]

    def _run(self, until: int) -> list[list[Any]]:
        self._latest = [self._executor.submit(_run_chain, task, until) for task in self._latest]
        traces = [self._executor.submit(_trace, task) for task in self._latest]
        return [task.result() for task in traces]


def _run_chain(earlier: _Stretch, until: int) -> _Stretch:
    chain: Chain[Any] = pickle.loads(earlier.chain)
    trace = list(chain.run(until))
    return _Stretch(pickle.dumps(chain), trace)


def _trace(stretch: _Stretch) -> list[Any]:
    return stretch.trace
