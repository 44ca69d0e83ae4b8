"""What the tables and resources of an export say about a patient, before they are joined."""

from msgspec import Struct

from harm_stream.records.events import Traits


class _Fact(Struct, tag=True, array_like=True, gc=False):
    place: str  # the words that say where in the input it was


class Person(_Fact):
    """Some of a patient's traits."""

    traits: Traits
    birth: str | None = None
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


class Period(_Fact):
    """A time under observation."""

    start: str
    end: str | None


class Died(_Fact):
    time: str | None  # None if the export says only that they have died


Fact = Person | Visit | Finding | Period | Died
