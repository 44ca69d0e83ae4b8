"""Procedures, from PR1, which is in the standard's chapter 6."""

from collections.abc import Iterator

from harm_stream.feeds import source_ids
from harm_stream.feeds.hl7.entries import source_in
from harm_stream.feeds.hl7.fields import PR1, PV1
from harm_stream.feeds.hl7.other_events.scope import MessageScope
from harm_stream.feeds.hl7.other_events.visits import is_booking
from harm_stream.feeds.hl7.subjects import VisitGroup
from harm_stream.feeds.hl7.syntax import Segment
from harm_stream.feeds.hl7.unchecked import UncheckedEvent
from harm_stream.records.times import DATE_LENGTH

_PROCEDURE = "procedure"
_RECORDING_TYPES = ("ADT", "BAR", "DFT")  # in a referral or a request for authorisation, it is only asked for
# Table 0206.
_DELETE = "D"
_UPDATE = "U"
_NO_CHANGE = "X"


def procedures(visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    for segment in visit.others:
        if segment.name != "PR1":
            continue
        action = segment.get(PR1.ACTION_CODE).upper()
        if action == _NO_CHANGE:
            scope.skip("other events that are marked as unchanged")
        elif action == _DELETE:
            yield from _deletion(segment, visit, scope)
        else:
            if action == _UPDATE:
                scope.sent.recall(is_essential=False)
            yield from _statement(segment, visit, scope)


def _statement(pr1: Segment, visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    stated = scope.time(pr1, PR1.TIME)
    if scope.message_type not in _RECORDING_TYPES or is_booking(visit, scope) or scope.is_planned(stated):
        scope.skip("procedures that are not known to have been done")
    elif coding := scope.coding(_PROCEDURE, pr1, PR1.CODE, system=pr1.get(PR1.CODING_METHOD)):
        source_id = scope.unique(_source_id(pr1, visit, coding.code, stated or (None if visit.id else scope.occurred)))
        held = scope.held(source_id)
        time = stated or (held.time if held else scope.time(visit.pv1, PV1.DISCHARGE_TIME) or scope.occurred)
        yield scope.event(_PROCEDURE, coding, encounter_id=visit.id, time=time, source_id=source_id)


def _deletion(pr1: Segment, visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """With neither an id nor a date, it is of each procedure in the visit that has its code."""
    if pr1.get(PR1.IDENTIFIER):
        yield scope.retraction(_source_id(pr1, visit, "", None))
    elif coding := scope.coding(_PROCEDURE, pr1, PR1.CODE, system=pr1.get(PR1.CODING_METHOD)):
        stated = scope.time(pr1, PR1.TIME)
        found = []
        if visit.id and not stated:
            scope.sent.recall(is_essential=True)
            rows = scope.sent.rows_at(scope.patient.value, visit.id)
            found = [row.source_id for row in rows if row.type == _PROCEDURE and row.code == coding.code]
        yield from map(scope.retraction, found or [_source_id(pr1, visit, coding.code, stated)])


def _source_id(pr1: Segment, visit: VisitGroup, code: str, time: str | None) -> str:
    """A procedure that has no id is known by its code and its day."""
    day = (time or "")[:DATE_LENGTH]
    source = source_in(pr1, PR1.IDENTIFIER) or source_ids.of_entry("PR1", day, code)
    return source_ids.of_part(source, visit.id) if visit.id else source
