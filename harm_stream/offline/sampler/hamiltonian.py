"""A Hamiltonian move for coefficients that share one Normal prior, together with its spread.

Under the paper's prior most coefficients are barely informed, and the spread can go far only if all of them
go with it. Each is written as mean + z / √(information + 1/σ²), so every z has a scale near 1 whether the data
inform it or not, and no mass matrix needs tuning.
"""

import math

import numpy as np

from harm_stream.model.arrays import Floats, Ints, kernel
from harm_stream.offline.sampler.normal import spread_log_prior
from harm_stream.offline.sampler.regression import Regressions, linear_predictor
from harm_stream.offline.sampler.state import Dice

_LEAPS = 16
_ACCEPTANCE = 0.75


def glide(dice: Dice, block: Regressions, mean: float, sd: float, scale: float) -> float:
    """Move the block's coefficients in place, and return their spread, whose prior is HalfNormal(scale)."""
    information, start = block.information, block.coefficients - mean
    without = block.expected * np.exp(-linear_predictor(block.start, block.traits, start))

    def energy(centred: Floats, expected: Floats, spread: float) -> float:
        likelihood = _dot(block.score, centred) - expected.sum()
        prior = spread_log_prior(spread, scale) - 0.5 * _dot(centred, centred) / spread**2
        jacobian = -0.5 * np.log1p(informed * spread**2).sum()
        return float(0.5 * (_dot(momentum, momentum) + pace**2 / mass) - likelihood - prior - jacobian)

    leap, informed = dice.steps.setdefault("leap", 0.1) * dice.rng.uniform(0.8, 1.2), information[information > 0]
    mass = 1 + 2 * float((informed / (1 + informed)).sum())  # about the curvature in log σ
    z, log_sd = start * np.sqrt(information + sd**-2), math.log(sd)
    momentum, pace = dice.rng.standard_normal(z.shape), math.sqrt(mass) * dice.rng.standard_normal()
    before = energy(start, block.expected, sd)
    traits, rates, score, known = (a.astype(np.float32) for a in (block.traits, without, block.score, information))
    for at in range(_LEAPS + 1):
        drift, time = leap if at else 0.0, leap if 0 < at < _LEAPS else leap / 2
        log_sd += drift * pace / mass
        variance = float(np.exp(2 * log_sd))
        force = _leap(block.start, traits, rates, score, known, np.exp(-2 * log_sd), drift, time, z, momentum)
        pace += time * (force + 1 - variance / scale**2)
    if not abs(log_sd) < 30:
        log_sd = math.nan
    centred = z / np.sqrt(information + math.exp(-2 * log_sd))
    expected = without * np.exp(linear_predictor(block.start, block.traits, centred))
    if not dice.accept(before - energy(centred, expected, math.exp(log_sd)), "leap", _ACCEPTANCE):
        return sd
    block.coefficients[:], block.expected = mean + centred, expected
    return math.exp(log_sd)


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("ldj,ldj->", a, b))  # BLAS would start threads, on cores that the other chains need


@kernel
def _rough_exp(x: np.float32) -> np.float32:
    """Good to four digits, and it vectorises."""
    small = max(x, np.float32(-60)) * np.float32(1 / 64)
    power = np.float32(1) + small * (np.float32(1) + small * (np.float32(1 / 2) + small * np.float32(1 / 6)))
    for _ in range(6):
        power *= power
    return power


@kernel
def _leap(
    start: Ints,
    traits: Floats,
    without: Floats,
    score: Floats,
    information: Floats,
    precision: float,
    drift: float,
    time: float,
    z: Floats,
    momentum: Floats,
) -> float:
    """Move z for `drift`, and then its momentum for `time`. Returns the gradient for log σ.

    The gradient is rough. Any function of the position would keep the move exact, since the energy is not.
    """
    rules, columns, width = z.shape
    size, prior, force = columns * width, np.float32(precision), 0.0
    scale, centred, slope = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    tilt = np.empty(width, np.float32)
    for lhs in range(rules):
        own, pace, known, scored = z[lhs].ravel(), momentum[lhs].ravel(), information[lhs].ravel(), score[lhs].ravel()
        for k in range(size):
            own[k] += drift * pace[k]
            scale[k] = np.float32(1) / np.sqrt(known[k] + prior)
            centred[k] = np.float32(own[k]) * scale[k]
            slope[k] = scored[k] - prior * centred[k]
        for slot in range(start[lhs], start[lhs + 1]):
            tilt[:] = 0
            for d in range(columns):
                x, values = traits[slot, d], centred[d * width : (d + 1) * width]
                if x:
                    for j in range(width):
                        tilt[j] += x * values[j]
            for j in range(width):
                tilt[j] = without[slot, j] * _rough_exp(tilt[j])
            for d in range(columns):
                x, values = traits[slot, d], slope[d * width : (d + 1) * width]
                if x:
                    for j in range(width):
                        values[j] -= x * tilt[j]
        for k in range(size):
            free = prior * scale[k] * scale[k]
            pace[k] += time * (slope[k] * scale[k])
            force += slope[k] * centred[k] * free + prior * centred[k] * centred[k] + free - np.float32(1)
    return force
