"""The outcomes whose hazards are highest for a patient, and the factors that raise each hazard most."""

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, inner, jit
from harm_stream.model.risk.parameters import RiskTables
from harm_stream.model.risk.terms import FIRST_OUTCOME_TERM, TERMS, Profile, first_outcomes, outcome_terms_of

_RULES = TERMS.index("rules")
_RULES_PER_CONDITION = TERMS.index("rules_per_condition")
_RECENT_RULES = TERMS.index("recent_rules")


@inner
def _insert(items: IntArray, values: FloatArray, item: int, value: float) -> None:
    """Put an item in its place in a list that has the highest value first. The last one drops out."""
    place = len(items) - 1
    while place > 0 and values[place - 1] < value:
        items[place] = items[place - 1]
        values[place] = values[place - 1]
        place -= 1
    items[place] = item
    values[place] = value


@jit
def shortlist(tables: RiskTables, profile: Profile, weights: FloatArray, offsets: FloatArray, count: int) -> IntArray:
    """The `count` first onsets that have the highest hazard under these weights, and then every condition had.

    Only outcomes that have rules can be among those onsets. `offsets` are added to their log hazards.
    """
    history = profile.history
    listed = np.zeros(count + len(history.outcomes), np.int32)
    log_hazards = np.zeros(count)
    length = 0
    terms = outcome_terms_of(tables, profile, first_outcomes(len(profile.lifts)))
    for outcome in range(tables.first_condition, len(terms)):
        if history.place[outcome] < 0:
            log_hazard = np.float64(offsets[outcome])
            for term in range(terms.shape[1]):
                log_hazard += weights[FIRST_OUTCOME_TERM + term] * terms[outcome, term]
            if length < count or log_hazard > log_hazards[-1]:
                length = min(length + 1, count)
                _insert(listed[:length], log_hazards, outcome, log_hazard)
    for outcome in history.outcomes:
        if outcome >= tables.first_condition:
            listed[length] = outcome
            length += 1
    return listed[:length]


@jit
def add_conditions(
    tables: RiskTables,
    profile: Profile,
    outcomes: IntArray,
    hazards: IntArray,
    weights: FloatArray,
    factors: IntArray,
    effects: FloatArray,
) -> None:
    """Put the patient's conditions whose rules add most to each log hazard among its `factors`, highest first.

    Those and their `effects` are [outcome, factor]. `weights` is [hazard, term].
    """
    had = profile.history.outcomes
    row_of = np.full(len(profile.lifts), -1, np.int32)
    for row in range(len(outcomes)):
        if outcomes[row] < len(row_of):
            row_of[outcomes[row]] = row
    root_of_count = np.sqrt(1.0 + profile.conditions)
    for own in range(len(had)):
        if had[own] >= len(profile.lifts):
            continue
        for rule in range(tables.rule_start[had[own]], tables.rule_start[had[own] + 1]):
            row = row_of[tables.rule_outcome[rule]]
            if row < 0 or tables.rule_lift[rule] <= 0:
                continue
            hazard = hazards[row]
            weight = weights[hazard, _RULES] + weights[hazard, _RULES_PER_CONDITION] / root_of_count
            weight += weights[hazard, _RECENT_RULES] * profile.recency[own]
            effect = weight * tables.rule_lift[rule]
            if effect > effects[row, -1]:
                _insert(factors[row], effects[row], had[own], effect)


@inner
def add_other_events(reasons: FloatArray, first_number: int, factors: IntArray, effects: FloatArray) -> None:
    """The same for other events. A predictor is there for only the stronger of its two reasons.

    `reasons` is [outcome, predictor had, reason], and holds their effects. They are numbered from `first_number`.
    """
    for row in range(len(reasons)):
        for own in range(reasons.shape[1]):
            stronger = 1 if reasons[row, own, 1] > reasons[row, own, 0] else 0
            effect = np.float64(reasons[row, own, stronger])
            if effect > effects[row, -1]:
                _insert(factors[row], effects[row], first_number + 2 * own + stronger, effect)
