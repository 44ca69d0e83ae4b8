"""How a rule's posterior means are distributed over patients, and over groups of them."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from harm_offline.cohort.runs import take
from harm_offline.report.posteriors import PatientEstimates
from harm_stream.arrays import FloatArray, IntArray, inner, jit
from harm_stream.model.traits import Category, Trait
from harm_stream.records.events import TraitValue
from harm_stream.records.record import Record
from harm_stream.records.traits import number, value_of

_HIDDEN = -1
_MOST_CROSSED_TRAITS = 2
_BOX_QUANTILES = (0.05, 0.25, 0.75, 0.95)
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


class Crossing(NamedTuple):
    """The patients, divided by some traits at once. A cell is a combination of their levels."""

    levels: list[list[int]]  # [cell]: for each of the traits, an index into its levels
    cell_of_patient: IntArray  # or _HIDDEN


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


def crossings(groupings: list[Grouping], patients: int) -> dict[str, Crossing]:
    """Divide the patients by no trait, by each trait, and by each pair of traits.

    A key holds the traits' indices in `groupings`: "" for everyone, "1" for one trait, or "0,1" for a pair.
    """
    found = {}
    for size in range(_MOST_CROSSED_TRAITS + 1):
        for indices in combinations(range(len(groupings)), size):
            key = ",".join(str(index) for index in indices)
            found[key] = _cross([groupings[index] for index in indices], patients)
    return found


def _cross(crossed: list[Grouping], patients: int) -> Crossing:
    # Each combination of levels is numbered as if the levels were the digits of a number.
    combination = np.zeros(patients, np.int64)
    is_shown = np.ones(patients, bool)
    for trait in crossed:
        combination = combination * len(trait.levels) + trait.level_of_patient
        is_shown &= trait.level_of_patient != _HIDDEN
    shown = np.flatnonzero(is_shown)
    cell_of_patient = np.full(patients, _HIDDEN, np.int32)
    _, first_members, cell_of_patient[shown] = np.unique(combination[shown], return_index=True, return_inverse=True)
    levels = [[trait.level_of_patient.item(member) for trait in crossed] for member in shown[first_members]]
    return Crossing(levels, cell_of_patient)


def summaries(
    estimates: PatientEstimates, crossed: dict[str, Crossing], min_patients: int
) -> dict[str, list[GroupSummary]]:
    """Summarise a rule for each cell that is large enough, in each of the `crossings`."""
    by_mean = take(estimates, np.argsort(estimates.posterior_mean))
    by_confidence = take(estimates, np.argsort(estimates.confidence))
    found = {}
    for key, crossing in crossed.items():
        cells = len(crossing.levels)
        sizes, model = _boxes(by_mean.posterior_mean, crossing.cell_of_patient[by_mean.patient], cells)
        _, raw = _boxes(by_confidence.confidence, crossing.cell_of_patient[by_confidence.patient], cells)
        found[key] = [
            GroupSummary(crossing.levels[cell], sizes.item(cell), model=_box(model[cell]), raw=_box(raw[cell]))
            for cell in np.flatnonzero(sizes >= min_patients).tolist()
        ]
    return found


@jit
def _boxes(values: FloatArray, cell_of_value: IntArray, cells: int) -> tuple[IntArray, FloatArray]:
    """Count each cell's values, and find their mean and their `_BOX_QUANTILES`. The values must be in order."""
    sizes = np.zeros(cells, np.int64)
    for cell in cell_of_value:
        if cell != _HIDDEN:
            sizes[cell] += 1
    end = np.zeros(cells, np.int64)  # of each cell's run in `by_cell`, so far
    for cell in range(1, cells):
        end[cell] = end[cell - 1] + sizes[cell - 1]
    by_cell = np.empty(len(values))
    for place in range(len(values)):
        cell = cell_of_value[place]
        if cell != _HIDDEN:
            by_cell[end[cell]] = values[place]
            end[cell] += 1
    boxes = np.zeros((cells, 1 + len(_BOX_QUANTILES)))
    for cell in range(cells):
        if sizes[cell]:
            _fill_box(by_cell[end[cell] - sizes[cell] : end[cell]], boxes[cell])
    return sizes, boxes


@inner
def _fill_box(values: FloatArray, box: FloatArray) -> None:
    """The mean, with the central 50% as the box and the central 90% as the whiskers, as `np.quantile` has them."""
    total = 0.0
    for value in values:
        total += value
    box[0] = total / len(values)
    for which in range(len(_BOX_QUANTILES)):
        position = _BOX_QUANTILES[which] * (len(values) - 1)
        below = int(position)
        above = min(below + 1, len(values) - 1)
        box[1 + which] = values[below] + (position - below) * (values[above] - values[below])


def _box(figures: FloatArray) -> Box:
    return Box._make(map(_shortened, figures.tolist()))


def _shortened(value: float) -> float:
    """Round to three significant digits, and drop a whole number's ".0", to keep the page small."""
    if value % 1 == 0:
        return int(value)
    return float(f"{value:.3g}")
