"""Running chains side by side as a cluster's tasks."""

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

from harm_offline.rules.mcmc.chain import Run, Trace
from harm_offline.tasks import Executor, Task


class _Stretch(NamedTuple):
    """Some sweeps of one chain. The chain is pickled, because a task may not change its argument."""

    run: bytes  # as it stands after them
    trace: Trace


class OnCluster:
    sweeps_at_a_time = 60  # each stretch copies the chain

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._latest: list[Task[_Stretch]] = []

    def hand_over(self, runs: Sequence[Run[Any]]) -> None:
        self._latest = [self._executor.share(_Stretch(pickle.dumps(run), [])) for run in runs]

    def take_back(self) -> list[Run[Any]]:
        latest = self._latest
        self._latest = []
        return [pickle.loads(task.result().run) for task in latest]

    def advance(self, until: int) -> list[Trace]:
        self._latest = [self._executor.submit(_run_chain, task, until) for task in self._latest]
        traces = [self._executor.submit(_trace, task) for task in self._latest]
        return [task.result() for task in traces]


def _run_chain(earlier: _Stretch, until: int) -> _Stretch:
    run: Run[Any] = pickle.loads(earlier.run)
    trace = run.advance(until)
    return _Stretch(pickle.dumps(run), trace)


def _trace(stretch: _Stretch) -> Trace:
    return stretch.trace
