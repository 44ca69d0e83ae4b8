"""What is known of a patient on a day, as the terms of a log hazard. Fitting and serving both use this code.

The steps run from a `Landmark` through its `Past` and `Profile` to the terms. They are in one file because compiled
functions call only those beside them, and an event can afford only one call.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.risk.parameters import DEATH, DYING, FIRST_ONSET, RECURRENCE, RULE_OUTCOMES, UNKNOWN, RiskTables
from harm_stream.records.rows import UNDATED, Rows

_Days = TypeVar("_Days", float, FloatArray)

# The rate of first onset is linear in age between these, in years.
AGE_KNOTS = (0.0, 2.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 95.0)
AGE_PIECES = len(AGE_KNOTS) - 1
_MIDDLE_AGE = 45.0
# The basis functions: four single ones, a piece for each span of ages, and the same again by sex.
CONSTANT, AGE_UNKNOWN, TIME_OBSERVED, SEX, FIRST_AGE_PIECE = range(5)
BASIS_SIZE = FIRST_AGE_PIECE + 2 * AGE_PIECES

STANDING = -1  # in place of the day on which a standing condition was first reported

_MOST_FACTORS = 3
_LEAST_EFFECT = 0.05  # on a log hazard, of a condition that is named as raising it

_MEMORIES = (30.0, 180.0, 1080.0)  # days in which a report's weight falls to 1/e
_MONTH, _HALF_YEAR, _YEARS = range(len(_MEMORIES))
GAP_EDGES = (0, 30, 180)  # days since a condition was last reported


class PatientTerms(NamedTuple):
    """Those that are the same for every outcome. Counts are on a log scale."""

    constant: float
    age: float
    age_squared: float
    sex: float
    time_observed: float
    recent_visits: float
    visits: float
    earlier_visits: float
    conditions_had: float
    conditions_had_by_age: float
    new_conditions: float
    comorbidity: float
    comorbidity_per_condition: float
    trait_comorbidity: float


class OutcomeTerms(NamedTuple):
    base_rate: float  # at this age and sex, against `overall_rate`
    base_rate_by_conditions_had: float  # age and sex say less of those who have had much
    overall_rate: float
    traits: float
    rules: float
    rules_per_condition: float  # the conditions of one patient overlap in what they say
    recent_rules: float
    usual_rules: float  # of patients of this age and sex, which `base_rate` holds already


class OwnTerms(NamedTuple):
    """Those of an outcome that the patient has had. They are zero for any other."""

    recurs_soon: float
    recurs_later: float
    recurs_late: float
    recent_reports: float
    reports: float
    earlier_reports: float
    days_since: float
    days_spanned: float
    reported_once: float


TERMS = (*PatientTerms._fields, *OutcomeTerms._fields, *OwnTerms._fields)
_TERM_COUNT = len(TERMS)
_FIRST_OUTCOME_TERM = len(PatientTerms._fields)
_FIRST_OWN_TERM = _FIRST_OUTCOME_TERM + len(OutcomeTerms._fields)
_RULES = TERMS.index("rules")
_RULES_PER_CONDITION = TERMS.index("rules_per_condition")
_RECENT_RULES = TERMS.index("recent_rules")


class Landmark(NamedTuple):
    """A patient on a day. A fit shares their rows among many days, so those dated later are passed over."""

    day: int
    observed: int  # days since their observation began
    age: float  # on that day, or NaN
    sex: float
    levels: IntArray  # [other trait]: as left sides
    rows: Rows  # numbered by outcome


class Landmarks(NamedTuple):
    """Many of them."""

    day: IntArray
    observed: IntArray
    age: FloatArray
    sex: FloatArray
    levels: IntArray  # [landmark, other trait]
    first_row: IntArray  # into the rows
    end_row: IntArray
    rows: Rows


class Past(NamedTuple):
    """The conditions that a patient has had by a landmark."""

    outcomes: IntArray  # [had]
    place: IntArray  # [outcome]: in `outcomes`, or -1
    first_day: IntArray  # [had]: or STANDING
    last_day: IntArray  # [had]
    reports: FloatArray  # [had, memory]: decayed counts
    visits: FloatArray  # [memory]: the same, of days with any report


class Profile(NamedTuple):
    """All that the terms of any outcome are read from."""

    history: Past
    patient_terms: PatientTerms
    basis: FloatArray
    trait_lifts: FloatArray  # [outcome that has rules]: summed over the patient's levels
    lifts: FloatArray  # the same over the conditions that they have had
    recent_lifts: FloatArray  # and with each of those weighted by `recency`
    recency: FloatArray  # [had]: from 1, if it was last reported today, down to 0
    conditions: int  # how many they have had


@jit
def log_observed(days: _Days) -> _Days:
    """Early in observation, old conditions are recorded for the first time. That fades like a power of this."""
    logarithm: _Days = np.log((days + 30.0) / 365.0)
    return logarithm


@jit
def basis_of(age: float, sex: float, observed: float) -> FloatArray:
    """The functions of age, sex and time observed in which each outcome's log rate of first onset is linear."""
    basis = np.zeros(BASIS_SIZE, np.float32)
    basis[CONSTANT] = 1.0
    basis[TIME_OBSERVED] = log_observed(observed)
    basis[SEX] = sex
    if np.isnan(age):
        basis[AGE_UNKNOWN] = 1.0
        return basis
    for piece in range(AGE_PIECES):
        low = AGE_KNOTS[piece]
        high = AGE_KNOTS[piece + 1]
        rise = (min(max(age, low), high) - min(max(_MIDDLE_AGE, low), high)) / (high - low)
        basis[FIRST_AGE_PIECE + piece] = rise
        basis[FIRST_AGE_PIECE + AGE_PIECES + piece] = sex * rise
    return basis


@jit
def bases_of(landmarks: Landmarks) -> FloatArray:
    """[landmark, basis function]."""
    bases = np.zeros((len(landmarks.day), BASIS_SIZE), np.float32)
    for one in range(len(bases)):
        basis = basis_of(landmarks.age[one], landmarks.sex[one], float(landmarks.observed[one]))
        for function in range(BASIS_SIZE):
            bases[one, function] = basis[function]
    return bases


@jit
def _history(landmark: Landmark, outcome_count: int, first_condition: int) -> Past:
    rows = landmark.rows
    most = min(len(rows.days), outcome_count)
    outcomes = np.zeros(most, np.int32)
    place = np.full(outcome_count, -1, np.int32)
    first_day = np.zeros(most, np.int32)
    last_day = np.zeros(most, np.int32)
    reports = np.zeros((most, len(_MEMORIES)))
    visits = np.zeros(len(_MEMORIES))
    weight = np.zeros(len(_MEMORIES))
    had = 0
    previous_day = STANDING - 1
    for row in range(len(rows.days)):
        day = rows.days[row]
        if day > landmark.day:
            continue
        if rows.is_standing[row]:
            day = STANDING
        elif day == UNDATED:
            day = landmark.day - landmark.observed
        outcome = rows.numbers[row]
        if day != previous_day:
            for memory in range(len(_MEMORIES)):
                weight[memory] = 0.0 if day == STANDING else np.exp((day - landmark.day) / _MEMORIES[memory])
                if not DEATH < outcome < first_condition:  # only an other event starts a day with a named outcome
                    visits[memory] += weight[memory]
            previous_day = day
        if outcome < 0:
            continue
        if day == STANDING and outcome < first_condition:  # one of its codes is standing, and others may yet come
            day = landmark.day - landmark.observed
        if place[outcome] < 0:
            place[outcome] = had
            outcomes[had] = outcome
            first_day[had] = day
            last_day[had] = day
            had += 1
        own = place[outcome]
        first_day[own] = min(first_day[own], day)
        last_day[own] = max(last_day[own], day)
        for memory in range(len(_MEMORIES)):
            reports[own, memory] += weight[memory]
    return Past(outcomes[:had], place, first_day[:had], last_day[:had], reports[:had], visits)


@jit
def _add_lifts(tables: RiskTables, left_side: int, weight: float, sums: FloatArray) -> None:
    for rule in range(tables.rule_start[left_side], tables.rule_start[left_side + 1]):
        sums[tables.rule_outcome[rule]] += weight * tables.rule_lift[rule]


@jit
def _profile(tables: RiskTables, landmark: Landmark) -> Profile:
    history = _history(landmark, len(tables.overall), tables.first_condition)
    width = min(len(tables.overall), RULE_OUTCOMES)
    trait_lifts = np.zeros(width, np.float32)
    trait_comorbidity = 0.0
    for level in landmark.levels:
        if level >= 0:
            _add_lifts(tables, width + level, 1.0, trait_lifts)
            trait_comorbidity += tables.comorbidity[width + level]

    had = 0
    lifts = np.zeros(width, np.float32)
    recent_lifts = np.zeros(width, np.float32)
    recency = np.zeros(len(history.outcomes), np.float32)
    comorbidity = 0.0
    new_conditions = 0.0
    for own in range(len(history.outcomes)):
        if history.outcomes[own] < tables.first_condition:
            continue
        had += 1
        if history.last_day[own] != STANDING:
            recency[own] = np.exp((history.last_day[own] - landmark.day) / _MEMORIES[_HALF_YEAR])
        if history.first_day[own] != STANDING:
            new_conditions += np.exp((history.first_day[own] - landmark.day) / _MEMORIES[_HALF_YEAR])
        outcome = history.outcomes[own]
        if outcome < width:
            _add_lifts(tables, outcome, 1.0, lifts)
            _add_lifts(tables, outcome, recency[own], recent_lifts)
            comorbidity += tables.comorbidity[outcome]

    age = 0.0 if np.isnan(landmark.age) else (landmark.age - _MIDDLE_AGE) / 25.0
    terms = PatientTerms(
        constant=1.0,
        age=age,
        age_squared=age * age,
        sex=landmark.sex,
        time_observed=log_observed(float(landmark.observed)),
        recent_visits=np.log1p(history.visits[_MONTH]),
        visits=np.log1p(history.visits[_HALF_YEAR]),
        earlier_visits=np.log1p(history.visits[_YEARS]),
        conditions_had=np.log1p(had),
        conditions_had_by_age=np.log1p(had) * age,
        new_conditions=np.log1p(new_conditions),
        comorbidity=comorbidity,
        comorbidity_per_condition=comorbidity / np.sqrt(1.0 + had),
        trait_comorbidity=trait_comorbidity,
    )
    basis = basis_of(landmark.age, landmark.sex, float(landmark.observed))
    return Profile(history, terms, basis, trait_lifts, lifts, recent_lifts, recency, had)


@jit
def _outcome_terms(tables: RiskTables, profile: Profile, outcomes: IntArray) -> FloatArray:
    """[outcome, term of OutcomeTerms]."""
    found = np.zeros((len(outcomes), _FIRST_OWN_TERM - _FIRST_OUTCOME_TERM), np.float32)
    per_condition = 1.0 / np.sqrt(1.0 + profile.conditions)
    for row in range(len(outcomes)):
        outcome = outcomes[row]
        log_rate = np.float32(0.0)
        for function in range(BASIS_SIZE):
            log_rate += tables.curves[outcome, function] * profile.basis[function]
        overall_rate = np.float64(tables.overall[outcome])
        has_rules = outcome < len(profile.lifts)
        usual_lifts = np.float32(0.0)
        if has_rules:
            for function in range(BASIS_SIZE):
                usual_lifts += tables.usual_lifts[outcome, function] * profile.basis[function]
        lifts = profile.lifts[outcome] if has_rules else 0.0
        terms = OutcomeTerms(
            base_rate=log_rate - overall_rate,
            base_rate_by_conditions_had=(log_rate - overall_rate) * (profile.patient_terms.conditions_had - 1.0),
            overall_rate=overall_rate,
            traits=profile.trait_lifts[outcome] if has_rules else 0.0,
            rules=lifts,
            rules_per_condition=lifts * per_condition,
            recent_rules=profile.recent_lifts[outcome] if has_rules else 0.0,
            usual_rules=np.float64(usual_lifts),
        )
        for term in range(len(terms)):
            found[row, term] = terms[term]
    return found


@jit
def _terms(tables: RiskTables, profile: Profile, day: int, outcomes: IntArray) -> FloatArray:
    """[outcome, term]."""
    history = profile.history
    outcome_terms = _outcome_terms(tables, profile, outcomes)
    terms = np.zeros((len(outcomes), _TERM_COUNT), np.float32)
    for row in range(len(outcomes)):
        for term in range(_FIRST_OUTCOME_TERM):
            terms[row, term] = profile.patient_terms[term]
        for term in range(outcome_terms.shape[1]):
            terms[row, _FIRST_OUTCOME_TERM + term] = outcome_terms[row, term]
        own = history.place[outcomes[row]]
        if own < 0:
            continue
        recurrence = tables.recurrence[outcomes[row]]
        days_spanned = history.last_day[own] - history.first_day[own]
        own_terms = OwnTerms(
            recurs_soon=np.float64(recurrence[0]),
            recurs_later=np.float64(recurrence[1]),
            recurs_late=np.float64(recurrence[2]),
            recent_reports=np.log1p(history.reports[own, _MONTH]),
            reports=np.log1p(history.reports[own, _HALF_YEAR]),
            earlier_reports=np.log1p(history.reports[own, _YEARS]),
            days_since=np.log((day - history.last_day[own] + 7.0) / 90.0),
            days_spanned=np.log1p(days_spanned / 90.0),
            reported_once=1.0 if days_spanned == 0 else 0.0,
        )
        for term in range(len(own_terms)):
            terms[row, _FIRST_OWN_TERM + term] = own_terms[term]
    return terms


@jit
def terms_at(tables: RiskTables, landmarks: Landmarks, row_start: IntArray, outcomes: IntArray) -> FloatArray:
    """The terms of some outcomes at each of many landmarks. `row_start` says where each landmark's outcomes start."""
    terms = np.zeros((len(outcomes), _TERM_COUNT), np.float32)
    days, numbers, is_standing = landmarks.rows
    for one in range(len(landmarks.day)):
        first_row = row_start[one]
        end_row = row_start[one + 1]
        if first_row == end_row:
            continue
        own = slice(landmarks.first_row[one], landmarks.end_row[one])
        landmark = Landmark(
            landmarks.day[one],
            landmarks.observed[one],
            landmarks.age[one],
            landmarks.sex[one],
            landmarks.levels[one],
            Rows(days[own], numbers[own], is_standing[own]),
        )
        found = _terms(tables, _profile(tables, landmark), landmark.day, outcomes[first_row:end_row])
        for row in range(end_row - first_row):
            for term in range(_TERM_COUNT):
                terms[first_row + row, term] = found[row, term]
    return terms


@jit
def _likeliest_onsets(
    tables: RiskTables, profile: Profile, weights: FloatArray, offsets: FloatArray, count: int
) -> IntArray:
    """The first onsets that have the highest hazard under these weights, among the outcomes that have rules."""
    best = np.zeros(count, np.int32)
    log_hazards = np.full(count, -np.inf)
    terms = _outcome_terms(tables, profile, np.arange(len(profile.lifts)).astype(np.int32))
    for outcome in range(tables.first_condition, len(terms)):
        if profile.history.place[outcome] < 0:
            log_hazard = np.float64(offsets[outcome])
            for term in range(terms.shape[1]):
                log_hazard += weights[_FIRST_OUTCOME_TERM + term] * terms[outcome, term]
            if log_hazard > log_hazards[-1]:
                _insert(best, log_hazards, outcome, log_hazard)
    return best[log_hazards > -np.inf]


@jit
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
def _contributing_factors(
    tables: RiskTables, profile: Profile, outcomes: IntArray, hazards: IntArray, weights: FloatArray
) -> tuple[IntArray, FloatArray]:
    """[outcome, factor]: the patient's conditions whose rules add most to each log hazard, and what they add."""
    had = profile.history.outcomes
    factors = np.full((len(outcomes), _MOST_FACTORS), UNKNOWN, np.int32)
    effects = np.full((len(outcomes), _MOST_FACTORS), _LEAST_EFFECT)
    row_of = np.full(len(tables.overall), -1, np.int32)
    for row in range(len(outcomes)):
        row_of[outcomes[row]] = row
    for own in range(len(had)):
        if had[own] >= len(profile.lifts):
            continue
        for rule in range(tables.rule_start[had[own]], tables.rule_start[had[own] + 1]):
            row = row_of[tables.rule_outcome[rule]]
            if row < 0:
                continue
            weight = weights[hazards[row], _RULES]
            weight += weights[hazards[row], _RULES_PER_CONDITION] / np.sqrt(1.0 + profile.conditions)
            weight += weights[hazards[row], _RECENT_RULES] * profile.recency[own]
            effect = weight * tables.rule_lift[rule]
            if tables.rule_lift[rule] > 0 and effect > effects[row, -1]:
                _insert(factors[row], effects[row], had[own], effect)
    return factors, effects


@jit
def describe_named(tables: RiskTables, landmark: Landmark) -> tuple[FloatArray, Past, FloatArray]:
    """The terms of death and of each named outcome, with the patient's past and how recent each part of that is."""
    profile = _profile(tables, landmark)
    outcomes = np.arange(tables.first_condition).astype(np.int32)
    return _terms(tables, profile, landmark.day, outcomes), profile.history, profile.recency


@jit
def describe(
    tables: RiskTables, landmark: Landmark, weights: FloatArray, wanted: IntArray, likeliest: int, offsets: FloatArray
) -> tuple[IntArray, IntArray, FloatArray, IntArray, FloatArray]:
    """Outcomes, which hazard each has, their terms, their contributing factors and those effects. Death is first.

    The outcomes are those that are `wanted`. If none are, they are the `likeliest` first onsets and every recurrence.
    Standing conditions are left out. `weights` is [hazard, term], for one interval. `offsets` are what other
    events add to the log hazard of each first onset that has rules.
    """
    profile = _profile(tables, landmark)
    history = profile.history
    if not len(wanted):
        onsets = _likeliest_onsets(tables, profile, weights[FIRST_ONSET], offsets, likeliest)
        wanted = np.concatenate((onsets, history.outcomes[history.outcomes >= tables.first_condition]))
    outcomes = np.full(1 + len(wanted), DEATH, np.int32)
    hazards = np.full(1 + len(wanted), DYING, np.int32)
    count = 1
    for outcome in wanted:
        own = history.place[outcome]
        if own < 0 or history.first_day[own] != STANDING:
            outcomes[count] = outcome
            hazards[count] = FIRST_ONSET if own < 0 else RECURRENCE
            count += 1
    outcomes = outcomes[:count]
    hazards = hazards[:count]
    factors, effects = _contributing_factors(tables, profile, outcomes, hazards, weights)
    return outcomes, hazards, _terms(tables, profile, landmark.day, outcomes), factors, effects
