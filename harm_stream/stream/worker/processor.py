"""What one message of `harm.events` does. There is no I/O here but reading the table."""

import dataclasses
import logging
from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from harm_stream.errors import InputError
from harm_stream.feeds.identity import Identity
from harm_stream.model.prediction import Prediction
from harm_stream.model.predictor import Recommender
from harm_stream.records.events import Condition, Erase, Event, Fragment, Merge, decode_event, encode_event
from harm_stream.records.record import Record
from harm_stream.stream.audit import AuditEntry
from harm_stream.stream.kafka.cluster import Cluster, Layout, partition_of
from harm_stream.stream.kafka.framing import unframed
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.rejects import rejects_for
from harm_stream.stream.risk_assessment import risk_assessment, subject_of
from harm_stream.stream.state.encoding import Offered, StoredPatient
from harm_stream.stream.state.erasures import note_erasure
from harm_stream.stream.state.patients import Patients
from harm_stream.stream.state.progress import Progress
from harm_stream.stream.worker.arrival import Arrival
from harm_stream.stream.worker.metrics import Metrics
from harm_stream.stream.worker.relay import Relay, RelaySource, Role, relay_in

log = logging.getLogger(__name__)

_SCORED_PLACES = 3  # the live hit rate is of the top three, however long the lists are


class Processor:
    """Applies messages to patients in memory, and says what to write in answer."""

    def __init__(
        self,
        cluster: Cluster,
        layout: Layout,
        patients: Patients,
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
            return self._route(arrival, decode_event(unframed(message.value)))
        except InputError as error:
            return [] if arrival.was_answered else self._reject(message, arrival.origin, str(error))

    def _reject(self, message: ConsumerRecord, origin: str, cause: str) -> list[Outgoing]:
        log.warning("Rejected %s, partition %d, offset %d: %s", message.topic, message.partition, message.offset, cause)
        self._metrics.rejects.inc()
        return [
            Outgoing(self._cluster.rejects, partition=0, key=None, value=msgspec.json.encode(reject))
            for reject in rejects_for(message, origin, cause)
        ]

    def _route(self, arrival: Arrival, event: Event) -> list[Outgoing]:
        """Find the patient that the event is for, and pass it on if they are elsewhere."""
        patient_id = event.patient_id
        if self._patients.owner(patient_id) != arrival.message.partition:
            return self._relay(arrival, event, arrival.role, trail=arrival.trail, aliases=arrival.aliases)

        if self._was_erased_since(arrival, event):
            return self._forget(arrival, arrival.aliases)
        patient = self._patients.open(patient_id, to_erase=isinstance(event, Erase))
        if arrival.was_applied_to(patient):
            return []
        if arrival.role == "forget":
            if patient.into is not None:
                self._remove(arrival, patient_id)
            return []
        patient.record.claim(event.id_authority)
        if patient.into is not None and not _ends_a_circle(patient_id, arrival.trail):
            arrival.mark_applied_to(patient)
            return self._pass_to_survivor(arrival, event, patient.into)

        patient.into = None  # an id that ends a circle of merges is a patient again
        if isinstance(event, Erase):
            return self._erase(arrival, event, patient)
        outgoing = self._apply(arrival, event, patient)
        arrival.mark_applied_to(patient)
        return outgoing

    def _was_erased_since(self, arrival: Arrival, event: Event) -> bool:
        """Whether the event was sent before its patient was erased, and has come only after."""
        generation = arrival.progress.generation
        if isinstance(event, Erase) or (arrival.relay is None and not generation):
            return False
        erasure = self._patients.erasure_of(event.patient_id)
        return erasure is not None and erasure.covers(arrival.sent, generation, arrival.relayed_from)

    def _pass_to_survivor(self, arrival: Arrival, event: Event, survivor_id: str) -> list[Outgoing]:
        readdressed = msgspec.structs.replace(event, patient_id=survivor_id, id_authority=None)
        trail = [*arrival.trail, event.patient_id]
        return self._relay(arrival, readdressed, arrival.role, trail=trail, aliases=arrival.aliases)

    def _erase(self, arrival: Arrival, event: Erase, patient: StoredPatient) -> list[Outgoing]:
        """Erase the patient, with every id that was merged into them."""
        outgoing = self._forget(arrival, patient.record.aliases)
        emptied = self._remove(arrival, event.patient_id)
        if self._cluster.audited:
            entry = AuditEntry.now(
                "erase",
                "allowed",
                who=None,
                patient_id=event.patient_id,
                asked_for=next(iter(arrival.trail), None),
                route=self._cluster.events,
                detail=arrival.origin,
            )
            outgoing.append(entry.outgoing(self._cluster))
        return outgoing + self._predict(arrival, event, emptied)

    def _forget(self, arrival: Arrival, aliases: Sequence[str]) -> list[Outgoing]:
        return [relay for alias in aliases for relay in self._relay(arrival, Erase(patient_id=alias), "forget")]

    def _remove(self, arrival: Arrival, patient_id: str) -> StoredPatient:
        via = arrival.message.partition if arrival.relayed_from is None else arrival.relayed_from
        earlier = self._patients.erasure_of(patient_id)
        noted = note_erasure(patient_id, earlier, sent=arrival.sent, via=via, generation=arrival.progress.generation)
        return self._patients.erase(patient_id, noted)

    def _apply(self, arrival: Arrival, event: Event, patient: StoredPatient) -> list[Outgoing]:
        record = patient.record
        if arrival.role == "part" and isinstance(event, Fragment):
            record.inherit(event)
            return []  # the merge is answered once, after its last part
        if arrival.role == "merged":
            record.add_aliases(arrival.aliases)
        elif isinstance(event, Merge):
            already_one_patient = event.into == record.patient_id or event.into in record.aliases
            if not already_one_patient:
                return self._hand_over(arrival, event, patient)
        elif isinstance(event, Condition) and patient.offered is not None:
            self._apply_and_score(event, record, patient.offered)
        elif not isinstance(event, Erase):
            record.apply(event)
        return self._predict(arrival, event, patient)

    def _apply_and_score(self, condition: Condition, record: Record, offered: Offered) -> None:
        """Apply a condition. If it is new to its encounter, count whether the last prediction offered it."""
        reports_before = len(record.reports_in(condition.encounter))
        record.apply(condition)
        reports = record.reports_in(condition.encounter)
        if len(reports) > reports_before:
            opens_encounter = reports_before == 0
            offered_keys = offered.next_encounter if opens_encounter else offered.this_encounter
            self._metrics.scored(hit=reports[-1].key in offered_keys)

    def _hand_over(self, arrival: Arrival, merge: Merge, patient: StoredPatient) -> list[Outgoing]:
        """Relay the whole record to the survivor, and leave only a pointer to them behind."""
        record = patient.record
        patient.record = Record(record.patient_id)
        patient.record.authority = record.authority
        patient.into = merge.into

        trail = [merge.patient_id]
        outgoing = []
        for part in record.handover(merge.into):
            outgoing += self._relay(arrival, part, "part", trail=trail)
        end = msgspec.structs.replace(merge, patient_id=merge.into, id_authority=None)
        aliases = [record.patient_id, *record.aliases]
        outgoing += self._relay(arrival, end, "merged", trail=trail, aliases=aliases)
        return outgoing

    def _predict(self, arrival: Arrival, event: Event, patient: StoredPatient) -> list[Outgoing]:
        if arrival.was_answered:
            return []
        prediction = self.recommender.answer(event, patient.record, arrival.origin)
        patient.offered = _offered_by(prediction)
        answers = [self._answer(self._cluster.predictions, prediction.patient_id, prediction.to_json())]
        if self._writes_assessments:
            subject = subject_of(patient.record, self._identity)
            assessment = risk_assessment(prediction, subject, self.recommender.snapshot.counting.ordered)
            value = msgspec.json.encode(assessment)
            answers.append(self._answer(self._cluster.risk_assessments, prediction.patient_id, value))
        return answers

    def _answer(self, topic: str, patient_id: str, value: bytes) -> Outgoing:
        partition = partition_of(patient_id, self._partitions[topic])
        return Outgoing(topic, partition, patient_id.encode(), value)

    def _relay(
        self, arrival: Arrival, event: Event, role: Role, *, trail: Sequence[str] = (), aliases: Sequence[str] = ()
    ) -> list[Outgoing]:
        """Send an event on to the partition that owns its patient."""
        cause = arrival.message
        source = RelaySource(cause.partition, arrival.position, number=self._relays_caused)
        self._relays_caused += 1
        relay = Relay(
            version=1,
            origin=arrival.origin,
            source=source,
            sent=arrival.sent,
            role=role,
            trail=list(trail),
            aliases=list(aliases),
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


def _ends_a_circle(patient_id: str, trail: Sequence[str]) -> bool:
    """Ids merged into each other at the same moment relay in a circle. The least of them survives."""
    if patient_id not in trail:
        return False
    circle = trail[trail.index(patient_id) :]
    return patient_id == min(circle)
