"""What a worker writes about an event: its prediction and alerts, its reject, or the audit entry of its erasure."""

import dataclasses
import logging

import msgspec
from aiokafka import ConsumerRecord

from harm_stream.feeds.identity import Identity
from harm_stream.model.facts import Facts
from harm_stream.model.prediction import Prediction
from harm_stream.model.predictor import Recommender
from harm_stream.records.alert_state import outdated
from harm_stream.records.events import Condition, encode_event, reported_keys
from harm_stream.records.merges.master import Master
from harm_stream.records.merges.merging import Delivery
from harm_stream.stream.alerts.alerter import Alerter, alerter_for
from harm_stream.stream.audit import AuditEntry
from harm_stream.stream.kafka.cluster import Cluster, Layout, partition_of
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.letter import Letter
from harm_stream.stream.rejects import rejects_for
from harm_stream.stream.risk_assessment import risk_assessment, subject_of
from harm_stream.stream.state.encoding import Offered, StoredPatient
from harm_stream.stream.worker.metrics import Metrics

log = logging.getLogger(__name__)

_SCORED_PLACES = 3  # the live hit rate is of the top three, however long the lists are


class Responder:
    def __init__(
        self, cluster: Cluster, layout: Layout, recommender: Recommender, metrics: Metrics, identity: Identity
    ) -> None:
        self._cluster = cluster
        self._partitions = layout.partitions
        self._writes_assessments = cluster.risk_assessments in layout.partitions
        self._metrics = metrics
        self._identity = identity
        self.recommender = recommender

    @property
    def recommender(self) -> Recommender:
        return self._recommender

    @recommender.setter
    def recommender(self, recommender: Recommender) -> None:
        self._recommender = recommender
        writes_alerts = self._cluster.alerts in self._partitions
        self._alerter: Alerter | None = alerter_for(recommender.forecaster) if writes_alerts else None

    def prepare_alerts(self, letter: Letter, master: Master) -> None:
        """Call this before the letter is applied, so that what it does can be told from what was there."""
        if self._alerter and not letter.is_quiet:
            self._alerter.catch_up(master)

    def alerts(self, letter: Letter, master: Master) -> list[Outgoing]:
        if self._alerter is None or letter.is_quiet:
            master.alerts = outdated(master.alerts)
            return []
        alerts = self._alerter.alerts(master, letter.delivery.event, letter.origin)
        return [self._keyed(self._cluster.alerts, alert.patient_id, msgspec.json.encode(alert)) for alert in alerts]

    def prediction(self, letter: Letter, patient: StoredPatient) -> list[Outgoing]:
        event = letter.delivery.event
        record = patient.record
        for key in reported_keys(event):
            self._metrics.reported(self.recommender.snapshot.matcher.match(key).is_fitted)
        if letter.is_quiet:
            patient.offered = None
            return []
        prediction = self.recommender.answer(event, record, letter.origin)
        patient.offered = _offered_by(prediction)
        answers = [self._keyed(self._cluster.predictions, prediction.patient_id, prediction.to_json())]
        if self._writes_assessments:
            facts = Facts.of(record, self.recommender.snapshot, prediction)
            value = msgspec.json.encode(risk_assessment(prediction, subject_of(record, self._identity), facts))
            answers.append(self._keyed(self._cluster.risk_assessments, prediction.patient_id, value))
        return answers

    def score(self, letter: Letter, patient: StoredPatient, reports_before: int) -> None:
        """If the event has added a condition to an encounter, count whether the last prediction offered it."""
        keys = keys_in_encounter(letter.delivery, patient)
        if patient.offered is None or letter.is_quiet or len(keys) <= reports_before:
            return
        *earlier, added = [self.recommender.snapshot.matcher.match(key).key for key in keys]
        if added not in earlier:  # a second code for one condition is nothing new, and no list offers it
            was_open = earlier or _is_at_a_visit(letter.delivery, patient)
            offered_keys = patient.offered.this_encounter if was_open else patient.offered.next_encounter
            self._metrics.scored(hit=added in offered_keys)

    def reject(self, message: ConsumerRecord, origin: str, cause: str) -> list[Outgoing]:
        log.warning("Rejected %s, partition %d, offset %d: %s", message.topic, message.partition, message.offset, cause)
        self._metrics.rejects.inc()
        return [
            Outgoing(self._cluster.rejects, partition=0, key=None, value=msgspec.json.encode(reject))
            for reject in rejects_for(message, origin, cause)
        ]

    def reject_letter(self, in_hand: ConsumerRecord, letter: Letter, cause: str) -> list[Outgoing]:
        """An event that was passed on or held back is written as it was first sent, so that it can be sent again."""
        delivery = letter.delivery
        if delivery.trail or letter.offset != in_hand.offset:
            value = encode_event(msgspec.structs.replace(delivery.event, patient_id=delivery.sent_under))
            key = delivery.sent_under.encode()
            in_hand = dataclasses.replace(in_hand, offset=letter.offset, timestamp=letter.sent, key=key, value=value)
        return self.reject(in_hand, letter.origin, cause)

    def erasure_entry(self, letter: Letter) -> list[Outgoing]:
        if not self._cluster.audited:
            return []
        entry = AuditEntry.now(
            "erase",
            "allowed",
            who=None,
            patient_id=letter.delivery.event.patient_id,
            asked_for=next(iter(letter.delivery.trail), None),
            route=self._cluster.events,
            detail=letter.origin,
        )
        return [entry.outgoing(self._cluster)]

    def _keyed(self, topic: str, patient_id: str, value: bytes) -> Outgoing:
        partition = partition_of(patient_id, self._partitions[topic])
        return Outgoing(topic, partition, patient_id.encode(), value)


def keys_in_encounter(delivery: Delivery, patient: StoredPatient) -> list[str]:
    """Of the conditions in the encounter that a condition event names. For any other event there are none."""
    event = delivery.event
    if patient.offered is None or not isinstance(event, Condition):
        return []
    return [report.key for report in patient.master.record_of(delivery.sent_under).reports_in(event.encounter)]


def _is_at_a_visit(delivery: Delivery, patient: StoredPatient) -> bool:
    """Whether a `visit` has opened the encounter that a condition event names."""
    assert isinstance(delivery.event, Condition)
    encounter = patient.master.record_of(delivery.sent_under).visits.get(delivery.event.encounter)
    return encounter is not None and encounter.has_visit


def _offered_by(prediction: Prediction) -> Offered:
    this_encounter = [entry.key for entry in prediction.this_encounter[:_SCORED_PLACES]]
    next_encounter = [entry.key for entry in prediction.next_encounter[:_SCORED_PLACES]]
    return Offered(this_encounter, next_encounter)
