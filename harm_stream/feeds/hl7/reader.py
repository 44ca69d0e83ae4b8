"""What HL7 v2 messages mean for a patient's record."""

import re
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

from harm_stream.errors import InputError
from harm_stream.feeds.containers.sources import ByteSource
from harm_stream.feeds.context import Context, Placed, placed
from harm_stream.feeds.hl7.batches import messages
from harm_stream.feeds.hl7.entries import Stated, diagnosis, is_null, problem
from harm_stream.feeds.hl7.fields import EVN, MSG, MSH
from harm_stream.feeds.hl7.subjects import SubjectGroup, VisitGroup, subjects_of
from harm_stream.feeds.hl7.syntax import Message, Segment
from harm_stream.feeds.identity import Identifier
from harm_stream.feeds.joining.notes import Notes
from harm_stream.feeds.joining.numbers import Numbers
from harm_stream.feeds.values.placeholders import EMPTY_DATES
from harm_stream.records import limits

# How a file starts: any white space or MLLP's start byte, a header's name, and three delimiters.
START = re.compile(rb"[\s\x0b]*(MSH|FHS|BHS)[^\w\s]{3}")

# Trigger events, from table 0003.
_UPDATES = {"A08", "A31", "P05"}  # these state all of a visit's diagnoses
_CANCELS = {"A11", "A23", "A27", "A38"}
_MERGES = {"A18", "A30", "A34", "A36", "A39", "A40", "A46", "A47"}
_NOT_APPLIED = {"A24", "A29", "A37", "A42", "A43", "A44", "A45", "A50"}  # links, moves, and deleting a person
_BED_STATUS = "A20"  # an ADT message that is about no patient

_TYPES_ABOUT_A_PATIENT = ("ADT", "BAR", "DFT", "PPR")
_REMEMBERED_ENTRIES = 200_000


class UncheckedEvent(NamedTuple):
    kind: str
    patient_id: str
    fields: dict[str, Any]


class _EntryKey(NamedTuple):
    patient_id: str
    list_name: str
    instance: str  # the sender's id for the entry, or else its code


class Reading(NamedTuple):
    """What one message says."""

    events: list[UncheckedEvent]
    entries: dict[_EntryKey, Stated]  # where it put each problem and diagnosis


class _Occasion(NamedTuple):
    """Why and when a message was sent, and about whom."""

    trigger: str
    sent: str | None
    patient_id: str


class _Change(NamedTuple):
    kind: str  # condition or retract
    condition: Stated


class Hl7Reader:
    """Reads messages in turn. It remembers where recent entries were put, because a correction need not say."""

    def __init__(self, context: Context, notes: Notes) -> None:
        self._context = context
        self._numbers = Numbers(notes, "hl7")
        self._remembered: OrderedDict[_EntryKey, Stated] = OrderedDict()
        self._in_this_message: dict[_EntryKey, Stated] = {}

    def read_file(self, source: ByteSource) -> Placed:
        for place, data in messages(source):
            try:
                message = Message(data, self._context.choices.encoding, is_utf8=source.is_recoded)
                reading = self.read(message)
            except InputError as error:
                raise error.at(place) from None
            for event in reading.events:
                yield placed(place, event.kind, event.patient_id, **event.fields)
            self.remember(reading)

    def read(self, message: Message) -> Reading:
        self._in_this_message = {}
        self._context.has_records = True
        events = list(self._events(message))
        self._context.skipped[EMPTY_DATES] += len(message.placeholders)
        return Reading(events, self._in_this_message)

    def remember(self, reading: Reading) -> None:
        """Call this once the events are safe, so that a message sent again after a failure reads the same."""
        self._remembered.update(reading.entries)
        while len(self._remembered) > _REMEMBERED_ENTRIES:
            self._remembered.popitem(last=False)

    def _events(self, message: Message) -> Iterator[UncheckedEvent]:
        message_type = message.header.get(MSH.MESSAGE_TYPE)
        if not message_type:
            raise InputError("MSH-9, the message type, is empty")
        trigger = _trigger(message)
        subjects = subjects_of(message)
        if not subjects:
            if message_type in _TYPES_ABOUT_A_PATIENT and trigger != _BED_STATUS:
                raise InputError("there is no PID segment")
            self._context.skipped["messages about no patient"] += 1
        elif trigger in _NOT_APPLIED:
            self._context.skipped["messages that link, move or delete records"] += 1
        else:
            sent = _time_sent(message)
            for subject in subjects:
                yield from self._subject_events(subject, trigger, sent)

    def _subject_events(self, subject: SubjectGroup, trigger: str, sent: str | None) -> Iterator[UncheckedEvent]:
        """Any merge, and then all that happens to the patient."""
        identity = self._context.choices.identity
        patient = self._claimed(subject.patient(identity), subject.all_numbers())
        if trigger in _MERGES:
            prior = self._claimed(subject.prior(identity), [])
            yield self._with_authority(UncheckedEvent("merge", prior.value, {"into": patient.value}), prior)
        events = list(self._patient_events(subject, _Occasion(trigger, sent, patient.value)))
        if trigger in _MERGES and not events and self._context.choices.authorities:
            # Nothing else would tell a worker that the survivor's id is a record number.
            events = [UncheckedEvent("patient", patient.value, {})]
        for event in events:
            yield self._with_authority(event, patient)

    def _claimed(self, patient: Identifier, other_numbers: list[str]) -> Identifier:
        return Identifier(patient.value, self._numbers.claim(patient.value, patient.authority, other_numbers))

    def _with_authority(self, event: UncheckedEvent, patient: Identifier) -> UncheckedEvent:
        if not self._context.choices.authorities:
            return event
        return event._replace(fields=event.fields | {"id_authority": patient.authority[: limits.NAME_LENGTH]})

    def _patient_events(self, subject: SubjectGroup, occasion: _Occasion) -> Iterator[UncheckedEvent]:
        """The traits, then what happens to each visit, and last a death."""
        visit_events = []
        if occasion.trigger in _CANCELS:
            visit_events += self._cancellations(subject, occasion)
        else:
            for visit in subject.visits:
                visit_events += self._visit_events(visit, occasion)
        if traits := subject.traits(occasion.sent):
            fields: dict[str, Any] = {"traits": traits}
            if "age" in traits and self._context.choices.follow_up:
                fields["age_at"] = subject.seen_at(occasion.sent)
            yield UncheckedEvent("patient", occasion.patient_id, fields)
        yield from visit_events
        if self._context.choices.follow_up:
            yield from self._death(subject, occasion)

    def _death(self, subject: SubjectGroup, occasion: _Occasion) -> Iterator[UncheckedEvent]:
        try:
            time = subject.died_at(occasion.sent)
        except InputError:  # senders miscount so late a field, which is no cause to lose the message's diagnoses
            self._context.skipped["values of PID-29 that are not a time of death"] += 1
            return
        if time:
            yield UncheckedEvent("death", occasion.patient_id, {"time": time})

    def _cancellations(self, subject: SubjectGroup, occasion: _Occasion) -> list[UncheckedEvent]:
        visit_ids = [visit.id for visit in subject.visits if visit.id]
        if not visit_ids:
            self._context.skipped["cancellations that name no visit"] += 1
        return [UncheckedEvent("cancel", occasion.patient_id, {"encounter_id": visit_id}) for visit_id in visit_ids]

    def _visit_events(self, visit: VisitGroup, occasion: _Occasion) -> list[UncheckedEvent]:
        changes: list[_Change] = []
        for segment in visit.entries:
            changes += self._changes(segment, visit, occasion)
        replaces_visit = occasion.trigger in _UPDATES and visit.id and _states_diagnoses(visit, changes)
        if not replaces_visit:
            return [_as_event(change, occasion) for change in changes]
        # A correction may reach into another visit, which the replacement leaves alone.
        elsewhere = [_as_event(change, occasion) for change in changes if change.condition.encounter_id != visit.id]
        conditions = [change.condition._asdict() for change in changes if change.kind == "condition"]
        fields = {"encounter_id": visit.id, "time": visit.admitted, "conditions": conditions}
        return [*elsewhere, UncheckedEvent("replace", occasion.patient_id, fields)]

    def _changes(self, segment: Segment, visit: VisitGroup, occasion: _Occasion) -> Iterator[_Change]:
        """What one DG1 or PRB adds and retracts."""
        if segment.name == "PRB":
            entry = problem(segment, visit, occasion.sent, occasion.trigger, self._context.choices)
        else:
            entry = diagnosis(segment, visit, occasion.sent, self._context.choices)
        condition = entry.condition
        code = condition.code if condition else ""
        key = _EntryKey(occasion.patient_id, entry.list_name, entry.instance or code)
        earlier = self._remembered.get(key)

        if entry.deletes and (deleted := earlier or condition):
            yield _Change("retract", deleted)
            return
        if condition is None:
            self._context.skipped["without a code"] += 0 if is_null(segment) else 1
            return
        if entry.corrects and earlier:
            condition = condition._replace(encounter_id=earlier.encounter_id, time=earlier.time)
            if (earlier.system, earlier.code) != (condition.system, condition.code):
                yield _Change("retract", earlier)
        self._in_this_message[key] = condition
        yield _Change("condition", condition)


def _trigger(message: Message) -> str:
    """The trigger event, which the oldest versions give only in EVN."""
    if trigger := message.header.get(MSH.MESSAGE_TYPE, MSG.TRIGGER_EVENT):
        return trigger
    event = message.first("EVN")
    return event.get(EVN.TYPE_CODE) if event else ""


def _time_sent(message: Message) -> str | None:
    """When the event occurred, else when it was recorded, else when the message was made."""
    event_time = None
    if event := message.first("EVN"):
        event_time = event.time(EVN.OCCURRED_TIME) or event.time(EVN.RECORDED_TIME)
    return event_time or message.header.time(MSH.TIME)


def _states_diagnoses(visit: VisitGroup, changes: list[_Change]) -> bool:
    """An update with no DG1 says nothing about them, and nor does one whose entries all lack a code."""
    diagnoses = [segment for segment in visit.entries if segment.name == "DG1"]
    if diagnoses and changes:
        return True
    return any(is_null(segment) for segment in diagnoses)


def _as_event(change: _Change, occasion: _Occasion) -> UncheckedEvent:
    return UncheckedEvent(change.kind, occasion.patient_id, change.condition._asdict())
