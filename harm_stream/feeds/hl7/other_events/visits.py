"""What kind of visit a PV1 says it is: its patient class, hospital service and type of admission."""

from collections.abc import Iterator

from harm_stream.feeds import source_ids
from harm_stream.feeds.hl7.fields import CE, PV1
from harm_stream.feeds.hl7.other_events.scope import MessageScope, latest_of
from harm_stream.feeds.hl7.subjects import VisitGroup
from harm_stream.feeds.hl7.syntax import Segment
from harm_stream.feeds.hl7.unchecked import UncheckedEvent
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.records.events import VISIT
from harm_stream.records.times import encounter_name

_TABLE = "http://terminology.hl7.org/CodeSystem/v2-"
_CLASSES = f"{_TABLE}0004"
_SYSTEMS = {PV1.PATIENT_CLASS: _CLASSES, PV1.HOSPITAL_SERVICE: f"{_TABLE}0069", PV1.ADMISSION_TYPE: f"{_TABLE}0007"}
_CLASS_NAMES = {
    "E": "emergency visit",
    "I": "inpatient stay",
    "O": "outpatient visit",
    "R": "recurring visit",
    "B": "obstetric visit",
}
_PRE_ADMISSION = "P"
_NOT_APPLICABLE = "N"
_UNKNOWN = "U"

# Trigger events, from table 0003.
_REGISTRATION = "A04"
_OPENINGS = {"A01", _REGISTRATION}
_TRANSFERS = {"A02", "A06", "A07"}  # the last two change the class
_PROOFS = {*_OPENINGS, *_TRANSFERS, "A03", "A13"}  # each says that the patient came
_MENTIONS = {"A08", "P01", "P03", "P05", "P11", "P12"}  # updates and bills, which may be of a visit that is only booked
_BOOKINGS = {"A05", "A14"}


def is_booking(visit: VisitGroup, scope: MessageScope) -> bool:
    """Whether the visit is yet to happen."""
    if scope.trigger in _PROOFS and scope.trigger != _REGISTRATION:  # whatever class and date it still has
        return False
    return scope.trigger in _BOOKINGS or visit.patient_class == _PRE_ADMISSION or scope.is_planned(visit.admitted)


def visit_kinds(visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """Each kind is sent once. One that comes later, as when an emergency patient is admitted, has its own time."""
    if visit.pv1 is None or visit.patient_class == _NOT_APPLICABLE:
        return
    if scope.trigger not in _PROOFS | _MENTIONS | _BOOKINGS:
        return
    is_opening = scope.trigger in _OPENINGS
    is_placed = is_opening or visit.admitted or (visit.id and scope.trigger in _PROOFS)
    if is_booking(visit, scope) or not is_placed:
        scope.skip("visits that are not known to have begun")
        return
    start = visit.admitted or scope.occurred
    name = encounter_name(visit.id, start)
    if not is_opening and not scope.sent.rows_at(scope.patient.value, name):
        scope.sent.recall(is_essential=False)
    yield from _redated(visit, scope)
    has_begun = any(row.type == VISIT for row in scope.sent.rows_at(scope.patient.value, name))
    is_later = has_begun or scope.trigger in _TRANSFERS
    time = latest_of(start, scope.occurred) if is_later and visit.id else start
    for field, coding in _kinds(visit.pv1, scope):
        source_id = source_ids.of_part(source_ids.of_entry("PV1", str(field), coding.code), name)
        earlier = scope.sent.row_with(scope.patient.value, source_id)
        # An update that follows a cancellation does not bring the visit back.
        if earlier is None or (earlier.is_withdrawn and scope.trigger in _PROOFS):
            yield scope.event(VISIT, coding, encounter_id=visit.id, time=time, source_id=source_id)


def _redated(visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """While the class is the same, another time of admission is a correction."""
    if not (visit.id and visit.admitted) or scope.trigger in _TRANSFERS:
        return
    rows = [row for row in scope.sent.rows_at(scope.patient.value, visit.id) if row.type == VISIT]
    classes = [row for row in rows if row.system == _CLASSES]
    if [row.code for row in classes] != [visit.patient_class] or classes[0].time == visit.admitted:
        return
    for row in rows:
        if row.time == classes[0].time:
            yield UncheckedEvent(VISIT, scope.patient, row.statement() | {"time": visit.admitted})


def _kinds(pv1: Segment, scope: MessageScope) -> Iterator[tuple[int, InputCoding]]:
    for field, system in _SYSTEMS.items():
        code = pv1.get(field)
        if field == PV1.PATIENT_CLASS:
            code = code.upper()
            if code and code not in (_UNKNOWN, _PRE_ADMISSION):
                yield field, InputCoding(code, system, _CLASS_NAMES.get(code) or pv1.get(field, CE.TEXT))
        elif code and (coding := scope.coding(VISIT, pv1, field, system=system)):
            yield field, coding
