"""A worker's views of one patient, made with no broker."""

from datetime import date

import msgspec

from harm_stream.feeds.identity import Identity
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.serve.subject import Query, Subject
from harm_stream.serve.views import VIEWS
from tests.support.cohorts import population_of

DAY = date(2024, 12, 31)


def recommender_of(snapshot, **serving):
    return Recommender(snapshot, Serving(risk_days=180 if snapshot.risk else None, **serving))


def view_of(name, events, recommender):
    """The view of patient "a" on `DAY`, as its JSON would parse."""
    subject = Subject.of(population_of(events).find("a"), recommender, Query(at=DAY), Identity())
    return msgspec.json.decode(msgspec.json.encode(VIEWS[name].render(subject)))
