"""What every ranker takes and gives."""

from typing import NamedTuple, Protocol

import numpy as np

from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.rules.evidence import Evidence
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot

NOT_OFFERED = -1.0
_NO_TERMS = np.zeros((0, 0), np.float32)


class Scored(NamedTuple):
    """A ranker's answer, with an entry for every candidate."""

    order: FloatArray  # what to sort by, or NOT_OFFERED for a condition that must not be listed
    scores: FloatArray  # what to show
    terms: FloatArray = _NO_TERMS  # [term, candidate], which add up to the log odds
    named: IntArray | None = None  # [term about other events, candidate]: the event that raises it most, or NO_EVENT


class Scorer(Protocol):
    """A ranker, set up for one snapshot."""

    # If the scores are probabilities, this is their sum: the chance that the next condition is one that can be
    # offered. It is None if they only rank.
    coverage: float | None

    @staticmethod
    def supports(snapshot: Snapshot) -> bool:
        """Say whether the snapshot holds all that this ranker needs."""

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None: ...

    def __call__(self, evidence: Evidence) -> Scored:
        """Score every candidate. Those in `evidence.excluded` must not be offered."""
