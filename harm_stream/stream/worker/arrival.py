"""How a message reached the worker, which tells a replay from a new event."""

from dataclasses import dataclass

from aiokafka import ConsumerRecord

from harm_stream.records.events import Event
from harm_stream.records.merging import Delivery
from harm_stream.stream.state.encoding import RelayMark, StoredPatient
from harm_stream.stream.state.progress import Progress
from harm_stream.stream.worker.relay import Relay

_BEFORE_ANY_RELAY = RelayMark(offset=-1, number=0)


@dataclass(slots=True)
class Arrival:
    """A message of `harm.events`, with its relay header if a worker wrote it."""

    message: ConsumerRecord
    origin: str  # where the event first arrived, which is its prediction's id
    relay: Relay | None
    progress: Progress  # of its partition

    @property
    def position(self) -> int:
        return self.progress.position(self.message.offset)

    @property
    def sent(self) -> int:
        """When the event was first sent, in milliseconds."""
        return (self.relay and self.relay.sent) or int(self.message.timestamp or 0)

    @property
    def relayed_from(self) -> int | None:
        return None if self.relay is None else self.relay.source.partition

    @property
    def was_answered(self) -> bool:
        """Whether it was answered before the table that is now catching up was lost."""
        return bool(self.message.offset < self.progress.answered_until)

    def delivery(self, event: Event) -> Delivery:
        relay = self.relay
        return Delivery(event) if relay is None else Delivery(event, relay.role, relay.trail, relay.aliases)

    def take_if_new(self) -> bool:
        """Note a relay from another partition, and say whether this is the first time that it has come.

        Each partition's relays come in order, so one mark for each is enough, and it outlasts any patient.
        """
        if self.relay is None or self.relayed_from == self.message.partition:
            return True
        source = self.relay.source
        mark = RelayMark(source.offset, source.number)
        if mark <= self.progress.relayed.get(source.partition, _BEFORE_ANY_RELAY):
            return False
        self.progress.relayed[source.partition] = mark
        return True

    def was_applied_to(self, patient: StoredPatient) -> bool:
        """Whether this is a replay. Without transactions, a crash can leave a patient ahead of their partition.

        A relay is known by the message that caused it, since a crash can write it again at a new offset.
        """
        if self.relay is None:
            return self.position <= patient.offset
        source = self.relay.source
        last_applied = patient.relayed.get(source.partition, _BEFORE_ANY_RELAY)
        return RelayMark(source.offset, source.number) <= last_applied

    def mark_applied_to(self, patient: StoredPatient) -> None:
        if self.relay is None:
            patient.offset = self.position
        else:
            source = self.relay.source
            patient.relayed[source.partition] = RelayMark(source.offset, source.number)
