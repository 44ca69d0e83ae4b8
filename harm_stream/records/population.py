"""Every patient's record, held in memory."""

from collections.abc import Iterable

from harm_stream.records.events import Condition, Event
from harm_stream.records.merges.master import Master
from harm_stream.records.merges.merging import Delivery, step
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
        self._by_id: dict[str, Master] = {}  # merged ids are here too

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Population":
        population = cls()
        for event in events:
            population.apply(event)
        return population

    def copy(self) -> "Population":
        other = Population()
        other._by_id = {patient_id: master.copy() for patient_id, master in self._by_id.items()}
        return other

    def records(self) -> list[Record]:
        """One for each patient."""
        return [master.record for master in self._by_id.values() if master.merged_into is None]

    def find(self, patient_id: str) -> Record:
        """The record of the patient who has this id, or an empty one that is not kept."""
        master = self._by_id.get(patient_id) or Master(patient_id)
        while master.merged_into is not None:
            master = self._by_id[master.merged_into]
        return master.record

    def apply(self, event: Event) -> Master:
        """Apply the event, and return the patient whose record answers it."""
        known = self._by_id.get(event.patient_id)
        if isinstance(event, Condition) and known and known.merged_into is None and event.id_authority is None:
            known.apply(event, event.patient_id)  # nearly every event, and all that `step` would do with it
            return known
        waiting = [Delivery(event)]
        refusal = None
        while waiting:
            delivery = waiting.pop()
            patient_id = delivery.event.patient_id
            master = self._by_id.get(patient_id) or Master(patient_id)
            done = step(master, delivery)
            if master.is_known or master.merged_into is not None:
                self._by_id[patient_id] = master
            else:
                self._by_id.pop(patient_id, None)
            if done.answers:
                answering = master
            refusal = refusal or done.refusal
            waiting += reversed(done.onward)
        if refusal:
            raise refusal
        return answering
