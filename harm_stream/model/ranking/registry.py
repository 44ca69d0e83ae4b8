"""The table of rankers, and the choice of one to serve."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, get_args

from harm_stream.errors import UsageError
from harm_stream.model.settings import Estimator, Ranker, Serving
from harm_stream.model.snapshot import Snapshot

BLEND = 0
PAPER = 1


class RankerEntry(NamedTuple):
    number: int  # by which the kernel knows it
    supports: Callable[[Snapshot], bool] = lambda _: True  # whether a snapshot holds all that it needs
    # If the scores are probabilities, this is their sum: the chance that the next condition is one that can be
    # offered. It is None if they only rank.
    coverage: Callable[[Snapshot], float | None] = lambda _: None


def _blend_coverage(snapshot: Snapshot) -> float | None:
    return snapshot.blend.coverage if snapshot.blend else None


# In order of preference: the default is the first that a snapshot supports.
RANKERS: dict[Ranker, RankerEntry] = {
    "blend": RankerEntry(BLEND, lambda snapshot: snapshot.blend is not None, _blend_coverage),
    "paper": RankerEntry(PAPER),
}


def supported_rankers(snapshot: Snapshot) -> list[Ranker]:
    """List the rankers that can serve this snapshot, with the default first."""
    return [name for name, ranker in RANKERS.items() if ranker.supports(snapshot)]


def choose_ranker(snapshot: Snapshot, serving: Serving) -> Ranker:
    """Name the ranker that was asked for if the snapshot supports it, and otherwise the default."""
    _check(serving)
    if serving.estimate:
        return "paper"
    supported = supported_rankers(snapshot)
    if serving.ranker in supported:
        return serving.ranker
    return supported[0]


def _check(serving: Serving) -> None:
    rankers = list(RANKERS)
    estimates = get_args(Estimator)
    if serving.ranker not in (None, *rankers) or serving.estimate not in (None, *estimates):
        raise UsageError(f"the ranker is {_one_of(rankers)}, and the estimate is {_one_of(estimates)}")
    if serving.estimate and serving.ranker not in (None, "paper"):
        raise UsageError("only the paper ranker takes an estimate")


def _one_of(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"
