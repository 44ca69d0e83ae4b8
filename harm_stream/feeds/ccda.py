"""The problem list of a document in HL7's Consolidated CDA (C-CDA), release 1.1 or 2.1."""

from collections import defaultdict
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from harm_stream.errors import InputError
from harm_stream.feeds import source_ids
from harm_stream.feeds.containers import xml
from harm_stream.feeds.containers.sources import ByteSource
from harm_stream.feeds.containers.unread import START_BYTES
from harm_stream.feeds.context import Context
from harm_stream.feeds.hl7.syntax import iso_time
from harm_stream.feeds.identity import Identifier
from harm_stream.feeds.joining.facts import Died, Finding, Living, Person
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.values.codings import USUAL_SYSTEMS, InputCoding, chosen
from harm_stream.feeds.values.demographics import sex
from harm_stream.feeds.values.placeholders import EMPTY_DATES, is_placeholder_date
from harm_stream.records.events import Traits
from harm_stream.records.times import moment

_NAMESPACES = {"": "urn:hl7-org:v3", "sdtc": "urn:hl7-org:sdtc"}
_PROBLEM_OBSERVATION = {"2.16.840.1.113883.10.20.22.4.4", "2.16.840.1.113883.10.20.1.28"}  # the second is CCD 1.0's
# Sections, by their LOINC codes.
_PROBLEM_LIST = "11450-4"
_OTHER_DIAGNOSES = {"46240-8", "11348-0", "11535-2", "78375-3"}  # encounters, past illness, and two of discharge
# The roots of social security numbers, and of driving licences and passports, which have one for each issuer.
_NEVER_AN_ID = ("2.16.840.1.113883.4.1.", "2.16.840.1.113883.4.3.", "2.16.840.1.113883.4.330.")
_SEXES = {"UN": "other"}


def read_file(source: ByteSource, context: Context, stage: Stage) -> None:
    is_fhir = b"hl7.org/fhir" in source.peek(4 * START_BYTES)
    otherwise = "FHIR in XML, which is not read. Export it as JSON" if is_fhir else "XML but not C-CDA, and is not read"
    _Document(source.name, xml.document(source, b"ClinicalDocument", otherwise), context, stage).read()


class _Document:
    def __init__(self, name: str, root: Element, context: Context, stage: Stage) -> None:
        self._name = name
        self._root = root
        self._context = context
        self._stage = stage
        written = iso_time(_attribute(root, "effectiveTime", "value"))
        self._version = moment(written).instant if written else None  # a later document corrects an earlier one

    def read(self) -> None:
        self._context.has_records = True
        roles = self._root.findall("recordTarget/patientRole", _NAMESPACES)
        if len(roles) != 1:
            raise InputError(f"{self._name}: a C-CDA document must be about one patient, and this has {len(roles)}")
        patient_id, authority = self._patient_id(roles[0])
        facts = [*self._about_patient(roles[0]), *_without_shared_ids(list(self._problems()))]
        for fact in facts:
            self._stage.add(patient_id, fact, system=authority)

    def _patient_id(self, role: Element) -> Identifier:
        identity = self._context.choices.identity
        identifiers = [one for one in _identifiers(role, "id") if not f"{one.authority}.".startswith(_NEVER_AN_ID)]
        if identity.is_set:
            if patient_id := identity.patient_id(identifiers):
                return Identifier(patient_id, identity.identifier_of(patient_id).authority)
            raise InputError(f"{self._name}: the patient has no {identity.wanted}")
        if identifiers:
            return identifiers[0]
        for value, root in (*_identifiers(self._root, "setId"), *_identifiers(self._root, "id")):
            self._context.warn("a C-CDA patient has no record number, so their document's id stands for one")
            return Identifier(f"document {root} {value}", "")
        raise InputError(f"{self._name}: neither the patient nor the document has an id")

    def _about_patient(self, role: Element) -> Iterator[Person | Died | Living]:
        gender = _attribute(role, "patient/administrativeGenderCode", "code")
        race = _attribute(role, "patient/raceCode", "displayName") or _attribute(role, "patient/raceCode", "code")
        traits: Traits = {"sex": _SEXES.get(gender) or sex(gender), "race": race.lower() or None}
        yield Person(self._name, traits, birth=self._time(self._name, role, "patient/birthTime"))
        if self._context.choices.follow_up:
            died = self._time(self._name, role, "patient/sdtc:deceasedTime")
            indicator = _attribute(role, "patient/sdtc:deceasedInd", "value")
            if died or indicator == "true":
                yield Died(self._name, died, self._version)
            elif indicator == "false":
                yield Living(self._name, self._version)

    def _problems(self) -> Iterator[Finding]:
        takes_others = self._context.choices.other_diagnoses != "never"
        number = 0
        for section in self._root.iterfind(".//section", _NAMESPACES):
            section_code = _attribute(section, "code", "code")
            if section_code != _PROBLEM_LIST and not (takes_others and section_code in _OTHER_DIAGNOSES):
                continue
            for entry in section.iterfind("entry/*", _NAMESPACES):
                for observation in _problem_observations(entry):
                    number += 1
                    if finding := self._problem(f"{self._name}, problem {number}", section_code, entry, observation):
                        yield finding

    def _problem(self, place: str, section_code: str, entry: Element, observation: Element) -> Finding | None:
        """`entry` is the concern or the encounter that holds it. Its `code` is only the type of problem."""
        stated = [*observation.findall("value", _NAMESPACES), *observation.findall("value/translation", _NAMESPACES)]
        codings = [self._coding(one) for one in stated if one.get("code", "").strip()]
        coding = chosen(codings, self._context.choices, USUAL_SYSTEMS)
        source_id = _source_id(section_code, entry, observation)
        is_denied = any(map(_is_denied, (entry, observation)))
        if is_denied:
            self._context.skipped["problems that are denied, in error, or someone else's"] += 1
            is_nullified = any(map(_is_nullified, (entry, observation)))
            # "No known problems" has an id and no code, and corrects nothing.
            if not ((source_id or coding) if is_nullified else (source_id and coding)):
                return None
        elif coding is None:
            self._context.skipped["without a code"] += 1
            return None
        coding = coding or InputCoding("")
        paths = ("effectiveTime/low", "effectiveTime")
        times = (self._time(place, element, path) for element in (observation, entry) for path in paths)
        is_listed = section_code == _PROBLEM_LIST and not is_denied
        return Finding(
            place,
            code=coding.code,
            system=coding.system,
            display=coding.display,
            time=next(filter(None, times), None),
            source_id=source_id,
            version=self._version,
            retracted=is_denied,
            stated_in=None if is_listed else section_code,
        )

    def _coding(self, element: Element) -> InputCoding:
        system = self._context.choices.system(element.get("codeSystem") or element.get("codeSystemName"))
        return InputCoding(element.get("code", "").strip(), system, element.get("displayName"))

    def _time(self, place: str, element: Element, path: str) -> str | None:
        text = _attribute(element, path, "value")
        if not text:
            return None
        time = iso_time(text)
        if is_placeholder_date(time or text):
            self._context.skipped[EMPTY_DATES] += 1
            return None
        if time is None:
            raise InputError(f"{place}: {path} is not a time such as 20240301 or 202403011430")
        return time


def _problem_observations(entry: Element) -> Iterator[Element]:
    for observation in (entry, *entry.iterfind(".//observation", _NAMESPACES)):
        if any(one.get("root") in _PROBLEM_OBSERVATION for one in observation.iterfind("templateId", _NAMESPACES)):
            yield observation


def _is_denied(act: Element) -> bool:
    """A list with no known problems holds a negated one."""
    is_fact = act.get("negationInd") != "true" and act.get("moodCode", "EVN") == "EVN"
    is_own = act.find("subject", _NAMESPACES) is None
    return not (is_fact and is_own) or _is_nullified(act)


def _is_nullified(act: Element) -> bool:
    """Whether it was entered in error."""
    return _attribute(act, "statusCode", "code") == "nullified"


def _source_id(section_code: str, entry: Element, observation: Element) -> str | None:
    """From the observation's id, or else its entry's. Another section may cite a problem, as a row of its own."""
    for value, root in (*_identifiers(observation, "id"), *_identifiers(entry, "id")):
        kind = "CDA" if section_code == _PROBLEM_LIST else f"CDA {section_code}"
        return source_ids.of_entry(kind, root, "" if value == root else value)
    return None


def _without_shared_ids(findings: list[Finding]) -> list[Finding]:
    """An id that a document gives to different problems identifies none of them, and each would displace the last."""
    problems: defaultdict[str | None, set[object]] = defaultdict(set)
    for finding in findings:
        problems[finding.source_id].add((finding.code, finding.time, finding.retracted))
    kept = []
    for finding in findings:
        if finding.source_id and len(problems[finding.source_id]) > 1:
            finding.source_id = None
            if finding.retracted:
                continue
        kept.append(finding)
    return kept


def _identifiers(element: Element, path: str) -> Iterator[Identifier]:
    """A root with no extension is itself the identifier."""
    for one in element.iterfind(path, _NAMESPACES):
        root = one.get("root", "").strip()
        if root and not one.get("nullFlavor"):
            yield Identifier(one.get("extension", "").strip() or root, root)


def _attribute(element: Element, path: str, name: str) -> str:
    found = element.find(path, _NAMESPACES)
    return "" if found is None else found.get(name, "").strip()
