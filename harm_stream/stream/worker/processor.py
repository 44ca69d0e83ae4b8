"""What one message of `harm.events` does. There is no I/O here but reading the table."""

import dataclasses
import logging
from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from harm_stream.errors import InputError
from harm_stream.feeds.identity import Identity
from harm_stream.model.facts import Facts
from harm_stream.model.prediction import Prediction
from harm_stream.model.predictor import Recommender
from harm_stream.records import merging
from harm_stream.records.events import Condition, Erase, Event, decode_event, encode_event, reported_keys
from harm_stream.records.merging import Delivery, Step
from harm_stream.stream.audit import AuditEntry
from harm_stream.stream.kafka.cluster import Cluster, Layout, partition_of
from harm_stream.stream.kafka.framing import unframed
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.rejects import rejects_for
from harm_stream.stream.risk_assessment import risk_assessment, subject_of
from harm_stream.stream.state.encoding import Offered, StoredPatient
from harm_stream.stream.state.erasures import note_erasure
from harm_stream.stream.state.patients import PatientStore
from harm_stream.stream.state.progress import Progress
from harm_stream.stream.worker.arrival import Arrival
from harm_stream.stream.worker.metrics import Metrics
from harm_stream.stream.worker.relay import Relay, RelaySource, relay_in

log = logging.getLogger(__name__)

_SCORED_PLACES = 3  # the live hit rate is of the top three, however long the lists are


class Processor:
    """Applies messages to patients in memory, and says what to write in answer."""

    def __init__(
        self,
        cluster: Cluster,
        layout: Layout,
        patients: PatientStore,
        recommender: Recommender,
        metrics: Metrics,
        identity: Identity,
    ) -> None:
        self.recommender = recommender
        self._cluster = cluster
        self._partitions = layout.partitions
        self._writes_assessments = cluster.risk_assessments in layout.partitions
        self._patients = patients
        self._metrics = metrics
        self._identity = identity
        self._relays_caused = 0  # by the message in hand

    def process(self, message: ConsumerRecord) -> list[Outgoing]:
        """Apply the message, and return its prediction, its reject, or its relays. A replay returns nothing."""
        self._relays_caused = 0
        progress = self._patients.progress[message.partition]
        outgoing = self._receive(message, progress)
        progress.passed(message.offset, message.timestamp or 0)
        return [] if message.offset < progress.answered_until else outgoing

    def _receive(self, message: ConsumerRecord, progress: Progress) -> list[Outgoing]:
        # Offsets start again with a new topic, and a consumer must not take its predictions for repeats.
        generation = f"~{progress.generation}" if progress.generation else ""
        arrival = Arrival(message, f"{message.topic}{generation}:{message.partition}:{message.offset}", None, progress)
        try:
            if relay := relay_in(message.headers):
                arrival = Arrival(message, relay.origin, relay, progress)
                if not arrival.take_if_new():
                    return []
            if message.value is None:
                raise InputError("the message has no value. To erase a patient, send an erase event")
            return self._route(arrival, arrival.delivery(decode_event(unframed(message.value))))
        except InputError as error:
            return [] if arrival.was_answered else self._reject(message, arrival.origin, str(error))

    def _reject(self, message: ConsumerRecord, origin: str, cause: str) -> list[Outgoing]:
        log.warning("Rejected %s, partition %d, offset %d: %s", message.topic, message.partition, message.offset, cause)
        self._metrics.rejects.inc()
        return [
            Outgoing(self._cluster.rejects, partition=0, key=None, value=msgspec.json.encode(reject))
            for reject in rejects_for(message, origin, cause)
        ]

    def _route(self, arrival: Arrival, delivery: Delivery) -> list[Outgoing]:
        """Drive the state machine for the id that the event names, or pass the event on if that id is elsewhere."""
        event = delivery.event
        if self._patients.owner(event.patient_id) != arrival.message.partition:
            return self._relay(arrival, [delivery])
        if self._was_erased_since(arrival, event):
            return self._relay(arrival, merging.forget(delivery.aliases))
        patient = self._patients.open(event.patient_id, to_erase=isinstance(event, Erase))
        if arrival.was_applied_to(patient):
            return []

        step = self._step(patient, delivery)
        if not step.erases and delivery.role != "forget":
            arrival.mark_applied_to(patient)
        outgoing = self._relay(arrival, step.onward)
        if step.erases:
            patient = self._remove(arrival, event.patient_id)
        if step.erases and step.answers and self._cluster.audited:
            outgoing.append(self._erasure_entry(arrival, delivery))
        if step.answers:
            outgoing += self._predict(arrival, event, patient)
        return outgoing

    def _step(self, patient: StoredPatient, delivery: Delivery) -> Step:
        """If the step adds a condition to an encounter, also count whether the last prediction offered it."""
        event = delivery.event
        record = patient.record
        if not isinstance(event, Condition) or patient.offered is None:
            return merging.step(record, delivery)
        reports_before = len(record.reports_in(event.encounter))
        step = merging.step(record, delivery)
        reports = record.reports_in(event.encounter)
        if step.answers and len(reports) > reports_before:
            match = self.recommender.snapshot.matcher.match
            *earlier, added = [match(report.key).key for report in reports]
            if added not in earlier:  # a second code for one condition is nothing new, and no list offers it
                offered_keys = patient.offered.this_encounter if earlier else patient.offered.next_encounter
                self._metrics.scored(hit=added in offered_keys)
        return step

    def _was_erased_since(self, arrival: Arrival, event: Event) -> bool:
        """Whether the event was sent before its patient was erased, and has come only after."""
        generation = arrival.progress.generation
        if isinstance(event, Erase) or (arrival.relay is None and not generation):
            return False
        erasure = self._patients.erasure_of(event.patient_id)
        return erasure is not None and erasure.covers(arrival.sent, generation, arrival.relayed_from)

    def _erasure_entry(self, arrival: Arrival, delivery: Delivery) -> Outgoing:
        entry = AuditEntry.now(
            "erase",
            "allowed",
            who=None,
            patient_id=delivery.event.patient_id,
            asked_for=next(iter(delivery.trail), None),
            route=self._cluster.events,
            detail=arrival.origin,
        )
        return entry.outgoing(self._cluster)

    def _remove(self, arrival: Arrival, patient_id: str) -> StoredPatient:
        via = arrival.message.partition if arrival.relayed_from is None else arrival.relayed_from
        earlier = self._patients.erasure_of(patient_id)
        noted = note_erasure(patient_id, earlier, sent=arrival.sent, via=via, generation=arrival.progress.generation)
        return self._patients.erase(patient_id, noted)

    def _predict(self, arrival: Arrival, event: Event, patient: StoredPatient) -> list[Outgoing]:
        if arrival.was_answered:
            return []
        for key in reported_keys(event):
            self._metrics.reported(self.recommender.snapshot.matcher.match(key).is_fitted)
        prediction = self.recommender.answer(event, patient.record, arrival.origin)
        patient.offered = _offered_by(prediction)
        answers = [self._answer(self._cluster.predictions, prediction.patient_id, prediction.to_json())]
        if self._writes_assessments:
            subject = subject_of(patient.record, self._identity)
            facts = Facts.of(patient.record, self.recommender.snapshot, prediction)
            assessment = risk_assessment(prediction, subject, facts)
            value = msgspec.json.encode(assessment)
            answers.append(self._answer(self._cluster.risk_assessments, prediction.patient_id, value))
        return answers

    def _answer(self, topic: str, patient_id: str, value: bytes) -> Outgoing:
        partition = partition_of(patient_id, self._partitions[topic])
        return Outgoing(topic, partition, patient_id.encode(), value)

    def _relay(self, arrival: Arrival, deliveries: Sequence[Delivery]) -> list[Outgoing]:
        return [outgoing for delivery in deliveries for outgoing in self._relay_one(arrival, delivery)]

    def _relay_one(self, arrival: Arrival, delivery: Delivery) -> list[Outgoing]:
        """Send an event on to the partition that owns its patient."""
        event = delivery.event
        cause = arrival.message
        source = RelaySource(cause.partition, arrival.position, number=self._relays_caused)
        self._relays_caused += 1
        relay = Relay(
            version=1,
            origin=arrival.origin,
            source=source,
            sent=arrival.sent,
            role=delivery.role,
            trail=list(delivery.trail),
            aliases=list(delivery.aliases),
        )
        partition = self._patients.owner(event.patient_id)
        key = event.patient_id.encode()
        value = encode_event(event)
        if partition == cause.partition:
            # It is applied at once, because through Kafka this partition's later events would overtake it.
            return self._receive(
                dataclasses.replace(cause, key=key, value=value, headers=relay.headers()), arrival.progress
            )
        return [Outgoing(self._cluster.events, partition, key, value, relay.headers())]


def _offered_by(prediction: Prediction) -> Offered:
    this_encounter = [entry.key for entry in prediction.this_encounter[:_SCORED_PLACES]]
    next_encounter = [entry.key for entry in prediction.next_encounter[:_SCORED_PLACES]]
    return Offered(this_encounter, next_encounter)
