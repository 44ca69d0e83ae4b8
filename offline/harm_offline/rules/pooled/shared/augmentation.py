"""Latent variables that make the empty-lhs rules' likelihood exactly Poisson in π.

With x_k = π / (τ + k), a cell's Beta-Binomial likelihood depends on π through

    π (π + 1) … (π + y − 1)  ·  Π_{k < n} 1 / (1 + x_k).

The first factor is a sum over table counts t of π^t, as in the Chinese restaurant process (Antoniak 1974). For the
second, the series of e^x gives

    1 / (1 + x) = e^−x · [1 + Σ_{m ≥ 2} x^m / m! · ∫ e^−s(1 + x) ds].

A trial takes the 1 unless a Poisson(x) count m reaches 2, which is called a collision here. Collisions are rare.
So nearly every cell contributes e^−x alone, those sum by group, and few cells with y = 0 are visited.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_stream.arrays import FloatArray, IntArray, jit

# Above this x, collisions are common enough that trying every trial is quicker than thinning.
_COMMON_ODDS = 0.5


class PatientTrials(NamedTuple):
    """What the draws need to know of each patient."""

    n: IntArray
    group: IntArray
    by_group: IntArray  # the patients, sorted by group
    standing: IntArray
    standing_start: IntArray


class Cells(NamedTuple):
    """A number for each of some cells."""

    patient: IntArray
    condition: IntArray
    number: IntArray


class Rates(NamedTuple):
    """π[i, j] = level[i] · base[j] · factor[group of i, j]. The rarest conditions share the last factor."""

    level: FloatArray
    base: FloatArray
    factor: FloatArray
    tau: float


class LatentCountSums(NamedTuple):
    """The power of π in the likelihood, summed three ways."""

    by_patient: FloatArray
    by_condition: FloatArray
    by_trait: FloatArray  # [column of `Rates.factor`, intercept and column of M]: the sum of count · M


class Collisions(NamedTuple):
    """Each multiplies the likelihood by x^power · e^(−x · stretch), for the x of one trial of one cell."""

    patient: IntArray
    condition: IntArray
    trial: IntArray
    power: IntArray
    stretch: FloatArray


class _Collision(NamedTuple):
    patient: int
    condition: int
    trial: int
    power: int
    stretch: float


class _Squares(NamedTuple):
    """Running sums of squares, from which a condition and a trial are drawn in proportion to x²."""

    by_column: FloatArray  # of one group's rates. The last column stands for all of the rarest conditions.
    by_rare: FloatArray  # of the rarest conditions' base rates
    by_trial: FloatArray  # of 1 / (τ + k)


@jit
def draw_further_tables(rng: Generator, patients: PatientTrials, repeats: Cells, rates: Rates) -> Cells:
    """The tables after each cell's first, given its y. A report after m others opens one with chance π / (π + m)."""
    last_column = rates.factor.shape[1] - 1
    tables = np.zeros_like(repeats.number)
    for cell, y in enumerate(repeats.number):
        patient = repeats.patient[cell]
        condition = repeats.condition[cell]
        factor = rates.factor[patients.group[patient], min(condition, last_column)]
        pi = rates.level[patient] * rates.base[condition] * factor
        for earlier in range(1, y):
            tables[cell] += rng.random() * (pi + earlier) < pi
    return Cells(repeats.patient, repeats.condition, tables)


@jit
def add_counts(cells: Cells, group: IntArray, design: FloatArray, counts: LatentCountSums) -> None:
    for cell, count in enumerate(cells.number):
        if count:
            patient = cells.patient[cell]
            condition = cells.condition[cell]
            counts.by_patient[patient] += count
            counts.by_condition[condition] += count
            column = min(condition, len(counts.by_trait) - 1)
            for trait in range(design.shape[1]):
                counts.by_trait[column, trait] += count * design[group[patient], trait]


def draw_collisions(rng: Generator, patients: PatientTrials, rates: Rates) -> Collisions:
    own_columns = rates.factor.shape[1] - 1
    squares = _Squares(
        by_column=np.zeros(own_columns + 1),
        by_rare=np.cumsum(rates.base[own_columns:] ** 2),
        by_trial=np.cumsum((rates.tau + np.arange(patients.n.max(initial=0))) ** -2.0),
    )
    return _draw_collisions(rng, patients, rates, squares)


@jit
def _draw_collisions(rng: Generator, patients: PatientTrials, rates: Rates, squares: _Squares) -> Collisions:
    """A trial collides when a Poisson process of rate x − log(1 + x) has a point in it.

    That rate is below x² / 2, which is a product of a patient's, a condition's and a trial's term. So points are
    drawn at the higher rate, and thinned (Lewis and Shedler 1979).
    """
    found = [_Collision(0, 0, 0, 0, 0.0) for _ in range(0)]  # Numba needs the type of an empty list
    common = np.zeros(0, np.int64)
    group = -1
    for patient in patients.by_group:
        if patients.group[patient] != group:
            group = patients.group[patient]
            common = _accumulate_squares(rates, group, squares)
        level = rates.level[patient]
        n = patients.n[patient]
        first = len(found)
        for _ in range(rng.poisson(level**2 * squares.by_column[-1] * squares.by_trial[n - 1] / 2)):
            column = _draw_place(rng, squares.by_column, len(squares.by_column))
            condition = column
            if column == len(squares.by_column) - 1:
                condition += _draw_place(rng, squares.by_rare, len(squares.by_rare))
            trial = _draw_place(rng, squares.by_trial, n)
            x = level * rates.base[condition] * rates.factor[group, column] / (rates.tau + trial)
            is_kept = rng.random() * x * x / 2 < x - math.log1p(x)
            if is_kept and _is_at_risk(patients, patient, condition) and _is_new(found, first, condition, trial):
                found.append(_Collision(patient, condition, trial, _at_least_two(rng, x), rng.exponential(1 / (1 + x))))
        for at in range(len(common)):
            condition = common[at]
            if not _is_at_risk(patients, patient, condition):
                continue
            for trial in range(np.int64(n)):
                x = level * rates.base[condition] * rates.factor[group, condition] / (rates.tau + trial)
                power = rng.poisson(min(x, 1e15))
                if power >= 2:
                    found.append(_Collision(patient, condition, trial, power, rng.exponential(1 / (1 + x))))
    return Collisions(
        np.array([one.patient for one in found]),
        np.array([one.condition for one in found]),
        np.array([one.trial for one in found]),
        np.array([one.power for one in found]),
        np.array([one.stretch for one in found]),
    )


@jit
def _accumulate_squares(rates: Rates, group: int, squares: _Squares) -> IntArray:
    """Write the running sum of the group's squared rates. Returns the common conditions, which it leaves out."""
    common = []
    total = 0.0
    for condition in range(len(squares.by_column) - 1):
        rate = rates.base[condition] * rates.factor[group, condition]
        if rate > _COMMON_ODDS * rates.tau:
            common.append(condition)
        else:
            total += rate * rate
        squares.by_column[condition] = total
    if len(squares.by_rare):
        total += squares.by_rare[-1] * rates.factor[group, -1] ** 2
    squares.by_column[-1] = total
    return np.array(common, np.int64)


@jit
def _draw_place(rng: Generator, running_sum: FloatArray, size: int) -> int:
    """One of the first `size` places, in proportion to what it adds to the sum."""
    target = (1 - rng.random()) * running_sum[size - 1]
    low = 0
    high = size - 1
    while low < high:
        middle = (low + high) // 2
        if running_sum[middle] < target:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def _is_at_risk(patients: PatientTrials, patient: int, condition: int) -> bool:
    for at in range(patients.standing_start[patient], patients.standing_start[patient + 1]):
        if patients.standing[at] == condition:
            return False
    return True


@jit
def _is_new(found: list[_Collision], first: int, condition: int, trial: int) -> bool:
    """Whether the trial has not collided already. This patient's collisions start at `first`."""
    at = first
    while at < len(found) and (found[at].condition != condition or found[at].trial != trial):
        at += 1
    return at == len(found)


@jit
def _at_least_two(rng: Generator, x: float) -> int:
    """A Poisson(x) count, given that it is at least 2."""
    if x > 2:
        count = 0
        while count < 2:
            count = rng.poisson(x)
        return count
    count = 2
    term = x * x / 2
    left = rng.random() * (math.expm1(x) - x)
    while left > term > 0:
        left -= term
        count += 1
        term *= x / count
    return count
