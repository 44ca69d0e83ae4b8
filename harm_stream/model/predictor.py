"""Predictions from a snapshot: for one record, and for a feed of events."""

import warnings
from collections.abc import Mapping
from typing import Any

from harm_stream.errors import HarmWarning, RefusedError, UsageError
from harm_stream.model.batch import Lister, PredictionBatch
from harm_stream.model.matching.unmatched_others import OthersWatch
from harm_stream.model.outcomes.checks import outcomes_of
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.prediction import Prediction, Risks
from harm_stream.model.ranking.entries import Namer
from harm_stream.model.ranking.lists import ListRanker
from harm_stream.model.ranking.registry import choose_ranker
from harm_stream.model.risk.as_of import day_of_event, latest_day
from harm_stream.model.risk.assessor import Assessor, check_horizon
from harm_stream.model.risk.listing import RiskLister
from harm_stream.model.risk_batch import RiskBatch, RiskChoices
from harm_stream.model.settings import Estimator, Ranker, Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.codes import system_name
from harm_stream.records.events import Event, make_event
from harm_stream.records.population import Population
from harm_stream.records.record import Record


class Recommender:
    """Answers a record with both lists. It keeps no patient, so the worker can swap it between events."""

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None:
        if serving.top < 1:
            raise UsageError("top must be at least 1")
        if serving.risk_days is not None and serving.risk_days < 1:
            raise UsageError("risk_days must be at least 1")
        self.snapshot = snapshot
        self.serving = serving
        self.ranker = choose_ranker(snapshot, serving)
        ranking = ListRanker.to_serve(snapshot, serving)
        self._lister = Lister(ranking, ranking.request(serving)._replace(explains=True), Namer(snapshot))
        self._risk_lister = RiskLister(Assessor(snapshot)) if snapshot.risk else None
        self.forecaster = Forecaster(snapshot) if outcomes_of(snapshot) else None
        self.risk_refusal: RefusedError | None = None  # why predictions lack the risks that were asked for
        try:
            if serving.risk_days:
                check_horizon(snapshot, serving.risk_days)
        except RefusedError as refusal:
            self.risk_refusal = refusal

    def batch(self) -> PredictionBatch:
        days = self.serving.risk_days
        risks = self._risk_batch(days, self.serving.top) if days and not self.risk_refusal else None
        return PredictionBatch(self._lister, risks)

    def _risk_batch(self, days: int, top: int | None, *, curve: bool = False) -> RiskBatch:
        check_horizon(self.snapshot, days)
        assert self._risk_lister is not None
        return RiskBatch(self._risk_lister, self.forecaster, RiskChoices(days, top, self.serving.first_time, curve))

    def answer(self, event: Event, record: Record, prediction_id: str) -> Prediction:
        """The prediction for a record that the event has just been applied to."""
        day = day_of_event(event, record) if self.serving.risk_days else None
        return self.predict(record, prediction_id, event.event_id, day, brief=True)

    def predict(
        self,
        record: Record,
        prediction_id: str,
        event_id: str | None = None,
        day: int | None = None,
        *,
        brief: bool = False,
    ) -> Prediction:
        """Rank what may come next in the current encounter, and what first in the next one. Risks are as of `day`.

        If it is to be `brief`, named outcomes get no interval and no reasons, which cost more than all the rest.
        """
        batch = self.batch()
        batch.add_record(record, prediction_id, event_id, day, brief=brief)
        batch.compute()
        return batch.finish()[0]

    def risks(self, record: Record, day: int | None, days: int, *, curve: bool = False, every: bool = False) -> Risks:
        """With no day, they start where the snapshot's data end. Raises `RefusedError` if the snapshot has none."""
        batch = self._risk_batch(days, None if every else self.serving.top, curve=curve)
        risks = batch.add(record, day, brief=False)
        batch.compute()
        batch.finish()
        return risks


class Predictor:
    """Keeps every patient's record in memory, and answers each event with a prediction.

    The options mean what the flags of `harm-stream predict` do. A `HarmWarning` names each code system that the
    snapshot can match no code of, when it first comes.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        *,
        ranker: Ranker | None = None,
        top: int = 3,
        first_time: bool = False,
        estimate: Estimator | None = None,
        risk_days: int | None = None,
    ) -> None:
        serving = Serving(ranker=ranker, top=top, first_time=first_time, estimate=estimate, risk_days=risk_days)
        self._recommender = Recommender(snapshot, serving)
        if self._recommender.risk_refusal:
            raise self._recommender.risk_refusal
        self._population = Population()
        self._events_fed = 0
        self._systems_met = set(snapshot.matcher.systems)
        self._others_watch = OthersWatch(snapshot)

    def feed(self, event: Mapping[str, Any] | Event) -> Prediction:
        """Apply one event, given as its JSON message would parse. Raises `InputError` for a bad one."""
        checked = make_event(event) if isinstance(event, Mapping) else event
        record = self._population.apply(checked).record
        self._events_fed += 1
        prediction = self._recommender.answer(checked, record, prediction_id=str(self._events_fed))
        for unknown in prediction.unknown_codes:
            if unknown.system not in self._systems_met:
                self._systems_met.add(unknown.system)
                warnings.warn(_foreign_system_warning(unknown.system), HarmWarning, stacklevel=2)
        for mismatch in self._others_watch.note(checked):
            warnings.warn(f"So far, {mismatch}.", HarmWarning, stacklevel=2)
        return prediction

    def predict(self, patient_id: str) -> Prediction:
        """Return the patient's current prediction, and change nothing. Its risks are as of their latest date."""
        record = self._population.find(patient_id)
        return self._recommender.predict(record, prediction_id="current", day=latest_day(record))


def _foreign_system_warning(system: str | None) -> str:
    codes = f"codes of {system_name(system)!r}" if system else "codes that have no system"
    return (
        f"The snapshot cannot match {codes}, so patients who have them look healthier than they are. Each prediction "
        "lists them in `unknown_codes`."
    )
