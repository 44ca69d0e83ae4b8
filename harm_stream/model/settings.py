"""The choices that a snapshot is fitted under, and those that it is served under."""

from typing import Literal

from msgspec import Struct

Prior = Literal["pooled", "paper"]
Pairing = Literal["co-occurring", "ordered"]
Ranker = Literal["paper"]


class Settings(Struct, frozen=True, kw_only=True):
    prior: Prior = "pooled"
    pairing: Pairing = "ordered"
    repeat_window: int = 0  # days; 0 is off
    continuous: tuple[str, ...] = ()
    max_conditions: int | None = None
    seed: int = 0


class Serving(Struct, frozen=True, kw_only=True):
    ranker: Ranker | None = None  # None is the best that the snapshot has
    top: int = 3
