"""What the tables and resources of an export say about a patient, before they are joined."""

from msgspec import Struct

from harm_stream.records.events import Traits


class _Fact(Struct, tag=True, array_like=True, gc=False):
    place: str  # the words that say where in the input it was


class Person(_Fact):
    """Some of a patient's traits."""

    traits: Traits
    birth: str | None = None
    birth_lacks_century: bool = False
    origin: str | None = None  # the time that their findings' offsets count from
    replaced_by: str | None = None  # the id of the patient whom this one is merged into
    survivor_alias: str | None = None  # under which that patient may be noted with their own id


class Visit(_Fact):
    """An encounter, as its own table or resource describes it."""

    id: str
    start: str | None
    end: str | None = None
    takes_onsets: bool = False  # a condition with no encounter is reported at the next such visit
    cancelled: bool = False
    ranks: dict[str, float] = {}  # of the findings that it lists, by their ids


class Finding(_Fact, kw_only=True):
    """A record of a condition."""

    code: str
    system: str | None = None
    display: str | None = None
    encounter: str | None = None
    time: str | None = None
    standing: bool = False
    order: float | None = None  # within its encounter
    id: str | None = None  # of the record, so that a later version can correct it
    retracted: bool = False
    offset: float | None = None  # in place of a time: minutes from the start of its stay, or from the patient's origin
    stay: str | None = None
    stated_in: str | None = None  # the type of a FHIR resource that gives it, other than Condition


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


Fact = Person | Visit | Finding | Stay | Period | Died
