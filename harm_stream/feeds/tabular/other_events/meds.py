"""The other events of MEDS. It fixes no codes, so these are the spellings of its MIMIC-IV and OMOP conversions."""

import re
from functools import lru_cache
from typing import NamedTuple

from harm_stream.feeds.context import Context
from harm_stream.feeds.joining.facts import Finding
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.tabular.cells import optional_id, required_id
from harm_stream.feeds.tabular.other_events import values
from harm_stream.feeds.values.other_codes import other_coding
from harm_stream.feeds.values.results import result_in
from harm_stream.records import limits
from harm_stream.records.codes import ICD_9_PROCEDURES, ICD_10_PCS
from harm_stream.records.events import VISIT

UNREAD = "other kinds of event"
_MEASUREMENT = "measurement"
_UNKNOWN = "UNK"  # what the conversions write for a missing part of a code
_DISCHARGE = "HOSPITAL_DISCHARGE"
# A specimen is taken before its result is known, and an end repeats its start.
_NO_EVENT = re.compile(r"LAB//SPECIMEN_|MEDICATION//STOP//|(?:INFUSION_|PROCEDURE//)END|MEDS_|DRG//|AGE\b|TIMELINE//")
# The last part of a code from a record of administration says what was done.
_GIVEN = r"(?:Delayed |Partial )?(?:Administered|Applied|Started|Restarted|Confirmed|Flushed)\b.*"
_NOT_GIVEN = re.compile(
    rf"MEDICATION//(?!START//).+//(?!{_GIVEN})"
    r"(?:Not|Hold|Held|Refused|Stopped|Removed|Assessed|Delayed|Rate Change|Infusion Reconciliation|UNK| in Other)\b.*",
    re.IGNORECASE,
)
_BILLED = (ICD_9_PROCEDURES, ICD_10_PCS, "HCPCS description")
# Each kind, its system unless the code names one, and its spelling. The first that matches counts.
_SPELLINGS = [
    (kind, system, re.compile(pattern, re.IGNORECASE))
    for kind, system, pattern in (
        (_MEASUREMENT, None, r"(?:LAB//?)?(?P<system>LOINC)//?(?P<code>[^/]+)(?://(?P<unit>.*))?"),
        (_MEASUREMENT, "LAB", r"LAB//?(?:RESULT//)?(?P<code>.+?)(?://(?P<unit>.*))?"),
        (_MEASUREMENT, "OUTPUT", r"SUBJECT_FLUID_OUTPUT//(?P<code>.+?)(?://(?P<unit>.*))?"),
        ("drug", None, r"(?:(?:MEDICATION|DRUG)//?)?(?P<system>RxNorm(?: Extension)?|NDC|ATC|CVX)//?(?P<code>[^/]+)"),
        ("drug", "MEDICATION", rf"(?:MEDICATION|DRUG)//?(?:START//)?(?P<code>.+?)(?://{_GIVEN})?"),
        ("drug", "INFUSION", r"INFUSION_START//(?P<code>.+?)(?://.*)?"),
        ("procedure", ICD_9_PROCEDURES, r"(?:PROCEDURE//ICD//9|ICD9Proc)//?(?P<code>[^/]+)"),
        ("procedure", ICD_10_PCS, r"(?:PROCEDURE//ICD//10|ICD10PCS)//?(?P<code>[^/]+)"),
        ("procedure", None, r"(?:PROCEDURE//?)?(?P<system>CPT4?|HCPCS)//?(?P<code>\w\d{3}\w)"),
        ("procedure", "HCPCS description", r"HCPCS//(?P<code>.+)"),
        ("procedure", "PROCEDURE", r"PROCEDURE//?(?:START//)?(?P<code>.+)"),
        (VISIT, None, r"(?:HOSPITAL_ADMISSION//|VISIT//?)(?!UNK\b)(?P<code>.+?)(?://.*)?"),
        (VISIT, None, r"(?P<code>HOSPITAL_ADMISSION|ED_REGISTRATION|ICU_ADMISSION)(?://.*)?"),
    )
]


class MedsCode(NamedTuple):
    kind: str
    system: str | None
    code: str
    unit: str = ""


class MedsRow(NamedTuple):
    time: str
    subject: str
    code: str
    encounter: str
    number: str
    text: str
    unit: str


@lru_cache(maxsize=65_536)
def other_event(code: str) -> MedsCode | None:
    """
    >>> other_event("LAB//RESULT//50912//mg/dL"), other_event("LAB//SPECIMEN_COLLECTED//50912//mg/dL")
    (MedsCode(kind='measurement', system='LAB', code='50912', unit='mg/dL'), None)
    """
    if _NO_EVENT.match(code):
        return None
    for kind, system, spelling in _SPELLINGS:
        if match := spelling.fullmatch(code[: limits.NAME_LENGTH]):
            parts = match.groupdict(default="")
            return MedsCode(kind, parts.get("system", system), parts["code"], parts.get("unit", ""))
    return None


def add(place: str, row: MedsRow, context: Context, stage: Stage) -> None:
    """Put a row that is no diagnosis or trait on the stage, or count it."""
    encounter = optional_id(place, "the encounter's id", row.encounter)
    time = values.surely_known(row.time)
    if row.code.startswith(_DISCHARGE) and encounter and time:
        stage.notes.set_discharge(encounter, time)
    named = other_event(row.code) or _any_number(row)
    if named is None or time is None:
        context.skipped[values.UNDATED if named else UNREAD] += 1
        return
    if _NOT_GIVEN.fullmatch(row.code):
        context.skipped["not given or not done"] += 1
        return
    coding = other_coding(named.kind, named.system, named.code, context)
    if coding is None:
        return
    finding = Finding(place, type=named.kind, code=coding.code, system=coding.system, time=time)
    finding.awaits_discharge = named.system in _BILLED
    if finding.awaits_discharge or (named.kind == VISIT and not row.code.startswith(("ED_", "ICU_"))):
        finding.encounter = encounter
    if named.kind == _MEASUREMENT:
        result = _result(place, row, named, context)
        finding.value = result.value
        finding.unit = result.unit
        finding.comparator = result.comparator
    stage.add(required_id(place, "subject_id", row.subject), finding)


def _any_number(row: MedsRow) -> MedsCode | None:
    """A code of any other spelling is a measurement if its row has a number, as a weight does."""
    if _NO_EVENT.match(row.code) or not (row.code and (row.number or result_in(row.text))):
        return None
    return MedsCode(_MEASUREMENT, None, row.code[: limits.NAME_LENGTH])


def _result(place: str, row: MedsRow, named: MedsCode, context: Context) -> values.StatedResult:
    """The text may have a comparator that the number has lost."""
    in_text = result_in(row.text) if row.text else None
    comparator = in_text.comparator if in_text else None
    unit = named.unit or row.unit
    unit = "" if unit == _UNKNOWN else unit.strip()
    return values.stated_result(place, row.number or row.text, unit, comparator or "", context)
