"""Drafting a mapping for a table that is not known, from its columns' names and its first rows."""

import glob
import json
import re
from collections.abc import Mapping
from itertools import islice

from harm_stream.feeds.containers.table import Table, first_of, plain
from harm_stream.feeds.tabular import columns
from harm_stream.feeds.tabular.look_alikes import titles
from harm_stream.feeds.values.dates import looks_like_date

_ROWS = 50
# Each is searched for in the plain form of a column's name.
_PATIENT = (
    r"^(patient|pat|pt|member|person|subject|subj|customer|client|user|case)(id|no|nr|nbr|num|number|key|ref)?$|mrn"
)
_ENCOUNTER = (
    r"^(encounter|enc|visit|stay|admission|episode|claim|order|basket|invoice)(id|no|nr|nbr|num|number|key|ref)?$"
)
_CODE = r"code$|icd|snomed|diag|^dx|problem|condition|product|item|sku"
_DISPLAY = r"desc|display|title|text$"
_TIME = r"date|time|dt$|onset|start"
_BIRTH = r"birth|dob"
_NEVER_A_CODE = r"zip|post|date|time|desc|name|text|type"
_TRAITS = {"sex": ("sex", "gender"), "age": ("age",), "race": ("race", "ethnicity")}


def could_be_header(cells: list[str]) -> bool:
    """A title has one cell or two, and a row of data has numbers."""
    names = [cell.strip() for cell in cells if cell.strip()]
    is_named = all(re.match(r"[^\W\d]", name) for name in names)
    has_a_known_name = any(re.search(f"{_PATIENT}|{_CODE}", plain(name)) for name in names)
    return is_named and (len(names) > 2 or (len(names) == 2 and has_a_known_name))


def draft_mapping(table: Table) -> str:
    """A setting that is needed and cannot be guessed is "?", which matches no column."""
    header = table.header
    rows = [cells for _, cells in islice(table.rows, _ROWS)]
    dated = [name for place, name in enumerate(header) if any(looks_like_date(row[place]) for row in rows)]
    patient = _first(header, _PATIENT) or _first(header, "^id$") or "?"
    codes = columns.listed_diagnoses(header) or _all(header, _CODE, unless=_NEVER_A_CODE)[:1]
    traits = {trait: column for trait, names in _TRAITS.items() if (column := first_of(header, *names))}
    files = glob.escape(titles(table)[-1])

    lines = [f"# The columns are {json.dumps(header)}.", "# These are guesses. Check each, and mend any that is a ?."]
    if codes or not traits:
        times = _all(dated, "", unless=_BIRTH) or _all(header, _TIME, unless=_BIRTH)
        settings = {
            "code": codes if len(codes) > 1 else next(iter(codes), "?"),
            "encounter_id": _first(header, _ENCOUNTER),
            "time": next(iter(times), None),
            "offset": None if times else _first(header, "offset"),
            "display": _first(header, _DISPLAY) if len(codes) == 1 else None,
        }
        lines += ["[conditions]", *_settings({"files": files, "patient_id": patient} | settings)]
    if traits:
        lines += ["[patients]", *_settings({"files": files, "patient_id": patient, "birth": _first(header, _BIRTH)})]
        lines += _settings({f"traits.{trait}": column for trait, column in traits.items()})
    return "\n".join(lines)


def _all(header: list[str], pattern: str, unless: str = "^$") -> list[str]:
    return [name for name in header if re.search(pattern, plain(name)) and not re.search(unless, plain(name))]


def _first(header: list[str], pattern: str) -> str | None:
    return next(iter(_all(header, pattern)), None)


def _settings(settings: Mapping[str, object]) -> list[str]:
    """JSON's strings and lists are TOML's too."""
    return [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in settings.items() if value]
