"""What `listen` does with a message from the network: read it, and answer only once Kafka has its events."""

import asyncio
import logging
from collections import Counter
from datetime import date

from harm_stream.errors import BrokerError, InputError
from harm_stream.feeds.context import Choices, Context, placed
from harm_stream.feeds.feed import account
from harm_stream.feeds.fhir.reader import FhirReader
from harm_stream.feeds.hl7 import acknowledgement as ack
from harm_stream.feeds.hl7.fields import MSH
from harm_stream.feeds.hl7.reader import Hl7Reader, Reading
from harm_stream.feeds.hl7.syntax import Message
from harm_stream.feeds.joining.stage import Stage
from harm_stream.records.events import Event
from harm_stream.serve.security.guard import DeniedError, Guard, Scope
from harm_stream.stream.kafka.sender import EventSender, check_size

log = logging.getLogger(__name__)
_WAIT_SECONDS = 20.0
_REMEMBERED_NOTES = 1_000_000
_NO_HEADER = Message(b"MSH|^~\\&|")  # what is answered when not even the header can be read


class Intake:
    """Turns HL7 messages and FHIR requests into events, and sends them."""

    def __init__(self, choices: Choices, sender: EventSender) -> None:
        self._context = Context(choices)
        self._sender = sender
        self._stage = Stage()
        self._hl7 = Hl7Reader(self._context, self._stage.notes)
        self._read: Counter[str] = Counter()
        self._turn = asyncio.Lock()  # one write at a time keeps each patient's events in order

    def close(self) -> None:
        self._stage.close()
        log.info("%s", account(self._read, self._context.skipped))

    async def hl7(self, data: bytes, guard: Guard | None) -> bytes:
        """Take one message, and return its acknowledgement. With a guard, MSH-8 must hold a token that may write."""
        message = _NO_HEADER
        try:
            message = Message(data, self._context.choices.encoding)
            if guard:
                await guard.admit(message.header.get(MSH.SECURITY), Scope.WRITE)
            headers = [segment for segment in message.segments if segment.name == "MSH"]
            if len(headers) > 1:
                raise InputError("the frame holds more than one message")
            reading = self._hl7.read(message)
            await self._send(_checked_events(reading))
            self._hl7.remember(reading)
            self._stage.notes.keep_latest(_REMEMBERED_NOTES)
        except DeniedError as denial:
            codes = ack.SEND_AGAIN if denial.status == 503 else ack.NO_TOKEN
            return refusal(codes, f"MSH-8 does not hold the token. {denial}".rstrip("."), message)
        except InputError as error:
            if message is _NO_HEADER:
                message = Message.header_of(data) or message
            codes = ack.NOT_HL7 if message is _NO_HEADER else ack.BAD_CONTENT
            return refusal(codes, str(error), message)
        except BrokerError as error:
            return refusal(ack.SEND_AGAIN, f"{error}. Send it again", message)
        return ack.acknowledgement(message, ack.ACCEPTED)

    async def fhir(self, body: bytes, *, is_ndjson: bool) -> str:
        """Take one request, and say what was read and skipped. One with any bad resource is refused whole."""
        context = Context(self._context.choices)
        reader = FhirReader(context, self._stage, is_whole_export=False)
        try:
            if is_ndjson:
                _read_lines(reader, body)
            else:
                reader.document("the request", body)
            events = [event for _, event in self._stage.drain(context, today=date.today().isoformat())]
        finally:
            self._stage.discard()
            self._stage.notes.keep_latest(_REMEMBERED_NOTES)
        read = await self._send(events)
        self._context.skipped += context.skipped
        return account(read, context.skipped)

    async def _send(self, events: list[Event]) -> Counter[str]:
        """Return how many events of each type were sent, once Kafka has them all."""
        checked = [check_size(self._context.choices.grouped_and_named(event)) for event in events]
        try:
            await asyncio.wait_for(self._turn.acquire(), _WAIT_SECONDS)
        except TimeoutError:
            raise BrokerError("Kafka is not taking writes") from None
        try:
            await self._sender.send(checked)
        finally:
            self._turn.release()
        read = Counter(type(event).__name__.lower() for event in events)
        self._read += read
        return read


def _checked_events(reading: Reading) -> list[Event]:
    events = []
    for unchecked in reading.events:
        _, event = placed("the message", unchecked.kind, unchecked.patient_id, **unchecked.fields)
        events.append(event)
    return events


def _read_lines(reader: FhirReader, ndjson: bytes) -> None:
    for number, line in enumerate(ndjson.splitlines(), start=1):
        if line.strip():
            reader.resource(f"the request, line {number}", line)


def refusal(codes: ack.AckCodes, cause: str, message: Message = _NO_HEADER) -> bytes:
    """Log the cause, and return the acknowledgement that refuses the message."""
    log.warning("Refused an HL7 message: %s.", cause)
    return ack.acknowledgement(message, codes, cause)
