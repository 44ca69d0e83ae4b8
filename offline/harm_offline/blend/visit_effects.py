"""What each kind of visit does to the conditions that are reported at it.

A visit has several codes, which often tell of the same thing, such as a specialty and a reason. So their effects are
fitted together, as a log-linear model, by iterative proportional fitting (Deming and Stephan 1940).
"""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.rules.candidates import COMMONEST

_PRIOR_COUNT = 1.5  # each effect has a Gamma prior of this shape and a mean of 1
_SWEEPS = 3
_MOST_VISITS = 5000  # distinct sets of codes. The rarest beyond these are left out.
_LEAST_RARITY = 0.1

Visit = tuple[int, ...]  # its codes, by their numbers as predictors
Cells = Counter[tuple[Visit, int]]


@dataclass(frozen=True)
class VisitCounts:
    """Conditions beyond the commonest share a last column."""

    patients: Cells  # who reported each condition at such a visit
    first_reports: Cells
    recurrences: Cells  # the patients who reported a new condition there (0), and one that they had had (1)

    def __add__(self, other: "VisitCounts") -> "VisitCounts":
        return VisitCounts(**{name: cells + getattr(other, name) for name, cells in vars(self).items()})


class VisitEffects(NamedTuple):
    """As in `OtherTables`."""

    effects: FloatArray
    recurrence: FloatArray
    rarity: FloatArray


class VisitReports(NamedTuple):
    """An entry for each report."""

    visit: sparse.csr_array  # [report, predictor]: whether it is a code of the report's visit
    patient: IntArray
    column: IntArray
    is_recurrence: BoolArray
    has_past: BoolArray  # whether the patient had an earlier encounter with a condition


def count_visits(reports: VisitReports) -> VisitCounts:
    reports.visit.sort_indices()
    codes = reports.visit.indices.tolist()
    numbers: dict[Visit, int] = {}
    runs = pairwise(reports.visit.indptr.tolist())
    number = np.array([numbers.setdefault(tuple(codes[start:end]), len(numbers)) for start, end in runs], np.int64)
    visits = list(numbers)
    has_visit = np.diff(reports.visit.indptr) > 0
    # A patient counts once for each condition at each distinct visit.
    repeated = (reports.patient * np.int64(len(visits)) + number) * (reports.column.max(initial=0) + 1) + reports.column

    def cells(is_counted: BoolArray, column: IntArray) -> Cells:
        rows = np.flatnonzero(is_counted & has_visit)
        rows = rows[np.unique(repeated[rows], return_index=True)[1]]
        return Counter(zip([visits[one] for one in number[rows].tolist()], column[rows].tolist(), strict=True))

    common = np.minimum(reports.column, COMMONEST)
    return VisitCounts(
        patients=cells(has_visit, common),
        first_reports=cells(~reports.is_recurrence, common),
        recurrences=cells(reports.has_past, reports.is_recurrence.astype(np.int64)),
    )


def fit_effects(counts: VisitCounts, kinds: IntArray, width: int) -> VisitEffects:
    """`kinds` are the predictors that are visits, and `width` is the number of fitted conditions."""
    sizes: Counter[Visit] = Counter()
    for (visit, _), patients in counts.patients.items():
        sizes[visit] += patients
    visits = sorted(sizes, key=lambda visit: (-sizes[visit], visit))[:_MOST_VISITS]
    rows = {visit: row for row, visit in enumerate(visits)}
    holding: dict[int, list[int]] = {kind: [] for kind in kinds.tolist()}
    for row, visit in enumerate(visits):
        for code in visit:
            holding[code].append(row)
    with_kind = [np.array(own, np.int64) for own in holding.values()]

    def fitted(cells: Cells, columns: int) -> FloatArray:
        table = np.zeros((len(visits), columns), np.float32)
        for (visit, column), count in cells.items():
            if visit in rows:
                table[rows[visit], column] = count
        return _log_effects(table, with_kind)

    columns = min(width, COMMONEST) + 1
    effects = np.stack([fitted(counts.patients, columns), fitted(counts.first_reports, columns)], axis=1)
    new, had = fitted(counts.recurrences, 2).T
    size = np.array([sizes[visit] for visit in visits])
    share = np.array([size[own].sum() + 1 for own in with_kind]) / (size.sum() + 1)
    return VisitEffects(effects, had - new, (_LEAST_RARITY - np.log(share)).astype(np.float32))


def _log_effects(table: FloatArray, with_kind: list[IntArray]) -> FloatArray:
    """[kind, column], from counts by [visit, column]. `with_kind` lists the visits that have each kind."""
    sizes = table.sum(axis=1)
    odds = np.tile(table.sum(axis=0) + np.float32(0.5), (len(table), 1))
    observed = [table[rows].sum(axis=0) for rows in with_kind]
    effects = np.ones((len(with_kind), table.shape[1]), np.float32)
    for _ in range(_SWEEPS):
        for kind, rows in enumerate(with_kind):
            own = odds[rows]
            expected_without = (sizes[rows] / own.sum(axis=1)) @ own / effects[kind]
            effect = (observed[kind] + _PRIOR_COUNT) / (expected_without + _PRIOR_COUNT)
            odds[rows] = own * (effect / effects[kind])
            effects[kind] = effect
    return np.log(effects)
