"""The messages of `harm.events`.

Errors name the field and never its value, because they reach logs.
"""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Struct

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.codes import identify
from harm_stream.records.times import encounter_name, last_day, moment

Name = Annotated[str, Meta(min_length=1, max_length=limits.NAME_LENGTH)]
OptionalName = Annotated[str, Meta(max_length=limits.NAME_LENGTH)] | None
TraitValue = Annotated[str, Meta(max_length=limits.NAME_LENGTH)] | int | float | bool | None
Traits = dict[str, TraitValue]

_SEPARATOR = "\x1f"  # between the system and the code in a condition's key
_INT64_BOUND = 2**63


def condition_key(system: str | None, code: str) -> str:
    """A condition's identity as one string."""
    return f"{system}{_SEPARATOR}{code}" if system else code


def system_and_code(key: str) -> tuple[str | None, str]:
    """The inverse of `condition_key`."""
    system, _, code = key.rpartition(_SEPARATOR)
    return system or None, code


def _identified(system: str | None, code: str) -> tuple[str | None, str]:
    """The system and the code, checked and in their one spelling."""
    if _SEPARATOR in code or code.isspace():
        raise ValueError("code is blank or holds a control character")
    return identify(system, code) if system else (None, code)


def _normalise(reported: "Report | Condition") -> None:
    """Check a reported condition, give it its one spelling, and cut a long display name."""
    reported.system, reported.code = _identified(reported.system, reported.code)
    if reported.time:
        moment(reported.time)
    if reported.display:
        reported.display = reported.display[: limits.NAME_LENGTH]


class Report(Struct, omit_defaults=True, gc=False):
    """One condition as it was reported."""

    # The event that brings one checks it. A stored record holds thousands, which need no second check.

    code: Name
    system: OptionalName = None
    display: str | None = None
    time: str | None = None
    standing: bool = False
    source_id: OptionalName = None

    @property
    def key(self) -> str:
        return condition_key(self.system, self.code)


class _Event(Struct, tag_field="type", tag=str.lower, omit_defaults=True, kw_only=True, gc=False):
    patient_id: Name
    event_id: OptionalName = None
    id_authority: OptionalName = None  # who gave out patient_id, if it is a record number. Blank if that is not known
    version: Literal[1] = 1


class _EncounterEvent(_Event, kw_only=True):
    encounter_id: OptionalName = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.time:
            moment(self.time)

    @property
    def encounter(self) -> str:
        """The encounter's name."""
        return encounter_name(self.encounter_id, self.time)


class Patient(_Event, kw_only=True):
    """Sets the traits it names and keeps the others. A null value removes a trait.

    `age` is the age on the day `age_at`, from which the other traits hold too. Without that day, the age is pinned
    to the start of the first observed period to arrive, or else to the first dated condition.
    """

    traits: Annotated[dict[Name, TraitValue], Meta(max_length=limits.TRAITS)] = {}
    age_at: str | None = None

    def __post_init__(self) -> None:
        if self.age_at:
            moment(self.age_at)
        for value in self.traits.values():
            if not isinstance(value, int | float):
                continue
            if abs(value) >= _INT64_BOUND or math.isnan(value):
                raise ValueError("a trait's number is out of range")


class Condition(_EncounterEvent, kw_only=True):
    """The patient reported a condition. A standing one is one that the patient came with.

    `source_id` is the sender's own id for it. The event takes the place of the patient's earlier one with that id.
    """

    code: Name
    system: OptionalName = None
    display: str | None = None
    standing: bool = False
    source_id: OptionalName = None

    def __post_init__(self) -> None:
        _normalise(self)

    def report(self) -> Report:
        return Report(self.code, self.system, self.display, self.time, self.standing, self.source_id or None)


class Retract(_EncounterEvent, kw_only=True):
    """Takes out the condition that has this `source_id`, or this code in an encounter or among the standing ones.

    If it has both, the code reaches only a condition that came with no source id.
    """

    code: Name | None = None
    system: OptionalName = None
    source_id: OptionalName = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.code:
            self.system, self.code = _identified(self.system, self.code)
        elif not self.source_id:
            raise ValueError("a retract needs a `code` or a `source_id`")

    @property
    def key(self) -> str | None:
        return condition_key(self.system, self.code) if self.code else None


class Replace(_EncounterEvent, kw_only=True):
    """States the whole of an encounter's conditions. If it has a date, the encounter moves to it."""

    conditions: Annotated[list[Report], Meta(max_length=limits.CONDITIONS_PER_ENCOUNTER)]

    def __post_init__(self) -> None:
        super().__post_init__()
        for place, report in enumerate(self.conditions):
            try:
                _normalise(report)
            except ValueError as error:
                raise ValueError(f"{error} - at `$.conditions[{place}]`") from None

    @property
    def first_time(self) -> str | None:
        """The encounter's own time, else that of its first dated condition."""
        report_times = (report.time for report in self.conditions if report.time)
        return self.time or next(report_times, None)

    @property
    def encounter(self) -> str:
        return encounter_name(self.encounter_id, self.first_time)


class Cancel(_EncounterEvent, kw_only=True):
    """Empties an encounter."""


class Observed(_Event, kw_only=True):
    """A period in which the patient's conditions would have been recorded. Periods that overlap join.

    One with no end lasts until the patient dies, or until it is sent again with an end.
    """

    start: str
    end: str | None = None

    def __post_init__(self) -> None:
        first_day = moment(self.start).day
        if self.end and last_day(self.end) < first_day:
            raise ValueError("end is before start")


class Death(_Event, kw_only=True):
    """The patient has died. Nothing more is predicted for them."""

    time: str

    def __post_init__(self) -> None:
        moment(self.time)


class Alive(_Event, kw_only=True):
    """Takes back a death."""


class Merge(_Event, kw_only=True):
    """Makes two ids one patient. Later events under either are answered under `into`."""

    into: Name
    into_authority: OptionalName = None  # who gave out that id, as in `id_authority`


class Unmerge(_Event, kw_only=True):
    """Gives a merged id back all that was sent under it, before the merge and since."""

    survivor: Name = msgspec.field(name="from")


class Erase(_Event, kw_only=True):
    """Forgets the patient, under all of their ids."""


Change = Patient | Condition | Observed | Death | Alive | Retract | Replace | Cancel  # of one patient's record
Removal = Retract | Cancel | Alive  # the changes that add nothing
Event = Change | Merge | Unmerge | Erase


def reported_keys(event: Event) -> list[str]:
    """The keys of the conditions that an event reports."""
    if isinstance(event, Condition):
        return [condition_key(event.system, event.code)]
    return [report.key for report in event.conditions] if isinstance(event, Replace) else []


_EVENT_BY_TYPE = {kind.__struct_config__.tag: kind for kind in get_args(Event)}
_decoder = msgspec.json.Decoder(Event)
encode_event = msgspec.json.Encoder().encode

# A string with its escapes. One that is never closed runs to the end, so that the search takes linear time.
_JSON_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+(?:"|\Z)', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
# The start of those of msgspec's errors that quote the value.
_QUOTED_VALUE = re.compile(r"^Invalid (enum )?value .* - at `", re.DOTALL)


def _too_deep(message: bytes) -> bool:
    """Whether the JSON is nested past the limit, found without parsing it."""
    if message.count(b"{") + message.count(b"[") <= limits.NESTING:
        return False
    outside_strings = _JSON_STRING.sub(b"", message)
    depth = 0
    for bracket in outside_strings.translate(None, delete=_NOT_BRACKETS):
        depth += 1 if bracket in b"[{" else -1
        if depth > limits.NESTING:
            return True
    return False


def _without_value(error: Exception) -> InputError:
    return InputError(_QUOTED_VALUE.sub("Unsupported value - at `", str(error)))


def decode_event(message: bytes) -> Event:
    """Read one JSON message. Fields that no event has are dropped.

    >>> decode_event(b'{"type": "condition", "patient_id": "p1", "code": 428}')
    Traceback (most recent call last):
    harm_stream.errors.InputError: Expected `str`, got `int` - at `$.code`
    """
    if len(message) > limits.MESSAGE_BYTES:
        raise InputError(f"the message is over the limit of {limits.MESSAGE_BYTES:,} bytes")
    if _too_deep(message):
        raise InputError(f"the message is nested deeper than the limit of {limits.NESTING}")
    try:
        event: Event = _decoder.decode(message)
    except UnicodeDecodeError:
        raise InputError("the message is not UTF-8") from None
    except msgspec.DecodeError as error:
        raise _without_value(error) from None
    return event


def _class_of(fields: object) -> Any:
    """The class that the message names, or else the whole union, so that msgspec says what is wrong.

    msgspec analyses a union anew at every conversion, which costs several times what the conversion does.
    """
    tag = fields.get("type") if isinstance(fields, dict) else None
    return _EVENT_BY_TYPE.get(tag, Event) if isinstance(tag, str) else Event


def make_event(fields: Mapping[str, Any]) -> Event:
    """Check a message that is already parsed."""
    try:
        event: Event = msgspec.convert(fields, _class_of(fields))
    except (msgspec.ValidationError, UnicodeError) as error:
        raise _without_value(error) from None
    return event
