"""Results, from OBX. They are filed by the day on which they were reported, and not in a visit."""

from collections.abc import Iterator

from harm_stream.feeds import source_ids
from harm_stream.feeds.hl7.fields import OBR, OBX
from harm_stream.feeds.hl7.other_events import values
from harm_stream.feeds.hl7.other_events.orders import OrderGroup
from harm_stream.feeds.hl7.other_events.scope import MessageScope, is_before, latest_of
from harm_stream.feeds.hl7.subjects import VisitGroup
from harm_stream.feeds.hl7.syntax import NULL, Segment
from harm_stream.feeds.hl7.unchecked import UncheckedEvent
from harm_stream.feeds.joining.sent import SentRow
from harm_stream.feeds.values.results import LabResult

_MEASUREMENT = "measurement"
_KIND = "OBR"  # of a result's source
# Statuses of a result, from table 0085, and of all of an order's results, from table 0123.
_CORRECTED = "C"
_WITHDRAWN = ("D", "W", "X", "N")  # deleted, wrong, not obtainable, and not sought
_AWAITED = ("I", "O")
_ORDER_AWAITED = ("I", "O", "S")
_ORDER_CANCELLED = "X"

_REPEATING_TYPES = ("ADT", "BAR", "DFT")  # every message about a visit may give its observations again
_VACCINATIONS = "VXU"  # its OBX segments are about funding and leaflets
_NOT_RESULTS = "results that were cancelled, deleted or not obtained"


def measurements(order: OrderGroup, visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    observations = order.all("OBX")
    if order.result_status == _ORDER_CANCELLED or order.is_cancelled:
        yield from _cancellation(order, visit, scope)
        return
    notes = set(observations) if scope.message_type == _VACCINATIONS else values.notes_among(observations)
    with_results = {_name(obx) for obx in observations if obx not in notes}
    for obx in observations:
        status = obx.get(OBX.RESULT_STATUS).upper()
        is_withdrawn = status in _WITHDRAWN or obx.raw(OBX.VALUE).strip() == NULL or values.says_not_performed(obx)
        reason = _NOT_RESULTS if is_withdrawn else _why_no_result(obx, order, is_note=obx in notes)
        if reason is None:
            yield from _result(obx, order, _source_id(obx, order, visit, scope), scope)
            continue
        scope.skip(reason)
        is_comment = obx in notes and _name(obx) in with_results
        if (is_withdrawn or status == _CORRECTED) and not is_comment:
            source_id = _source_id(obx, order, visit, scope)
            if not scope.is_used(source_id):  # a message may give the right result, and then the wrong one
                yield scope.retraction(source_id)


def _why_no_result(obx: Segment, order: OrderGroup, *, is_note: bool) -> str | None:
    status = obx.get(OBX.RESULT_STATUS).upper()
    if is_note:
        return "observations that are documents, notes or dates"
    if status in _AWAITED or (not status and order.result_status in _ORDER_AWAITED) or values.is_blank(obx):
        return "observations that hold no result"
    return None


def _result(obx: Segment, order: OrderGroup, source_id: str, scope: MessageScope) -> Iterator[UncheckedEvent]:
    coding = scope.coding(_MEASUREMENT, obx, OBX.IDENTIFIER)
    if coding is None:
        return
    result = values.number_in(obx)
    if result is None:
        scope.context.warn_of_valueless_results()
    source_id = scope.unique(source_id)
    is_correction = (obx.get(OBX.RESULT_STATUS).upper() or order.result_status) == _CORRECTED
    if _CORRECTED in (order.result_status, obx.get(OBX.RESULT_STATUS).upper()):
        scope.sent.recall(is_essential=False)
    time = _time_reported(obx, order, scope, is_correction=is_correction)
    if held := scope.held(source_id):
        time = _time_restated(held, result, time, scope)
    yield scope.event(_MEASUREMENT, coding, time=time, source_id=source_id, **(result._asdict() if result else {}))


def _time_reported(obx: Segment, order: OrderGroup, scope: MessageScope, *, is_correction: bool) -> str | None:
    """The specimen's time is too early, and a correction may come long after the analysis."""
    reported = scope.time(order.obr, OBR.REPORT_TIME)
    analysed = None if is_correction and not reported else scope.time(obx, OBX.ANALYSIS_TIME)
    return latest_of(reported, analysed) or scope.created


def _time_restated(held: SentRow, result: LabResult | None, time: str | None, scope: MessageScope) -> str | None:
    """A result that is sent again was known before. A new value was not, even if it bears the old one's time."""
    if not (held.time and time):
        return time
    if (held.value, held.comparator, held.unit) == (result or (None, None, None)):
        return time if is_before(time, held.time) else held.time
    return time if is_before(held.time, time) else latest_of(time, scope.created)


def _cancellation(order: OrderGroup, visit: VisitGroup, scope: MessageScope) -> Iterator[UncheckedEvent]:
    """Take back the results that the message lists, and any others that the order is known to have."""
    if order.obr is None and any(segment.name.startswith("RX") for segment in order.details):
        return
    listed = [_source_id(obx, order, visit, scope) for obx in order.all("OBX")]
    scope.context.skipped[_NOT_RESULTS] += len(listed)
    known = []
    if source := order.filler_source(_KIND) or order.placer_source(_KIND):
        if not scope.sent.recall(is_essential=not listed):
            scope.context.warn(
                "an order was cancelled, but any results that another run sent for it stay. "
                "Allow this client to read the topics of events and patients"
            )
        service = order.obr.get(OBR.SERVICE) if order.obr else ""
        start = source_ids.of_part(source, f"{service}^" if service else "")
        known = [row.source_id for row in scope.held_rows(source) if (row.source_id or "").startswith(start)]
    if order.obr and not (listed or known):
        scope.skip("cancelled orders that have no known results")
    yield from map(scope.retraction, dict.fromkeys([*listed, *known]))


def _source_id(obx: Segment, order: OrderGroup, visit: VisitGroup, scope: MessageScope) -> str:
    """It names the order's service too, since the panels of one specimen often share a number."""
    observed = scope.time(obx, OBX.OBSERVATION_TIME) or scope.time(order.obr, OBR.OBSERVATION_TIME)
    source = order.filler_source(_KIND) or order.placer_source(_KIND)
    if source is None:
        visit_id = visit.id if scope.message_type in _REPEATING_TYPES else None
        source = source_ids.of_entry(_KIND, "", f"at {observed or visit_id or scope.created}")
    service = order.obr.get(OBR.SERVICE) if order.obr else ""
    name = f"{service}^{_name(obx)}"
    source_id = source_ids.of_part(source, name)
    # An order may hold a series under one code, with no sub-ids. Their times tell apart those after the first.
    in_series = source_ids.of_part(source, f"{name}^{observed}")
    if observed and scope.held(in_series):
        return in_series
    return in_series if observed and scope.is_used(source_id) else source_id


def _name(obx: Segment) -> str:
    return f"{values.code_sent(obx)}^{obx.get(OBX.SUB_ID)}"
