"""The blend ranker: a conditional logit (McFadden 1974) over all the evidence about each condition."""

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.ranking.features import FEATURES, Feature, Features
from harm_stream.model.ranking.scores import NOT_OFFERED, Scored
from harm_stream.model.rules.evidence import Evidence
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot

# The features that are reported together as one term, by the first of each run.
_TERM_STARTS = {
    Feature.EMPTY_RULE: "own_history",
    Feature.LAST_RULE: "rules",
    Feature.TRAIT_PRIOR: "traits",
    Feature.BASE_RATE: "base_rate",
    Feature.FOLLOWS_LIFT: "this_encounter",
    Feature.HISTORY_AFFINITY: "earlier_encounters",
    Feature.HAD: "own_history",
    Feature.IN_PREVIOUS: "recency",
    Feature.HAD_ONCE: "own_history",
}
TERMS = list(dict.fromkeys(_TERM_STARTS.values()))


def _term_of(feature: int) -> int:
    """Find the place in `TERMS` of the term that a feature counts towards."""
    run_start = max(start for start in _TERM_STARTS if start <= feature)
    return TERMS.index(_TERM_STARTS[run_start])


_TERM_COUNT = len(TERMS)
_LEAST_LOG_ODDS = -60.0  # against the likeliest condition. Smaller odds would underflow in 32 bits.
_TERM_OF = np.array([_term_of(feature) for feature in range(FEATURES)])


class Blended:
    """Gives each condition its probability of being reported next: a softmax of its weighted features."""

    coverage: float | None

    @staticmethod
    def supports(snapshot: Snapshot) -> bool:
        return snapshot.blend is not None

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None:
        if snapshot.blend is None:
            raise ValueError("the snapshot has no blend")
        self._features = Features(snapshot.blend.tables)
        self._blend = snapshot.blend
        self.coverage = snapshot.blend.coverage

    def __call__(self, evidence: Evidence) -> Scored:
        blend = self._blend
        # There are weights for each number of conditions already reported, and the last serve any more than that.
        stage = min(len(evidence.reported), len(blend.weights) - 1)
        terms, scores = _add_up(self._features.of(evidence), blend.weights[stage], _TERM_OF, evidence.excluded)
        np.exp(scores, out=scores)
        weight = evidence.candidates.weight
        _normalise(scores, weight, blend.coverage, blend.saturation, evidence.excluded, terms)
        return Scored(order=scores, scores=scores, terms=terms)


@jit
def _add_up(
    values: FloatArray, weights: FloatArray, term_of: IntArray, excluded: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each term, and the log odds against the likeliest candidate."""
    size = values.shape[1]
    terms = np.zeros((_TERM_COUNT, size), np.float32)
    for feature, weight in enumerate(weights):
        term = terms[term_of[feature]]
        for place in range(size):
            term[place] += weight * values[feature, place]
    total = np.zeros(size, np.float32)
    for term in terms:
        for place in range(size):
            total[place] += term[place]
    for place in excluded:
        total[place] = -1e30
    highest = total[0]
    for place in range(size):
        highest = max(highest, total[place])
    for place in range(size):
        total[place] = max(total[place] - highest, np.float32(_LEAST_LOG_ODDS))
    return terms, total


@jit
def level_off(probabilities: FloatArray, saturation: float) -> FloatArray:
    """Leave a small probability p as it is, and hold a large one under 1 / k: p / √(1 + (k · p)²).

    >>> level_off(np.array([0.01, 0.5, 1.0]), saturation=4.0).round(2).tolist()
    [0.01, 0.22, 0.24]
    """
    levelled: FloatArray = probabilities / np.sqrt(1 + np.square(saturation * probabilities))
    return levelled


@jit
def _normalise(
    scores: FloatArray, weight: FloatArray, coverage: float, saturation: float, excluded: IntArray, terms: FloatArray
) -> None:
    """Turn odds into probabilities, and measure each term from its mean under them."""
    mass = scores * weight
    total = mass.sum()
    for term in terms:
        mean = np.float32(0)
        for place in range(len(mass)):
            mean += term[place] * mass[place]
        term -= mean / total
    if saturation:
        scores[:] = level_off(scores / total, saturation)
        total = (scores * weight).sum()
    scores *= np.float32(coverage) / total
    for place in excluded:
        scores[place] = NOT_OFFERED
