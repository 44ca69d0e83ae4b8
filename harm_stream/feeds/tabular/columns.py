"""What the usual names of columns mean, in tables that follow no standard."""

import re
from itertools import chain, islice

from harm_stream.feeds.containers.table import Rows, Table, first_of, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.values.dates import looks_like_date
from harm_stream.records.codes import ICD_9_CM, ICD_10, ICD_10_CM

# In each of these, the best comes first.
PATIENT_IDS = ("patient_id", "member_id", "person_id", "subject_id", "patient_nbr", "pat_id", "enrolid", "bene_id")
_ENCOUNTER_IDS = ("encounter_id", "visit_id", "admission_id", "hadm_id", "stay_id", "claim_id", "clm_id")
_TIMES = (
    "time",
    "onset_date",
    "diagnosis_date",
    "dx_date",
    "encounter_date",
    "visit_date",
    "service_date",
    "date_of_service",
    "svcdate",
    "admission_date",
    "admit_date",
    "admittime",
    "clm_from_dt",
    "event_date",
    "date",
    "datetime",
    "timestamp",
)

# These match the plain form of a name.
_SCHEME = r"(?:icd(?:9|10)?(?:cm)?|i10)"
_DIAGNOSIS = rf"(?:{_SCHEME}?(?:dx|diag|diagnos[ie]s|dgns){_SCHEME}??|{_SCHEME})(?:codes?|cd)?"
_NUMBERED = re.compile(rf"(?:(?:other|secondary|sec)?{_DIAGNOSIS}|code|condition)(?P<number>\d{{1,3}})(?:code|cd)?")
_PRINCIPAL = re.compile(rf"(?:principal|primary|prncpal|main|p){_DIAGNOSIS}")
_SECONDARY = re.compile(rf"(?:secondary|other){_DIAGNOSIS}")
_SINGLE = re.compile(_DIAGNOSIS)
_ABOUT_A_DIAGNOSIS = re.compile(r"dx|diag|dgns|^icd")
_CODED = re.compile(r"icd|i10|code|cd$")
_SYSTEMS = {"icd9": ICD_9_CM, "icd10cm": ICD_10_CM, "i10dx": ICD_10_CM, "icd10": ICD_10}
_DATE_NAME = re.compile(r"date|[a-z]{3}dt[cm]?$|offset$")
_NOT_OF_A_CONDITION = re.compile(r"birth|dob|brth|death|dod|dth|update")
_WATCHED_ROWS = 20


def time_column(header: list[str]) -> str | None:
    return first_of(header, *_TIMES)


def encounter_column(header: list[str]) -> str | None:
    return first_of(header, *_ENCOUNTER_IDS)


def listed_diagnoses(header: list[str]) -> list[str]:
    """The columns that each hold one of an encounter's diagnoses, the principal one first.

    >>> listed_diagnoses(["DX10", "dx2", "dx2_poa", "PDX", "icd10", "ICD9_PRCDR_CD_1"])
    ['PDX', 'dx2', 'DX10']
    """
    numbers = {}
    counts_on = first_of(header, "icd8") is not None  # then icd9 and icd10 are the next diagnoses, and not systems
    for name in header:
        is_single = _SINGLE.fullmatch(plain(name)) and not (counts_on and plain(name) in ("icd9", "icd10"))
        if (match := _NUMBERED.fullmatch(plain(name))) and not is_single:
            numbers[name] = int(match["number"])
    principal = [name for name in header if _PRINCIPAL.fullmatch(plain(name))]
    secondary = [name for name in header if _SECONDARY.fullmatch(plain(name))]
    listed = [*principal, *sorted(numbers, key=numbers.__getitem__), *secondary]
    # Beside its own column of codes, a plain one holds the name.
    coded = {plain(name) for name in listed}
    return [name for name in listed if coded.isdisjoint((f"{plain(name)}code", f"{plain(name)}cd"))]


def single_diagnoses(header: list[str]) -> list[str]:
    """The columns that could hold a row's one diagnosis. Beside a column of codes, a plain one holds its name.

    >>> single_diagnoses(["diagnosis", "icd9_code", "ICD-10"]), single_diagnoses(["dx", "condition"])
    (['icd9_code', 'ICD-10'], ['dx'])
    """
    found = [name for name in header if _SINGLE.fullmatch(plain(name))]
    return [name for name in found if _CODED.search(plain(name))] or found


def is_about_a_diagnosis(name: str) -> bool:
    return bool(_ABOUT_A_DIAGNOSIS.search(plain(name)))


def system_in_name(name: str) -> str | None:
    return next((system for word, system in _SYSTEMS.items() if word in plain(name)), None)


def warn_of_unused_dates(table: Table, context: Context) -> None:
    """Call this for a table whose conditions get no time. Its first rows are looked at as they pass."""
    candidates = {place: name for place, name in enumerate(table.header) if not _NOT_OF_A_CONDITION.search(plain(name))}

    def watched(rows: Rows) -> Rows:
        for place, cells in rows:
            for position, name in list(candidates.items()):
                cell = cells[position]
                if looks_like_date(cell) or (cell[-1:].isdigit() and _DATE_NAME.search(plain(name))):
                    advice = "To use them, name that column as the time or the offset in a mapping"
                    context.warn(f"{table.name} has times in {name}, and its conditions are read with none. {advice}")
                    candidates.clear()
                    break
            yield place, cells

    table.rows = chain(watched(islice(table.rows, _WATCHED_ROWS)), table.rows)
