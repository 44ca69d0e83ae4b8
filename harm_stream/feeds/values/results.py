"""Numbers as laboratories write them."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from harm_stream.records.events import Comparator

_COMPARATORS: dict[str, Comparator] = {
    "<": "<",
    "<=": "<=",
    "=<": "<=",
    "≤": "<=",
    ">": ">",
    ">=": ">=",
    "=>": ">=",
    "≥": ">=",
    "less than": "<",
    "greater than": ">",
}
_RESULT = re.compile(
    r"""
    (?P<comparator> [<>]=? | =[<>]? | [≤≥] | less[ ]than | greater[ ]than )? \s*
    (?P<number> [-+]? (?: [0-9][0-9,.]* | \.[0-9]+ ) (?: e[-+]?[0-9]+ )? )
    (?: \s* (?P<unit> (?: [^\W\d_] | [%°\[{] | /[^\W\d_] ) \S* | (?<=\s) 10[*^][0-9]+/\S+ ) )??
    (?-i: \s+ (?: H | HH | LL | \([HL]{1,2}\) | \* ) )?  # a flag for high or low. L alone may be litres
    """,
    re.IGNORECASE | re.VERBOSE,
)
# What follows a number must look like a unit, or else it is free text, as in "2nd" or "12 Jan".
_UNIT = re.compile(
    r"""
    .*[/%°\[{].* | [kdcmµμunpf]? (?: g | l | m | m2 | s | mol | eq | osm | u | iu | pa | cal )
    | mcg | mmhg | cmh2o | bpm | sec | seconds | min | minutes | h | hours | days | weeks | years | cel | c | f
    | lbs? | oz | in | units? | ratio | index
    """,
    re.IGNORECASE | re.VERBOSE,
)
_WITH_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:(?:,[0-9]{3}){2,}(?:\.[0-9]+)?|,[0-9]{3}\.[0-9]+)")
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?(?:0,[0-9]+|[0-9]+,(?:[0-9]{1,2}|[0-9]{4,}))")


class LabResult(NamedTuple):
    value: float
    comparator: Comparator | None = None
    unit: str | None = None  # if the text has one after the number


def comparator_in(text: str) -> Comparator | None:
    return _COMPARATORS.get(text.strip().lower())


@lru_cache(maxsize=16_384)  # a test has few distinct results
def result_in(text: str) -> LabResult | None:
    """The number in a result, or None if it is a word, a range, a ratio or a number that could be read in two ways.

    >>> result_in("<0.5 mg/L")
    LabResult(value=0.5, comparator='<', unit='mg/L')
    >>> [result_in(text).value for text in ("+4.10", "4,1", "1,250,000", "1.2E3", "6.8 H")]
    [4.1, 4.1, 1250000.0, 1200.0, 6.8]
    >>> [result_in(text) for text in ("positive", "3-5", "1:160", "120/80", "2+", "1,250", "2nd")]
    [None, None, None, None, None, None, None]
    """
    match = _RESULT.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    if match is None or (match["unit"] and not _UNIT.fullmatch(match["unit"])):
        return None
    number = match["number"]
    if _WITH_THOUSANDS.fullmatch(number):
        number = number.replace(",", "")
    elif _WITH_DECIMAL_COMMA.fullmatch(number):
        number = number.replace(",", ".")
    try:
        value = float(number)
    except ValueError:
        return None
    return LabResult(value, comparator_in(match["comparator"] or ""), match["unit"]) if math.isfinite(value) else None
