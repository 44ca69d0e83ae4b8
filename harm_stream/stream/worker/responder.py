"""What a worker writes about an event: its prediction and alerts, its reject, or the audit entry of its erasure."""

import dataclasses
import logging

import msgspec
from aiokafka import ConsumerRecord

from harm_stream.feeds.identity import Identity
from harm_stream.model.facts import Facts
from harm_stream.model.predictor import Recommender
from harm_stream.records.alert_state import outdated
from harm_stream.records.events import Condition, Report, encode_event, reported_keys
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
from harm_stream.stream.worker.prediction_queue import PredictionQueue, note_offer

log = logging.getLogger(__name__)


class Responder:
    def __init__(
        self, cluster: Cluster, layout: Layout, recommender: Recommender, metrics: Metrics, identity: Identity
    ) -> None:
        self._cluster = cluster
        self._partitions = layout.partitions
        self._writes_assessments = cluster.risk_assessments in layout.partitions
        self._metrics = metrics
        self._identity = identity
        self._predictions_topic = cluster.predictions
        self._unscored: list[tuple[str, bool, Offered]] = []  # a key, whether its encounter was open, and the lists
        self.queue = PredictionQueue()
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
        """The messages are not whole until `finish` has returned."""
        event = letter.delivery.event
        record = patient.record
        recommender = self._recommender
        for key in reported_keys(event):
            self._metrics.reported(recommender.snapshot.matcher.match(key).is_fitted)
        if letter.is_quiet:
            patient.offered = None
            return []
        if self._writes_assessments:
            return self._prediction_and_assessment(letter, patient)
        message = self._keyed(self._predictions_topic, record.patient_id, b"")
        patient.offered = self.queue.add(recommender, event, record, letter.origin, message)
        return [message]

    def _prediction_and_assessment(self, letter: Letter, patient: StoredPatient) -> list[Outgoing]:
        """An assessment's words need the prediction and the record together, so this cannot wait for a batch."""
        record = patient.record
        prediction = self._recommender.answer(letter.delivery.event, record, letter.origin)
        patient.offered = Offered()
        note_offer(patient.offered, prediction)
        facts = Facts.of(record, self._recommender.snapshot, prediction)
        assessment = risk_assessment(prediction, subject_of(record, self._identity), facts)
        return [
            self._keyed(self._predictions_topic, record.patient_id, prediction.to_json()),
            self._keyed(self._cluster.risk_assessments, record.patient_id, msgspec.json.encode(assessment)),
        ]

    def score(self, letter: Letter, patient: StoredPatient, reports_before: int) -> None:
        """If the event has added a condition to an encounter, note it, to see if the last prediction offered it."""
        reports = reports_in_encounter(letter.delivery, patient)
        if patient.offered is None or letter.is_quiet or len(reports) <= reports_before:
            return
        match = self._recommender.snapshot.matcher.match
        *earlier, added = [match(report.key if report.system else report.code).key for report in reports]
        if added not in earlier:  # a second code for one condition is nothing new, and no list offers it
            was_open = bool(earlier) or _is_at_a_visit(letter.delivery, patient)
            self._unscored.append((added, was_open, patient.offered))

    def finish(self) -> None:
        """Fill in every prediction that has been asked for, and score the conditions that followed them."""
        self.queue.finish()
        for key, was_open, offered in self._unscored:
            self._metrics.scored(hit=key in (offered.this_encounter if was_open else offered.next_encounter))
        self._unscored = []

    def forget(self) -> None:
        """Drop what a batch that failed had asked for."""
        self.queue.forget()
        self._unscored = []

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


def reports_in_encounter(delivery: Delivery, patient: StoredPatient) -> list[Report]:
    """The conditions in the encounter that a condition event names. For any other event there are none."""
    event = delivery.event
    if patient.offered is None or not isinstance(event, Condition):
        return []
    return patient.master.record_of(delivery.sent_under).reports_in(event.encounter)


def _is_at_a_visit(delivery: Delivery, patient: StoredPatient) -> bool:
    """Whether a `visit` has opened the encounter that a condition event names."""
    assert isinstance(delivery.event, Condition)
    encounter = patient.master.record_of(delivery.sent_under).visits.get(delivery.event.encounter)
    return encounter is not None and encounter.has_visit
