"""CDISC's Study Data Tabulation Model (SDTM) and its analysis form, ADaM: events, history, visits and subjects."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import chain, islice

from harm_stream.feeds.containers.table import Rows, Table, first_of, has, optional, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.joining import offsets
from harm_stream.feeds.joining.facts import Died, Finding, Period, Person, StatedVisit
from harm_stream.feeds.joining.stage import Stage
from harm_stream.feeds.tabular.cells import required_id
from harm_stream.feeds.tabular.columns import warn_of_unused_dates
from harm_stream.feeds.values.dates import with_iso_dates
from harm_stream.feeds.values.demographics import sex
from harm_stream.feeds.values.placeholders import says_nothing
from harm_stream.records.codes import MEDDRA
from harm_stream.records.events import Traits
from harm_stream.records.traits import number

_UNITS_PER_YEAR = {"": 1, "YEARS": 1, "MONTHS": 12, "WEEKS": 52.18, "DAYS": 365.25, "HOURS": 8766}  # by AGEU
_SAS_EPOCH = datetime(1960, 1, 1)
_LAST_SAS_DAY = 32_000  # in 2047. A greater number is a spreadsheet's day, or is a date such as 20240301
_SECONDS_PER_DAY = 86_400
_LOOK_AHEAD = 2000  # rows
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
    """Read the AE domain, or ADAE."""
    _findings("AE", table, context, stage)


def history(table: Table, context: Context, stage: Stage) -> None:
    """Read the MH domain or ADMH, as standing conditions."""
    _findings("MH", table, context, stage)


def visits(table: Table, context: Context, stage: Stage) -> None:
    """Read the SV domain."""
    rows = _select(table, context, dates=["SVSTDTC", "SVENDTC"], others=["USUBJID", "VISITNUM", "SVOCCUR"])
    for place, (start, end, subject, visit_number, occurred) in rows:
        name = _visit_name(visit_number)
        if name is None or occurred.upper() == "N":
            context.skipped["visits that did not take place"] += 1
            continue
        visit = StatedVisit(place, name, start=start or None, end=end or None, takes_onsets=True)
        stage.add(required_id(place, "USUBJID", subject), visit)


def demographics(table: Table, context: Context, stage: Stage) -> None:
    """Read the DM domain, or ADaM's ADSL. A subject is observed for their reference period, or else their treatment."""
    header = table.header
    dates = [first_of(header, "RFSTDTC", "RFSTDT", "TRTSDT")]
    if context.choices.follow_up:
        dates += [first_of(header, "RFENDTC", "RFENDT", "TRTEDT"), first_of(header, "DTHDTC", "DTHDT")]
    # Other data sets of ADaM repeat a subject's traits on every row, with only some of their dates.
    gives_periods = has(header, "RFSTDTC") or has(header, "TRT01P", "SUBJID")
    arms = ["ARM", "TRT01P", "ACTARM", "TRT01A", "ARMCD"]
    rows = _select(table, context, dates, ["USUBJID", "DTHFL", "SEX", "AGE", "AGEU", "RACE", *arms])
    for place, cells in rows:
        start, *later = cells[: len(dates)]
        subject, died, gender, age, age_unit, race, *stated_arms = cells[len(dates) :]
        traits: Traits = {
            "sex": sex(gender),
            "race": race.lower() or None,
            "arm": next(filter(None, stated_arms), None),
        }
        age_in_units = number(age)
        units_per_year = _UNITS_PER_YEAR.get(age_unit.upper())
        if age_in_units is not None and units_per_year is not None:
            traits["age"] = int(age_in_units / units_per_year)
        patient_id = required_id(place, "USUBJID", subject)
        stage.add(patient_id, Person(place, traits, origin=start or None))
        if context.choices.follow_up:
            end, death = later
            if start and gives_periods:
                stage.add(patient_id, Period(place, start, end or None))
            if death or died.upper() == "Y":
                stage.add(patient_id, Died(place, death or None))


def _findings(domain: str, table: Table, context: Context, stage: Stage) -> None:
    """The dictionary's term is the code. The reported one is free text, and serves where there is no other.

    In a history that was coded, a row that was not is commonly the disease under study, which every subject has.
    """
    is_standing = domain == "MH"
    takes_reported = not is_standing or not _holds_any(table, "MHDECOD")
    date_columns = [name for name in (f"{domain}STDTC", "ASTDTM", "ASTDT", f"{domain}STDT") if has(table.header, name)]
    day_column = None if date_columns and is_standing else first_of(table.header, f"{domain}STDY", "ASTDY")
    if not (date_columns or day_column or is_standing):
        warn_of_unused_dates(table, context)
    others = [f"{domain}DECOD", f"{domain}TERM", f"{domain}OCCUR", f"{domain}STAT", "USUBJID", "VISITNUM", day_column]
    for place, cells in _select(table, context, date_columns, others):
        *times, coded, reported, occurred, status, subject, visit_number, study_day = cells
        term = coded or (reported if takes_reported else "")
        if occurred.upper() == "N" or status.upper() == "NOT DONE":
            context.skipped["that did not occur or were not asked about"] += 1
        elif not term or says_nothing(None, term):
            context.skipped["without a code"] += 1
        else:
            finding = Finding(
                place,
                code=term.upper(),
                system=MEDDRA if coded else None,
                encounter=None if is_standing else _visit_name(visit_number),
                time=next(filter(None, times), None),
                offset=_study_day_offset(place, study_day) if study_day and not any(times) else None,
                standing=is_standing,
            )
            stage.add(required_id(place, "USUBJID", subject), finding)


def _holds_any(table: Table, column: str) -> bool:
    """Whether any of the table's first rows has a value in the column."""
    if not has(table.header, column):
        return False
    first_rows = list(islice(table.rows, _LOOK_AHEAD))
    table.rows = chain(first_rows, table.rows)
    return any(optional(cells[table.columns[plain(column)]]) for _, cells in first_rows)


def _study_day_offset(place: str, study_day: str) -> float:
    """The reference start is day 1, and the day before it is day -1."""
    minutes = offsets.minutes(place, "the study day", study_day, "days")
    return minutes - offsets.MINUTES_IN["days"] if minutes > 0 else minutes


def _select(table: Table, context: Context, dates: Sequence[str | None], others: Sequence[str | None]) -> Rows:
    """The columns of dates, in ISO 8601 as far as they are known, and then the others."""
    rows = table.select(*dates, *others)
    for column, name in enumerate(dates):
        if name:
            rows = with_iso_dates(_as_written_dates(rows, column, name), column, context)
    return rows


def _as_written_dates(rows: Rows, column: int, name: str) -> Rows:
    for place, cells in rows:
        cells[column] = _from_sas(cells[column], name) or _UNCERTAIN.sub("", cells[column])
        yield place, cells


def _from_sas(cell: str, name: str) -> str | None:
    """ADaM holds a date, whose name ends in DT, as days since 1960. A time, in DTM, is in seconds.

    >>> _from_sas("19726", "ASTDT"), _from_sas("1704375000", "ASTDTM"), _from_sas("2014", "AESTDTC")
    ('2014-01-03', '2014-01-03T13:30:00', None)
    """
    amount = number(cell)
    if amount is None or name.endswith("DTC"):
        return None
    days = amount / _SECONDS_PER_DAY if name.endswith("DTM") else amount
    if abs(days) > _LAST_SAS_DAY:
        return None
    if name.endswith("DTM"):
        return (_SAS_EPOCH + timedelta(seconds=round(amount))).isoformat()
    return (_SAS_EPOCH + timedelta(days=days)).date().isoformat()


def _visit_name(visit_number: str) -> str | None:
    return f"visit {visit_number.removesuffix('.0')}" if visit_number else None
