"""The truth behind a synthetic health system: who gets which condition, which ones last, and which come together."""

from itertools import product
from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray


class Demographics(NamedTuple):
    """The traits that some patients share."""

    sex: str
    age: int
    race: str


_SEXES = ["female", "male"]
_AGES = range(5, 95, 10)  # the middle of each decade of life
_RACE_SHARES = {"white": 0.55, "black": 0.16, "hispanic": 0.16, "asian": 0.08, "other": 0.05}
GROUPS = [Demographics(*traits) for traits in product(_SEXES, _AGES, _RACE_SHARES)]

_REFERENCE_AGE = 45
_CHRONIC_SHARE = 0.35  # of the vocabulary
_PARTNERS = 3  # for each condition


class GroupRates(NamedTuple):
    """Each group's distribution over the conditions."""

    # [group, condition]: group g's cumulative distribution runs from g to g + 1, so one search serves every group.
    cumulative: FloatArray

    def draw(self, rng: np.random.Generator, groups: IntArray) -> IntArray:
        """Draw one condition for each entry of `groups`, by inverting its distribution."""
        size = self.cumulative.shape[1]
        found = np.searchsorted(self.cumulative.ravel(), groups + rng.random(len(groups)), side="right")
        conditions: IntArray = np.minimum(found - groups * size, size - 1)
        return conditions


class Epidemiology(NamedTuple):
    """Everything that patients share."""

    group_shares: FloatArray
    acute: GroupRates
    chronic: GroupRates
    partners: IntArray  # [condition, partner]: the conditions that come with it
    comorbidity: FloatArray  # [condition]: the chance that one of its partners follows it


def draw_epidemiology(rng: np.random.Generator, size: int) -> Epidemiology:
    """Give `size` conditions a Zipf–Mandelbrot popularity, trait effects and partners."""
    popularity = (np.arange(size) + 12.0) ** -1.3
    rates = popularity * np.exp(_draw_trait_effects(rng, size))
    is_chronic = rng.random(size) < _CHRONIC_SHARE
    is_chronic[0] = True  # so that there is one, however small the vocabulary
    appeal = popularity**0.8
    shares = np.array([_RACE_SHARES[group.race] for group in GROUPS])
    return Epidemiology(
        group_shares=shares / shares.sum(),
        acute=_group_rates(rates),
        chronic=_group_rates(rates * is_chronic),
        partners=rng.choice(size, (size, _PARTNERS), p=appeal / appeal.sum()),
        comorbidity=rng.beta(1.0, 3.0, size),
    )


def _draw_trait_effects(rng: np.random.Generator, size: int) -> FloatArray:
    """Return the log relative rate, as [group, condition]. Each trait moves some conditions and leaves the rest."""

    def effects(share_moved: float, scale: float) -> FloatArray:
        return np.where(rng.random(size) < share_moved, rng.normal(0, scale, size), 0.0)

    by_sex = {sex: effects(share_moved=0.2, scale=0.7) for sex in _SEXES}
    by_race = {race: effects(share_moved=0.2, scale=0.4) for race in _RACE_SHARES}
    by_decade = effects(share_moved=0.6, scale=0.25)
    rows = []
    for group in GROUPS:
        decades = (group.age - _REFERENCE_AGE) / 10
        rows.append(by_sex[group.sex] + by_race[group.race] + decades * by_decade)
    return np.array(rows)


def _group_rates(rates: FloatArray) -> GroupRates:
    running = rates.cumsum(axis=1)
    starts = np.arange(len(rates))[:, np.newaxis]
    return GroupRates(starts + running / running[:, -1:])
