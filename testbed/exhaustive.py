"""Ranking by scoring every condition, which is what ranking from candidates must agree with."""

from harm_stream.model.matching.matcher import Matched
from harm_stream.model.ranking.registry import RANKERS, choose_ranker
from harm_stream.model.ranking.top import Lister
from harm_stream.model.rules.evidence import RuleBook
from harm_stream.records.events import make_event
from harm_stream.records.population import Population


class ExhaustiveRanking:
    """Follows a feed of events, as a `Predictor` does."""

    def __init__(self, snapshot, serving):
        self._rules = RuleBook(snapshot, exhaustive=True)
        self._scorer = RANKERS[choose_ranker(snapshot, serving)](snapshot, serving)
        self._lister = Lister(snapshot, serving)
        self._population = Population()

    def apply(self, event):
        return self._population.apply(make_event(event) if isinstance(event, dict) else event).record

    def lists(self, record):
        """Return the lists for this encounter and for the next."""
        return [self._rank(record, opens=False), self._rank(record, opens=True)]

    def _rank(self, record, opens):
        evidence = self._rules.evidence(record, opens)
        return self._lister.recommend(Matched(record), evidence, self._scorer(evidence))


def same_codes(prediction, lists):
    """Whether both of a prediction's lists hold the same conditions as these, in the same order."""
    served = [entry.key for entry in prediction.this_encounter + prediction.next_encounter]
    return served == [entry.key for ranked in lists for entry in ranked]
