"""From scores to a ranked list with its reasons."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.special.cython_special import betaincinv

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.matching.matcher import Matched
from harm_stream.model.parameters import PooledRules
from harm_stream.model.prediction import Association, Code, Recommendation, Rule
from harm_stream.model.ranking.scores import NOT_OFFERED, Scored
from harm_stream.model.ranking.terms import TermNamer
from harm_stream.model.rules.evidence import Evidence
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import Report, system_and_code
from harm_stream.records.record import Record

_TERMS_LISTED = 3
_LEAST_TERM = 0.05
_LEAST_TIMES = 1.2  # as often as usual, for a rule to be named as having raised a condition


class _Posteriors(NamedTuple):
    y: IntArray
    n: IntArray
    pi: FloatArray
    tau: float


class _HeldPairs(NamedTuple):
    """What `PooledRules` stores of the pairs that held. Other snapshots have none."""

    start: IntArray
    rhs: IntArray
    lift: FloatArray
    patients: IntArray
    usual_odds: FloatArray  # [condition]: π̂ / τ̂ of the empty rule, for the average patient


class _Listed(Struct, gc=False):
    """One condition of the list."""

    place: int
    score: float
    is_recurring: bool
    # The rule that supports it most.
    rule: int
    y: int
    n: int
    pi: float
    tau: float
    mean: float
    # Its posterior is Beta(a, b). These two are not rounded.
    a: float
    b: float


class _Lhs(Struct, gc=False):
    """A left-hand side, as a message gives it. Each but the first is None if it would say nothing."""

    codes: list[str]
    systems: list[str | None] | None = None
    displays: list[str | None] | None = None
    sent_as: list[list[Code]] | None = None


class Lister:
    """Makes the lists under one snapshot."""

    def __init__(self, snapshot: Snapshot, serving: Serving) -> None:
        self._snapshot = snapshot
        self._serving = serving
        self._names = [
            (*system_and_code(key), display)
            for key, display in zip(snapshot.conditions, snapshot.displays, strict=True)
        ]
        self._never_listed = snapshot.vocabulary.never_listed
        self._is_unlisted = np.isin(snapshot.conditions, self._never_listed.fitted)
        self._term_namer = TermNamer(snapshot.others)
        self._held = None
        if isinstance(rules := snapshot.rules, PooledRules):
            usual_odds = rules.mean_rate / rules.tau
            self._held = _HeldPairs(rules.held_start, rules.held_rhs, rules.held_lift, rules.held_patients, usual_odds)

    def recommend(self, matched: Matched, evidence: Evidence, scored: Scored) -> list[Recommendation]:
        """The top conditions, each with the rule that supports it most."""
        posteriors = _Posteriors(evidence.y, evidence.n, evidence.pi, evidence.tau)
        top = min(self._serving.top, len(scored.order))
        if self._snapshot.settings.outcomes and self._snapshot.settings.outcomes.never_list:
            scored = self._without_unlisted(evidence, scored)
        listed, terms = _choose(scored.order, scored.scores, scored.terms, posteriors, top, self._serving.first_time)
        chosen = [_Listed(*fields) for fields in listed]
        columns = [evidence.candidates.columns.item(one.place) for one in chosen]
        ranked = []
        for one, column, strongest, association in zip(
            chosen, columns, terms, self._associations(matched, evidence, columns), strict=True
        ):
            system, code, display = self._name(matched.record, evidence, column)
            lhs = self._lhs(matched, evidence.lhs[one.rule])
            interval = _central_90(one.a, one.b)
            recommendation = Recommendation(
                code=code,
                system=system,
                display=display,
                score=one.score,
                recurring=one.is_recurring,
                rule=Rule(
                    lhs.codes, one.y, one.n, one.pi, one.tau, one.mean, interval, lhs.systems, lhs.displays, lhs.sent_as
                ),
                terms=self._term_namer.terms(strongest, scored, one.place),
                raised_by=association,
            )
            if matched.own_codes:
                recommendation.sent_as = matched.sent_as(recommendation.key)
            ranked.append(recommendation)
        return ranked

    def _without_unlisted(self, evidence: Evidence, scored: Scored) -> Scored:
        columns = evidence.candidates.columns
        fitted = len(self._is_unlisted)
        is_unlisted = self._is_unlisted[np.minimum(columns, fitted - 1)]
        unknown = list(evidence.table.unknown)
        for place in np.flatnonzero(columns >= fitted).tolist():
            is_unlisted[place] = unknown[columns[place] - fitted] in self._never_listed
        return scored._replace(order=np.where(is_unlisted, NOT_OFFERED, scored.order).astype(scored.order.dtype))

    def _associations(self, matched: Matched, evidence: Evidence, columns: list[int]) -> list[Association | None]:
        if self._held is None or len(evidence.lhs) == 1:
            return [None] * len(columns)
        associations: list[Association | None] = []
        for rule, patients, times in _strongest_pairs(self._held, evidence.rule_rows, np.array(columns, np.int64)):
            if times < _LEAST_TIMES:
                associations.append(None)
                continue
            lhs = self._lhs(matched, evidence.lhs[rule])
            rounded = float(f"{times:.3g}")
            associations.append(
                Association(lhs.codes, patients or None, rounded, lhs.systems, lhs.displays, lhs.sent_as)
            )
        return associations

    def _lhs(self, matched: Matched, lhs: tuple[Report, ...]) -> _Lhs:
        if not lhs:
            return _Lhs([])
        systems = [report.system for report in lhs]
        displays = [report.display or self._snapshot.display_of(report.key) for report in lhs]
        sent_as = [matched.sent_as(report.key) for report in lhs] if matched.own_codes else []
        return _Lhs(
            [report.code for report in lhs],
            systems if any(systems) else None,
            displays if any(displays) else None,
            sent_as if any(sent_as) else None,
        )

    def _name(self, record: Record, evidence: Evidence, column: int) -> tuple[str | None, str, str | None]:
        """A condition's system, code and display name. One that was not fitted is named as it was last reported."""
        fitted = self._names
        if column < len(fitted):
            return fitted[column]
        key = list(evidence.table.unknown)[column - len(fitted)]
        reports = (report for encounter in reversed(record.timeline) for report in encounter.reports)
        return *system_and_code(key), next(report.display for report in reports if report.key == key)


@lru_cache(maxsize=16_384)
def _central_90(a: float, b: float) -> tuple[float, float]:
    """The interval of Beta(a, b). It is slow to find, and the events of one encounter often ask for the same one."""
    return round(1e6 * betaincinv(a, b, 0.05)) / 1e6, round(1e6 * betaincinv(a, b, 0.95)) / 1e6


_ListedFields = tuple[int, float, bool, int, int, int, float, float, float, float, float]


@jit
def _choose(
    order: FloatArray, scores: FloatArray, all_terms: FloatArray, posteriors: _Posteriors, top: int, first_time: bool
) -> tuple[list[_ListedFields], list[list[tuple[int, float]]]]:
    """Take the best remaining condition in turn. A tie goes to the commoner condition and the earlier rule.

    Returns the fields of each `_Listed`, and its strongest terms.
    """
    y, n, pi, tau = posteriors
    remaining = order.copy()
    if first_time:
        remaining[y[0] > 0] = NOT_OFFERED
    listed = []
    terms = []
    for _ in range(top):
        place = int(remaining.argmax())
        if remaining[place] < 0:
            break
        remaining[place] = NOT_OFFERED
        means = (y[:, place] + pi[:, place]) / (n + pi[:, place] + tau)
        rule = int(means.argmax())
        score = _six_digits(np.float64(scores[place]))
        counts = (rule, y[rule, place], n[rule])
        estimates = (_six_digits(pi[rule, place]), _six_digits(tau), _six_digits(means[rule]))
        beta = (y[rule, place] + pi[rule, place], n[rule] - y[rule, place] + tau)
        listed.append((place, score, y[0, place] > 0, *counts, *estimates, *beta))
        terms.append(_strongest_terms(all_terms, place))
    return listed, terms


@jit
def _six_digits(value: float) -> float:
    if not 1e-16 < value < 1e6:
        return value
    unit = 10.0 ** (5 - math.floor(math.log10(value)))
    return math.floor(value * unit + 0.5) / unit


@jit
def _strongest_terms(terms: FloatArray, place: int) -> list[tuple[int, float]]:
    """The terms that raise a condition most, each with its weight to two places."""
    strongest = []
    ceiling = math.inf
    for _ in range(_TERMS_LISTED):
        best = 0
        weight = _LEAST_TERM
        for term in range(len(terms)):
            if weight < terms[term, place] < ceiling:
                best = term
                weight = terms[term, place]
        if weight == _LEAST_TERM:
            break
        ceiling = weight
        strongest.append((best, math.floor(weight * 100 + 0.5) / 100))
    return strongest


@jit
def _strongest_pairs(held: _HeldPairs, rule_rows: IntArray, columns: IntArray) -> list[tuple[int, int, float]]:
    return [_strongest_pair(held, rule_rows, column) for column in columns]


@jit
def _strongest_pair(held: _HeldPairs, rule_rows: IntArray, column: int) -> tuple[int, int, float]:
    """Of the rules that end in a condition and held in the cohort, the one with the greatest lift.

    Returns its place, its patients, and its chance for the average patient over that of the empty rule.
    """
    best = 0
    patients = 0
    lift = 0.0
    for rule, row in enumerate(rule_rows):
        entry = held.start[row] + np.searchsorted(held.rhs[held.start[row] : held.start[row + 1]], column)
        if entry < held.start[row + 1] and held.rhs[entry] == column and held.lift[entry] > lift:
            best = rule
            patients = held.patients[entry]
            lift = held.lift[entry]
    odds = held.usual_odds[min(column, len(held.usual_odds) - 1)]
    return best, patients, lift * (1 + odds) / (1 + lift * odds)
