"""Priors from a snapshot that stores π̂ for every rule, and a level and τ̂ for every fitted patient."""

import math

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import DenseRules, Patients
from harm_stream.model.rules.candidates import Candidates
from harm_stream.model.rules.priors.protocol import GroupPrior, OwnCounts, PatientPrior


class DensePriors:
    def __init__(self, rules: DenseRules, patients: Patients) -> None:
        self._rules = rules
        self._patients = patients

    def shortlister(self) -> None:
        return None

    def group(self, traits: FloatArray) -> GroupPrior:
        log_factor = np.einsum("f,fj->j", np.concatenate([traits, traits**2]), self._rules.by_rhs)
        return GroupPrior(
            traits=traits,
            log_factor=log_factor.astype(np.float32),
            rate=np.exp(log_factor),
            total_rate=math.nan,  # only a level that follows the record needs these two
            typical_rate=math.nan,
            commonest=np.zeros(0, np.int32),
        )

    def patient(self, patient_id: str, group: GroupPrior, counts: OwnCounts) -> PatientPrior:
        place = self._patients.find(patient_id)
        if place is None:
            return PatientPrior(1.0, self._patients.new_tau)
        return PatientPrior(self._patients.scale.item(place), self._patients.tau.item(place))

    def pi(self, group: GroupPrior, level: float, rule_rows: IntArray, candidates: Candidates) -> FloatArray:
        return _pi(self._rules.base, self._rules.by_rule, group, level, rule_rows, candidates.columns)

    def new_patient_pi(self, traits: FloatArray, lhs: int, rhs: IntArray) -> FloatArray:
        rules = self._rules
        effects = rules.by_rhs[:, rhs].astype(np.float64)
        if lhs < len(rules.by_rule):
            has_own_effects = rhs < rules.by_rule.shape[2]
            effects[:, has_own_effects] += rules.by_rule[lhs][:, rhs[has_own_effects]]
        terms = np.hstack([traits, traits**2])
        pi: FloatArray = rules.base[lhs, rhs] * np.exp(np.einsum("gf,fj->gj", terms, effects))
        return pi


@jit
def _pi(
    base: FloatArray, by_rule: FloatArray, group: GroupPrior, level: float, rule_rows: IntArray, columns: IntArray
) -> FloatArray:
    pi = np.empty((len(rule_rows), len(columns)))
    fallback = base.shape[1] - 1
    terms = np.concatenate((group.traits, group.traits**2))
    for rule, row in enumerate(rule_rows):
        for place, column in enumerate(columns):
            stored = min(column, fallback)
            pi[rule, place] = level * base[row, stored] * group.rate[stored]
            if row < len(by_rule) and column < by_rule.shape[2]:
                own_effect = 0.0
                for at, term in enumerate(terms):
                    own_effect += term * by_rule[row, at, column]
                pi[rule, place] *= math.exp(own_effect)
    return pi
