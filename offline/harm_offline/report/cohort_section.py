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
    encounters = 0
    reports: Counter[str] = Counter()
    patients: Counter[str] = Counter()
    names = {}
    for record in everyone:
        had = set()
        for encounter in record.encounters:
            if encounter.reports:
                encounters += 1
            for report in encounter.reports:
                key = report.key
                reports[key] += 1
                names[key] = snapshot.display_of(key) or report.display or report.code
                had.add(key)
        patients.update(had)

    commonest = []
    for key, count in reports.most_common():
        if patients[key] >= min_patients:
            commonest.append(_Condition(names[key], reports=count, patients=patients[key]))
    return CohortSection(
        patients=len(everyone),
        observed=sum(record.follow_up.start is not None for record in everyone),
        with_encounter=sum(record.latest() is not None for record in everyone),
        encounters=encounters,
        reports=reports.total(),
        tail=sorted(reports.values(), reverse=True),
        commonest=commonest[:_MOST_CONDITIONS],
    )
