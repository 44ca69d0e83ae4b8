"""How a condition's odds differ between groups, with the intervals that the pooled fit gives them."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from harm_offline.cohort.runs import run_starts
from harm_offline.report.groups import Grouping
from harm_stream.model.parameters import PooledRules
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import Category, Trait


class Ratio(NamedTuple):
    """A ratio of π, and so of odds, adjusted for the other traits. The page gets it as a list."""

    estimate: float  # from the posterior mean of its log
    low: float  # with `high`, the central 90%
    high: float


class Contrast(Struct):
    """What one trait's ratios compare."""

    names: list[str]  # one for each ratio
    reference: str | None  # the level that they are against. A continuous trait has none.


class ConditionRatios(Struct):
    """Every rule that ends in the condition shares these."""

    condition: str
    by_trait: list[list[Ratio]]  # for each grouping, in the order of its comparison's names


class Differences:
    """Reads a snapshot's trait effects, for the levels that are large enough to show."""

    def __init__(self, snapshot: Snapshot, groupings: list[Grouping]) -> None:
        self._rules = snapshot.rules
        traits = {trait.name: trait for trait in snapshot.traits}
        widths = np.array([len(trait.columns) for trait in snapshot.traits])
        first_column = dict(zip(traits, run_starts(widths).tolist(), strict=False))
        self.comparisons = []
        self._columns = []  # of M, for each grouping
        for grouping in groupings:
            comparison, offsets = _compare(traits[grouping.name], grouping)
            self.comparisons.append(comparison)
            self._columns.append([first_column[grouping.name] + offset for offset in offsets])

    def ratios(self, rhs: int) -> list[list[Ratio]] | None:
        """A condition's ratios for each grouping, or None if the snapshot has no estimate of its own for it."""
        rules = self._rules
        if not isinstance(rules, PooledRules):
            return None
        shared_column = rules.effects.shape[1] - 1
        if rhs >= shared_column:
            return None
        by_trait = []
        for columns in self._columns:
            by_trait.append([_ratio(rules, column, rhs) for column in columns])
        return by_trait


def _compare(trait: Trait, grouping: Grouping) -> tuple[Contrast, list[int]]:
    """Say what may be compared, and which of the trait's own columns hold it."""
    if not isinstance(trait, Category):
        return Contrast([f"each {trait.sd:.3g} more, which is one SD"], reference=None), [0]
    shown = [level.name for level in grouping.levels]
    if trait.reference not in shown:
        return Contrast([], reference=None), []
    names = [name for name in shown if name in trait.levels]
    return Contrast(names, trait.reference), [trait.levels.index(name) for name in names]


def _ratio(rules: PooledRules, column: int, rhs: int) -> Ratio:
    low, high = rules.effect_bounds[:, column, rhs]
    logs = (rules.effects[column, rhs], low, high)
    return Ratio._make(float(f"{math.exp(log):.4g}") for log in logs)
