"""The whole cohort: fit on what came first, and predict the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harm_offline.evaluation import holdout
from harm_offline.evaluation.answers import TOP, Outcomes
from harm_offline.evaluation.baselines import Baselines
from harm_offline.evaluation.best_baseline import gain_over_best
from harm_offline.evaluation.holdout import Split
from harm_offline.evaluation.metrics import by_patient, scores
from harm_offline.evaluation.outcomes import Replayed, replay_all
from harm_offline.evaluation.results import CohortResults, Group
from harm_offline.tasks import threads
from harm_stream.arrays import BoolArray, IntArray
from harm_stream.errors import RefusedError, UsageError
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import Category
from harm_stream.records.events import Merge, Unmerge
from harm_stream.records.population import Population
from harm_stream.records.record import Record
from harm_stream.records.times import date_of, day_of
from harm_stream.records.traits import value_of
from harm_stream.terminal import Progress
from harm_stream.threads import cores

_TRAINING_SHARE = 0.7


class _Subset(NamedTuple):
    """Some of the later conditions, which get figures of their own."""

    name: str
    rows: BoolArray
    calibrate: bool = True  # not if the rows are picked by what happened, which would distort calibration
    first_time_list: bool = False  # whether ranks are in a list of first-time conditions alone


def split_in_time(records: list[Record], at: str | None, seed: int) -> tuple[list[Split], str]:
    """Set aside the encounters from the day `at` on, or else the last 30%. Also say in words how it was split."""
    days = [day_of(encounter.time) for record in records for encounter in record.with_reports()]
    known_days = [day for day in days if day is not None]
    mostly_dated = len(known_days) > len(days) / 2
    if at is None and not mostly_dated:
        how = "most encounters have no date, so each patient's are split at a random one"
        return holdout.cut_at_random(records, np.random.default_rng(seed)), how

    try:
        first_day = day_of(at) or int(np.quantile(known_days, _TRAINING_SHARE, method="higher"))
    except ValueError:
        raise UsageError("--split-at takes a date such as 2024-03-01") from None
    splits = [Split(record.as_of(first_day - 1), record) for record in records]
    return splits, f"encounters from {date_of(first_day)} on are predicted"


def split_by_files(training: Population, everything: Population) -> list[Split]:
    """Set aside the reports that only the test files hold. Their merges and unmerges apply to the training too."""
    has_merges = any(record.aliases for record in (*training.records(), *everything.records()))
    seen = training.copy() if has_merges else training
    for record in training.records():
        for alias in record.aliases:
            survivor = seen.find(alias).patient_id
            if everything.find(alias).patient_id != everything.find(survivor).patient_id:
                seen.apply(Unmerge(patient_id=alias, survivor=survivor))
    for record in everything.records():
        for alias in record.aliases:
            seen.apply(Merge(patient_id=alias, into=record.patient_id))
    return [Split(seen.find(record.patient_id), record) for record in everything.records()]


def check_split(splits: list[Split]) -> None:
    """Refuse a split that sets nothing aside."""
    if not any(split.count_held_out() for split in splits):
        raise RefusedError("the split leaves no encounter to predict")


def evaluate(snapshot: Snapshot, splits: list[Split], how: str, progress: Progress) -> CohortResults:
    """Score every method on every group. The snapshot must have been fitted on the splits' pasts alone."""
    pasts = [split.past for split in splits]
    baselines = Baselines(pasts, snapshot.counting, pooled=True)
    with threads(cores()) as executor:
        replayed = replay_all(executor, snapshot, baselines, splits, progress)
        subsets = [subset for subset in _subsets(snapshot, splits, replayed) if subset.rows.any()]
        tasks = [executor.submit(_score, subset, replayed) for subset in subsets]
        groups = [task.result() for task in tasks]
    return CohortResults(settings=snapshot.settings, split=how, groups=groups)


def patient_groups(splits: list[Split], patient: IntArray) -> dict[str, BoolArray]:
    """Group the later conditions by whether the fit saw any encounter of their patient."""
    has_past = np.array([split.past.latest() is not None for split in splits])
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
            levels = [trait.level_of(value_of(split.whole.traits, trait.name)) for split in splits]
            level_of_patient = np.array(levels, object)
            for name in sorted((trait.reference, *trait.levels)):
                yield _Subset(f"{trait.name} = {name}", (level_of_patient == name)[replayed.patient])


def _score(subset: _Subset, replayed: Replayed) -> Group:
    rows = np.flatnonzero(subset.rows)
    patient = replayed.patient[rows]
    methods = []
    hit_rates = {}
    for method, all_outcomes in replayed.methods.items():
        outcomes = all_outcomes.select(rows)
        if subset.first_time_list:
            # The probabilities are over every condition, so they do not describe this list.
            outcomes = Outcomes.of_ranks(outcomes.first_time_rank, outcomes.first_time_rank)
        methods.append(scores(method, patient, outcomes, calibrate=subset.calibrate))
        hit_rates[method] = by_patient(patient, outcomes.rank <= TOP)
    gain = gain_over_best(hit_rates)
    return Group(subset.name, patients=len(np.unique(patient)), conditions=len(patient), methods=methods, gain=gain)
