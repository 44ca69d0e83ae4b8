"""What OBX-5 holds, in each of the value types of table 0125."""

import re
from collections import defaultdict

from harm_stream.feeds.hl7.fields import CE, OBX
from harm_stream.feeds.hl7.syntax import Segment
from harm_stream.feeds.values.results import LabResult, result_in

_LONG_TEXTS = ("TX", "FT")
_TEXTS = (*_LONG_TEXTS, "ST", "")
_CODED = ("CE", "CWE", "CNE", "CF", "IS", "ID")
_RESULT_TYPES = (*_TEXTS, *_CODED, "NM", "SN", "CQ", "NA", "MA", "NR", "SI")  # the rest are documents, dates and names
_COMMENTS = ("48767-8", "8251-1", "8262-8", "8264-4", "8265-1")  # LOINC's annotation and service comments
_LOW = "L"  # after a number that has its unit elsewhere, it is a flag
_MOST_WORDS = 5  # of a result that is a string
_SHORT_RESULT = re.compile(r"\S*[^\s:]|[\d\W]+|(not|non|none|no|weakly|strongly) \w+", re.IGNORECASE)
_NOT_PERFORMED = re.compile(
    r"(test )?(cancell?ed|not (done|performed))\b.*|TNP|QNS|DNR|quantity not sufficient|pending", re.IGNORECASE
)


def notes_among(observations: list[Segment]) -> set[Segment]:
    """Those of an order's OBX segments that are documents, comments or lines of a report."""
    notes = set()
    by_code = defaultdict(list)
    for obx in observations:
        has_suffix = obx.get(OBX.IDENTIFIER, subcomponent=2)  # such as IMP, for an impression
        if _type(obx) not in _RESULT_TYPES or has_suffix or obx.get(OBX.IDENTIFIER) in _COMMENTS:
            notes.add(obx)
        else:
            by_code[code_sent(obx)].append(obx)
    for same_code in by_code.values():
        texts = [obx for obx in same_code if _type(obx) in _TEXTS]
        wordy = [obx for obx in texts if number_in(obx) is None]
        is_many_lines = len(texts) > 1 and any(_type(obx) in _LONG_TEXTS for obx in wordy)
        if is_many_lines or any(map(_is_prose, wordy)):
            notes.update(texts)
        elif len(wordy) < len(same_code):  # they comment on the result beside them
            notes.update(wordy)
    return notes


def code_sent(obx: Segment) -> str:
    return obx.get(OBX.IDENTIFIER) or obx.get(OBX.IDENTIFIER, CE.ALTERNATE_IDENTIFIER)


def is_blank(obx: Segment) -> bool:
    return not (obx.components(OBX.VALUE) or obx.get(OBX.ABNORMAL_FLAGS))


def says_not_performed(obx: Segment) -> bool:
    """Many laboratories say so in the value, under the status of a final result."""
    return bool(_NOT_PERFORMED.fullmatch(obx.get(OBX.VALUE)))


def number_in(obx: Segment) -> LabResult | None:
    """The result, if it is one number. Repeats are the parts of one result, so they must agree."""
    results = {_number(_type(obx), components) for components in obx.components(OBX.VALUE)}
    result = results.pop() if len(results) == 1 else None
    if result is None:
        return None
    unit = _unit(obx)
    is_same_unit = result.unit is None or result.unit.casefold() == unit.casefold() or (unit and result.unit == _LOW)
    return result._replace(unit=unit or None) if is_same_unit else result


def _unit(obx: Segment) -> str:
    """The caret in 10^9/L is often sent with no escape, and so splits the unit."""
    code = obx.get(OBX.UNITS)
    text = obx.get(OBX.UNITS, CE.TEXT)
    return f"{code}^{text}" if code.endswith("10") and text[:1].isdigit() else code or text


def _number(value_type: str, components: list[str]) -> LabResult | None:
    first, second, *_ = [*components, ""]
    if value_type in _CODED:  # a code may be all digits, so only a text that has no code can be a number
        return None if first else result_in(second)
    if value_type == "CQ":
        result = result_in(first)
        return result._replace(unit=second) if result and second else result
    if value_type in ("NA", "MA", "NR"):
        return None if any(components[1:]) or value_type == "NR" else result_in(first)
    return _structured_numeric(components) if any(components[1:]) else result_in(first)


def _structured_numeric(components: list[str]) -> LabResult | None:
    """Senders put an SN under other types too. Any separator but a point makes it a range, a ratio or a grade."""
    comparator, number, separator, second_number, *_ = [*components, "", ""]
    if comparator.strip("<=>") or (separator != "." and (separator or second_number)):
        return None
    return result_in(comparator + number + separator + second_number)


def _is_prose(obx: Segment) -> bool:
    text = " ".join(part for repeat in obx.components(OBX.VALUE) for part in repeat if part)
    if _type(obx) in _LONG_TEXTS:
        return not _SHORT_RESULT.fullmatch(text)
    return len(text.split()) > _MOST_WORDS


def _type(obx: Segment) -> str:
    return obx.get(OBX.VALUE_TYPE).upper()
