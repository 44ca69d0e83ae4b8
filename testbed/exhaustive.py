"""Ranking by scoring every condition, which is what ranking from candidates must agree with."""

from harm_stream.model.batch import Lister, PredictionBatch
from harm_stream.model.ranking.entries import Namer
from harm_stream.model.ranking.lists import ListRanker
from harm_stream.records.events import make_event
from harm_stream.records.population import Population


class ExhaustiveRanking:
    """Follows a feed of events, as a `Predictor` does."""

    def __init__(self, snapshot, serving):
        ranking = ListRanker(snapshot, exhaustive=True)
        self._lister = Lister(ranking, ranking.request(serving)._replace(explains=True), Namer(snapshot))
        self._population = Population()

    def apply(self, event):
        return self._population.apply(make_event(event) if isinstance(event, dict) else event).record

    def lists(self, record):
        """Return the lists for this encounter and for the next."""
        batch = PredictionBatch(self._lister, None)
        batch.add_record(record, "", None, None, brief=True)
        batch.compute()
        (prediction,) = batch.finish()
        return [prediction.this_encounter, prediction.next_encounter]


def same_codes(prediction, lists):
    """Whether both of a prediction's lists hold the same conditions as these, in the same order."""
    served = [entry.key for entry in prediction.this_encounter + prediction.next_encounter]
    return served == [entry.key for ranked in lists for entry in ranked]
