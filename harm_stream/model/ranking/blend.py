"""The blend ranker: a conditional logit (McFadden 1974) over all the evidence about each condition."""

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import Blend, Weighting
from harm_stream.model.ranking.features import FEATURES, Feature, Features
from harm_stream.model.ranking.other_features import (
    WITH_EARLIER,
    WITH_VISIT,
    OtherFeature,
    OtherFeatures,
    feature_count,
)
from harm_stream.model.ranking.scores import NOT_OFFERED, Scored
from harm_stream.model.rules.evidence import Evidence
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot

# The features that are reported together as one term, by the first of each run.
_TERM_STARTS: dict[int, str] = {
    Feature.EMPTY_RULE: "own_history",
    Feature.LAST_RULE: "rules",
    Feature.TRAIT_PRIOR: "traits",
    Feature.BASE_RATE: "base_rate",
    Feature.FOLLOWS_LIFT: "this_encounter",
    Feature.HISTORY_AFFINITY: "earlier_encounters",
    Feature.HAD: "own_history",
    Feature.IN_PREVIOUS: "recency",
    Feature.HAD_ONCE: "own_history",
    OtherFeature.EARLIER_LIFT: "earlier_events",
    OtherFeature.VISIT_LIFT: "this_visit",
    OtherFeature.BEST_LIKENESS: "similar_visits",
    OtherFeature.WITHIN_WEEKS: "recency",
}
TERMS = list(dict.fromkeys(_TERM_STARTS.values()))
FIRST_OTHER_TERM = TERMS.index("earlier_events")  # from here on, the terms are in the order of `Scored.named`


def _term_of(feature: int) -> int:
    """Find the place in `TERMS` of the term that a feature counts towards."""
    run_start = max(start for start in _TERM_STARTS if start <= feature)
    return TERMS.index(_TERM_STARTS[run_start])


_LEAST_LOG_ODDS = -60.0  # against the likeliest condition. Smaller odds would underflow in 32 bits.
_TERM_OF = np.array([_term_of(feature) for feature in range(WITH_VISIT)])


def weightings_of(blend: Blend) -> dict[int, Weighting]:
    """By how many features the evidence gives."""
    weightings = {FEATURES: Weighting(blend.weights, blend.saturation)}
    if blend.others:
        weightings[WITH_EARLIER] = blend.others.with_earlier
        weightings[WITH_VISIT] = blend.others.with_visit
    return weightings


class Blended:
    """Gives each condition its probability of being reported next: a softmax of its weighted features."""

    coverage: float | None

    @staticmethod
    def supports(snapshot: Snapshot) -> bool:
        return snapshot.blend is not None

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None:
        if snapshot.blend is None:
            raise ValueError("the snapshot has no blend")
        blend = snapshot.blend
        self._features = Features(blend.tables)
        self._other_features = OtherFeatures(blend.others.tables, snapshot.others) if blend.others else None
        self._weightings = weightings_of(blend)
        self._blend = blend
        self.coverage = blend.coverage

    def __call__(self, evidence: Evidence) -> Scored:
        values, named = self.features(evidence)
        return self.weigh(evidence, values, named)

    def features(self, evidence: Evidence) -> tuple[FloatArray, IntArray | None]:
        """[feature, candidate], and the other events that are behind them."""
        others = evidence.others
        if others is None or self._other_features is None:
            return self._features.of(evidence), None
        values = self._features.of(evidence, feature_count(others))
        return values, self._other_features.fill(evidence, others, values)

    def weigh(self, evidence: Evidence, values: FloatArray, named: IntArray | None = None) -> Scored:
        """The weights are those that were trained for just as many features as `values` has."""
        weighting = self._weightings[len(values)]
        # There are weights for each number of conditions already reported, and the last serve any more than that.
        stage = min(len(evidence.reported), len(weighting.weights) - 1)
        terms, scores = _add_up(values, weighting.weights[stage], _TERM_OF, evidence.excluded)
        np.exp(scores, out=scores)
        weight = evidence.candidates.weight
        _normalise(scores, weight, self._blend.coverage, weighting.saturation, evidence.excluded, terms)
        return Scored(scores, scores, terms, named)


@jit
def _add_up(
    values: FloatArray, weights: FloatArray, term_of: IntArray, excluded: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each term, and the log odds against the likeliest candidate."""
    size = values.shape[1]
    terms = np.zeros((term_of[: len(weights)].max() + 1, size), np.float32)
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
    """Turn odds into probabilities, and measure each term from its mean under them.

    A visit often decides the whole list, and would then seem to raise nothing. So the terms about other events are
    measured under the probabilities that there would be without them.
    """
    mass = scores * weight
    total = mass.sum()
    if len(terms) > FIRST_OTHER_TERM:
        others = terms[FIRST_OTHER_TERM:]
        without = mass * np.exp(-np.maximum(others.sum(axis=0), np.float32(_LEAST_LOG_ODDS / 2)))
        _centre(others, without, without.sum())
    _centre(terms[:FIRST_OTHER_TERM], mass, total)
    if saturation:
        scores[:] = level_off(scores / total, saturation)
        total = (scores * weight).sum()
    scores *= np.float32(coverage) / total
    for place in excluded:
        scores[place] = NOT_OFFERED


@jit
def _centre(terms: FloatArray, mass: FloatArray, total: float) -> None:
    for term in terms:
        mean = np.float32(0)
        for place in range(len(mass)):
            mean += term[place] * mass[place]
        term -= mean / total
