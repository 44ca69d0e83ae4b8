"""The first stage's regression: which conditions have trait effects of their own, and each trait's columns."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harm_offline.cohort.counted import patients_with
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.shard import Shard
from harm_offline.rules.mcmc.elementary import exponentials
from harm_offline.rules.pooled.priors import Hyperpriors
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.traits import Category, Trait

FEWEST_PATIENTS = 5  # with a condition, for it to have trait effects of its own
_LEAST_ROOM = 500_000  # numbers in a table of groups by conditions, which may also be as large as the data
_MOST_ROOM = 4_000_000


class Totals(NamedTuple):
    """Sums over the patients who are fitted."""

    group_sizes: IntArray
    encounters: int
    reports: IntArray  # [condition]
    patients_with: IntArray  # [condition]


def shard_totals(shard: Shard) -> Totals:
    outline = shard.outline
    fitted = len(outline.conditions)
    return Totals(
        group_sizes=np.bincount(shard.group, minlength=len(outline.group_traits)),
        encounters=len(shard.counted.place),
        reports=np.bincount(shard.counted.reports, minlength=fitted)[:fitted],
        patients_with=patients_with(shard.counted, len(outline.keys))[:fitted],
    )


class TraitDesign:
    """One trait's columns of M, and the sums over the groups that share its value."""

    def __init__(self, trait: Trait, group_traits: FloatArray, first_column: int) -> None:
        self.name = trait.name
        self.column_names = trait.columns
        self.columns = slice(first_column, first_column + len(trait.columns))
        self.is_category = isinstance(trait, Category)
        own = group_traits[:, self.columns]
        if self.is_category:
            # The reference level comes first. It also takes the patients who lack the trait.
            self.values: FloatArray = np.eye(1 + own.shape[1])[:, 1:]
            self.value_of_group = (own @ np.arange(1, len(self.values))).astype(np.int64)
        else:
            distinct, self.value_of_group = np.unique(own[:, 0], return_inverse=True)
            self.values = distinct[:, None]
        groups = len(own)
        membership = (np.ones(groups), (self.value_of_group, np.arange(groups)))
        self._membership = sparse.csr_array(membership, shape=(len(self.values), groups))

    def by_value(self, by_group: FloatArray) -> FloatArray:
        return np.asarray(self._membership @ by_group)

    def factor(self, effects: FloatArray) -> FloatArray:
        """[value, column of conditions]: what this trait multiplies π by."""
        if self.is_category:
            return np.vstack([np.ones(effects.shape[1]), exponentials(effects)])
        return exponentials(self.values * effects)


class SharedModel:
    """It is read-only, so chains share it, and it holds nothing about any one patient.

    The commonest conditions each have a column of trait effects. The rest share one more column.
    """

    def __init__(self, outline: Outline, totals: Totals, priors: Hyperpriors) -> None:
        self.totals = totals
        self.priors = priors
        self.conditions = len(outline.conditions)
        self.groups = len(outline.group_traits)
        self.design = np.column_stack([np.ones(self.groups), outline.group_traits])
        self.traits = []
        first_column = 0
        for trait in outline.traits:
            self.traits.append(TraitDesign(trait, outline.group_traits, first_column))
            first_column += len(trait.columns)

        room = int(np.clip(totals.reports.sum(), _LEAST_ROOM, _MOST_ROOM)) // self.groups
        deserving = int((totals.patients_with >= FEWEST_PATIENTS).sum())
        self.is_short_of_room = room < deserving
        self.own_columns = min(deserving, room)
        self.columns = self.own_columns + 1
        self.column = np.minimum(np.arange(self.conditions), self.own_columns)

    def by_column(self, by_condition: FloatArray) -> FloatArray:
        return np.append(by_condition[: self.own_columns], by_condition[self.own_columns :].sum())

    def factor(self, effects: FloatArray) -> FloatArray:
        """[group, column of conditions]: what the traits multiply π by. `effects` has a row for each column of M."""
        factor = np.ones((self.groups, self.columns))
        for trait in self.traits:
            factor *= trait.factor(effects[trait.columns])[trait.value_of_group]
        return factor

    def mean_factor(self, factor: FloatArray) -> FloatArray:
        """[condition]: the factor's mean over the patients."""
        shares = self.totals.group_sizes / self.totals.group_sizes.sum()
        return np.asarray(np.einsum("g,gc->c", shares, factor)[self.column])
