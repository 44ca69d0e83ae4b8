"""Drugs that were prescribed, dispensed or given. They are filed by their days, and not in a visit."""

from collections.abc import Iterator

from harm_stream.feeds import source_ids
from harm_stream.feeds.hl7.fields import ORC, RXA, RXD, RXE, RXG, RXO, TQ, TQ1
from harm_stream.feeds.hl7.other_events.orders import OrderGroup
from harm_stream.feeds.hl7.other_events.scope import MessageScope, is_before, latest_of
from harm_stream.feeds.hl7.syntax import Segment
from harm_stream.feeds.hl7.unchecked import UncheckedEvent
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.records.codes import CVX

_DRUG = "drug"
_KIND = "ORC"  # of a drug's source
_PRESCRIPTIONS = {"RXE": RXE.CODE, "RXG": RXG.CODE, "RXO": RXO.CODE}  # the pharmacy's code is the best
_PHARMACY_TYPES = ("OMP", "RDE", "RGV", "ORM")  # in these, an ORC alone may be about a prescription
_VACCINATIONS = "VXU"
_NO_VACCINE = (CVX, "998")
# Order controls, from table 0119, and statuses, from table 0038.
_ENDING_CONTROLS = ("DC", "DR", "OD", "RP", "RQ", "RU")  # discontinued or replaced
_ENDED_STATUSES = ("DC", "RP")
_IDLE_CONTROLS = ("HD", "HR", "OH", "DE", "DF", "SS", "UC", "UD", "UF", "UH", "UM", "UR", "UX")  # holds and refusals
_ON_HOLD = "HD"
# Completion statuses, from table 0322, and actions, from table 0206.
_GIVEN = ("CP", "PA")
_NOT_GIVEN = ("RE", "NA")
_DELETE = "D"
_NO_CHANGE = "X"

_NOT_DRUGS = "drugs that were cancelled, refused or not given"


def drugs(order: OrderGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """A message about a dose or a dispense may repeat its prescription, which is not counted again."""
    if doses := order.all("RXA"):
        for rxa in doses:
            yield from _dose(rxa, order, scope)
    elif dispenses := order.all("RXD"):
        for rxd in dispenses:
            yield from _dispense(rxd, order, scope)
    else:
        segment = next(filter(None, map(order.first, _PRESCRIPTIONS)), None)
        if segment or (order.orc and not order.obr and scope.message_type in _PHARMACY_TYPES):
            yield from _prescription(segment, order, scope)


def _dose(rxa: Segment, order: OrderGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """A vaccination has an order's number to itself. Other doses share one, and are known by their times."""
    action = rxa.get(RXA.ACTION_CODE).upper()
    if action == _NO_CHANGE:
        scope.skip("other events that are marked as unchanged")
        return
    coding = scope.coding(_DRUG, rxa, RXA.CODE)
    if coding is None:
        return
    time = scope.time(rxa, RXA.START_TIME)
    source = _source(order)
    name = f"dose^{coding.code}^{time or rxa.get(RXA.COUNTER)}"
    source_id = _part(source, name)
    if scope.message_type == _VACCINATIONS and source:
        vaccination = _part(source, f"dose^{coding.code}")
        source_id = source_id if scope.is_used(vaccination) else vaccination
    status = rxa.get(RXA.COMPLETION_STATUS).upper()
    is_in_doubt = order.is_cancelled or bool(rxa.get(RXA.REFUSAL_REASON))
    is_withheld = status in _NOT_GIVEN or (is_in_doubt and status not in _GIVEN)
    if is_withheld or action == _DELETE or order.is_cancellation or (coding.system, coding.code) == _NO_VACCINE:
        scope.skip(_NOT_DRUGS)
        yield scope.retraction(source_id)
    else:
        yield scope.event(_DRUG, coding, time=time or scope.created, source_id=scope.unique(source_id))


def _dispense(rxd: Segment, order: OrderGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    coding = scope.coding(_DRUG, rxd, RXD.CODE)
    if coding is None:
        return
    time = scope.time(rxd, RXD.TIME)
    source_id = _part(_source(order), f"dispense^{coding.code}^{time or rxd.get(RXD.COUNTER)}")
    if order.is_cancelled:
        scope.skip(_NOT_DRUGS)
        yield scope.retraction(source_id)
    else:
        yield scope.event(_DRUG, coding, time=time or scope.created, source_id=scope.unique(source_id))


def _prescription(segment: Segment | None, order: OrderGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """An order is one row, however many messages tell of it. It counts once it is both written and due to begin."""
    coding = scope.coding(_DRUG, segment, _PRESCRIPTIONS[segment.name]) if segment else None
    start, end = _course(order, scope)
    written = scope.time(order.orc, ORC.TRANSACTION_TIME)
    if source := _source(order):
        source_id = _prescription_id(source, coding, scope)
    elif coding:
        source_id = _part(None, f"order^{coding.code}^{start or written or scope.created}")
    else:
        return
    if order.control in _IDLE_CONTROLS or order.status == _ON_HOLD:
        scope.skip("orders that are on hold, and requests that were refused")
    elif order.is_cancelled:
        scope.skip(_NOT_DRUGS)
        yield scope.retraction(source_id)
    elif order.control in _ENDING_CONTROLS or order.status in _ENDED_STATUSES:
        stopped = scope.time(order.orc, ORC.EFFECTIVE_TIME) or written or scope.created
        is_over = end and stopped and is_before(end, stopped)
        yield from _discontinuation(coding, source_id, start, end if is_over else stopped, scope)
    elif coding:
        held = scope.held(source_id)
        if held and held.code == coding.code:
            written = held.time
        time = latest_of(written, start) or scope.created
        end = None if end and time and is_before(end, time) else end
        yield scope.event(_DRUG, coding, time=time, end=end, source_id=source_id)


def _prescription_id(source: str, coding: InputCoding | None, scope: MessageScope) -> str:
    """Some senders give several drugs one number. A later message about one of them finds it by its code."""
    first = _part(source, "order")
    for row in scope.held_rows(source):
        if coding and row.source_id and row.code == coding.code and source_ids.pair_of(row.source_id) == first:
            scope.unique(row.source_id)
            return row.source_id
    return scope.unique(first)


def _discontinuation(
    coding: InputCoding | None, source_id: str, start: str | None, end: str | None, scope: MessageScope
) -> Iterator[UncheckedEvent]:
    """End the course, or take it back if it had not begun."""
    scope.sent.recall(is_essential=False)
    held = scope.held(source_id)
    began = start or (held.time if held else None)
    if began and end and is_before(end, began):
        scope.skip(_NOT_DRUGS)
        yield scope.retraction(source_id)
    elif held:
        yield UncheckedEvent(_DRUG, scope.patient, held.statement() | {"end": latest_of(held.time, end)})
    elif coding and began:
        yield scope.event(_DRUG, coding, time=began, end=end, source_id=source_id)
    else:
        scope.skip("discontinued orders that are not known to have begun")


def _course(order: OrderGroup, scope: MessageScope) -> tuple[str | None, str | None]:
    """When it starts and ends. A tapering course has several TQ1 segments."""
    if timings := order.all("TQ1"):
        return scope.time(timings[0], TQ1.START_TIME), scope.time(timings[-1], TQ1.END_TIME)
    for segment, field in ((order.first("RXE"), RXE.TIMING), (order.orc, ORC.TIMING), (order.first("RXG"), RXG.TIMING)):
        course = scope.time(segment, field, TQ.START_TIME), scope.time(segment, field, TQ.END_TIME)
        if any(course):
            return course
    return None, None


def _source(order: OrderGroup) -> str | None:
    """The prescriber's number is the best, since the pharmacy's is not in the first message."""
    return order.placer_source(_KIND) or order.filler_source(_KIND)


def _part(source: str | None, name: str) -> str:
    return source_ids.of_part(source or source_ids.of_entry(_KIND, "", "with no number"), name)
