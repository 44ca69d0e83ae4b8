"""About how much memory a record's parts take, in bytes. The constants are for 64-bit CPython."""

from collections.abc import Sequence
from operator import attrgetter
from sys import getsizeof

import msgspec

from harm_stream.records.events import OtherRow, Report

OBJECT_BYTES = 100  # a short string, a number or a small tuple, with its place in a dict
KEY_BYTES = 130  # a system and a code as one string, with its place in a dict
RECORD_BYTES = 1000  # of an empty one
REPORT_BYTES = getsizeof(Report("")) + 8  # without its texts, and with its place in a list
ENCOUNTER_BYTES = 250  # without its reports, and with its name, its time and its places in the record's indices
_DETAIL_BYTES = 160  # that an other event has beyond a report: its type, and a value with its unit or an end
_ALIGNMENT_BYTES = 8  # on average, since the allocator rounds each object up to a multiple of 16
_BYTES_PER_PACKED_BYTE = 8  # of small dicts, lists and structs of short strings

_texts_of = attrgetter("code", "system", "display", "time", "source_id")


def of_reports(reports: Sequence[Report]) -> int:
    """Each report has its own copy of its texts, as it does when it is decoded."""
    total = REPORT_BYTES * len(reports)
    for report in reports:
        if isinstance(report, OtherRow):
            total += _DETAIL_BYTES
        for text in _texts_of(report):
            if text:
                total += text.__sizeof__() + _ALIGNMENT_BYTES
    return total


def growth(before: Sequence[Report], after: Sequence[Report]) -> int:
    """How much more the second takes. Nearly every change only adds a report."""
    if after[: len(before)] == before:
        return of_reports(after[len(before) :])
    return of_reports(after) - of_reports(before)


def of_plain_data(*values: object) -> int:
    """For the small parts of a record, judged by their size as MessagePack."""
    return _BYTES_PER_PACKED_BYTE * len(msgspec.msgpack.encode(values))
