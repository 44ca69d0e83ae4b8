"""What one message of `harm.events` does. There is no I/O here but reading the table."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

from aiokafka import ConsumerRecord
from msgspec.structs import replace

from harm_stream.errors import InputError
from harm_stream.records.events import Erase, Event, encode_event
from harm_stream.records.merges import merging
from harm_stream.records.merges.master import Master
from harm_stream.records.merges.merging import Delivery
from harm_stream.stream import ordering
from harm_stream.stream.kafka.headers import NO_SOURCE, Relay, RelaySource, relay_in
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.letter import Letter, Onward
from harm_stream.stream.state.encoding import StoredPatient
from harm_stream.stream.state.erasures import note_erasure
from harm_stream.stream.state.head import DamagedPatientError
from harm_stream.stream.state.patients import PatientStore
from harm_stream.stream.worker.arrival import Arrival
from harm_stream.stream.worker.letters import letter_in, relay_headers, with_patient
from harm_stream.stream.worker.responder import Responder, reports_in_encounter

_Admitted = tuple[StoredPatient, Letter]  # for the patient's hold-back queue


class Processor:
    """Applies messages to patients in memory, and says what to write in answer."""

    def __init__(self, patients: PatientStore, responder: Responder, on_apply: Callable[[Event], None]) -> None:
        self.responder = responder
        self._on_apply = on_apply
        self._patients = patients

    def process(self, message: ConsumerRecord) -> Iterator[Outgoing]:
        """Apply the message, and yield the answers, rejects and relays that it causes. A replay yields none.

        One message may let thousands of held events through, so the work is done as the caller reads on. The
        predictions among them are empty until the responder's `finish`.
        """
        return _Handling(message, self._patients, self.responder, self._on_apply).run()


class _Handling:
    """One message, and every letter that it sets off within its own partition."""

    def __init__(
        self, message: ConsumerRecord, patients: PatientStore, responder: Responder, on_apply: Callable[[Event], None]
    ) -> None:
        self._on_apply = on_apply
        self._message = message
        self._patients = patients
        self._responder = responder
        self._progress = patients.progress[message.partition]
        self._position = self._progress.position(message.offset)
        self._was_answered = message.offset < self._progress.answered_until  # before the table was lost
        self._relays = 0  # that it has caused
        self._local: deque[tuple[Letter, Arrival]] = deque()
        self._changed: dict[str, None] = {}  # the ids that it has changed, by when each was last reached
        self._outgoing: list[Outgoing] = []

    def run(self) -> Iterator[Outgoing]:
        """Give each letter to the id that it names, and apply all that the id's hold-back queue then lets through."""
        admitted = self._read_message()
        while admitted or (admitted := self._next_local()):
            patient, letter = admitted
            admitted = None
            for ready in patient.queue.receive(patient.master, letter, self._position):
                if isinstance(ready, Onward):
                    self._send(ready.letter)
                    continue
                try:
                    self._apply(patient, ready)
                except InputError as error:
                    self._reject(ready, error)
                yield from self._take_outgoing()
        if len(self._changed) > 1:
            # Kafka has no copy of the letters between these ids. Should they not fit one batch, receivers go first.
            self._patients.save_together(reversed(self._changed))
        if self._outgoing:
            yield from self._take_outgoing()
        self._progress.passed(self._message.offset, self._message.timestamp or 0)

    def _take_outgoing(self) -> list[Outgoing]:
        outgoing = self._outgoing
        self._outgoing = []
        is_silent = self._was_answered and self._message.offset >= self._progress.relay_again_until
        return [] if is_silent else outgoing

    def _read_message(self) -> _Admitted | None:
        message = self._message
        # Offsets start again with a new topic, and a consumer must not take its predictions for repeats.
        generation = f"~{self._progress.generation}" if self._progress.generation else ""
        origin = f"{message.topic}{generation}:{message.partition}:{message.offset}"
        try:
            relay = relay_in(message.headers)
            source = relay.source if relay and relay.source != NO_SOURCE else None
            origin = relay.origin if relay and source else origin
            arrival = Arrival(self._position, source)
            if source is None or source.partition == message.partition or arrival.take_if_new(self._progress):
                return self._admit(letter_in(message, origin, relay), arrival, relay)
        except InputError as error:
            if not self._was_answered:
                self._outgoing += self._responder.reject(message, origin, str(error))
        return None

    def _next_local(self) -> _Admitted | None:
        while self._local:
            if admitted := self._admit(*self._local.popleft()):
                return admitted
        return None

    def _admit(self, letter: Letter, arrival: Arrival, relay: Relay | None = None) -> _Admitted | None:
        """Open the patient whom a letter names, unless it must go elsewhere, is a replay, or is not yet whole."""
        event = letter.delivery.event
        if self._patients.owner(event.patient_id) != self._message.partition:
            if relay and relay.pieces:
                raise InputError("a merged patient's record came to the wrong partition. Send their events again")
            self._send(letter)
            return None
        try:
            patient = self._patients.open(event.patient_id, to_erase=isinstance(event, Erase))
        except DamagedPatientError as error:
            self._turn_away(letter, relay, error)
            return None
        if arrival.was_applied_to(patient):
            patient.needs_sweep = True  # the crash may have come between a head and the tombstones after it
            return None
        arrival.mark_applied_to(patient)
        self._changed.pop(event.patient_id, None)
        self._changed[event.patient_id] = None
        whole = with_patient(letter, self._message, relay, patient.pieces) if relay and relay.pieces else letter
        if whole is None:
            return None
        if arrival.is_restored:
            patient.queue.restored.append(whole)
            return None
        return patient, whole

    def _apply(self, patient: StoredPatient, letter: Letter) -> None:
        delivery = letter.delivery
        self._on_apply(delivery.event)
        reports_before = len(reports_in_encounter(delivery, patient))
        was_erased = self._was_erased_since(patient.master, letter)
        self._responder.prepare_alerts(letter, patient.master)
        step = merging.erased_on_the_way(delivery) if was_erased else merging.step(patient.master, delivery)
        if step.onward:
            self._send_all(letter, step.onward)
        patient.queue.note_unlinked(step)
        if step.refusal:
            raise step.refusal
        if step.erases:
            self._note_erasure(patient, letter)
        if step.found_nothing:
            patient.queue.note_early(letter)
        elif step.answers and patient.queue.early:
            patient.queue.correct_late_rows(patient.master, letter)
        if not step.answers:
            return
        alerts = self._responder.alerts(letter, patient.master)  # a replay too must note which have been raised
        if not self._was_answered:
            self._responder.score(letter, patient, reports_before)
            self._outgoing += self._responder.erasure_entry(letter) if step.erases else []
            self._outgoing += self._responder.prediction(letter, patient)
            self._outgoing += alerts

    def _was_erased_since(self, master: Master, letter: Letter) -> bool:
        """Whether the event was sent before its patient was erased, and has come only after."""
        delivery = letter.delivery
        generation = self._progress.generation
        if letter.relayed_from is None and not generation:
            return False
        is_another_ids = delivery.role == "event" and delivery.sent_under not in master
        if is_another_ids or delivery.role == "release" or isinstance(delivery.event, Erase):
            return False
        erasure = self._patients.erasure_of(master.patient_id)
        # What is sent back comes behind the erasure whenever it was sent, so Kafka's order says nothing of it.
        relayed_from = NO_SOURCE.partition if delivery.is_returned else letter.relayed_from
        return erasure is not None and erasure.covers(letter.sent, generation, relayed_from)

    def _note_erasure(self, patient: StoredPatient, letter: Letter) -> None:
        patient_id = patient.master.patient_id
        via = self._message.partition if letter.relayed_from is None else letter.relayed_from
        earlier = self._patients.erasure_of(patient_id)
        noted = note_erasure(patient_id, earlier, sent=letter.sent, via=via, generation=self._progress.generation)
        self._patients.note_erased(patient_id, replace(noted, position=self._position))
        patient.queue.early = []
        patient.offered = None

    def _turn_away(self, letter: Letter, relay: Relay | None, error: DamagedPatientError) -> None:
        """A damaged patient takes nothing, and must keep no other id waiting."""
        delivery = letter.delivery
        if letter.question and letter.question.asker != delivery.event.patient_id:
            self._send(letter.carrying(ordering.answered(letter.question, delivery)))
        if delivery.role in ("probe", "notice"):
            return
        if relay and relay.pieces == 1:
            delivery = (with_patient(letter, self._message, relay, {}) or letter).delivery
        if delivery.role == "handover" and delivery.patient:
            self._send_all(letter, [merging.given_back(delivery.patient, delivery.event)])
        self._reject(letter, error)

    def _reject(self, letter: Letter, error: InputError) -> None:
        if not self._was_answered:
            self._outgoing += self._responder.reject_letter(self._message, letter, str(error))

    def _send_all(self, cause: Letter, deliveries: Sequence[Delivery]) -> None:
        for delivery in deliveries:
            self._send(cause.carrying(delivery))

    def _next_source(self) -> RelaySource:
        self._relays += 1
        return RelaySource(self._message.partition, self._position, number=self._relays - 1)

    def _send(self, letter: Letter) -> None:
        """Send a letter on to the partition that owns its id."""
        message = self._message
        event = letter.delivery.event
        partition = self._patients.owner(event.patient_id)
        if partition == message.partition:
            # It is applied at once, because through Kafka this partition's later events would overtake it.
            arrived = replace(letter, relayed_from=partition, offset=message.offset)
            self._local.append((arrived, Arrival(self._position, self._next_source())))
            return
        for headers in relay_headers(letter, self._next_source):
            self._outgoing.append(
                Outgoing(message.topic, partition, event.patient_id.encode(), encode_event(event), headers)
            )
