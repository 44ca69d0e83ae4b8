"""What the report says of the cohort: who is counted, who is left out of the rules, and the commonest conditions."""

from collections import Counter
from typing import NamedTuple

from msgspec import Struct

from harm_stream.model.snapshot import Snapshot
from harm_stream.records.record import Record

_MOST_CONDITIONS = 8


class _Condition(NamedTuple):
    name: str
    reports: int
    patients: int


class CohortSection(Struct):
    patients: int  # everyone in the files
    observed: int  # those who have an observed period
    with_encounter: int  # those with a condition in an encounter. The rules count only them.
    encounters: int
    reports: int
    tail: list[int]  # how often each condition was reported, most first
    commonest: list[_Condition]


def describe_cohort(snapshot: Snapshot, everyone: list[Record], min_patients: int) -> CohortSection:
    reports: Counter[str] = Counter()
    patients: Counter[str] = Counter()
    for record in everyone:
        codes = record.visits.codes()
        reports.update(codes.elements())
        patients.update(codes.keys())

    commonest = [key for key, _ in reports.most_common() if patients[key] >= min_patients][:_MOST_CONDITIONS]
    return CohortSection(
        patients=len(everyone),
        observed=sum(record.follow_up.start is not None for record in everyone),
        with_encounter=sum(record.latest() is not None for record in everyone),
        encounters=sum(len(record.with_reports()) for record in everyone),
        reports=reports.total(),
        tail=sorted(reports.values(), reverse=True),
        commonest=[_Condition(_name(key, snapshot, everyone), reports[key], patients[key]) for key in commonest],
    )


def _name(key: str, snapshot: Snapshot, everyone: list[Record]) -> str:
    """The snapshot's name for a condition, or else that in its last report."""
    record = next(record for record in reversed(everyone) if key in record.visits.codes())
    reports = [report for encounter in record.encounters for report in encounter.reports if report.key == key]
    return snapshot.display_of(key) or reports[-1].display or reports[-1].code
