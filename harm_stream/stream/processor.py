"""What one message of `harm.events` does. There is no I/O here but reading the table."""

import logging
from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from harm_stream.errors import InputError
from harm_stream.model.events import Condition, Erase, Event, Merge, Patient, decode_event, encode_event
from harm_stream.model.predictor import Recommender
from harm_stream.model.record import Record
from harm_stream.stream.cluster import Cluster, Layout, partition_of
from harm_stream.stream.outbox import Outgoing
from harm_stream.stream.patients import Patients
from harm_stream.stream.rejects import rejects_for
from harm_stream.stream.relay import Relay, Role, relay_in
from harm_stream.stream.stored import StoredPatient

log = logging.getLogger(__name__)


class Processor:
    def __init__(self, cluster: Cluster, layout: Layout, patients: Patients, recommender: Recommender) -> None:
        self.recommender = recommender
        self._events, self._predictions, self._rejects = cluster.events, cluster.predictions, cluster.rejects
        self._prediction_partitions = layout.partitions[cluster.predictions]
        self._patients = patients

    def process(self, message: ConsumerRecord) -> list[Outgoing]:
        """Apply the message, and return its prediction, its reject, or its relays. A replay returns nothing."""
        origin = f"{message.topic}:{message.partition}:{message.offset}"
        try:
            relay = relay_in(message.headers)
            origin = relay.origin if relay else origin
            if message.value is None:
                raise InputError("the message has no value. To erase a patient, send an erase event")
            return self._route(_Arrival(message, origin, relay), decode_event(message.value))
        except InputError as error:
            log.warning("Rejected %s, partition %d, offset %d: %s", *_position(message), error)
            rejects = rejects_for(message, origin, str(error))
            return [Outgoing(self._rejects, 0, None, msgspec.json.encode(reject)) for reject in rejects]

    def _route(self, arrival: "_Arrival", event: Event) -> list[Outgoing]:
        patient_id, role = event.patient_id, arrival.role
        if self._patients.owner(patient_id) != arrival.message.partition:
            return [self._relay(arrival, event, role, arrival.trail, arrival.aliases)]
        patient = self._patients.open(patient_id)
        if arrival.was_applied_to(patient):
            return []
        if role == "forget":
            if patient.into is not None:
                self._patients.erase(patient_id)
            return []
        if patient.into is not None and not _ends_a_circle(patient_id, arrival.trail):
            arrival.mark(patient)
            moved = msgspec.structs.replace(event, patient_id=patient.into)
            return [self._relay(arrival, moved, role, [*arrival.trail, patient_id], arrival.aliases)]
        patient.into = None
        if isinstance(event, Erase):
            forgets = [self._relay(arrival, Erase(patient_id=id_), "forget") for id_ in patient.record.aliases]
            return [*forgets, self._predict(arrival, event, self._patients.erase(patient_id))]
        outgoing = self._apply(arrival, event, patient)
        arrival.mark(patient)
        return outgoing

    def _apply(self, arrival: "_Arrival", event: Event, patient: StoredPatient) -> list[Outgoing]:
        record = patient.record
        if arrival.role == "part" and isinstance(event, Patient | Condition):
            record.inherit(event)
            return []
        if arrival.role == "merged":
            record.add_aliases(arrival.aliases)
        elif isinstance(event, Merge):
            if event.into != record.patient_id and event.into not in record.aliases:
                return self._hand_over(arrival, event, patient)
        elif not isinstance(event, Erase):
            record.apply(event)
        return [self._predict(arrival, event, patient)]

    def _hand_over(self, arrival: "_Arrival", merge: Merge, patient: StoredPatient) -> list[Outgoing]:
        record, trail = patient.record, [merge.patient_id]
        patient.record, patient.into = Record(record.patient_id), merge.into
        parts = [self._relay(arrival, part, "part", trail) for part in record.handover(merge.into)]
        end = msgspec.structs.replace(merge, patient_id=merge.into)
        return [*parts, self._relay(arrival, end, "merged", trail, [record.patient_id, *record.aliases])]

    def _predict(self, arrival: "_Arrival", event: Event, patient: StoredPatient) -> Outgoing:
        prediction = self.recommender.predict(patient.record, arrival.origin, event.event_id)
        partition = partition_of(prediction.patient_id, self._prediction_partitions)
        return Outgoing(self._predictions, partition, prediction.patient_id.encode(), prediction.to_json())

    def _relay(
        self,
        arrival: "_Arrival",
        event: Event,
        role: Role,
        trail: Sequence[str] = (),
        aliases: Sequence[str] = (),
    ) -> Outgoing:
        source = (arrival.message.partition, arrival.message.offset, arrival.relays)
        arrival.relays += 1
        relay = Relay(
            version=1,
            origin=arrival.origin,
            source=source,
            role=role,
            trail=list(trail),
            aliases=list(aliases),
        )
        partition = self._patients.owner(event.patient_id)
        return Outgoing(self._events, partition, event.patient_id.encode(), encode_event(event), relay.headers())


class _Arrival:
    """How a message got here, which tells a replay from news."""

    __slots__ = ("aliases", "message", "origin", "relays", "role", "source", "trail")

    def __init__(self, message: ConsumerRecord, origin: str, relay: Relay | None) -> None:
        self.message, self.origin, self.relays = message, origin, 0
        self.source = relay.source if relay else None
        self.role: Role = relay.role if relay else "event"
        self.trail, self.aliases = (relay.trail, relay.aliases) if relay else ([], [])

    def was_applied_to(self, patient: StoredPatient) -> bool:
        if self.source is None:
            return bool(self.message.offset <= patient.offset)
        return self.source[1:] <= patient.relayed.get(self.source[0], (-1, 0))

    def mark(self, patient: StoredPatient) -> None:
        if self.source is None:
            patient.offset = self.message.offset
        else:
            patient.relayed[self.source[0]] = self.source[1:]


def _position(message: ConsumerRecord) -> tuple[str, int, int]:
    return message.topic, message.partition, message.offset


def _ends_a_circle(patient_id: str, trail: list[str]) -> bool:
    """Ids merged into each other at the same moment relay in a circle. The least of them survives."""
    return patient_id in trail and patient_id == min(trail[trail.index(patient_id) :])
