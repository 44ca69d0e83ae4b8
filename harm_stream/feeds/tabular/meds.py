"""MEDS, the Medical Event Data Standard. It fixes the columns and not the codes, so these are the usual spellings."""

import re
from functools import lru_cache

from harm_stream.errors import InputError
from harm_stream.feeds.containers.table import Rows, Table, first_of, has, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.joining.facts import Died, Finding, Person
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.tabular.cells import optional_id, required_id
from harm_stream.feeds.tabular.other_events import meds as other_events
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.feeds.values.dates import with_iso_dates
from harm_stream.feeds.values.demographics import sex
from harm_stream.feeds.values.other_codes import respelled
from harm_stream.records.codes import ICD_9_CM, ICD_10, ICD_10_CM, SNOMED, system_uri
from harm_stream.records.events import VISIT, Traits

# A code's parts have one or two slashes between them.
# DIAGNOSIS//ICD//9//4280, or CONDITION/asthma
_LABELLED_DIAGNOSIS = re.compile(r"(?:DIAGNOSIS|CONDITION)//?(?:(?P<system>.+?)//?)?(?P<code>[^/]+)", re.IGNORECASE)
# ICD10CM/I50.9
_SYSTEM_AND_CODE = re.compile(r"(?P<system>[^/]+)//?(?P<code>[^/]+)")
# GENDER//F
_TRAIT = re.compile(r"(?P<name>GENDER|SEX|RACE)//?(?P<value>.+)", re.IGNORECASE)
# Before version 0.3, the standard and its ETLs used SNOMED CT's concepts for a birth, a date of birth and a death.
_BIRTH = re.compile(r"(?:MEDS_)?BIRTH(?://.*)?|DOB|SNOMED(?:_?CT)?//?(?:3950001|184099003)", re.IGNORECASE)
_DEATH = re.compile(r"(?:MEDS_)?DEATH(?://.*)?|DOD|SNOMED(?:_?CT)?//?(?:419620001|419099009|399753006)", re.IGNORECASE)
_SEX_CONCEPTS = {"SNOMED/248152002": "SEX/F", "SNOMED/248153007": "SEX/M"}
_VALUE_COLUMNS = ("numeric_value", "numerical_value", "text_value")

_MAX_CODE_LENGTH = 300
_MIMIC_SYSTEMS = {"ICD//9": ICD_9_CM, "ICD//10": ICD_10_CM}
_DIAGNOSIS_SYSTEMS = (ICD_9_CM, ICD_10, ICD_10_CM, SNOMED)
_ENCOUNTER_COLUMNS = ("hadm_id", "encounter_id", "visit_id")  # none is in the standard


@lru_cache(maxsize=65_536)
def _diagnosis(code: str) -> InputCoding | None:
    """The condition that a MEDS code names, if it names one.

    >>> _diagnosis("DIAGNOSIS//ICD//9//49390").code, _diagnosis("ICD10CM/I50.9").code, _diagnosis("LAB//50912//mg/dL")
    ('49390', 'I50.9', None)
    """
    if _BIRTH.fullmatch(code) or _DEATH.fullmatch(code):
        return None
    if match := _LABELLED_DIAGNOSIS.fullmatch(code[:_MAX_CODE_LENGTH]):
        system = match["system"]
        return InputCoding(match["code"], _MIMIC_SYSTEMS.get(system, system))
    match = _SYSTEM_AND_CODE.fullmatch(code)
    if match and system_uri(match["system"]) in _DIAGNOSIS_SYSTEMS:
        return InputCoding(match["code"], match["system"])
    return None


def has_patient_id(header: list[str]) -> bool:
    """Whether it is MEDS from before `patient_id` became `subject_id`. A native table has no such columns of values."""
    is_flat = has(header, "time", "code") and first_of(header, *_VALUE_COLUMNS) is not None
    return has(header, "patient_id") and (is_flat or _is_nested(header))


def _is_nested(header: list[str]) -> bool:
    return has(header, "events") and set(map(plain, header)) <= {"patientid", "events", "staticmeasurements"}


def data(table: Table, context: Context, stage: Stage) -> None:
    """Read the diagnoses, births, deaths and traits of a data table, and its other events if they are wanted."""
    if _is_nested(table.header):
        raise InputError(f"{table.name}: this is MEDS in its nested form, from before version 0.3. Convert it to 0.3")
    rows = with_iso_dates(_wanted_rows(table, context), column=0, context=context)
    for place, cells in rows:
        row = other_events.MedsRow(*cells)
        time, subject, code, encounter, *_ = row
        if not _is_wanted(code, with_deaths=context.choices.follow_up):
            other_events.add(place, row, context, stage)
            continue
        patient_id = required_id(place, "subject_id", subject)
        if diagnosis := _diagnosis(code):
            finding = Finding(
                place,
                code=diagnosis.code,
                system=context.choices.system(diagnosis.system),
                encounter=optional_id(place, "the encounter's id", encounter),
                time=time or None,
                standing=not (time or encounter),  # MEDS calls an event with no time static
            )
            stage.add(patient_id, finding)
        elif trait := _TRAIT.fullmatch(code):
            stage.add(patient_id, Person(place, _traits(trait["name"], trait["value"])))
        elif _DEATH.fullmatch(code):
            stage.add(patient_id, Died(place, time or None))
        else:
            stage.add(patient_id, Person(place, traits={}, birth=time or None))


def _wanted_rows(table: Table, context: Context) -> Rows:
    """The cells of a `MedsRow`. Unless other events are wanted, only diagnoses, births, deaths and traits have one."""
    header = table.header
    rows = table.select(
        "time",
        first_of(header, "subject_id", "patient_id"),
        "code",
        first_of(header, *_ENCOUNTER_COLUMNS),
        first_of(header, "numeric_value", "numerical_value", "value"),
        "text_value",
        "unit",
    )
    for place, (time, subject, written, *others) in rows:
        code = _SEX_CONCEPTS.get(written, written)
        if context.choices.other_events or _is_wanted(code, with_deaths=context.choices.follow_up):
            yield place, [time, subject, code, *others]
            continue
        context.skipped[other_events.UNREAD] += 1
        if other_events.other_event(code):
            context.pass_over_other_events()


@lru_cache(maxsize=65_536)
def _is_wanted(code: str, *, with_deaths: bool) -> bool:
    is_death = with_deaths and _DEATH.fullmatch(code)
    return bool(_diagnosis(code) or _BIRTH.fullmatch(code) or is_death or _TRAIT.fullmatch(code))


def _traits(name: str, value: str) -> Traits:
    if name.upper() == "RACE":
        return {"race": value.lower()}
    return {"sex": sex(value)}


def codes(table: Table, context: Context, stage: Stage) -> None:
    """Read the names of codes from the table of their metadata."""
    for _, (code, description) in table.select("code", "description"):
        first_line, _, _ = description.partition("\n")
        if description and (diagnosis := _diagnosis(code)):
            stage.notes.set_display(context.choices.system(diagnosis.system), diagnosis.code, first_line)
        elif description and context.choices.other_events and (named := other_events.other_event(code)):
            coding = respelled(named.kind, named.system, named.code)
            if named.kind != VISIT:  # whose code is only a part of what is described
                stage.notes.set_display(coding.system, coding.code, first_line)
