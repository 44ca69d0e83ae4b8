"""How a condition's odds differ between groups, with the intervals that the pooled fit gives them."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from harm_offline.cohort.runs import run_starts
from harm_offline.report.groups import Grouping
from harm_offline.report.references import ReferenceLevel, reference_of
from harm_stream.model.parameters import PooledRules
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import Category, Trait


class Ratio(NamedTuple):
    """A ratio of π, and so of odds, adjusted for the other traits. The page gets it as a list."""

    estimate: float  # from the posterior mean of its log
    low: float  # with `high`, the central 90%
    high: float


class TraitContrast(Struct, omit_defaults=True):
    """What one trait's ratios compare."""

    names: list[str]  # one for each ratio
    reference: str | None  # the level that they are against. A continuous trait has none.
    approximate: list[str] = []  # the names whose intervals are


class ConditionRatios(Struct):
    """Every rule that ends in the condition shares these."""

    condition: str
    by_trait: list[list[Ratio]]  # for each grouping, in the order of its comparison's names


class _ColumnPair(NamedTuple):
    """The columns of M for a level and for its reference. The level that the fit took as its baseline has none."""

    level: int | None
    reference: int | None


class Differences:
    """Reads a snapshot's trait effects, for the levels that are large enough to show."""

    def __init__(self, snapshot: Snapshot, groupings: list[Grouping], references: list[ReferenceLevel]) -> None:
        self._rules = snapshot.rules
        traits = {trait.name: trait for trait in snapshot.traits}
        widths = np.array([len(trait.columns) for trait in snapshot.traits])
        first_column = dict(zip(traits, run_starts(widths).tolist(), strict=False))
        self.comparisons = []
        self._pairs = []  # for each grouping
        for grouping in groupings:
            reference = reference_of(grouping.name, references)
            comparison, pairs = _compare(traits[grouping.name], grouping, reference, first_column[grouping.name])
            self.comparisons.append(comparison)
            self._pairs.append(pairs)

    def ratios(self, rhs: int) -> list[list[Ratio]] | None:
        """A condition's ratios for each grouping, or None if the snapshot has no estimate of its own for it."""
        rules = self._rules
        if not isinstance(rules, PooledRules):
            return None
        shared_column = rules.effects.shape[1] - 1
        if rhs >= shared_column:
            return None
        by_trait = []
        for pairs in self._pairs:
            by_trait.append([_ratio(rules, pair, rhs) for pair in pairs])
        return by_trait


def _compare(
    trait: Trait, grouping: Grouping, wanted: str | None, first_column: int
) -> tuple[TraitContrast, list[_ColumnPair]]:
    """Say what may be compared, and which columns hold it. With no `wanted` reference, it is the fit's baseline."""
    if not isinstance(trait, Category):
        names = [f"each {trait.sd:.3g} more, which is one SD"]
        return TraitContrast(names, reference=None), [_ColumnPair(first_column, None)]
    columns: dict[str, int | None] = {name: first_column + offset for offset, name in enumerate(trait.levels)}
    columns[trait.reference] = None
    shown = [level.name for level in grouping.levels if level.name in columns]
    reference = trait.level_of(wanted) or trait.reference
    if reference not in shown:
        return TraitContrast([], reference=None), []
    names = [name for name in shown if name != reference]
    approximate = [name for name in names if trait.reference not in (name, reference)]
    pairs = [_ColumnPair(columns[name], columns[reference]) for name in names]
    return TraitContrast(names, reference, approximate), pairs


def _ratio(rules: PooledRules, pair: _ColumnPair, rhs: int) -> Ratio:
    """A snapshot has each level's interval against the baseline, but not their correlation.

    So between two other levels, the half-widths are added as if independent. That errs wide, as they share a baseline.
    """
    effect, centre, half_width = _log_effect(rules, pair.level, rhs)
    reference_effect, reference_centre, reference_half_width = _log_effect(rules, pair.reference, rhs)
    middle = centre - reference_centre
    reach = math.hypot(half_width, reference_half_width)
    logs = (effect - reference_effect, middle - reach, middle + reach)
    return Ratio._make(float(f"{math.exp(log):.4g}") for log in logs)


def _log_effect(rules: PooledRules, column: int | None, rhs: int) -> tuple[float, float, float]:
    """A level's effect against the baseline, and the centre and half-width of its interval."""
    if column is None:
        return 0, 0, 0
    low, high = rules.effect_bounds[:, column, rhs].tolist()
    return rules.effects.item(column, rhs), (low + high) / 2, (high - low) / 2
