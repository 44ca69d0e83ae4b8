"""What the tables and resources of an export say about a patient, before they are joined."""

from collections.abc import Callable
from typing import Literal

import msgspec
from msgspec import Struct

from harm_stream.feeds.source_ids import source_of
from harm_stream.records.events import CONDITION, Comparator, Traits

LineAction = Literal["replace", "reverse", "void"]


class _Fact(Struct, tag=True, tag_field="fact", array_like=True, gc=False):
    place: str  # the words that say where in the input it was


class Person(_Fact):
    """Some of a patient's traits."""

    traits: Traits
    birth: str | None = None
    birth_lacks_century: bool = False
    origin: str | None = None  # the time that their findings' offsets count from
    replaced_by: str | None = None  # the id of the patient whom this one is merged into
    survivor_alias: str | None = None  # under which that patient may be noted with their own id
    age_known_at: str | None = None  # if `birth` was worked out from an age, the time of that age


class StatedVisit(_Fact):
    """An encounter, as its own table or resource describes it."""

    id: str
    start: str | None
    end: str | None = None
    takes_onsets: bool = False  # a condition with no encounter is reported at the next such visit
    cancelled: bool = False
    ranks: dict[str, float] = {}  # of the findings that it lists, by their ids
    source: str | None = None  # the FHIR resource that it is
    is_stay: bool = False  # whether its undated findings take its end


class Finding(_Fact, kw_only=True):
    """A record of a condition, or of an other event if it has that `type`."""

    code: str
    system: str | None = None
    display: str | None = None
    encounter: str | None = None
    time: str | None = None
    standing: bool = False
    order: float | None = None  # within its encounter
    id: str | None = None  # of the record, so that a later version can correct it
    source_id: str | None = None  # the same, if a later run can know the record by it
    version: float | None = None  # of the record. A higher one wins, wherever it is in the input.
    retracted: bool = False
    offset: float | None = None  # in place of a time: minutes from the start of its stay, or from the patient's origin
    stay: str | None = None
    stated_in: str | None = None  # the type of a FHIR resource that gives it, unless that is Condition
    document: str | None = None  # the C-CDA file that gives it, which another may replace
    awaits_discharge: bool = False  # whether it was coded at the end of its encounter, and so was not known before
    discharge: str | None = None  # that end, if its own row gives it
    type: str = CONDITION
    value: float | None = None
    unit: str | None = None
    comparator: Comparator | None = None
    end: str | None = None
    within: str | None = None  # the encounter that an other event names, even if it is filed by its day
    made: str | None = None  # when a measurement was made, which may be before it was reported
    medication: tuple[str, ...] = ()  # in place of a code: the keys under which its FHIR Medication may be noted

    @property
    def source(self) -> str | None:
        return source_of(self.source_id) if self.source_id else None


class ClaimLine(_Fact, kw_only=True):
    """A row of a claim, or of any other record that a table may correct with another row."""

    claim: str
    findings: list[Finding]
    number: str = ""  # of the line
    version: float | None = None
    replaces: str | None = None  # the id of another claim, which this adjusts or reverses
    action: LineAction | None = None
    amount: float | None = None
    stands: bool = True  # if not, it gives no findings, and may still undo other lines
    lists_all: bool = True  # whether it has all of its claim's diagnoses, and not just one


class Revision(_Fact):
    """A version of a FHIR resource. The findings that follow it take the place of all that the resource gave before."""

    source: str
    version: float | None = None
    is_update: bool = False  # whether it says that there was an earlier version
    is_deleted: bool = False


class Stay(_Fact):
    """A stay in one unit of a hospital, in an export that gives a year and offsets in place of dates."""

    id: str
    admission: str  # to the hospital, which several stays may share
    year: int
    traits: Traits
    minutes_in: float  # from the admission to this stay's start
    admission_minutes: float  # from the admission to the discharge


class Period(_Fact):
    """A time under observation."""

    start: str
    end: str | None


class Died(_Fact):
    time: str | None  # None if the export says only that they have died
    version: float | None = None


class Living(_Fact):
    """The export says that they have not died."""

    version: float | None = None


Fact = Person | StatedVisit | Finding | ClaimLine | Revision | Stay | Period | Died | Living

encode_fact = msgspec.msgpack.Encoder().encode
decode_fact: Callable[[bytes], Fact] = msgspec.msgpack.Decoder(Fact).decode
