"""The state machine for merges and erasures. Files, `Predictor` and the worker all drive it.

An id's state is its record, which either holds a patient or names the survivor that it was merged into. A step reads
one delivery for one id, changes only that id's record, and says what must go on to other ids. It reads no clock and
does no I/O. The driver carries the deliveries: `Population` in memory, and the worker through Kafka.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from msgspec.structs import replace

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.authorities import check_same
from harm_stream.records.events import Erase, Event, Merge
from harm_stream.records.record import Record

Role = Literal[
    "event",  # as a producer sent it
    "part",  # a piece of a merged record
    "merged",  # the end of that record
    "forget",  # drop this merged-away id, because its survivor was erased
]


class Delivery(NamedTuple):
    """An event on its way to the id that it names."""

    event: Event
    role: Role = "event"
    trail: Sequence[str] = ()  # the merged-away ids that it has passed through
    aliases: Sequence[str] = ()  # with "merged", the ids that the survivor takes over


class Step(NamedTuple):
    """What the driver must do once a delivery has been read."""

    onward: Sequence[Delivery] = ()  # carry these, in order
    erases: bool = False  # remove the record
    answers: bool = False  # the event has ended here, so answer it from this record


_NOTHING = Step()
_ANSWER = Step(answers=True)


def step(record: Record, delivery: Delivery) -> Step:
    """Read a delivery for the record's id. Raises `InputError` if the event is refused.

    >>> old = Record("p2")
    >>> _ = step(old, Delivery(Merge(patient_id="p2", into="p1")))
    >>> step(old, Delivery(Erase(patient_id="p2"))).onward[0].event.patient_id
    'p1'
    """
    event = delivery.event
    if delivery.role == "forget":
        return Step(erases=record.merged_into is not None)
    if event.id_authority is not None:
        check_same(record.authority, event.id_authority)
        record.authority = record.authority or event.id_authority
    if record.merged_into is not None and not _ends_a_circle(record.patient_id, delivery.trail):
        readdressed = replace(event, patient_id=record.merged_into, id_authority=None)
        return Step([delivery._replace(event=readdressed, trail=[*delivery.trail, record.patient_id])])

    record.merged_into = None  # an id that ends a circle of merges is a patient again
    if isinstance(event, Erase):
        return Step(forget(record.aliases), erases=True, answers=True)
    if isinstance(event, Merge):
        return _merge(record, event, delivery)
    if delivery.role == "part":
        record.inherit(event)
        return _NOTHING  # the merge is answered once, after its last part
    record.apply(event)
    return _ANSWER


def forget(aliases: Sequence[str]) -> list[Delivery]:
    """The deliveries that free these merged-away ids."""
    return [Delivery(Erase(patient_id=alias), "forget") for alias in aliases]


def _merge(record: Record, merge: Merge, delivery: Delivery) -> Step:
    if delivery.role == "merged":
        _add_aliases(record, delivery.aliases)
        return _ANSWER
    if merge.into == record.patient_id or merge.into in record.aliases:
        return _ANSWER  # they are one patient already
    return Step(_hand_over(record, merge))


def _hand_over(record: Record, merge: Merge) -> list[Delivery]:
    """Send the whole record to the survivor, and leave only a pointer to them behind."""
    trail = [record.patient_id]
    parts = [Delivery(part, "part", trail) for part in record.handover(merge.into)]
    end = replace(merge, patient_id=merge.into, id_authority=None)
    aliases = [record.patient_id, *record.aliases]
    record.clear()
    record.merged_into = merge.into
    return [*parts, Delivery(end, "merged", trail, aliases)]


def _add_aliases(record: Record, ids: Sequence[str]) -> None:
    distinct = dict.fromkeys([*record.aliases, *ids])
    aliases = [alias for alias in distinct if alias != record.patient_id]
    if len(aliases) > limits.MERGED_IDS:
        raise InputError(f"the patient is past the limit of {limits.MERGED_IDS} merged ids")
    record.aliases = aliases


def _ends_a_circle(patient_id: str, trail: Sequence[str]) -> bool:
    """Ids merged into each other at the same moment relay in a circle. The least of them survives."""
    if patient_id not in trail:
        return False
    circle = trail[trail.index(patient_id) :]
    return patient_id == min(circle)
