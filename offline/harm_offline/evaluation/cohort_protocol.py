"""The whole cohort: fit on what came first, and predict the rest."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.courses import follow_up_until
from harm_offline.evaluation import holdout
from harm_offline.evaluation.baselines import Baselines
from harm_offline.evaluation.holdout import Split
from harm_offline.evaluation.metrics import scores
from harm_offline.evaluation.outcomes import Replayed, replay_all
from harm_offline.evaluation.results import CohortResults, Group
from harm_stream.arrays import BoolArray, IntArray
from harm_stream.errors import RefusedError, UsageError
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import Category, value_of
from harm_stream.records.record import Record
from harm_stream.records.times import moment
from harm_stream.terminal import Progress

_TRAINING_SHARE = 0.7


class _Subset(NamedTuple):
    """Some of the later conditions, which get figures of their own."""

    name: str
    rows: BoolArray
    calibrate: bool = True  # not if the rows are picked by what happened, which would distort calibration
    first_time_list: bool = False  # whether ranks are in a list of first-time conditions alone


def split_in_time(records: list[Record], at: str | None, seed: int) -> tuple[list[Split], str]:
    """Set aside the encounters from the day `at` on, or else the last 30%. Also say in words how it was split."""
    days_by_patient = [_encounter_days(record) for record in records]
    days = [day for own_days in days_by_patient for day in own_days]
    known_days = [day for day in days if day is not None]
    mostly_dated = len(known_days) > len(days) / 2
    if at is None and not mostly_dated:
        how = "most encounters have no date, so each patient's are split at a random one"
        return holdout.cut_at_random(records, np.random.default_rng(seed)), how

    try:
        first_day = moment(at).day if at else int(np.quantile(known_days, _TRAINING_SHARE, method="higher"))
    except ValueError:
        raise UsageError("--split-at takes a date such as 2024-03-01") from None
    splits = []
    for record, own_days in zip(records, days_by_patient, strict=True):
        split = holdout.cut(record, keep=_count_before(own_days, first_day))
        split.past.follow_up = follow_up_until(record, first_day - 1, assume=False)
        splits.append(split)
    return splits, f"encounters from {date.fromordinal(first_day)} on are predicted"


def _encounter_days(record: Record) -> list[int | None]:
    encounters = holdout.encounters_with_reports(record)
    return [moment(encounter.time).day if encounter.time else None for encounter in encounters]


def _count_before(days: list[int | None], first_day: int) -> int:
    """Count the encounters that come before the first one dated `first_day` or later."""
    for count, day in enumerate(days):
        if day is not None and day >= first_day:
            return count
    return len(days)


def split_by_files(training: list[Record], everything: list[Record]) -> list[Split]:
    """Set aside the encounters that only the test files hold."""
    training_by_id = {record.patient_id: record for record in training}
    splits = []
    for record in everything:
        trained_on = training_by_id.get(record.patient_id) or Record(record.patient_id)
        encounters = holdout.encounters_with_reports(record)
        future = [encounter for encounter in encounters if not trained_on.reports_in(encounter.name)]
        # Cutting after the last encounter makes a copy, so the training record is not changed.
        past = holdout.cut(trained_on, keep=len(trained_on.encounters)).past
        past.traits = record.traits
        past.standing = record.standing
        splits.append(Split(past, future))
    return splits


def check_split(splits: list[Split]) -> None:
    """Refuse a split that sets nothing aside."""
    if not any(split.future for split in splits):
        raise RefusedError("the split leaves no encounter to predict")


def evaluate(snapshot: Snapshot, splits: list[Split], how: str, progress: Progress) -> CohortResults:
    """Score every method on every group. The snapshot must have been fitted on the splits' pasts alone."""
    pasts = [split.past for split in splits]
    baselines = Baselines(pasts, snapshot.settings.repeat_window, pooled=True)
    replayed = replay_all(snapshot, baselines, splits, progress)
    groups = [_score(subset, replayed) for subset in _subsets(snapshot, splits, replayed) if subset.rows.any()]
    return CohortResults(settings=snapshot.settings, split=how, groups=groups)


def patient_groups(splits: list[Split], patient: IntArray) -> dict[str, BoolArray]:
    """Group the later conditions by whether the fit saw any encounter of their patient."""
    has_past = np.array([bool(split.past.encounters) for split in splits])
    partly_seen = has_past[patient]
    return {"all": np.ones(len(patient), bool), "partly seen patients": partly_seen, "new patients": ~partly_seen}


def _subsets(snapshot: Snapshot, splits: list[Split], replayed: Replayed) -> Iterator[_Subset]:
    for name, rows in patient_groups(splits, replayed.patient).items():
        yield _Subset(name, rows)

    first_time = ~replayed.recurring
    yield _Subset("recurring conditions", replayed.recurring, calibrate=False)
    yield _Subset("first-time conditions", first_time, calibrate=False)
    yield _Subset("first-time, from a list of those alone", first_time, calibrate=False, first_time_list=True)

    for trait in snapshot.traits:
        if isinstance(trait, Category):
            levels = [trait.level_of(value_of(split.past.traits, trait.name)) for split in splits]
            level_of_row = np.array(levels, object)[replayed.patient]
            for name in sorted((trait.reference, *trait.levels)):
                yield _Subset(f"{trait.name} = {name}", level_of_row == name)


def _score(subset: _Subset, replayed: Replayed) -> Group:
    patient = replayed.patient[subset.rows]
    methods = []
    for method, all_outcomes in replayed.methods.items():
        outcomes = all_outcomes.select(subset.rows)
        if subset.first_time_list:
            # The probabilities are over every condition, so they do not describe this list.
            no_probability = np.full(len(patient), np.nan)
            outcomes = outcomes._replace(rank=outcomes.first_time_rank, probability=no_probability)
        methods.append(scores(method, patient, outcomes, calibrate=subset.calibrate))
    return Group(subset.name, patients=len(set(patient)), conditions=len(patient), methods=methods)
