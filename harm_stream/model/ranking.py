"""From evidence to a ranked list with its reasons."""

import math

import numpy as np
from scipy.special import betaincinv

from harm_stream.model.arrays import Floats, Ints, kernel
from harm_stream.model.events import system_and_code
from harm_stream.model.evidence import Evidence
from harm_stream.model.prediction import Recommendation, Rule
from harm_stream.model.record import Record
from harm_stream.model.snapshot import Snapshot

_CENTRAL_90 = np.array([0.05, 0.95])


def best_rule_scores(evidence: Evidence) -> Floats:
    """The paper's ranker: each condition's highest posterior mean over the rules that apply."""
    scores = np.zeros(evidence.y.shape[1])
    _best_means(evidence.y, evidence.n, evidence.pi, evidence.tau, scores)
    return scores


def recommend(snapshot: Snapshot, record: Record, evidence: Evidence, scores: Floats, top: int) -> list[Recommendation]:
    """The `top` conditions by score, each with the rule that supports it most. Overwrites `scores`."""
    for column in evidence.excluded:
        scores[column] = -1.0
    top = min(top, len(scores))
    chosen, figures, shapes = np.empty((top, 4), np.int64), np.empty((top, 4)), np.empty((2, top, 1))
    found = _choose(scores, evidence.y, evidence.n, evidence.pi, evidence.tau, chosen, figures, shapes)
    intervals = betaincinv(shapes[0, :found], shapes[1, :found], _CENTRAL_90).round(6).tolist()

    ranked = []
    for (column, row, y, n), (score, pi, tau, mean), (low, high) in zip(
        chosen.tolist(), figures.tolist(), intervals, strict=False
    ):
        lhs = evidence.lhs[row]
        rule = Rule([report.code for report in lhs], y, n, pi, tau, mean, (low, high))
        if lhs:
            systems = [report.system for report in lhs]
            displays = [report.display or _fitted_display(snapshot, report.key) for report in lhs]
            rule.lhs_systems = systems if any(systems) else None
            rule.lhs_displays = displays if any(displays) else None
        key, display = _name(snapshot, record, evidence, column)
        system, code = system_and_code(key)
        ranked.append(Recommendation(code=code, system=system, display=display, score=score, rule=rule))
    return ranked


def _fitted_display(snapshot: Snapshot, key: str) -> str | None:
    column = snapshot.counting.columns.get(key)
    return None if column is None else snapshot.displays[column]


def _name(snapshot: Snapshot, record: Record, evidence: Evidence, column: int) -> tuple[str, str | None]:
    if column < len(snapshot.conditions):
        return snapshot.conditions[column], snapshot.displays[column]
    key = list(evidence.table.unknown)[column - len(snapshot.conditions)]
    reports = (report for encounter in reversed(record.timeline) for report in encounter.reports)
    return key, next(report.display for report in reports if report.key == key)


@kernel
def _best_means(y: Ints, n: Ints, pi: Floats, tau: float, scores: Floats) -> None:
    for rule in range(len(n)):
        for j in range(len(scores)):
            scores[j] = max(scores[j], (y[rule, j] + pi[rule, j]) / (n[rule] + pi[rule, j] + tau))


@kernel
def _six_digits(value: float) -> float:
    if not 1e-16 < value < 1e6:
        return value
    unit = 10.0 ** (5 - math.floor(math.log10(value)))
    return math.floor(value * unit + 0.5) / unit


@kernel
def _choose(
    scores: Floats, y: Ints, n: Ints, pi: Floats, tau: float, chosen: Ints, figures: Floats, shapes: Floats
) -> int:
    """Take the best remaining score in turn. A tie goes to the commoner condition and the earlier rule."""
    for place in range(len(chosen)):
        j, score = 0, -1.0
        for column in range(len(scores)):
            if scores[column] > score:
                j, score = column, scores[column]
        if score < 0:
            return place
        scores[j] = -1.0
        row, mean = 0, -1.0
        for rule in range(len(n)):
            candidate = (y[rule, j] + pi[rule, j]) / (n[rule] + pi[rule, j] + tau)
            if candidate > mean:
                row, mean = rule, candidate
        chosen[place, 0], chosen[place, 1], chosen[place, 2], chosen[place, 3] = j, row, y[row, j], n[row]
        for at, value in enumerate((score, pi[row, j], tau, mean)):
            figures[place, at] = _six_digits(value)
        shapes[0, place, 0], shapes[1, place, 0] = y[row, j] + pi[row, j], n[row] - y[row, j] + tau
    return len(chosen)
