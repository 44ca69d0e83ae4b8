"""FHIR R4 as JSON: single resources, Bundles, and bulk NDJSON."""

import re
from typing import TypeVar

import msgspec
from msgspec import Raw

from harm_stream.errors import InputError
from harm_stream.feeds.containers.sources import MEGABYTE, Source
from harm_stream.feeds.context import Context
from harm_stream.feeds.demographics import sex
from harm_stream.feeds.facts import Died, Finding, Person, Visit
from harm_stream.feeds.fhir import resources as r4
from harm_stream.feeds.fhir.references import (
    Target,
    alias_of_id,
    by_identifier,
    by_reference,
    by_url,
    identifiers_of,
    patient_by_reference,
)
from harm_stream.feeds.stage import Stage
from harm_stream.records import limits
from harm_stream.records.codes import ICD_9_CM, ICD_10, ICD_10_CM, SNOMED
from harm_stream.records.events import Traits
from harm_stream.records.times import moment

DOCUMENT_BYTES = 256 * MEGABYTE
_FIRST_LINE_BYTES = 16 * MEGABYTE  # of NDJSON
_QUOTED_PLACE_LENGTH = 200

_INTO_SECOND_LINE = re.compile(rb"\A\s*+\S[^\r\n]*+[\r\n]\s*+\S")  # a line that is not blank, and the start of another
_NDJSON_START = re.compile(rb"\s*\{.*\}[ \t]*[\r\n]\s*\{")  # a line that holds an object, and the start of another
_BYTE_OFFSET = re.compile(r"\(byte (?P<offset>\d+)\)")  # where msgspec says that JSON is malformed
_RESOURCE_TYPE = re.compile(r"([A-Z][a-z]+)+")

_PREFERRED_SYSTEMS = (SNOMED, ICD_10_CM, ICD_10, ICD_9_CM)
_WITHDRAWN_STATUSES = {"entered-in-error": "entered in error", "refuted": "refuted"}  # each with its reason in words
_CANCELLED_STATUSES = ("entered-in-error", "cancelled")
_UNRANKED = 1e6  # after every diagnosis that has a rank
_Parsed = TypeVar("_Parsed")


def read_file(source: Source, context: Context, stage: Stage) -> None:
    """Put a file's resources on the stage, whether it is one document or has one on each line."""
    reader = FhirReader(context, stage)
    start = source.peek(_FIRST_LINE_BYTES, _INTO_SECOND_LINE)
    if not _NDJSON_START.match(start):
        reader.document(source.name, source.whole(DOCUMENT_BYTES))
        return
    for number, line in enumerate(source.lines(DOCUMENT_BYTES), 1):
        if not line.isspace():
            reader.resource(f"{source.name}, line {number}", line)


class FhirReader:
    """Turns Patients, Encounters and Conditions into facts on the stage."""

    def __init__(self, context: Context, stage: Stage) -> None:
        self._context = context
        self._identity = context.choices.identity
        self._stage = stage

    def document(self, name: str, text: bytes) -> None:
        """Read a resource, or an array of them."""
        is_array = text.lstrip().startswith(b"[")
        try:
            content = msgspec.json.decode(text, type=list[Raw] if is_array else Raw)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{name}, line {_line_of(error, text)}: {_cause(error)}") from None
        if isinstance(content, list):
            for number, item in enumerate(content, 1):
                self.resource(f"{name}, item {number}", item)
        else:
            self.resource(f"{name}, line 1", content)

    def resource(self, place: str, text: bytes | Raw, url: str | None = None, depth: int = 0) -> None:
        """Read one resource. Inside a Bundle, `url` is its entry's fullUrl and `depth` counts the Bundles."""
        resource_type = _parse(place, text, r4.Resource).resource_type
        if resource_type == "Bundle":
            self._bundle(place, _parse(place, text, r4.Bundle), depth)
        elif resource_type == "Condition":
            self._condition(place, _parse(place, text, r4.Condition), url)
        elif resource_type == "Encounter":
            self._encounter(place, _parse(place, text, r4.Encounter), url)
        elif resource_type == "Patient":
            self._patient(place, _parse(place, text, r4.Patient), url)
        elif _RESOURCE_TYPE.fullmatch(resource_type):
            self._context.skipped["resources of other types"] += 1
        else:
            raise InputError(f"{place}: resourceType is not spelled like one, such as Condition")

    def _bundle(self, place: str, bundle: r4.Bundle, depth: int) -> None:
        if depth >= limits.NESTING:
            short_place = place[:_QUOTED_PLACE_LENGTH]
            raise InputError(f"{short_place}: Bundles are nested deeper than the limit of {limits.NESTING}")
        entries = list(enumerate(bundle.entry, 1))
        if bundle.type == "history":  # which lists the newest version first
            entries.reverse()
        for number, entry in entries:
            deletes = entry.request is not None and entry.request.method == "DELETE"
            if deletes or not entry.resource:
                self._context.skipped["Bundle entries that delete or hold no resource"] += 1
            else:
                self.resource(f"{place}, entry {number}", entry.resource, entry.full_url, depth + 1)

    def _patient_id(self, place: str, patient: r4.Patient, url: str | None) -> Target | None:
        """The patient's id, noted under every other name that a reference may use."""
        names = _names_of(patient, url)
        aliases = [name.alias for name in names if name.alias]
        if self._identity.is_set:
            own = Target(self._chosen_identifier(place, patient))
            resource_ids = {patient.id, *(name.id for name in names if not name.alias)}
            for alias in map(alias_of_id, filter(None, resource_ids)):
                if not self._stage.is_one_patient(alias, own.id):
                    raise InputError(f"{place}: another patient has this resource id. Read each server's files apart")
                aliases.append(alias)
        elif patient.id or names:
            own = Target(patient.id) if patient.id else names[0]
        else:
            return None
        for alias in aliases:
            self._stage.notes.set_patient(alias, own.id)
        return own

    def _chosen_identifier(self, place: str, patient: r4.Patient) -> str:
        for current in (True, False):  # a patient who was merged away may have only old ones
            if patient_id := self._identity.patient_id(identifiers_of(patient, current=current)):
                return patient_id
        raise InputError(f"{place}: the Patient has no {self._identity.wanted}")

    def _encounter_id(self, encounter: r4.Encounter, url: str | None) -> str | None:
        """The same for an encounter."""
        names = _names_of(encounter, url)
        own_id = encounter.id or next((name.id for name in names), None)
        for name in names:
            if own_id and name.alias:
                self._stage.notes.set_encounter(name.id, own_id)
        return own_id

    def _patient(self, place: str, patient: r4.Patient, url: str | None) -> None:
        own = self._patient_id(place, patient, url)
        if not own:
            self._context.skipped["without a patient"] += 1
            return
        traits: Traits = {"sex": sex(patient.gender), "race": _race(patient)}
        birth = _checked_time(place, "birthDate", patient.birth_date)
        person = Person(place, traits, birth)
        link = next((link.other for link in patient.link if link.type == "replaced-by"), None)
        if survivor := patient_by_reference(link, self._identity):
            person.replaced_by = survivor.id
            person.survivor_alias = survivor.alias
        self._stage.add(own.id, person, system=own.system)
        if self._context.choices.follow_up and (patient.deceased_date_time or patient.deceased_boolean):
            self._stage.add(own.id, Died(place, _checked_time(place, "deceasedDateTime", patient.deceased_date_time)))

    def _encounter(self, place: str, encounter: r4.Encounter, url: str | None) -> None:
        encounter_id = self._encounter_id(encounter, url)
        if not encounter_id:
            self._context.skipped["Encounters without an id"] += 1
            return
        start = _checked_time(place, "period.start", _start(encounter.period))
        if start:
            self._stage.notes.set_time(encounter_id, start)
        if patient := patient_by_reference(encounter.subject, self._identity):
            cancelled = encounter.status in _CANCELLED_STATUSES
            visit = Visit(place, encounter_id, start, cancelled=cancelled, ranks=_ranks(encounter))
            self._stage.add(patient.id, visit, patient.alias, patient.system)

    def _condition(self, place: str, condition: r4.Condition, url: str | None) -> None:
        patient = patient_by_reference(condition.subject, self._identity)
        if not patient:
            self._context.skipped["without a patient"] += 1
            return
        coding = self._chosen_coding(condition.code)
        withdrawal = _withdrawal(condition)
        if withdrawal:
            self._context.skipped[withdrawal] += 1  # it is staged all the same, to retract an earlier version
        elif not coding.code:
            self._context.skipped["without a code"] += 1
            return
        encounter = by_reference(condition.encounter, "Encounter")
        time = condition.onset_date_time or _start(condition.onset_period) or condition.recorded_date
        finding = Finding(
            place,
            code=(coding.code or "").strip(),
            system=coding.system,
            display=coding.display,
            encounter=encounter.id if encounter else None,
            time=_checked_time(place, "the onset or recordedDate", time),
            id=condition.id or _id_in(url, "Condition"),
            retracted=withdrawal is not None,
        )
        self._stage.add(patient.id, finding, patient.alias, patient.system)

    def _chosen_coding(self, concept: r4.Concept | None) -> r4.Coding:
        """The coding to take, with its system's one name. It is empty if none has a code."""
        if concept is None:
            return r4.Coding()
        codings = [coding for coding in concept.coding if coding.code and coding.code.strip()]
        if not codings:
            return r4.Coding()
        codings.sort(key=lambda coding: coding.user_selected, reverse=True)
        systems = [self._context.choices.system(coding.system) for coding in codings]
        chosen = self._context.choices.preferred(systems, _PREFERRED_SYSTEMS)
        return msgspec.structs.replace(codings[chosen], system=systems[chosen])


def _race(patient: r4.Patient) -> str | None:
    """The first OMB category in US Core's race extension."""
    for extension in patient.extension:
        if not extension.url.endswith("/us-core-race"):
            continue
        for part in extension.extension:
            if part.url == "ombCategory" and part.value_coding:
                race = part.value_coding.display or part.value_coding.code
                return race.lower() if race else None
    return None


def _names_of(resource: r4.Patient | r4.Encounter, url: str | None) -> list[Target]:
    """What a reference may call the resource, apart from its id."""
    names = [by_url(url, resource.resource_type)]
    names += [by_identifier(identifier, resource.resource_type) for identifier in resource.identifier]
    return [name for name in names if name]


def _ranks(encounter: r4.Encounter) -> dict[str, float]:
    """The rank of each Condition that the Encounter lists, by its id."""
    ranks = {}
    for diagnosis in encounter.diagnosis:
        if condition := by_reference(diagnosis.condition, "Condition"):
            rank = diagnosis.rank or _UNRANKED
            ranks[condition.id] = float(min(rank, _UNRANKED))
    return ranks


def _withdrawal(condition: r4.Condition) -> str | None:
    """Why the Condition was withdrawn, if it was."""
    if condition.verification_status is None:
        return None
    statuses = {coding.code for coding in condition.verification_status.coding}
    for status, reason in _WITHDRAWN_STATUSES.items():
        if status in statuses:
            return reason
    return None


def _id_in(url: str | None, resource_type: str) -> str | None:
    target = by_url(url, resource_type)
    return target.id if target else None


def _start(period: r4.Period | None) -> str | None:
    return period.start if period else None


def _checked_time(place: str, field: str, text: str | None) -> str | None:
    if not text:
        return None
    try:
        moment(text)
    except ValueError:
        raise InputError(f"{place}: {field} is not a FHIR date") from None
    return text


def _parse(place: str, text: bytes | Raw, kind: type[_Parsed]) -> _Parsed:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{place}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    if isinstance(error, msgspec.DecodeError):
        return f"this is not FHIR R4 JSON: {error}"
    if isinstance(error, UnicodeError):
        return "the text is not UTF-8"
    return "the JSON is nested too deep"


def _line_of(error: Exception, text: bytes) -> int:
    """The line on which parsing failed. It is the last if the error does not say."""
    match = _BYTE_OFFSET.search(str(error))
    offset = int(match["offset"]) if match else len(text.rstrip())
    return text.count(b"\n", 0, offset) + 1
