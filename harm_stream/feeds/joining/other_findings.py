"""Where a patient's other events go among their conditions, and the fields of each."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

from harm_stream.feeds.joining.facts import Finding
from harm_stream.records.events import DETAILS, VISIT
from harm_stream.records.times import moment


def interleaved(conditions: list[Finding], others: list[Finding]) -> Iterator[Finding]:
    """The conditions keep their order. A `visit` comes before those of its day, and any other event after them."""
    waiting = deque(sorted(others, key=_when))
    for condition in conditions:
        while waiting and not condition.standing and _when(waiting[0])[:2] < (_day(condition), True):
            yield waiting.popleft()
        yield condition
    yield from waiting


def details_of(finding: Finding) -> dict[str, Any]:
    return {name: getattr(finding, name) for name in DETAILS}


def _day(finding: Finding) -> float:
    """What is undated comes last."""
    return moment(finding.time).day if finding.time else math.inf


def _when(finding: Finding) -> tuple[float, bool, float]:
    return _day(finding), finding.type != VISIT, moment(finding.time).instant if finding.time else 0
