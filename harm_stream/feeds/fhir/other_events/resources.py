"""The resources that give other events: whether each took place, and from when it was known.

Names and status codes are those of FHIR R4, and a comment marks those of other releases.
"""

# ruff: noqa: RUF012  # a Struct copies its empty defaults

from typing import ClassVar

from msgspec import field

from harm_stream.feeds.fhir import resources as r4

_PLANNED_INTENTS = {"proposal", "plan", "option"}


class Quantity(r4.Element):
    value: float | str | None = None
    comparator: str | None = None
    unit: str | None = None
    system: str | None = None
    code: str | None = None


class Component(r4.Element):
    """An item of Observation.component. An Observation has these elements too."""

    code: r4.Concept | None = None
    value_quantity: Quantity | None = None
    value_integer: float | None = None
    value_string: str | None = None
    value_codeable_concept: r4.Concept | None = None
    value_boolean: bool | None = None
    value_range: dict[str, object] | None = None
    value_ratio: dict[str, object] | None = None

    @property
    def has_result(self) -> bool:
        numbers = (self.value_quantity and self.value_quantity.value, self.value_integer, self.value_string)
        others = (self.value_codeable_concept, self.value_boolean, self.value_range, self.value_ratio)
        return any(value is not None for value in (*numbers, *others))


class CareResource(r4.Resource):
    """What they all have. A status that is absent or `unknown` counts."""

    row_type: ClassVar[str]
    statuses: ClassVar[tuple[str, ...]]  # under which it took place

    status: str | None = None
    subject: r4.Reference | None = None
    encounter: r4.Reference | None = None
    context: r4.Reference | None = None  # the encounter, in STU3 and in some resources of R4
    patient: r4.Reference | None = None  # DSTU2's subject

    @property
    def took_place(self) -> bool:
        return (self.status or "unknown").strip().lower() in ("unknown", *self.statuses) and not self.is_denied

    @property
    def is_denied(self) -> bool:
        """Whether an element other than its status says that it did not take place."""
        return False

    @property
    def times(self) -> tuple[str | None, ...]:
        """From when it was known, with the best answer first."""
        raise NotImplementedError


class ObservationResource(CareResource):
    row_type = "measurement"
    statuses = ("preliminary", "final", "amended", "corrected", "appended")

    category: r4.Coded = None
    focus: list[r4.Reference] = []
    issued: str | None = None
    effective_date_time: str | None = None
    effective_instant: str | None = None
    effective_period: r4.PeriodElement | None = None
    component: list[Component] = []

    @property
    def times(self) -> tuple[str | None, ...]:
        """When it was made. `results.reported_at` weighs that against `issued`."""
        return self.effective_date_time, self.effective_instant, _end(self.effective_period)


class ProcedureResource(CareResource):
    row_type = "procedure"
    statuses = ("in-progress", "completed")

    code: r4.Concept | None = None
    performed_date_time: str | None = None
    performed_period: r4.PeriodElement | None = None
    occurrence_date_time: str | None = None  # in R5
    occurrence_period: r4.PeriodElement | None = None  # in R5
    recorded: str | None = None  # in R5
    not_done: bool = False  # in STU3
    not_performed: bool = False  # in DSTU2

    @property
    def is_denied(self) -> bool:
        return self.not_done or self.not_performed

    @property
    def times(self) -> tuple[str | None, ...]:
        period = self.performed_period or self.occurrence_period
        return self.performed_date_time, self.occurrence_date_time, _end(period), _start(period), self.recorded


class DrugResource(CareResource):
    row_type = "drug"

    medication_codeable_concept: r4.Concept | None = None
    medication_reference: r4.Reference | None = None
    medication: r4.CodeableReference | None = None  # in R5

    @property
    def course_end(self) -> str | None:
        return None


class MedicationRequest(DrugResource):
    """DSTU2 calls it MedicationOrder. One that is stopped or on hold was in force before."""

    statuses = ("active", "on-hold", "completed", "stopped", "ended")

    intent: str = "order"
    do_not_perform: bool = False
    authored_on: str | None = None
    date_written: str | None = None  # in DSTU2

    @property
    def is_denied(self) -> bool:
        return self.do_not_perform or self.intent.lower() in _PLANNED_INTENTS

    @property
    def times(self) -> tuple[str | None, ...]:
        return self.authored_on, self.date_written


class Adherence(r4.Element):
    code: r4.Coded = None


class MedicationStatement(DrugResource):
    statuses = ("active", "on-hold", "completed", "stopped", "recorded")

    date_asserted: str | None = None
    effective_date_time: str | None = None
    effective_period: r4.PeriodElement | None = None
    adherence: Adherence | None = None  # in R5
    taken: str | None = None  # in STU3
    was_not_taken: bool = False  # in DSTU2

    @property
    def is_denied(self) -> bool:
        adherence = r4.codes_of(self.adherence.code) if self.adherence else set()
        return self.was_not_taken or self.taken == "n" or "not-taking" in adherence

    @property
    def times(self) -> tuple[str | None, ...]:
        period = self.effective_period
        return self.date_asserted, self.effective_date_time, _start(period), _end(period)

    @property
    def course_end(self) -> str | None:
        return _end(self.effective_period)


class MedicationDispense(DrugResource):
    """One that is in progress has not been picked up."""

    statuses = ("completed",)

    when_handed_over: str | None = None
    when_prepared: str | None = None
    recorded: str | None = None  # in R5
    not_done: bool = False  # in STU3

    @property
    def is_denied(self) -> bool:
        return self.not_done

    @property
    def times(self) -> tuple[str | None, ...]:
        return self.when_handed_over, self.when_prepared, self.recorded


class MedicationAdministration(DrugResource):
    """One that is stopped or on hold was given in part."""

    statuses = ("in-progress", "on-hold", "completed", "stopped")

    effective_date_time: str | None = None
    effective_period: r4.PeriodElement | None = None
    occurence_date_time: str | None = None  # as R5 spells it
    occurence_period: r4.PeriodElement | None = None
    effective_time_date_time: str | None = None  # in DSTU2
    effective_time_period: r4.PeriodElement | None = None
    not_given: bool = False  # in STU3
    was_not_given: bool = False  # in DSTU2

    @property
    def is_denied(self) -> bool:
        return self.not_given or self.was_not_given

    @property
    def period(self) -> r4.PeriodElement | None:
        return self.effective_period or self.occurence_period or self.effective_time_period

    @property
    def times(self) -> tuple[str | None, ...]:
        instant = self.effective_date_time or self.occurence_date_time or self.effective_time_date_time
        return instant, _start(self.period), _end(self.period)

    @property
    def course_end(self) -> str | None:
        return _end(self.period)


class MedicationResource(r4.Resource):
    identifier: list[r4.IdentifierElement] = []
    status: str | None = None
    code: r4.Concept | None = None


class Service(r4.Concept):
    """Encounter.serviceType, which is a concept in R4 and holds one in R5."""

    concept: r4.Concept | None = None


class EncounterKinds(r4.Element):
    """What kind of visit an Encounter is. Its class is a word in DSTU2, a Coding up to R4, and concepts in R5."""

    class_: str | r4.CodingElement | list[r4.Concept] | None = field(default=None, name="class")
    type: list[r4.Concept] = []
    service_type: Service | list[Service] | None = None


class ClaimedProcedure(r4.Element):
    date: str | None = None
    procedure_codeable_concept: r4.Concept | None = None


class ClaimedItem(r4.ClaimItem):
    product_or_service: r4.Concept | None = None
    service: r4.Concept | None = None  # in STU3


class ClaimedCare(r4.Element):
    """What a Claim or an ExplanationOfBenefit bills for."""

    procedure: list[ClaimedProcedure] = []
    item: list[ClaimedItem] = []


CARE_RESOURCES: dict[str, type[CareResource]] = {
    "Observation": ObservationResource,
    "Procedure": ProcedureResource,
    "MedicationRequest": MedicationRequest,
    "MedicationOrder": MedicationRequest,
    "MedicationStatement": MedicationStatement,
    "MedicationDispense": MedicationDispense,
    "MedicationAdministration": MedicationAdministration,
}


def _start(period: r4.PeriodElement | None) -> str | None:
    return period.start if period else None


def _end(period: r4.PeriodElement | None) -> str | None:
    return period.end if period else None
