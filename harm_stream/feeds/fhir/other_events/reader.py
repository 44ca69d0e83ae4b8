"""Puts FHIR's visits, drugs, measurements and procedures on the stage."""

from collections import Counter
from collections.abc import Iterable, Iterator

from msgspec import Raw

from harm_stream.feeds import source_ids
from harm_stream.feeds.context import Context
from harm_stream.feeds.fhir import resources as r4
from harm_stream.feeds.fhir.diagnoses import Diagnoses, Origin, Setting
from harm_stream.feeds.fhir.editions import Editions
from harm_stream.feeds.fhir.other_events import resources as care
from harm_stream.feeds.fhir.other_events.concepts import billed_type, coding_of, kinds_of_visit
from harm_stream.feeds.fhir.other_events.medications import Medications
from harm_stream.feeds.fhir.other_events.results import number_in, reported_at
from harm_stream.feeds.fhir.parsing import first_end, first_time, parse
from harm_stream.feeds.fhir.references import Referent, by_reference
from harm_stream.feeds.joining.facts import Finding, Revision
from harm_stream.feeds.joining.other_findings import NO_MEDICATION, note_end_of_visit
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.feeds.values.discharges import not_before
from harm_stream.records.times import DATE_LENGTH, date_of, last_day

OTHER_RESOURCE_TYPES = (*care.CARE_RESOURCES, "Medication")

_NO_CODE = "other events without a code"
_PLANNED_VISITS = ("planned", "proposed", "booked")


class OtherEventReader:
    """Each version of a resource takes the place of all that the resource gave before, even if it gives nothing."""

    def __init__(self, context: Context, stage: Stage, editions: Editions, diagnoses: Diagnoses) -> None:
        self._context = context
        self._stage = stage
        self._editions = editions
        self._diagnoses = diagnoses
        self._medications = Medications(context, stage.notes)

    def resource(self, place: str, text: bytes | Raw, resource_type: str, url: str | None, origin: Origin) -> None:
        """Read one of `OTHER_RESOURCE_TYPES`."""
        if resource_type == "Medication":
            medication = parse(place, text, care.MedicationResource)
            self._medications.note(place, medication, url, is_update=origin.is_update)
            return
        resource = parse(place, text, care.CARE_RESOURCES[resource_type])
        subject = resource.subject or resource.patient
        patient = self._diagnoses.patient(place, resource, subject)
        if patient is None:
            if origin.source and not (subject or resource.took_place):
                self._stage.add(None, Revision(place, origin.source, origin.version, is_deleted=True))
            else:
                self._context.skipped["without a patient"] += 1
        elif not self._editions.is_outdated(resource, origin.source, patient):
            self._diagnoses.revise(place, patient, origin)
            setting = Setting(resource_type, origin, patient)
            if resource.took_place:
                self._add(patient, self._findings(place, text, resource, setting))
            else:
                self._context.skipped["other events that did not take place, or were entered in error"] += 1
                self._add(patient, self._retractions(place, resource, origin))

    def visit(self, place: str, text: bytes | Raw, encounter: r4.EncounterResource, setting: Setting) -> None:
        """For an Encounter that is not cancelled. The setting has its start."""
        patient = setting.patient
        if not (patient and setting.encounter):
            return
        if end := first_end(place, "period.end", self._context, encounter.period, encounter.actual_period):
            note_end_of_visit(self._stage.notes, setting.encounter, _when_surely_known(end))
        # They are a source apart from its diagnoses, which an update does not always state again.
        origin = setting.origin._replace(source=source_ids.of_resource(source_ids.VISIT, setting.encounter))
        self._diagnoses.revise(place, patient, origin)
        if encounter.status in _PLANNED_VISITS:
            self._context.skipped["visits that are only planned"] += 1
            return
        setting = setting._replace(origin=origin)
        kinds = kinds_of_visit(parse(place, text, care.EncounterKinds))
        codings = {name: coding_of("visit", concept, self._context.choices) for name, concept in kinds.items()}
        visits = [_finding(place, "visit", coding, setting, name) for name, coding in codings.items() if coding]
        if not visits:
            self._context.skipped[_NO_CODE] += 1
        self._add(patient, visits)

    def claim(self, place: str, text: bytes | Raw, setting: Setting) -> None:
        """Nothing in a claim is known before its diagnoses are. It gives each code once on a day."""
        findings: dict[tuple[str, str | None, str, str | None], Finding] = {}
        for part, row_type, concept, served in self._billed(place, parse(place, text, care.ClaimedCare)):
            if coding := self._coding_or_skip(row_type, concept):
                dated = setting._replace(encounter=None, time=not_before(served, setting.time))
                finding = _finding(place, row_type, coding, dated, part)
                finding.within = setting.encounter
                finding.retracted = setting.is_withdrawn
                findings.setdefault((row_type, coding.system, coding.code, finding.time), finding)
        if setting.patient:
            self._add(setting.patient, findings.values())

    def _billed(self, place: str, claim: care.ClaimedCare) -> Iterator[tuple[str, str, r4.Concept | None, str | None]]:
        """The name, type, concept and time of each procedure and drug."""
        for number, procedure in enumerate(claim.procedure, 1):
            if concept := procedure.procedure_codeable_concept:
                done = first_time(place, "procedure.date", self._context, procedure.date)
                yield f"procedure-{number}", "procedure", concept, done
        for number, item in enumerate(claim.item, 1):
            concept = item.product_or_service or item.service
            if row_type := billed_type(concept, self._context.choices):
                served = first_time(
                    place, "the date of service", self._context, item.serviced_date, item.serviced_period
                )
                yield f"item-{number}", row_type, concept, served

    def _findings(
        self, place: str, text: bytes | Raw, resource: care.CareResource, setting: Setting
    ) -> Iterator[Finding]:
        setting = setting._replace(time=first_time(place, "its time", self._context, *resource.times))
        encounter = by_reference(resource.encounter or resource.context, "Encounter")
        match resource:
            case care.ObservationResource():
                findings = self._measurements(place, resource, parse(place, text, care.Component), setting)
            case care.DrugResource():
                findings = self._drugs(place, resource, setting)
            case care.ProcedureResource():
                findings = self._procedures(place, resource, setting._replace(encounter=encounter and encounter.id))
        for finding in findings:
            finding.within = encounter.id if encounter else None
            yield finding

    def _procedures(self, place: str, procedure: care.ProcedureResource, setting: Setting) -> Iterator[Finding]:
        if coding := self._coding_or_skip("procedure", procedure.code):
            yield _finding(place, "procedure", coding, setting)

    def _drugs(self, place: str, drug: care.DrugResource, setting: Setting) -> Iterator[Finding]:
        concept = drug.medication.concept if drug.medication else drug.medication_codeable_concept
        reference = drug.medication.reference if drug.medication else drug.medication_reference
        coding = coding_of("drug", concept, self._context.choices) or self._medications.contained(
            place, drug, reference
        )
        keys = () if coding else self._medications.keys_of(place, reference)
        if not (coding or keys):
            self._context.skipped[NO_MEDICATION if reference else _NO_CODE] += 1
            return
        finding = _finding(place, "drug", coding or InputCoding(""), setting)
        finding.medication = keys
        end = first_time(place, "the end of its period", self._context, drug.course_end)
        if end and finding.time and last_day(end) >= last_day(finding.time):
            finding.end = end
        yield finding

    def _measurements(
        self, place: str, observation: care.ObservationResource, whole: care.Component, setting: Setting
    ) -> Iterator[Finding]:
        if observation.focus:
            self._context.skipped["Observations of someone or something other than the patient"] += 1
            return
        made = setting.time and _when_surely_known(setting.time)
        issued = first_time(place, "issued", self._context, observation.issued)
        setting = setting._replace(time=reported_at(issued, made, observation, self._context))
        results = list(self._components(observation))
        if whole.has_result or not results:
            results.insert(0, (None, whole))
        for part, result in results:
            if not result.has_result:
                self._context.skipped["Observations and components without a result"] += 1
            elif coding := self._coding_or_skip("measurement", result.code):
                finding = _finding(place, "measurement", coding, setting, part)
                finding.made = made
                if number := number_in(result, observation):
                    finding.value = number.value
                    finding.comparator = number.comparator
                    finding.unit = number.unit
                else:
                    self._context.warn_of_valueless_results()
                yield finding

    def _components(self, observation: care.ObservationResource) -> Iterator[tuple[str | None, care.Component]]:
        """Each is named by its code, since its position may differ in the next version."""
        seen: Counter[str] = Counter()
        for component in observation.component:
            coding = coding_of("measurement", component.code, self._context.choices)
            code = coding.code if coding else ""
            seen[code] += 1
            yield f"component-{code}" if seen[code] == 1 else f"component-{code}^{seen[code]}", component

    def _retractions(self, place: str, resource: care.CareResource, origin: Origin) -> Iterator[Finding]:
        """Of the rows that it names, for a run that cannot look up what an earlier one sent."""
        parts = []
        if isinstance(resource, care.ObservationResource):
            self._stage.sent.recall(is_essential=False)  # it may have lost its components
            parts = [origin.part(part) for part, _ in self._components(resource) if part]
        for source_id in filter(None, (origin.source, *parts)):
            yield Finding(
                place, code="", type=resource.row_type, source_id=source_id, version=origin.version, retracted=True
            )

    def _coding_or_skip(self, row_type: str, concept: r4.Concept | None) -> InputCoding | None:
        coding = coding_of(row_type, concept, self._context.choices)
        if coding is None:
            self._context.skipped[_NO_CODE] += 1
        return coding

    def _add(self, patient: Referent, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self._stage.add(patient.id, finding, patient.alias, patient.system)


def _finding(place: str, row_type: str, coding: InputCoding, setting: Setting, part: str | None = None) -> Finding:
    return Finding(
        place,
        type=row_type,
        code=coding.code,
        system=coding.system,
        display=coding.display,
        encounter=setting.encounter,
        within=setting.encounter,
        time=setting.time and _when_surely_known(setting.time),
        source_id=setting.origin.part(part) if part else setting.origin.source,
        version=setting.origin.version,
        stated_in=setting.resource_type,
    )


def _when_surely_known(time: str) -> str:
    """A year or a month stands for its last day."""
    return time if len(time) >= DATE_LENGTH else date_of(last_day(time))
