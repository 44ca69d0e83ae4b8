"""CDISC's Study Data Tabulation Model (SDTM): adverse events, medical history, visits and demographics."""

import re

from harm_stream.feeds.containers.table import Rows, Table, has
from harm_stream.feeds.context import Context
from harm_stream.feeds.dates import with_iso_dates
from harm_stream.feeds.demographics import sex
from harm_stream.feeds.facts import Died, Finding, Period, Person, Visit
from harm_stream.feeds.native import required
from harm_stream.feeds.stage import Stage
from harm_stream.model.traits import number
from harm_stream.records.codes import MEDDRA
from harm_stream.records.events import Traits

_UNITS_PER_YEAR = {"": 1, "YEARS": 1, "MONTHS": 12, "WEEKS": 52.18, "DAYS": 365.25, "HOURS": 8766}  # by AGEU
# SDTM writes a dash for an unknown part, as in 2013---15, and a slash between the ends of an uncertain interval.
# This matches from there on, so that what is left is the known start.
_UNCERTAIN = re.compile(
    r"""
      ^-.*                        # an unknown year
    | --.*                        # an unknown month or day
    | T-.*                        # an unknown hour
    | :-.*                        # an unknown minute or second
    | (?<=\d{4}) /\d{4}.*         # an interval that starts with a year,
    | (?<=\d{4}-\d\d) /.*         # a month,
    | (?<=\d{4}-\d\d-\d\d) /.*    # a day,
    | (?<=:\d\d) /.*              # or a time
    """,
    re.VERBOSE,
)


def adverse_events(table: Table, context: Context, stage: Stage) -> None:
    """Read the AE domain."""
    _findings("AE", table, context, stage)


def history(table: Table, context: Context, stage: Stage) -> None:
    """Read the MH domain, as standing conditions."""
    _findings("MH", table, context, stage)


def visits(table: Table, context: Context, stage: Stage) -> None:
    """Read the SV domain."""
    rows = _select(table, context, dates=["SVSTDTC", "SVENDTC"], others=["USUBJID", "VISITNUM", "SVOCCUR"])
    for place, (start, end, subject, visit_number, occurred) in rows:
        name = _visit_name(visit_number)
        if name is None or occurred.upper() == "N":
            context.skipped["visits that did not take place"] += 1
            continue
        visit = Visit(place, name, start=start or None, end=end or None, takes_onsets=True)
        stage.add(required(place, "USUBJID", subject), visit)


def demographics(table: Table, context: Context, stage: Stage) -> None:
    """Read the DM domain. A subject is observed for their reference period."""
    dates = ["RFSTDTC", "RFENDTC", "DTHDTC"] if context.choices.follow_up else []
    others = ["DTHFL", "USUBJID", "SEX", "AGE", "AGEU", "RACE", "ARM", "ACTARM", "ARMCD"]
    for place, cells in _select(table, context, dates, others):
        *times, died, subject, gender, age, age_unit, race, planned_arm, actual_arm, arm_code = cells
        traits: Traits = {
            "sex": sex(gender),
            "race": race.lower() or None,
            "arm": planned_arm or actual_arm or arm_code or None,
        }
        age_in_units = number(age)
        units_per_year = _UNITS_PER_YEAR.get(age_unit.upper())
        if age_in_units is not None and units_per_year is not None:
            traits["age"] = int(age_in_units / units_per_year)
        stage.add(required(place, "USUBJID", subject), Person(place, traits))
        if context.choices.follow_up:
            start, end, death = times
            if start:
                stage.add(subject, Period(place, start, end or None))
            if death or died.upper() == "Y":
                stage.add(subject, Died(place, death or None))


def _findings(domain: str, table: Table, context: Context, stage: Stage) -> None:
    """The dictionary's term is the code. The verbatim one is free text, and serves only where nothing is coded."""
    is_coded = has(table.header, f"{domain}DECOD")
    is_standing = domain == "MH"
    term_column = f"{domain}DECOD" if is_coded else f"{domain}TERM"
    others = ["USUBJID", term_column, f"{domain}OCCUR", f"{domain}STAT", "VISITNUM"]
    rows = _select(table, context, dates=[f"{domain}STDTC"], others=others)
    for place, (time, subject, term, occurred, status, visit_number) in rows:
        if occurred.upper() == "N" or status.upper() == "NOT DONE":
            context.skipped["that did not occur or were not asked about"] += 1
        elif not term:
            context.skipped["without a code"] += 1
        else:
            finding = Finding(
                place,
                code=term.upper(),
                system=MEDDRA if is_coded else None,
                encounter=None if is_standing else _visit_name(visit_number),
                time=time or None,
                standing=is_standing,
            )
            stage.add(required(place, "USUBJID", subject), finding)


def _select(table: Table, context: Context, dates: list[str], others: list[str]) -> Rows:
    """The columns of dates, in ISO 8601 as far as they are known, and then the others."""
    rows = table.select(*dates, *others)
    for column in range(len(dates)):
        rows = _without_uncertain_parts(rows, column)
        rows = with_iso_dates(rows, column, context.choices.date_order, is_live=False)
    return rows


def _without_uncertain_parts(rows: Rows, column: int) -> Rows:
    for place, cells in rows:
        cells[column] = _UNCERTAIN.sub("", cells[column])
        yield place, cells


def _visit_name(visit_number: str) -> str | None:
    return f"visit {visit_number.removesuffix('.0')}" if visit_number else None
