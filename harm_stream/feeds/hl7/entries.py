"""A diagnosis (DG1, in the standard's chapter 6) or a problem (PRB, in chapter 12), read into one form."""

from typing import NamedTuple

from harm_stream.feeds.context import Choices
from harm_stream.feeds.hl7.fields import CE, DG1, PRB
from harm_stream.feeds.hl7.subjects import VisitGroup
from harm_stream.feeds.hl7.syntax import NULL, Segment
from harm_stream.feeds.values.codings import InputCoding, chosen

_CORRECTING_ACTIONS = ("U", "UP", "CO")  # a diagnosis's update, and a problem's update and correction
_DELETE_PROBLEMS = "PC3"  # a trigger event
_CODINGS = (
    (CE.IDENTIFIER, CE.TEXT, CE.SYSTEM),
    (CE.ALTERNATE_IDENTIFIER, CE.ALTERNATE_TEXT, CE.ALTERNATE_SYSTEM),
)


class Stated(NamedTuple):
    """A condition, and where in the record it goes. The fields are those of a condition event."""

    encounter_id: str | None
    time: str | None
    code: str
    system: str | None
    display: str | None


class ListEntry(NamedTuple):
    """What a segment says."""

    list_name: str  # a patient has one list of problems, and a list of diagnoses for each visit
    instance: str  # the sender's id for the entry in that list, which may be blank
    condition: Stated | None  # None if it has no code
    deletes: bool
    corrects: bool


def diagnosis(segment: Segment, visit: VisitGroup, sent: str | None, choices: Choices) -> ListEntry:
    condition = None
    if coding := _coding(segment, DG1.CODE, choices, default_system=segment.get(DG1.CODING_METHOD)):
        time = segment.time(DG1.TIME) or visit.admitted or sent
        condition = Stated(visit.id or None, time, coding.code, coding.system, coding.display)
    action = segment.get(DG1.ACTION_CODE)
    return ListEntry(
        list_name=f"DG1 {visit.id}",
        instance=segment.get(DG1.IDENTIFIER),
        condition=condition,
        deletes=action == "D",
        corrects=action in _CORRECTING_ACTIONS,
    )


def problem(segment: Segment, visit: VisitGroup, sent: str | None, trigger: str, choices: Choices) -> ListEntry:
    instance = segment.get(PRB.INSTANCE_ID)
    condition = None
    if coding := _coding(segment, PRB.PROBLEM_ID, choices):
        own_time = segment.time(PRB.ESTABLISHED_TIME) or segment.time(PRB.ONSET_TIME)
        time = own_time or visit.admitted or segment.time(PRB.ACTION_TIME) or sent
        encounter_id = visit.id or None
        if instance and not encounter_id and not own_time:
            encounter_id = f"problem {instance}"  # an encounter by itself, so that a deletion can find it
        condition = Stated(encounter_id, time, coding.code, coding.system, coding.display)
    action = segment.get(PRB.ACTION_CODE)
    is_unchanged = action == "UC"
    return ListEntry(
        list_name="PRB",
        instance=instance,
        condition=condition,
        deletes=action == "DE" or (trigger == _DELETE_PROBLEMS and not is_unchanged),
        corrects=action in _CORRECTING_ACTIONS,
    )


def is_null(segment: Segment) -> bool:
    """A first segment of nulls deletes the whole list. PRB's action and code have the same numbers as these fields."""
    return NULL in (segment.raw(DG1.SET_ID).strip(), segment.raw(DG1.CODE).strip())


def _coding(segment: Segment, field: int, choices: Choices, default_system: str = "") -> InputCoding | None:
    """The field's first coding that says something, unless the user prefers the system of its alternate."""
    codings = []
    for identifier, text, system in _CODINGS:
        if code := segment.get(field, identifier):
            system_name = segment.get(field, system) or default_system
            codings.append(InputCoding(code, choices.system(system_name), segment.get(field, text) or None))
    return chosen(codings, choices)
