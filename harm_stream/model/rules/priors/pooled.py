"""Priors from a pooled snapshot: a patient's level, times their group's rate, times the pair's lift."""

from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import PooledRules
from harm_stream.model.rules.candidates import ABSENT, NARROW_VOCABULARY, Candidates, Shortlister, commonest_for_traits
from harm_stream.model.rules.priors.protocol import GroupPrior, OwnCounts, PatientPrior


class _Lifts(NamedTuple):
    """The fields of `PooledRules` that give a pair's lift, in a form that Numba takes."""

    mean_rate: FloatArray
    lhs_lift: FloatArray
    lhs_damping: FloatArray
    held_start: IntArray
    held_rhs: IntArray
    held_lift: FloatArray


class PooledPriors:
    def __init__(self, rules: PooledRules) -> None:
        self._rules = rules
        self._lifts = _Lifts(*(getattr(rules, name) for name in _Lifts._fields))
        self._effect_column = np.minimum(np.arange(len(rules.rate)), rules.effects.shape[1] - 1)

    def shortlister(self) -> Shortlister | None:
        fitted = len(self._rules.rate) - 1
        return Shortlister(self._rules) if fitted > NARROW_VOCABULARY else None

    def group(self, traits: FloatArray) -> GroupPrior:
        used = np.flatnonzero(traits)
        by_column = np.einsum("d,dj->j", traits[used].astype(np.float32), self._rules.effects[used])
        log_factor = by_column[self._effect_column]
        rate = self._rules.rate * np.exp(log_factor)
        fitted = rate[:-1]
        total_rate = float(fitted.sum())
        typical_rate = float(np.square(fitted).sum()) / total_rate
        return GroupPrior(traits, log_factor, rate, total_rate, typical_rate, commonest_for_traits(fitted))

    def patient(self, patient_id: str, group: GroupPrior, counts: OwnCounts) -> PatientPrior:
        return PatientPrior(_level(group, counts, self._rules.tau, self._rules.level_shape), self._rules.tau)

    def pi(self, group: GroupPrior, level: float, rule_rows: IntArray, candidates: Candidates) -> FloatArray:
        return _pi(self._lifts, group.rate, level, rule_rows, candidates)

    def new_patient_pi(self, traits: FloatArray, lhs: int, rhs: IntArray) -> FloatArray:
        rules = self._rules
        lift = rules.lhs_lift[lhs] / (1 + rules.lhs_damping[lhs] * rules.mean_rate[rhs])
        held = slice(rules.held_start[lhs], rules.held_start[lhs + 1])
        has_held = np.isin(rhs, rules.held_rhs[held])
        lift[has_held] = rules.held_lift[held][np.searchsorted(rules.held_rhs[held], rhs[has_held])]
        log_factor = np.einsum("gd,dj->gj", traits.astype(np.float32), rules.effects[:, self._effect_column[rhs]])
        pi: FloatArray = rules.rate[rhs] * np.exp(log_factor) * lift.astype(np.float64)
        return pi


@jit
def _level(group: GroupPrior, counts: OwnCounts, tau: float, shape: float) -> float:
    """The mean of θ given the patient's record: (shape + tables) / (shape + exposure).

    This is the Gamma posterior that the sampler draws θ from, with its latent variables at their expected values.
    Those depend a little on θ itself, so it is worked out twice.
    """
    fitted = len(group.rate) - 1
    rate_at_risk = group.total_rate
    for column in counts.standing:
        if 0 <= column < fitted:
            rate_at_risk -= group.rate[column]
    level = 1.0
    for _ in range(2):
        tables = 0.0
        for place, y in enumerate(counts.y):
            if y and counts.columns[place] < fitted and counts.columns[place] not in counts.standing:
                pi = level * group.rate[counts.columns[place]]
                for earlier in range(y):
                    tables += pi / (pi + earlier)
        exposure = 0.0
        for trial in range(counts.n):
            exposure += max(rate_at_risk, 0.0) / (tau + level * group.typical_rate + trial)
        level = (shape + tables) / (shape + exposure)
    return level


@jit
def _pi(lifts: _Lifts, rate: FloatArray, level: float, rule_rows: IntArray, candidates: Candidates) -> FloatArray:
    size = len(candidates.columns)
    usual = np.empty(size)
    mean_rate = np.empty(size, np.float32)
    for place, column in enumerate(candidates.columns):
        stored = min(column, len(rate) - 1)
        usual[place] = level * rate[stored]
        mean_rate[place] = lifts.mean_rate[stored]
    pi = np.empty((len(rule_rows), size))
    for rule, row in enumerate(rule_rows):
        lhs_lift = lifts.lhs_lift[row]
        damping = lifts.lhs_damping[row]
        for place in range(size):
            pi[rule, place] = usual[place] * (lhs_lift / (np.float32(1) + damping * mean_rate[place]))
        for entry in range(lifts.held_start[row], lifts.held_start[row + 1]):
            place = candidates.place[lifts.held_rhs[entry]]
            if place != ABSENT:
                pi[rule, place] = usual[place] * lifts.held_lift[entry]
    return pi
