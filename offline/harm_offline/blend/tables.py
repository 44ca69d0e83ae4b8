"""The cohort's smoothed counts. Each shard's counts are added up, and then smoothed."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.special import logit

from harm_offline.blend.affinity import fit_vectors
from harm_offline.cohort import Cohort
from harm_offline.cohort.runs import run_numbers
from harm_offline.cohort.shard import Shard
from harm_offline.pruning import least_count_kept
from harm_offline.tasks import Task, total
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.parameters import Tables
from harm_stream.model.ranking.affinity import POSITIONS, Vectors


class _Smoothing(NamedTuple):
    """A pair's log lift is log(1 + count / (strength · share + floor))."""

    strength: float
    floor: float


_SMOOTHINGS = (_Smoothing(20.0, 0.3), _Smoothing(200.0, 3.0))  # the weights choose between them
_PRIOR_COUNT = 5.0
_MOST_PAIRS = 6_000_000  # beyond this, those seen least often are dropped


class _Reports(NamedTuple):
    """One entry for each report of a fitted condition, in order. Encounters are numbered through the shard."""

    column: IntArray
    position: IntArray
    encounter: IntArray
    group: IntArray


class _Counts(NamedTuple):
    by_position: FloatArray  # [position, condition]
    by_group: sparse.csr_array  # [condition, group]
    pairs: sparse.csr_array  # [source, lifted], in three blocks: together, after the first condition, after a later one
    with_next: FloatArray  # [condition]: the encounters that hold it and are not their patient's last
    again: FloatArray  # [condition]: those whose next holds it too


def count_tables(cohort: Cohort, rng: Generator) -> Task[Tables]:
    executor = cohort.executor
    counts = total(executor, [executor.submit(_count, shard) for shard in cohort.shards])
    vectors = executor.submit(fit_vectors, cohort.sample(), *rng.spawn(1))
    return executor.submit(_smooth, counts, executor.share(cohort.outline.group_traits), vectors)


def _count(shard: Shard) -> _Counts:
    counted = shard.counted
    width = len(shard.outline.conditions)
    encounter = counted.report_encounter()
    position = np.arange(len(encounter)) - counted.encounter_start[encounter]
    patient = counted.encounter_patient()
    everything = _Reports(counted.reports, position, encounter, shard.group[patient][encounter])
    reports = _Reports(*(column[counted.reports < width] for column in everything))

    ones = np.ones(len(reports.column))
    by_position = np.zeros((POSITIONS, width))
    np.add.at(by_position, (np.minimum(reports.position, POSITIONS - 1), reports.column), ones)
    holds = sparse.csr_array((ones.astype(np.int32), (reports.encounter, reports.column)), (len(patient), width))
    has_next = np.flatnonzero(np.diff(patient) == 0)
    earlier = holds[has_next]
    return _Counts(
        by_position=by_position,
        by_group=sparse.csr_array((ones, (reports.column, reports.group)), (width, len(shard.outline.group_traits))),
        pairs=_pair_counts(reports, holds),
        with_next=earlier.sum(axis=0, dtype=np.float64),
        again=earlier.multiply(holds[has_next + 1]).sum(axis=0, dtype=np.float64),
    )


def _pair_counts(reports: _Reports, holds: sparse.csr_array) -> sparse.csr_array:
    together = (holds.T @ holds).tocsr()
    together.data[run_numbers(together.indptr) == together.indices] = 0
    is_adjacent = (np.diff(reports.encounter) == 0) & (np.diff(reports.position) == 1)
    is_first = reports.position[:-1] == 0

    def following(is_source: BoolArray) -> sparse.csr_array:
        source = np.flatnonzero(is_adjacent & is_source)
        pair = (reports.column[source], reports.column[source + 1])
        return sparse.csr_array((np.ones(len(source), np.int32), pair), together.shape)

    pairs = sparse.vstack([together, following(is_first), following(~is_first)], format="csr")
    pairs.eliminate_zeros()
    pairs.sort_indices()
    return pairs


def _smooth(counts: _Counts, group_traits: FloatArray, vectors: Vectors) -> Tables:
    reports = counts.by_position.sum(axis=0)
    share = (reports + 0.5) / (reports + 0.5).sum()
    expected = counts.by_position.sum(axis=1, keepdims=True) * share
    position_lifts = np.log((counts.by_position + 1) / (expected + 1))
    fitted_rates = [share, np.log(share), _recurrence(counts), *position_lifts]
    unfitted_rates = [share.min(), np.log(share.min()), *np.zeros(1 + POSITIONS)]

    pairs = counts.pairs
    kept = np.flatnonzero(pairs.data >= least_count_kept(pairs.data, _MOST_PAIRS))
    rhs = pairs.indices[kept].astype(np.int32)
    lift = np.empty((len(kept), len(_SMOOTHINGS)), np.float32)
    for column, smoothing in enumerate(_SMOOTHINGS):
        lift[:, column] = np.log1p(pairs.data[kept] / (smoothing.strength * share[rhs] + smoothing.floor))
    return Tables(
        rates=np.column_stack([np.array(fitted_rates), unfitted_rates]).astype(np.float32),
        by_trait=_by_trait(counts.by_group, group_traits, share).astype(np.float32, order="C"),
        lift_start=np.searchsorted(kept, pairs.indptr).astype(np.int32),
        lift_rhs=rhs,
        lift=lift,
        cue_vectors=vectors.cues,
        condition_vectors=vectors.conditions,
    )


def _recurrence(counts: _Counts) -> FloatArray:
    """The log odds that each condition is in the following encounter too, less those of the average condition."""
    usual = (counts.again.sum() + 1) / (counts.with_next.sum() + 2)
    smoothed = (counts.again + 2 * _PRIOR_COUNT * usual) / (counts.with_next + 2 * _PRIOR_COUNT)
    return np.asarray(logit(smoothed) - logit(usual))


def _by_trait(counts: sparse.csr_array, traits: FloatArray, share: FloatArray) -> FloatArray:
    """One damped Newton step of each condition's Poisson regression on each column of M, after an intercept."""
    sizes = counts.sum(axis=0)
    mean = sizes @ traits / max(sizes.sum(), 1)
    centred = traits - mean
    slopes = np.arcsinh((counts @ centred).T / (np.outer(sizes @ centred**2, share) + _PRIOR_COUNT))
    return np.vstack([-mean @ slopes, slopes])
