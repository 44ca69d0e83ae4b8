"""Some of a cohort's patients, in a compact form that needs to know nothing of the others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import compress

import numpy as np

from harm_offline.cohort.courses import Courses, encode_courses, join_courses
from harm_offline.cohort.histories import Histories, concatenate, encode, keep_earliest, renumber
from harm_offline.evaluation import holdout
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.parameters import patient_digest
from harm_stream.model.settings import Settings
from harm_stream.records.events import Traits
from harm_stream.records.record import Record
from harm_stream.records.times import moment

# Patients from files are dealt into this many parts by their ids, however many workers there are.
PARTS = 64
_EXAMPLE_REPORTS = 128_000  # about how many are kept as whole records, over all parts
_EVERY_ENCOUNTER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Part:
    """Only patients who have an encounter with a condition are in it, but for `courses`."""

    patient_ids: list[str]
    traits: list[Traits]
    encounters: IntArray  # [patient]: those with a condition
    arrived: IntArray  # [patient]: all encounters, emptied or not
    histories: Histories
    keys: list[str]  # of the conditions, as `histories` numbers them
    displays: dict[str, str]
    last_day: int | None  # of any encounter, as an ordinal
    examples: list[Record]  # a bounded random sample, for the blend to replay
    courses: Courses  # of those who were under observation, if risks are to be fitted

    def digest(self) -> bytes:
        digest = sha256(repr((self.keys, self.traits)).encode())
        for column in (*self.histories, *self.courses.columns()):
            digest.update(column.tobytes())
        return digest.digest()


def part_of(patient_id: str) -> int:
    return patient_digest(patient_id) % PARTS


def deal(records: Iterable[Record]) -> list[list[Record]]:
    dealt: list[list[Record]] = [[] for _ in range(PARTS)]
    for record in records:
        dealt[part_of(record.patient_id)].append(record)
    return dealt


def make_part(everyone: Iterable[Record], settings: Settings, parts: int = PARTS) -> Part:
    """`parts` is how many the whole cohort has."""
    in_order = sorted(everyone, key=lambda record: record.patient_id)
    records = [record for record in in_order if record.latest() is not None]
    patient_ids = [record.patient_id for record in records]
    histories, keys = encode(records, settings.repeat_window)
    by_lot = np.argsort(_lots(patient_ids))
    reports = np.diff(histories.encounter_start[histories.patient_start])[by_lot]
    reports_before = np.cumsum(reports) - reports
    return Part(
        patient_ids=patient_ids,
        traits=[record.traits for record in records],
        encounters=np.array([len(holdout.encounters_with_reports(record)) for record in records], np.int32),
        arrived=np.array([len(record.encounters) for record in records], np.int32),
        histories=histories,
        keys=keys,
        displays=_displays(records),
        last_day=_last_day(records),
        examples=[records[place] for place in by_lot[reports_before < _EXAMPLE_REPORTS / parts].tolist()],
        courses=encode_courses([] if settings.risk is False else in_order, assume=bool(settings.risk)),
    )


def join(*parts: Part) -> Part:
    """One part that has all their patients, sorted by id."""
    keys = list(dict.fromkeys(key for part in parts for key in part.keys))
    numbers = {key: number for number, key in enumerate(keys)}
    histories = [renumber(part.histories, np.array([numbers[key] for key in part.keys])) for part in parts]
    patient_ids = [patient_id for part in parts for patient_id in part.patient_ids]
    traits = [one for part in parts for one in part.traits]
    order = sorted(range(len(patient_ids)), key=patient_ids.__getitem__)
    return Part(
        patient_ids=[patient_ids[place] for place in order],
        traits=[traits[place] for place in order],
        encounters=np.concatenate([part.encounters for part in parts])[order],
        arrived=np.concatenate([part.arrived for part in parts])[order],
        histories=concatenate(histories, np.array(order, np.int64)),
        keys=keys,
        displays={key: display for part in parts for key, display in part.displays.items()},
        last_day=max((part.last_day for part in parts if part.last_day is not None), default=None),
        examples=[record for part in parts for record in part.examples],
        courses=join_courses(*(part.courses for part in parts)),
    )


def earliest(part: Part, keep: Mapping[str, int]) -> Part:
    """Cut the patients whom `keep` names down to that many of their encounters with a condition.

    `arrived` and `last_day` stay, since they say what had been read.
    """
    limits = np.array([keep.get(patient_id, _EVERY_ENCOUNTER) for patient_id in part.patient_ids], np.int32)
    examples = [
        holdout.cut(record, keep[record.patient_id]).past if record.patient_id in keep else record
        for record in part.examples
    ]
    return replace(_limited(part, limits), examples=[record for record in examples if record.encounters])


def thin(part: Part, share: float) -> Part:
    """About this share of the patients, at random, with no examples and no courses."""
    limits = np.where(_lots(part.patient_ids) < share, _EVERY_ENCOUNTER, 0)
    return replace(_limited(part, limits), examples=[], courses=encode_courses([], assume=False))


def _limited(part: Part, limits: IntArray) -> Part:
    histories, remains = keep_earliest(part.histories, limits)
    return replace(
        part,
        patient_ids=list(compress(part.patient_ids, remains)),
        traits=list(compress(part.traits, remains)),
        encounters=np.minimum(part.encounters, limits)[remains],
        arrived=part.arrived[remains],
        histories=histories,
    )


def _lots(patient_ids: list[str]) -> FloatArray:
    """A number from 0 to 1 for each patient, from the bits of their digest that do not choose their part."""
    return np.array([patient_digest(patient_id) / 2**64 for patient_id in patient_ids], np.float64)


def _displays(records: list[Record]) -> dict[str, str]:
    displays = {}
    for record in records:
        reports = [report for encounter in record.encounters for report in encounter.reports if report.display]
        reports += [entry.report for entry in record.standing.values()]
        displays.update({report.key: report.display for report in reports if report.display})
    return displays


def _last_day(records: list[Record]) -> int | None:
    dates = {encounter.time[:10] for record in records for encounter in record.encounters if encounter.time}
    return max((moment(date).day for date in dates), default=None)
