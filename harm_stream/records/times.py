"""ISO 8601 times, possibly partial, kept as they were written."""

import re
from calendar import monthrange
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

_ISO_8601 = re.compile(
    r"""
    (?P<year>\d{4})
    (?: -(?P<month>\d\d)
        (?: -(?P<day>\d\d)
            (?: [T ]
                (?P<clock> \d\d (?: :\d\d (?: :\d\d (?:[.,]\d+)? )? )? )  # 14, 14:30, 14:30:05 or 14:30:05.25
                (?P<offset> Z | [+-]\d\d (?: :?\d\d )? )?                 # Z, -05, -0500 or -05:00
            )?
        )?
    )?
    """,
    re.ASCII | re.VERBOSE,
)
_LEAP_SECOND = re.compile(r"^(?P<hour_and_minute>\d\d:\d\d):60")
_MAX_LENGTH = 40
_NOT_A_TIME = "time is not an ISO 8601 date such as 2024, 2024-03-01 or 2024-03-01T14:30:00Z"
DATE_LENGTH = len("2024-03-01")
DAYS_PER_YEAR = 365.25
CACHED_DAYS = 32_768  # about 90 years, so that each of a cohort's dates is parsed once


class Moment(NamedTuple):
    instant: float  # for ordering; a time with no offset is taken as UTC
    day: int  # the calendar day as written, whatever the offset


@lru_cache(maxsize=CACHED_DAYS)
def moment(time: str) -> Moment:
    """Where a time falls. A partial time falls at its start.

    >>> moment("2024") == moment("2024-01-01T00:00")
    True
    >>> moment("2024-03-01T23:30-05:00").day - moment("2024-03-01").day
    0
    """
    match = _ISO_8601.fullmatch(time) if len(time) <= _MAX_LENGTH else None
    if not match:
        raise ValueError(_NOT_A_TIME)
    month = match["month"] or "01"
    day = match["day"] or "01"
    clock = _LEAP_SECOND.sub(r"\g<hour_and_minute>:59", match["clock"] or "00")  # datetime has no 60th second
    offset = match["offset"] or "Z"
    try:
        parsed = datetime.fromisoformat(f"{match['year']}-{month}-{day}T{clock}{offset}")
    except ValueError:
        raise ValueError(_NOT_A_TIME) from None
    return Moment(instant=parsed.timestamp(), day=parsed.toordinal())


def day_of(time: str | None) -> int | None:
    """The day of a time as an ordinal, if there is a time."""
    return moment(time).day if time else None


def is_known_on(day: int, time: str | None) -> bool:
    """Whether a row with this time was known at the end of the day. One with no time always was."""
    return not time or moment(time).day <= day


def are_in_order(times: list[str]) -> bool:
    """Whether no time comes before the one ahead of it. Dates with no clock are in order if their text is.

    >>> are_in_order(["2024-01", "2024-01-02"]), are_in_order(["2024-01-01T01:00+09:00", "2023-12-31T20:00Z"])
    (True, True)
    """
    if max(map(len, times), default=0) <= DATE_LENGTH and times == sorted(times):
        return True
    instants = [moment(time).instant for time in times]
    return instants == sorted(instants)


def last_day(time: str) -> int:
    """The last day that a time may mean, as an ordinal.

    >>> date_of(last_day("2024")), date_of(last_day("2024-02")), date_of(last_day("2024-02-03T10:00"))
    ('2024-12-31', '2024-02-29', '2024-02-03')
    """
    first = date.fromordinal(moment(time).day)
    if len(time) >= DATE_LENGTH:
        return first.toordinal()
    month = first.month if "-" in time else 12
    _, days_in_month = monthrange(first.year, month)
    return date(first.year, month, days_in_month).toordinal()


def date_of(day: int) -> str:
    """An ordinal as an ISO date."""
    return date.fromordinal(day).isoformat()


def encounter_name(encounter_id: str | None, time: str | None) -> str:
    """An encounter is named by its id, else by its day as written. The undated one is named "".

    >>> encounter_name(None, "2024-03-01T23:30-05:00")
    '2024-03-01'
    """
    return encounter_id or (time or "")[:DATE_LENGTH]
