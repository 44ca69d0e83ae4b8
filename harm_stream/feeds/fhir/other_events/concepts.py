"""The one coding that stands for a visit, a drug, a measurement or a procedure."""

from collections.abc import Iterable

from harm_stream.feeds.context import Choices
from harm_stream.feeds.fhir import resources as r4
from harm_stream.feeds.fhir.other_events.resources import EncounterKinds
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.feeds.values.other_codes import respelled
from harm_stream.feeds.values.placeholders import says_nothing
from harm_stream.records import codes

_USUAL_SYSTEMS = {  # the best first
    "visit": (codes.ACT_CODE, codes.SNOMED, codes.CPT),
    "drug": (codes.RXNORM, codes.NDC, codes.SNOMED),
    "measurement": (codes.LOINC, codes.SNOMED),
    "procedure": (codes.SNOMED, codes.CPT, codes.HCPCS, codes.ICD_10_PCS, codes.ICD_9_PROCEDURES),
}
_STANDARD_SYSTEMS = {system for systems in _USUAL_SYSTEMS.values() for system in systems}
_BILLED_TYPES = {codes.NDC: "drug", codes.RXNORM: "drug", codes.CPT: "procedure", codes.HCPCS: "procedure"}
_DSTU2_CLASSES = {
    "inpatient": "IMP",
    "outpatient": "AMB",
    "ambulatory": "AMB",
    "emergency": "EMER",
    "home": "HH",
    "field": "FLD",
    "daytime": "SS",
    "virtual": "VR",
}


def coding_of(row_type: str, concept: r4.Concept | None, choices: Choices) -> InputCoding | None:
    """By the user's systems, then the usual ones. FHIR gives the order of codings no meaning, so it decides nothing."""
    preferred = [*(_system(name, choices) for name in choices.prefer_systems), *_USUAL_SYSTEMS[row_type]]

    def rank(coding: InputCoding) -> tuple[int, bool, str, str]:
        place = preferred.index(coding.system) if coding.system in preferred else len(preferred)
        return place, coding.system is None, coding.system or "", coding.code

    return min(_codings(row_type, concept, choices), key=rank, default=None)


def billed_type(concept: r4.Concept | None, choices: Choices) -> str | None:
    """Whether a claim's item is a drug or a procedure. Only its system can tell, since an item may be anything."""
    types = [_BILLED_TYPES.get(coding.system or "") for coding in _codings("procedure", concept, choices)]
    return min(filter(None, types), default=None)


def kinds_of_visit(encounter: EncounterKinds) -> dict[str, r4.Concept]:
    """Its class, its type and its service, each with all of its codings."""
    match encounter.class_:
        case str(word):
            classes = [r4.CodingElement(system=codes.ACT_CODE, code=_DSTU2_CLASSES.get(word.lower()))]
        case r4.CodingElement() as coding:
            classes = [
                r4.CodingElement(system=coding.system or codes.ACT_CODE, code=coding.code, display=coding.display)
            ]
        case concepts:
            classes = _joined(concepts or ())
    stated = encounter.service_type or []
    services = stated if isinstance(stated, list) else [stated]
    kinds = {
        "class": classes,
        "type": _joined(encounter.type),
        "service": _joined(service.concept or service for service in services),
    }
    return {name: r4.Concept(coding=codings) for name, codings in kinds.items()}


def _joined(concepts: Iterable[r4.Concept]) -> list[r4.CodingElement]:
    return [coding for concept in concepts for coding in concept.coding]


def _codings(row_type: str, concept: r4.Concept | None, choices: Choices) -> list[InputCoding]:
    codings = []
    for stated in concept.coding if concept else ():
        coding = InputCoding((stated.code or "").strip(), _system(stated.system, choices))
        if _is_code(coding):
            codings.append(respelled(row_type, coding.system, coding.code)._replace(display=stated.display))
    return codings


def _is_code(coding: InputCoding) -> bool:
    """Only a local system may have codes of several words. Elsewhere they are free text."""
    is_text = " " in coding.code and (coding.system is None or coding.system in _STANDARD_SYSTEMS)
    return bool(coding.code) and not is_text and not says_nothing(coding.system, coding.code)


def _system(name: str | None, choices: Choices) -> str | None:
    system = choices.system(name)
    return codes.other_system_uri(system) if system else None
