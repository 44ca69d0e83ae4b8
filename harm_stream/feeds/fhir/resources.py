"""The parts of FHIR R4 (4.0.1) that are read, under the standard's names.

All else, names and addresses included, is passed over unparsed.
"""

from msgspec import Raw, Struct


class _Element(Struct, rename="camel", kw_only=True, gc=False):
    """A field such as `user_selected` is read from `userSelected`."""


class Coding(_Element):
    system: str | None = None
    code: str | None = None
    display: str | None = None
    user_selected: bool = False


class Concept(_Element):
    """A CodeableConcept."""

    coding: list[Coding] = []
    text: str | None = None


class Identifier(_Element):
    system: str = ""
    value: str | None = None
    use: str | None = None


class Reference(_Element):
    reference: str | None = None
    type: str | None = None
    identifier: Identifier | None = None


class Period(_Element):
    start: str | None = None


class Extension(_Element):
    url: str = ""
    value_coding: Coding | None = None
    extension: list["Extension"] = []


class Resource(_Element):
    resource_type: str
    id: str | None = None


class Condition(Resource):
    code: Concept | None = None
    subject: Reference | None = None
    encounter: Reference | None = None
    verification_status: Concept | None = None
    onset_date_time: str | None = None
    onset_period: Period | None = None
    recorded_date: str | None = None


class Diagnosis(_Element):
    """An item of Encounter.diagnosis."""

    condition: Reference | None = None
    rank: int | None = None


class Encounter(Resource):
    identifier: list[Identifier] = []
    status: str | None = None
    subject: Reference | None = None
    period: Period | None = None
    diagnosis: list[Diagnosis] = []


class Link(_Element):
    """An item of Patient.link."""

    other: Reference
    type: str


class Patient(Resource):
    identifier: list[Identifier] = []
    gender: str | None = None
    birth_date: str | None = None
    deceased_boolean: bool | None = None
    deceased_date_time: str | None = None
    extension: list[Extension] = []
    link: list[Link] = []


class Request(_Element):
    """Bundle.entry.request."""

    method: str = ""


class Entry(_Element):
    """An item of Bundle.entry. Its resource stays unparsed until its type is known."""

    full_url: str | None = None
    resource: Raw = Raw()
    request: Request | None = None


class Bundle(Resource):
    type: str | None = None
    entry: list[Entry] = []
