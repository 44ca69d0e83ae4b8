"""Priors from a snapshot that stores π̂ for every rule, and a level and τ̂ for every fitted patient."""

import math
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, inner, like_defaults
from harm_stream.model.parameters import DenseRules, Patients
from harm_stream.model.rules.candidates import FOR_TRAITS
from harm_stream.model.rules.priors.protocol import GroupPrior, OwnCounts, PatientPrior


class DensePriors:
    def __init__(self, rules: DenseRules, patients: Patients) -> None:
        self._rules = rules
        self._patients = patients

    def group(self, traits: FloatArray) -> GroupPrior:
        log_factor = np.einsum("f,fj->j", np.concatenate([traits, traits**2]), self._rules.by_rhs)
        return GroupPrior(
            traits=traits,
            log_factor=log_factor.astype(np.float32),
            rate=np.exp(log_factor),
            total_rate=math.nan,  # only a level that follows the record needs these two
            typical_rate=math.nan,
            commonest=np.zeros(FOR_TRAITS, np.int32),
        )

    def patient(self, patient_id: str, group: GroupPrior, counts: OwnCounts) -> PatientPrior:
        place = self._patients.find(patient_id)
        if place is None:
            return PatientPrior(1.0, self._patients.new_tau)
        return PatientPrior(self._patients.scale.item(place), self._patients.tau.item(place))

    def new_patient_pi(self, traits: FloatArray, lhs: int, rhs: IntArray) -> FloatArray:
        rules = self._rules
        effects = rules.by_rhs[:, rhs].astype(np.float64)
        if lhs < len(rules.by_rule):
            has_own_effects = rhs < rules.by_rule.shape[2]
            effects[:, has_own_effects] += rules.by_rule[lhs][:, rhs[has_own_effects]]
        terms = np.hstack([traits, traits**2])
        pi: FloatArray = rules.base[lhs, rhs] * np.exp(np.einsum("gf,fj->gj", terms, effects))
        return pi


class DenseTables(NamedTuple):
    """The fields of `DenseRules` and `Patients`, as a kernel takes them."""

    base: FloatArray = np.zeros((0, 0), np.float32)
    by_rule: FloatArray = np.zeros((0, 0, 0), np.float32)
    # [patient]. A last entry serves any who was not fitted.
    level: FloatArray = np.zeros(0)
    tau: FloatArray = np.zeros(0)


def dense_tables(rules: DenseRules, patients: Patients | None) -> DenseTables:
    assert patients is not None  # they are stored together
    level = np.concatenate((patients.scale, [1.0]))
    tau = np.concatenate((patients.tau, [patients.new_tau]))
    return like_defaults(DenseTables(rules.base, rules.by_rule, level, tau))


@inner
def dense_pi(
    tables: DenseTables, group: GroupPrior, patient: int, rule_rows: IntArray, columns: IntArray, pi: FloatArray
) -> float:
    """Fill in π̂[rule, candidate], and return τ̂."""
    base, by_rule, levels, taus = tables
    traits = group.traits
    fallback = base.shape[1] - 1
    for rule in range(len(rule_rows)):
        row = rule_rows[rule]
        for place in range(len(columns)):
            column = columns[place]
            stored = min(column, fallback)
            pi[rule, place] = levels[patient] * base[row, stored] * group.rate[stored]
            if row < len(by_rule) and column < by_rule.shape[2]:
                own_effect = 0.0
                for at in range(len(traits)):
                    slope = by_rule[row, at, column] + traits[at] * by_rule[row, len(traits) + at, column]
                    own_effect += traits[at] * slope
                pi[rule, place] *= math.exp(own_effect)
    return float(taus[patient])
