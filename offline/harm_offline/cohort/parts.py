"""Some of a cohort's patients, in a compact form that needs to know nothing of the others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from harm_offline.cohort import event_table
from harm_offline.cohort.event_table import NEVER, EventTable
from harm_offline.evaluation.holdout import Cut
from harm_stream.model.parameters import patient_digest
from harm_stream.model.settings import Settings
from harm_stream.records.encounter import Encounter
from harm_stream.records.record import Record
from harm_stream.records.times import day_of

# Patients from files are dealt into this many parts by their ids, however many workers there are.
PARTS = 64
_EXAMPLE_REPORTS = 128_000  # about how many are kept as whole records, over all parts
_EXAMPLE_OTHER_EVENTS = 1_000_000  # the same of these
_MANY_OTHER_EVENTS = 500  # an example that has more is thinned
_UNCUT = Cut(encounters=np.iinfo(np.int32).max, day=NEVER)


@dataclass(frozen=True)
class Part:
    table: EventTable  # sorted by id
    displays: dict[str, str]
    examples: list[Record]  # a bounded random sample of those who have an encounter, for the blend to replay


def part_of(patient_id: str) -> int:
    return patient_digest(patient_id) % PARTS


def deal(records: Iterable[Record]) -> list[list[Record]]:
    dealt: list[list[Record]] = [[] for _ in range(PARTS)]
    for record in records:
        dealt[part_of(record.patient_id)].append(record)
    return dealt


def make_part(everyone: Iterable[Record], settings: Settings, parts: int = PARTS) -> Part:
    """`parts` is how many the whole cohort has."""
    records = sorted(everyone, key=lambda record: record.patient_id)
    table = event_table.pack(records, repeat_window=settings.repeat_window, assume=bool(settings.risk))
    drawn = np.argsort(table.patients.sampling_key)
    drawn = drawn[table.patients.encounters[drawn] > 0]
    rows = np.diff(table.rows.start)[drawn]
    rows_before = np.cumsum(rows) - rows
    others = np.diff(table.others.rows.start)
    room = _EXAMPLE_OTHER_EVENTS / parts
    examples = []
    for place in drawn[rows_before < _EXAMPLE_REPORTS / parts].tolist():
        if room <= 0:
            break
        example = _thinned(records[place]) if others[place] > _MANY_OTHER_EVENTS else records[place]
        examples.append(example)
        room -= sum(len(encounter.others) for encounter in example.encounters)
    return Part(table, _displays(records), examples)


def _thinned(record: Record) -> Record:
    """Keep only the other events that the blend can read: the last of each code before each encounter with a condition.

    Those of such an encounter's own day are kept too, and replace none, since they inform only later ones.
    """
    kept = []
    met: set[str] | None = None  # the codes since the encounter that comes next. None if no encounter does
    next_day = None
    for encounter in reversed(record.timeline):
        others = []
        for row in reversed(encounter.others):
            day = day_of(row.time or encounter.time)
            is_later = day is not None and next_day is not None and day >= next_day
            if encounter.reports or is_later:
                others.append(row)
            elif met is not None and row.key not in met:
                others.append(row)
                met.add(row.key)
        if encounter.reports:
            met = set()
            next_day = day_of(encounter.time)
        if encounter.reports or others:
            kept.append(Encounter(encounter.name, encounter.time, encounter.reports, others=tuple(others[::-1])))
    return record.copy(kept[::-1])


def join(*parts: Part) -> Part:
    """One part that has all their patients."""
    return Part(
        table=event_table.join(*(part.table for part in parts)),
        displays={key: display for part in parts for key, display in part.displays.items()},
        examples=[record for part in parts for record in part.examples],
    )


def earliest(part: Part, cuts: Mapping[str, Cut]) -> Part:
    """Keep from the rules and the blend all that comes after these patients' cuts."""
    own_cuts = [cuts.get(patient_id, _UNCUT) for patient_id in part.table.patients.id]
    encounters, days = np.array(own_cuts, np.int32).reshape(-1, 2).T
    examples = [cuts[one.patient_id].past(one) if one.patient_id in cuts else one for one in part.examples]
    return Part(
        table=event_table.holding_out(part.table, encounters, days),
        displays=part.displays,
        examples=[record for record in examples if record.latest() is not None],
    )


def thin(part: Part, share: float) -> Part:
    """About this share of the patients, at random, with no examples."""
    drawn = np.flatnonzero(part.table.patients.sampling_key < share)
    return replace(part, table=part.table.select(drawn), examples=[])


def _displays(records: list[Record]) -> dict[str, str]:
    displays = {}
    for record in records:
        reports = [
            report
            for encounter in record.encounters
            for report in (*encounter.reports, *encounter.others)
            if report.display
        ]
        reports += [entry.report for entry in record.standing.values()]
        displays.update({report.key: report.display for report in reports if report.display})
    return displays
