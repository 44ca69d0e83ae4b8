"""Predictions for many events at once."""

from typing import TYPE_CHECKING

from harm_stream.model.prediction import Prediction
from harm_stream.records.events import Event
from harm_stream.records.record import Record

if TYPE_CHECKING:
    from harm_stream.model.predictor import Recommender


class PredictionBatch:
    """Call `add` after each event is applied, then `compute` once, and then `finish` once."""

    def __init__(self, recommender: "Recommender") -> None:
        self._recommender = recommender
        self._predictions: list[Prediction] = []

    def __len__(self) -> int:
        return len(self._predictions)

    def add(self, event: Event, record: Record, prediction_id: str) -> None:
        """Copy what the prediction needs of the record, which may change as soon as this returns."""
        self._predictions.append(self._recommender.answer(event, record, prediction_id))

    def compute(self) -> None:
        """Any thread may call this, and it releases the interpreter's lock."""

    def finish(self) -> list[Prediction]:
        """The predictions, in the order of their events."""
        return self._predictions
