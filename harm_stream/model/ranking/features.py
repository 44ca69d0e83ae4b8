"""What the blend knows about each candidate, as one row for each feature.

Training and serving share this code, so the weights meet the numbers that they were fitted to.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import Tables
from harm_stream.model.ranking.affinity import POSITIONS, CueKind, Vectors, affinities
from harm_stream.model.rules.candidates import ABSENT, Candidates
from harm_stream.model.rules.evidence import Evidence
from harm_stream.records.counts import History

_RECENT_ENCOUNTERS = 30


class Feature(IntEnum):
    """Snapshots hold a weight for each by number, so a new one goes last."""

    # Logs of HARM's posterior means: the empty rule's over the base rate, and the others' over the empty rule's.
    EMPTY_RULE = 0
    LAST_RULE = 1
    BEST_RULE = 2
    AVERAGE_RULE = 3
    TRAIT_PRIOR = 4  # the log of what the traits multiply π̂ by
    TRAIT_LIFT = 5
    TRAIT_AFFINITY = 6
    BASE_RATE = 7
    POSITION_LIFT = 8
    POSITION_AFFINITY = 9
    FOLLOWS_LIFT = 10
    FOLLOWS_LIFT_SMOOTHED = 11
    TOGETHER_LIFT = 12
    TOGETHER_LIFT_SMOOTHED = 13
    ENCOUNTER_AFFINITY = 14
    HISTORY_AFFINITY = 15
    # The rest are zero for a condition that the patient has not had.
    HAD = 16
    LOG_COUNT = 17
    SHARE = 18
    HAD_BY_BASE_RATE = 19
    HAD_BY_POSITION_LIFT = 20
    HAD_BY_TOGETHER_LIFT = 21
    HAD_BY_ENCOUNTERS = 22
    HAD_BY_FAMILIAR = 23  # the share of this encounter that the patient had before
    RECURRENCE = 24
    AT_THIS_POSITION = 25
    IN_PREVIOUS = 26
    NEARNESS = 27
    SAME_PLACE_LAST_TIME = 28
    EARLIER_PLACE_LAST_TIME = 29
    OVERLAP = 30  # the share of this encounter that was with it then
    # A second report tells far more than a tenth. A version 1 snapshot has no weights for these.
    HAD_ONCE = 31
    LOG_COUNT_SQUARED = 32


FEATURES = len(Feature)


class _CohortRates(NamedTuple):
    """[condition]. All but `by_trait` end in an entry for any condition that was not fitted."""

    share: FloatArray
    log_share: FloatArray
    recurrence: FloatArray
    by_position: FloatArray  # [position, condition]
    by_trait: FloatArray  # [intercept and column of M, condition]


class _PairLifts(NamedTuple):
    """Three sparse tables by source condition, whose rows start at these places in `rhs` and `lift`."""

    together: IntArray
    after_first: IntArray
    after_later: IntArray
    rhs: IntArray
    lift: FloatArray  # [entry, (lightly, heavily) smoothed]


class _Posteriors(NamedTuple):
    y: IntArray
    n: IntArray
    pi: FloatArray
    tau: float
    last_rule: int


class _Patient(NamedTuple):
    traits: FloatArray
    log_factor: FloatArray
    reported: IntArray
    history: History
    affinities: FloatArray


class Features:
    """Works the features out under one snapshot's tables."""

    def __init__(self, tables: Tables) -> None:
        share, log_share, recurrence, *by_position = tables.rates
        self._fitted = len(share) - 1
        self._rates = _CohortRates(share, log_share, recurrence, np.array(by_position), tables.by_trait)
        together, after_first, after_later = (tables.lift_start[block * self._fitted :] for block in range(3))
        self._lifts = _PairLifts(together, after_first, after_later, tables.lift_rhs, tables.lift)
        self._vectors = Vectors(tables.cue_vectors, tables.condition_vectors)

    def of(self, evidence: Evidence, rows: int = FEATURES) -> FloatArray:
        """[feature, candidate]. Any further rows are left at zero."""
        group = evidence.group
        found = affinities(self._vectors, self._fitted, group.traits, evidence.reported, evidence.history)
        patient = _Patient(group.traits, group.log_factor, evidence.reported, evidence.history, found)
        posteriors = _Posteriors(evidence.y, evidence.n, evidence.pi, evidence.tau, evidence.last_rule)
        values = _features(self._rates, self._lifts, posteriors, patient, evidence.candidates, rows)
        ratios = values[: Feature.TRAIT_PRIOR]
        np.log(ratios, out=ratios)  # NumPy's is vectorised, and Numba's is not
        return values


@jit
def _features(
    rates: _CohortRates,
    lifts: _PairLifts,
    posteriors: _Posteriors,
    patient: _Patient,
    candidates: Candidates,
    rows: int,
) -> FloatArray:
    values = np.zeros((rows, len(candidates.columns)), np.float32)
    fitted = len(rates.share) - 1
    _add_rules(rates, posteriors, candidates.columns, values)
    _add_cohort(rates, patient, candidates.columns, values)
    follows = lifts.after_later if len(patient.reported) > 1 else lifts.after_first
    _add_lifts(
        lifts, follows[: fitted + 1], patient.reported[-1:], candidates.place, values[Feature.FOLLOWS_LIFT.value :]
    )
    together = lifts.together[: fitted + 1]
    _add_lifts(lifts, together, patient.reported, candidates.place, values[Feature.TOGETHER_LIFT.value :])
    _add_affinities(patient.affinities, values)
    _add_recent_encounters(patient, posteriors.y[0], candidates.place, values)
    _add_own_counts(rates, patient, posteriors.y[0], candidates, values)
    return values


@jit
def _add_rules(rates: _CohortRates, posteriors: _Posteriors, columns: IntArray, values: FloatArray) -> None:
    """The ratios whose logs are the first four features."""
    y, n, pi, tau, last_rule = posteriors
    empty = values[Feature.EMPTY_RULE.value]
    last = values[Feature.LAST_RULE.value]
    best = values[Feature.BEST_RULE.value]
    average = values[Feature.AVERAGE_RULE.value]
    share = np.float32(1 / len(n))
    last[:] = 1
    best[:] = 1
    average[:] = share
    for place in range(len(columns)):
        empty[place] = (y[0, place] + pi[0, place]) / (n[0] + pi[0, place] + tau) + 1e-20
    ratio = np.empty(len(columns), np.float32)
    for rule in range(1, len(n)):
        for place in range(len(columns)):
            trials = n[rule] + pi[rule, place] + tau
            ratio[place] = (y[rule, place] + pi[rule, place] + 1e-18) / (trials * empty[place])
        for place in range(len(columns)):
            best[place] = max(best[place], ratio[place])
            average[place] += share * ratio[place]
        if rule == last_rule:
            last[:] = ratio
    for place, column in enumerate(columns):
        empty[place] /= rates.share[min(column, len(rates.share) - 1)]


@jit
def _add_cohort(rates: _CohortRates, patient: _Patient, columns: IntArray, values: FloatArray) -> None:
    """How common each condition is: overall, at this position, and for these traits."""
    fitted = len(rates.share) - 1
    by_position = rates.by_position[min(len(patient.reported), POSITIONS - 1)]
    known = columns[: np.searchsorted(columns, fitted)]
    values[Feature.BASE_RATE.value, len(known) :] = rates.log_share[fitted]
    trait_lift = values[Feature.TRAIT_LIFT.value]
    for place, column in enumerate(known):
        values[Feature.BASE_RATE.value, place] = rates.log_share[column]
        values[Feature.POSITION_LIFT.value, place] = by_position[column]
        values[Feature.TRAIT_PRIOR.value, place] = patient.log_factor[column]
        trait_lift[place] = rates.by_trait[0, column]
    for at, trait in enumerate(patient.traits):
        if trait:
            slopes = rates.by_trait[1 + at]
            for place, column in enumerate(known):
                trait_lift[place] += np.float32(trait) * slopes[column]


@jit
def _add_lifts(lifts: _PairLifts, start: IntArray, sources: IntArray, place_of: IntArray, values: FloatArray) -> None:
    """Add the mean over the sources of both smoothed lifts to the first two rows of `values`."""
    share = np.float32(1 / max(len(sources), 1))
    for source in sources:
        if 0 <= source < len(start) - 1:
            for entry in range(start[source], start[source + 1]):
                place = place_of[lifts.rhs[entry]]
                if place != ABSENT:
                    values[0, place] += share * lifts.lift[entry, 0]
                    values[1, place] += share * lifts.lift[entry, 1]


@jit
def _add_affinities(found: FloatArray, values: FloatArray) -> None:
    """Only the commonest conditions have any, and those are the first candidates."""
    for place in range(found.shape[1]):
        values[Feature.POSITION_AFFINITY.value, place] = found[CueKind.POSITION.value, place]
        values[Feature.ENCOUNTER_AFFINITY.value, place] = found[CueKind.ENCOUNTER.value, place]
        values[Feature.HISTORY_AFFINITY.value, place] = found[CueKind.HISTORY.value, place]
        values[Feature.TRAIT_AFFINITY.value, place] = found[CueKind.TRAITS.value, place]


@jit
def _add_recent_encounters(patient: _Patient, had: IntArray, place_of: IntArray, values: FloatArray) -> None:
    """Where and when the patient reported each condition. A later encounter overwrites an earlier one."""
    reports, starts = patient.history
    past = len(starts) - 1
    position = len(patient.reported)
    for encounter in range(max(0, past - _RECENT_ENCOUNTERS), past):
        held = reports[starts[encounter] : starts[encounter + 1]]
        overlap = 0.0
        for column in held:
            if column in patient.reported:
                overlap += 1 / position
        for position_then, column in enumerate(held):
            place = place_of[column]
            values[Feature.AT_THIS_POSITION.value, place] += (position_then == position) / had[place]
            values[Feature.IN_PREVIOUS.value, place] = encounter == past - 1
            values[Feature.NEARNESS.value, place] = 1 / (past - encounter)
            values[Feature.SAME_PLACE_LAST_TIME.value, place] = position_then == position
            values[Feature.EARLIER_PLACE_LAST_TIME.value, place] = position_then < position
            values[Feature.OVERLAP.value, place] = overlap


@jit
def _add_own_counts(
    rates: _CohortRates, patient: _Patient, had: IntArray, candidates: Candidates, values: FloatArray
) -> None:
    """How often the patient has had each condition, and what that does to the other features."""
    past = len(patient.history.starts) - 1
    familiar = 0.0
    for column in patient.reported:
        if column >= 0 and candidates.place[column] != ABSENT and had[candidates.place[column]]:
            familiar += 1 / len(patient.reported)
    for place, count in enumerate(had):
        if not count:
            continue
        own = values[:, place]
        own[Feature.HAD.value] = 1.0
        own[Feature.LOG_COUNT.value] = math.log(count)
        own[Feature.HAD_ONCE.value] = count == 1
        own[Feature.LOG_COUNT_SQUARED.value] = math.log(count) ** 2
        own[Feature.SHARE.value] = count / (past + 1)
        own[Feature.HAD_BY_BASE_RATE.value] = own[Feature.BASE_RATE.value] - rates.log_share[0]
        own[Feature.HAD_BY_POSITION_LIFT.value] = own[Feature.POSITION_LIFT.value]
        own[Feature.HAD_BY_TOGETHER_LIFT.value] = own[Feature.TOGETHER_LIFT.value]
        own[Feature.HAD_BY_ENCOUNTERS.value] = math.log(past)
        own[Feature.HAD_BY_FAMILIAR.value] = familiar
        own[Feature.RECURRENCE.value] = rates.recurrence[min(candidates.columns[place], len(rates.recurrence) - 1)]
