"""Where a fit's tasks run. A task is a pure function, so its result does not depend on who ran it, or how often."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import Any, Protocol, TypeVar

_Value = TypeVar("_Value")
_Result = TypeVar("_Result", covariant=True)

_FAN_IN = 4  # of the tree by which results are added up


class Task(Protocol[_Result]):
    """A result that stays where it was computed until it is asked for."""

    def result(self) -> _Result: ...


class Executor(Protocol):
    shares_memory: bool  # with this process

    def submit(self, function: Callable[..., _Value], *arguments: Any) -> Task[_Value]:
        """Run a function soon. An argument that is a task stands for its result."""

    def share(self, value: _Value) -> Task[_Value]:
        """Hand over a value once, for many tasks to take as an argument."""


class ThreadExecutor:
    """Runs tasks on threads of this process."""

    shares_memory = True

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def submit(self, function: Callable[..., _Value], *arguments: Any) -> Task[_Value]:
        # The pool starts tasks in order, so those that this one waits for have started already.
        return self._pool.submit(_call, function, arguments)

    def share(self, value: _Value) -> Task[_Value]:
        done: Future[_Value] = Future()
        done.set_result(value)
        return done


@contextmanager
def threads(count: int) -> Iterator[ThreadExecutor]:
    pool = ThreadPoolExecutor(count)
    try:
        yield ThreadExecutor(pool)
    finally:
        pool.shutdown(cancel_futures=True)


def _call(function: Callable[..., _Value], arguments: tuple[Any, ...]) -> _Value:
    return function(*(one.result() if isinstance(one, Future) else one for one in arguments))


def total(executor: Executor, terms: Sequence[Task[_Value]]) -> Task[_Value]:
    """Add results up, field by field. The order is fixed, so even the rounding is the same wherever it runs.

    >>> from harm_offline.rules.mcmc.normal import Normal
    >>> with threads(2) as executor:
    ...     total(executor, [executor.submit(Normal, mean, 1) for mean in range(10)]).result()
    Normal(mean=45, sd=10)
    """
    while len(terms) > 1:
        terms = [executor.submit(add_up, *terms[first : first + _FAN_IN]) for first in range(0, len(terms), _FAN_IN)]
    return terms[0]


def add_up(*terms: Any) -> Any:
    """Add values up, field by field. A field that is None in the first is None in all."""
    if terms[0] is None:
        return None
    if isinstance(terms[0], tuple):
        return type(terms[0])(*(add_up(*fields) for fields in zip(*terms, strict=True)))
    return reduce(add, terms)
