"""Every patient's record, held in memory."""

from collections.abc import Iterable

from harm_stream.records.events import Event
from harm_stream.records.merging import Delivery, step
from harm_stream.records.record import Record


class Population:
    """Drives the state machine in `merging`, and carries each delivery at once.

    >>> from harm_stream.records.events import Condition, Merge
    >>> population = Population()
    >>> _ = population.apply(Merge(patient_id="p2", into="p1"))
    >>> population.apply(Condition(patient_id="p2", code="cough")).patient_id
    'p1'
    """

    def __init__(self) -> None:
        self._by_id: dict[str, Record] = {}  # merged-away ids are here too

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Population":
        population = cls()
        for event in events:
            population.apply(event)
        return population

    def copy(self) -> "Population":
        other = Population()
        other._by_id = {patient_id: record.copy() for patient_id, record in self._by_id.items()}
        return other

    def records(self) -> list[Record]:
        """One for each patient."""
        return [record for record in self._by_id.values() if record.merged_into is None]

    def find(self, patient_id: str) -> Record:
        """The record of the patient who has this id, or an empty one that is not kept."""
        record = self._by_id.get(patient_id) or Record(patient_id)
        while record.merged_into is not None:
            record = self._by_id[record.merged_into]
        return record

    def apply(self, event: Event) -> Record:
        """Apply the event, and return the record that answers it."""
        waiting = [Delivery(event)]
        while waiting:
            delivery = waiting.pop()
            patient_id = delivery.event.patient_id
            record = self._by_id.get(patient_id) or Record(patient_id)
            onward, erases, answers = step(record, delivery)
            if erases:
                self._by_id.pop(patient_id, None)
                record = Record(patient_id)
            else:
                self._by_id[patient_id] = record
            if answers:
                answering = record
            waiting += reversed(onward)
        return answering
