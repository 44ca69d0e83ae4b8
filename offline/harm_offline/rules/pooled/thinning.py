"""Keeping an even sample of a chain's draws, when the chain's length is not known beforehand."""

from typing import Generic, TypeVar

PREDICTIVE_DRAWS = 10  # at least, from each chain

_Draw = TypeVar("_Draw")


class Thinned(Generic[_Draw]):
    """Evenly spaced draws, from `size` to twice as many however long the chain runs.

    >>> thinned = Thinned(size=2)
    >>> for draw in range(10):
    ...     if thinned.wants_next():
    ...         thinned.draws.append(draw)
    >>> thinned.draws
    [0, 4, 8]
    """

    def __init__(self, size: int) -> None:
        self.draws: list[_Draw] = []
        self._size = size
        self._offered = 0
        self._gap = 1

    def wants_next(self) -> bool:
        if len(self.draws) >= 2 * self._size:
            self.draws = self.draws[::2]
            self._gap *= 2
        self._offered += 1
        return (self._offered - 1) % self._gap == 0
