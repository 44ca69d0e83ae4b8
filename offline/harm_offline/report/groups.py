"""How a rule's posterior means are distributed over patients, and over groups of them."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from harm_offline.cohort.runs import run_starts
from harm_offline.report.mining import RuleKey
from harm_offline.report.posteriors import Posteriors
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.traits import Category, Trait
from harm_stream.records.events import TraitValue
from harm_stream.records.record import Record
from harm_stream.records.traits import number, value_of

_HIDDEN = -1
_MOST_CROSSED_TRAITS = 2
_BOX_QUANTILES = np.array([0.05, 0.25, 0.75, 0.95])
_AXIS_ENDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


class Box(NamedTuple):
    """A box plot of some values. The page gets it as a list."""

    centre: float
    whisker_low: float
    box_low: float
    box_high: float
    whisker_high: float


class Level(Struct):
    name: str
    patients: int


class Grouping(NamedTuple):
    """The patients, divided by one trait."""

    name: str
    levels: list[Level]  # those large enough to show
    level_of_patient: IntArray  # an index into `levels`, or _HIDDEN


class PatientEstimates(NamedTuple):
    """One rule, with an entry for each patient to whom it applies."""

    patient: IntArray  # an index into the records
    posterior_mean: FloatArray
    confidence: FloatArray  # y / n


class Histogram(Struct):
    top: float  # the bins divide 0 to this equally
    counts: list[int | None]  # None hides a bin with too few patients


class GroupSummary(Struct):
    """One rule, among the patients who share a level of each of some traits."""

    levels: list[int]  # for each of those traits, an index into its levels
    patients: int
    model: Box  # of posterior means
    raw: Box  # of confidences


def grouping(trait: Trait, records: list[Record], min_patients: int) -> Grouping:
    """Divide the patients by a category's levels, or by the thirds of a continuous trait."""
    values = [value_of(record.traits, trait.name) for record in records]
    names = [trait.level_of(value) for value in values] if isinstance(trait, Category) else _thirds(values)
    counts = Counter(name for name in names if name is not None)
    shown = [name for name in counts if counts[name] >= min_patients]
    shown.sort(key=_natural_order)
    return Grouping(
        name=trait.name,
        levels=[Level(name, patients=counts[name]) for name in shown],
        level_of_patient=np.array([shown.index(name) if name in shown else _HIDDEN for name in names]),
    )


def _natural_order(name: str) -> tuple[float, str]:
    """Sort levels by the number that they start with, if any, and then as text.

    >>> sorted(["100-109", "90-99", "8 and below"], key=_natural_order)
    ['8 and below', '90-99', '100-109']
    >>> sorted(["-1 upward", "-2 and below"], key=_natural_order)
    ['-2 and below', '-1 upward']
    """
    first_word = name[:1] + name[1:].replace("-", " ").split(" ")[0]  # a leading minus is a sign
    return number(first_word) or 0, name


def _thirds(values: list[TraitValue]) -> list[str | None]:
    """Name the third in which each value falls."""
    numbers = [number(value) for value in values]
    known = [value for value in numbers if value is not None]
    low, high = np.quantile(known or [0], [1 / 3, 2 / 3])

    def third(value: float | None) -> str | None:
        if value is None:
            return None
        if value <= low:
            return f"{low:.3g} and below"
        if value <= high:
            return f"{low:.3g} to {high:.3g}"
        return f"{high:.3g} upward"

    return [third(value) for value in numbers]


def patient_estimates(posteriors: Posteriors, rule: RuleKey) -> PatientEstimates:
    """Gather every patient's own estimates of one rule."""
    patients = []
    means = []
    confidences = []
    for block in posteriors.blocks(rule.lhs, np.array([rule.rhs])):
        applies = block.applies[:, 0]
        patients.append(block.patient[applies])
        means.append(block.means[applies, 0])
        confidences.append(block.y[applies, 0] / block.n[applies])
    return PatientEstimates(np.concatenate(patients), np.concatenate(means), np.concatenate(confidences))


def histogram(means: FloatArray, min_patients: int) -> Histogram:
    """Count the patients' means in bins from 0 to a round number."""
    top = next(end for end in _AXIS_ENDS if end >= means.max())
    counts, _ = np.histogram(means, bins=_bin_count(len(means)), range=(0, top))
    return Histogram(top, [None if 0 < count < min_patients else count for count in counts.tolist()])


def _bin_count(patients: int) -> int:
    if patients < 50:
        return 5
    if patients < 150:
        return 10
    return 20


def summaries(
    estimates: PatientEstimates, groupings: list[Grouping], min_patients: int
) -> dict[str, list[GroupSummary]]:
    """Summarise a rule for everyone, by each trait, and by each pair of traits.

    A key holds the traits' indices in `groupings`: "" for everyone, "1" for one trait, or "0,1" for a pair.
    """
    found = {}
    for size in range(_MOST_CROSSED_TRAITS + 1):
        for indices in combinations(range(len(groupings)), size):
            key = ",".join(str(index) for index in indices)
            crossed = [groupings[index] for index in indices]
            found[key] = _crossed_summaries(estimates, crossed, min_patients)
    return found


def _crossed_summaries(estimates: PatientEstimates, crossed: list[Grouping], min_patients: int) -> list[GroupSummary]:
    # Each combination of levels is a cell, numbered as if the levels were the digits of a number.
    cell = np.zeros(len(estimates.patient), int)
    shown = np.ones(len(estimates.patient), bool)
    for trait in crossed:
        levels = trait.level_of_patient[estimates.patient]
        cell = cell * len(trait.levels) + levels
        shown &= levels != _HIDDEN

    groups = []
    cell_sizes = np.bincount(cell[shown])
    sorted_by_cell = np.flatnonzero(shown)[np.argsort(cell[shown], kind="stable")]
    cell_start = run_starts(cell_sizes)
    for large_cell in np.flatnonzero(cell_sizes >= min_patients):
        inside = sorted_by_cell[cell_start[large_cell] : cell_start[large_cell + 1]]
        members = estimates.patient[inside]
        summary = GroupSummary(
            levels=[int(trait.level_of_patient[members[0]]) for trait in crossed],
            patients=len(members),
            model=_box(estimates.posterior_mean[inside]),
            raw=_box(estimates.confidence[inside]),
        )
        groups.append(summary)
    return groups


def _box(values: FloatArray) -> Box:
    """Return the mean, with the central 50% as the box and the central 90% as the whiskers."""
    # This is `np.quantile` without its overhead, which matters over the many small groups of a report.
    positions = _BOX_QUANTILES * (len(values) - 1)
    quantiles = np.interp(positions, np.arange(len(values)), np.sort(values))
    return Box._make(_shortened(value) for value in (values.mean(), *quantiles))


def _shortened(value: float) -> float:
    """Round to three significant digits, and drop a whole number's ".0", to keep the page small."""
    if value % 1 == 0:
        return int(value)
    return float(f"{value:.3g}")
