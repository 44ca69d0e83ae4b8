"""The codes, dates and results of other events, as every kind of table has them."""

import re
from datetime import date
from typing import NamedTuple

from harm_stream.errors import InputError
from harm_stream.feeds.containers.numbers import codes_as_numbers
from harm_stream.feeds.containers.table import Table, plain
from harm_stream.feeds.context import Context
from harm_stream.feeds.tabular.cells import required, signed_amount
from harm_stream.feeds.values.codings import InputCoding
from harm_stream.feeds.values.other_codes import keeps_zeros, may_have_lost_zeros, other_coding, respelled
from harm_stream.feeds.values.results import comparator_in, result_in
from harm_stream.records.codes import LOINC, RXNORM, SNOMED
from harm_stream.records.events import Comparator
from harm_stream.records.times import DATE_LENGTH, date_of, last_day, moment
from harm_stream.records.traits import number

UNDATED = "other events that cannot be dated"
_NEVER_START_WITH_ZERO = (LOINC, RXNORM, SNOMED)
_COMPARATOR_NAMES: dict[str, Comparator] = {"lt": "<", "le": "<=", "ge": ">=", "gt": ">"}
_EXACT = ("", "=", "eq")


class StatedResult(NamedTuple):
    value: float | None = None
    unit: str | None = None
    comparator: Comparator | None = None


class OtherCodeColumn:
    """Reads the cells of one column. Zeros that a number has lost are put back only where there is one way to."""

    def __init__(self, table: Table, name: str, context: Context) -> None:
        self._name = name
        self._table_name = table.name
        self._key = (table.name, plain(name))
        self._context = context

    def read(self, place: str, kind: str, system: str | None, cell: str) -> InputCoding | None:
        required(place, self._name, cell)
        if self._key in self._context.number_columns and cell.replace(".", "").isdigit() and cell.strip("0"):
            self._check_number(place, respelled(kind, system, cell))
        return other_coding(kind, system, cell, self._context)

    def _check_number(self, place: str, coding: InputCoding) -> None:
        if may_have_lost_zeros(coding):
            raise InputError(
                f"{place}: {self._name} is stored as a number, and may have lost zeros. Export it again, as text"
            )
        if not keeps_zeros(coding.system) and coding.system not in _NEVER_START_WITH_ZERO:
            self._context.warn(codes_as_numbers(self._table_name))


def surely_known(time: str) -> str | None:
    """A partial date becomes the last day that it may mean.

    >>> surely_known("2024-02"), surely_known("2024-02-03T10:00"), surely_known("")
    ('2024-02-29', '2024-02-03T10:00', None)
    """
    if not time:
        return None
    return time if len(time) >= DATE_LENGTH else date_of(last_day(time))


def course_end(time: str | None, end: str, days_supply: str = "") -> str | None:
    """A drug's last day. An end that comes before the start says nothing.

    >>> course_end("2024-03-01", "", "30"), course_end("2024-03-01", "2024-02-01")
    ('2024-03-30', None)
    """
    if time is None:
        return None
    first_day = moment(time).day
    if end and last_day(end) >= first_day:
        return end
    days = number(days_supply) if days_supply else None
    if days is None or not 1 <= days <= date.max.toordinal() - first_day:
        return None
    return date_of(first_day + int(days) - 1)


def is_credited(days_supply: str) -> bool:
    """A pharmacy reverses a claim with a negative supply.

    >>> [is_credited(cell) for cell in ("-30", "(30)", "30-", "30", "28-30", "")]
    [True, True, True, False, False, False]
    """
    is_one_number = len(re.findall(r"[\d.,]+", days_supply)) == 1 and not any(map(str.isalpha, days_supply))
    return is_one_number and (signed_amount(days_supply) or 0) < 0


def stated_result(place: str, value: str, unit: str, comparator: str, context: Context) -> StatedResult:
    """The cells of a result. A unit or a comparator may also be written in the value."""
    result = result_in(value) if value else None
    if result is None:
        if value:
            context.warn_of_valueless_results()
        return StatedResult()
    if comparator.lower() in _EXACT:
        return StatedResult(result.value, unit or result.unit, result.comparator)
    stated = comparator_in(comparator) or _COMPARATOR_NAMES.get(comparator.lower())
    if stated is None:
        raise InputError(f"{place}: comparator must be one of <, <=, >= and >")
    return StatedResult(result.value, unit or result.unit, stated)
