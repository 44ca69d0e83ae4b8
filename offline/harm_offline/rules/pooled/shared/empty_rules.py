"""The patients' side of the first stage: one shard's empty-lhs rules, and the sums that a sweep takes of them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items, run_numbers, run_starts
from harm_offline.cohort.shard import Shard
from harm_offline.rules.pooled.shared.augmentation import (
    Cells,
    Collisions,
    LatentCountSums,
    PatientTrials,
    Rates,
    add_counts,
    draw_collisions,
    draw_further_tables,
)
from harm_offline.rules.pooled.shared.model import SharedModel
from harm_offline.rules.pooled.shared.patient_levels import LevelStatistics, TrialStatistics
from harm_stream.arrays import FloatArray

LEAST_EXPOSURE = 1e-12  # taking standing conditions out of a sum can leave a rounding error below zero


class Latent(NamedTuple):
    """One draw of the latent variables, and what the later steps of a sweep need of the rates it was drawn at."""

    counts: LatentCountSums
    collisions: Collisions
    collision_rate: FloatArray  # [collision]: its stretch, times π / θ
    total_rate: FloatArray  # [patient]: Σ_j π / θ


class PatientSums(NamedTuple):
    """All that the conditions' side needs. Condition j's exposure in group g is exposure[g] + extra[g, j]."""

    counts_by_condition: FloatArray
    counts_by_trait: FloatArray  # [column of conditions, intercept and column of M]
    counts: FloatArray  # [group]
    levels: FloatArray  # [group]: Σ θ
    exposure: FloatArray  # [group]
    extra: sparse.sparray


class EmptyRules:
    """Each patient's n, and their cells with y > 0. It is read-only, so chains share it."""

    def __init__(self, model: SharedModel, shard: Shard, counts: RuleCounts) -> None:
        self._model = model
        counted = shard.counted
        patient = run_numbers(counts.row_start[: counted.patients + 1])
        condition = counts.cell_rhs[: len(patient)]
        y = counts.cell_y[: len(patient)]
        n = counts.row_n[: counted.patients].copy()
        by_group = np.argsort(shard.group, kind="stable")
        self.patients = PatientTrials(n, shard.group, by_group, counted.standing, counted.standing_start)
        self._trials = np.arange(n.max(initial=1))

        self._first_tables = LatentCountSums(
            by_patient=np.zeros(len(n)),
            by_condition=np.zeros(model.conditions),
            by_trait=np.zeros((model.columns, model.design.shape[1])),
        )
        self._add(Cells(patient, condition, np.ones_like(y)), self._first_tables)
        repeated = np.flatnonzero(y > 1)
        repeated = repeated[np.argsort(shard.group[patient[repeated]], kind="stable")]
        self._repeats = Cells(patient[repeated], condition[repeated], y[repeated])
        self._not_at_risk = self._standing_trials()

        # A cell's likelihood has the factor 1 / (τ + k) for each k from n − y up to n.
        size = len(self._trials) + 1
        changes = np.bincount(n[patient] - y, minlength=size) - np.bincount(n[patient], minlength=size)
        self._reports_by_trial = np.cumsum(changes, dtype=np.float64)[:-1]

    def draw_latent(self, rng: Generator, rates: Rates) -> Latent:
        """Draw the table counts and the collisions, given every π and τ."""
        model = self._model
        counts = LatentCountSums(*(total.copy() for total in self._first_tables))
        self._add(draw_further_tables(rng, self.patients, self._repeats, rates), counts)
        collisions = draw_collisions(rng, self.patients, rates)
        self._add(Cells(collisions.patient, collisions.condition, collisions.power), counts)
        if len(self._not_at_risk.patient):
            collisions = Collisions._make(map(np.concatenate, zip(collisions, self._not_at_risk, strict=True)))
        factor = rates.factor[self.patients.group[collisions.patient], model.column[collisions.condition]]
        total_rate = np.einsum("gc,c->g", rates.factor, model.by_column(rates.base))[self.patients.group]
        return Latent(counts, collisions, collisions.stretch * rates.base[collisions.condition] * factor, total_rate)

    def level_statistics(self, latent: Latent, tau: float) -> LevelStatistics:
        collisions = latent.collisions
        exposure = latent.total_rate * self._trial_weights(tau)
        exposure += np.bincount(collisions.patient, latent.collision_rate / (tau + collisions.trial), len(exposure))
        return LevelStatistics(latent.counts.by_patient, np.maximum(exposure, LEAST_EXPOSURE))

    def trial_statistics(self, latent: Latent, levels: FloatArray) -> TrialStatistics:
        collisions = latent.collisions
        size = len(self._trials)
        ending_at = np.bincount(self.patients.n - 1, levels * latent.total_rate)
        mass = np.cumsum(ending_at[::-1])[::-1]
        mass = mass + np.bincount(collisions.trial, levels[collisions.patient] * latent.collision_rate, size)
        power = self._reports_by_trial + np.bincount(collisions.trial, collisions.power, size)
        return TrialStatistics(float(latent.counts.by_condition.sum()), power, np.maximum(mass, LEAST_EXPOSURE))

    def sums(self, latent: Latent, levels: FloatArray, tau: float) -> PatientSums:
        collisions = latent.collisions
        extra = levels[collisions.patient] * collisions.stretch / (tau + collisions.trial)
        place = (self.patients.group[collisions.patient], collisions.condition)
        return PatientSums(
            counts_by_condition=latent.counts.by_condition,
            counts_by_trait=latent.counts.by_trait,
            counts=self._by_group(latent.counts.by_patient),
            levels=self._by_group(levels),
            exposure=self._by_group(levels * self._trial_weights(tau)),
            extra=sparse.coo_array((extra, place), shape=(self._model.groups, self._model.conditions)),
        )

    def _trial_weights(self, tau: float) -> FloatArray:
        """[patient]: Σ_{k < n} 1 / (τ + k)."""
        return np.cumsum(1 / (tau + self._trials))[self.patients.n - 1]

    def _by_group(self, by_patient: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(self.patients.group, by_patient, self._model.groups), np.float64)

    def _add(self, cells: Cells, counts: LatentCountSums) -> None:
        add_counts(cells, self.patients.group, self._model.design, counts)

    def _standing_trials(self) -> Collisions:
        """A standing condition has no trials. A stretch of −1 cancels the e^−x that the sums by group give each."""
        is_fitted = self.patients.standing < self._model.conditions
        patient = run_numbers(self.patients.standing_start)[is_fitted]
        condition = self.patients.standing[is_fitted]
        trial_start = run_starts(self.patients.n)
        trial, cell = run_items(trial_start, patient)
        trial -= trial_start[patient[cell]]
        no_power = np.zeros(len(cell), np.int64)
        return Collisions(patient[cell], condition[cell], trial, no_power, np.full(len(cell), -1.0))
