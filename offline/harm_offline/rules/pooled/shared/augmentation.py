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

from harm_stream.arrays import FloatArray, IntArray, first_not_below, inner, jit_in_place

# Above this x, collisions are common enough that trying every trial is quicker than thinning.
_COMMON_ODDS = 0.5
_NO_ROOM = -1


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


class _Collided(NamedTuple):
    """Room for the trials that collide. A trial's count is that of a Poisson process of rate 1, up to time x."""

    patient: IntArray
    condition: IntArray
    trial: IntArray
    x: FloatArray
    second_arrival: FloatArray  # which is before x


class _Squares(NamedTuple):
    """Running sums of squares, from which a condition and a trial are drawn in proportion to x²."""

    by_column: FloatArray  # of one group's rates. The last column stands for all of the rarest conditions.
    by_rare: FloatArray  # of the rarest conditions' base rates
    by_trial: FloatArray  # of 1 / (τ + k)
    common: IntArray  # starts with the conditions that `by_column` leaves out


def draw_further_tables(rng: Generator, patients: PatientTrials, repeats: Cells, rates: Rates) -> Cells:
    """The tables after each cell's first, given its y. A report after m others opens one with chance π / (π + m)."""
    tables = np.zeros_like(repeats.number)
    _count_tables(rng, patients, repeats, rates, tables)
    return Cells(repeats.patient, repeats.condition, tables)


@jit_in_place
def _count_tables(rng: Generator, patients: PatientTrials, repeats: Cells, rates: Rates, tables: IntArray) -> None:
    last_column = rates.factor.shape[1] - 1
    for cell in range(len(tables)):
        patient = repeats.patient[cell]
        condition = repeats.condition[cell]
        factor = rates.factor[patients.group[patient], min(condition, last_column)]
        pi = rates.level[patient] * rates.base[condition] * factor
        for earlier in range(1, repeats.number[cell]):
            tables[cell] += rng.random() * (pi + earlier) < pi


@jit_in_place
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
        common=np.zeros(own_columns, np.int64),
    )
    room = int(patients.n.sum()) + 1000
    start = rng.bit_generator.state
    while True:
        places = [np.empty(room, np.int64) for _ in range(3)]
        found = _Collided(places[0], places[1], places[2], x=np.empty(room), second_arrival=np.empty(room))
        count = _find_collisions(rng, patients, rates, squares, found)
        if count != _NO_ROOM:
            break
        room *= 4
        rng.bit_generator.state = start  # other random numbers would favour the draws that have few collisions
    found = _Collided._make(column[:count] for column in found)
    power = 2 + rng.poisson(np.minimum(found.x - found.second_arrival, 1e15))
    stretch = rng.standard_exponential(count) / (1 + found.x)
    return Collisions(found.patient, found.condition, found.trial, power, stretch)


@jit_in_place
def _find_collisions(rng: Generator, patients: PatientTrials, rates: Rates, squares: _Squares, found: _Collided) -> int:
    """A trial collides when a Poisson process of rate x − log(1 + x) has a point in it. Returns how many did.

    That rate is below x² / 2, which is a product of a patient's, a condition's and a trial's term. So points are
    drawn at the higher rate, and thinned (Lewis and Shedler 1979).
    """
    count = 0
    common = 0
    group = -1
    for patient in patients.by_group:
        if patients.group[patient] != group:
            group = patients.group[patient]
            common = _accumulate_squares(rates, group, squares)
        level = rates.level[patient]
        n = patients.n[patient]
        first = count
        time_left = level * level * squares.by_column[-1] * squares.by_trial[n - 1] / 2 + math.log(1 - rng.random())
        while time_left > 0:
            time_left += math.log(1 - rng.random())
            column = _draw_place(rng.random(), squares.by_column)
            condition = column
            if column == len(squares.by_column) - 1:
                condition += _draw_place(rng.random(), squares.by_rare)
            trial = _draw_place(rng.random(), squares.by_trial[:n])
            x = level * rates.base[condition] * rates.factor[group, column] / (rates.tau + trial)
            is_kept = rng.random() * x * x / 2 < x - math.log1p(x) and _is_at_risk(patients, patient, condition)
            if is_kept and _is_new(found, first, count, condition, trial):
                if count == len(found.x):
                    return _NO_ROOM
                _put(found, count, patient, condition, trial, x, _second_arrival_before(rng, x))
                count += 1
        for at in range(common):
            condition = squares.common[at]
            if not _is_at_risk(patients, patient, condition):
                continue
            for trial in range(n):
                x = level * rates.base[condition] * rates.factor[group, condition] / (rates.tau + trial)
                second_arrival = _second_arrival(rng)
                if second_arrival < x:
                    if count == len(found.x):
                        return _NO_ROOM
                    _put(found, count, patient, condition, trial, x, second_arrival)
                    count += 1
    return count


@inner
def _put(found: _Collided, at: int, patient: int, condition: int, trial: int, x: float, second_arrival: float) -> None:
    found.patient[at] = patient
    found.condition[at] = condition
    found.trial[at] = trial
    found.x[at] = x
    found.second_arrival[at] = second_arrival


@inner
def _accumulate_squares(rates: Rates, group: int, squares: _Squares) -> int:
    """Write the running sum of the group's squared rates. Returns how many conditions are common, and left out."""
    common = 0
    total = 0.0
    for condition in range(len(squares.by_column) - 1):
        rate = rates.base[condition] * rates.factor[group, condition]
        if rate > _COMMON_ODDS * rates.tau:
            squares.common[common] = condition
            common += 1
        else:
            total += rate * rate
        squares.by_column[condition] = total
    if len(squares.by_rare):
        total += squares.by_rare[-1] * rates.factor[group, -1] * rates.factor[group, -1]
    squares.by_column[-1] = total
    return common


@inner
def _draw_place(uniform: float, running_sum: FloatArray) -> int:
    """A place, in proportion to what it adds to the sum."""
    target = (1 - uniform) * running_sum[-1]
    return first_not_below(running_sum, 0, len(running_sum) - 1, target)


@inner
def _is_at_risk(patients: PatientTrials, patient: int, condition: int) -> bool:
    for at in range(patients.standing_start[patient], patients.standing_start[patient + 1]):
        if patients.standing[at] == condition:
            return False
    return True


@inner
def _is_new(found: _Collided, first: int, end: int, condition: int, trial: int) -> bool:
    """Whether the trial has not collided already. This patient's collisions are from `first` up to `end`."""
    at = first
    while at < end and (found.condition[at] != condition or found.trial[at] != trial):
        at += 1
    return at == end


@inner
def _second_arrival(rng: Generator) -> float:
    return -math.log((1 - rng.random()) * (1 - rng.random()))


@inner
def _second_arrival_before(rng: Generator, x: float) -> float:
    """By rejection. Its density is in proportion to t · e^−t."""
    while True:
        if x > 2:
            time = _second_arrival(rng)
            if time < x:
                return time
        else:
            time = x * math.sqrt(rng.random())
            if rng.random() < math.exp(-time):
                return time
