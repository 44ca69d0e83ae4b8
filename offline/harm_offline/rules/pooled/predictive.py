"""The pooled prior's π and τ at each of some draws, for the posterior predictive check."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.cohort.runs import run_items
from harm_offline.cohort.shard import Shard
from harm_offline.rules.pooled.lifts.entries import BINNED, Entries
from harm_offline.rules.pooled.lifts.estimates import LiftDraw
from harm_offline.rules.pooled.shared.augmentation import Rates
from harm_offline.rules.predictive_check import sample_rows
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.diagnostics import PredictiveCheck


class WholeDraws(NamedTuple):
    shared: list[Rates]
    given: Rates  # the first stage's estimate, on which the second stage's draws rest
    lhs: IntArray  # those that the second stage's chains ran on, sorted
    entries: Entries
    lifts: list[LiftDraw]


def predictive_checks(rng: Generator, shard: Shard, counts: RuleCounts, draws: WholeDraws) -> list[PredictiveCheck]:
    given = draws.given
    rows = sample_rows(rng, shard, counts, np.append(0, draws.lhs))
    has_lhs = rows.lhs > 0
    place = np.searchsorted(draws.lhs, rows.lhs[has_lhs])
    usual = _empty_rule_pi(shard, rows.patient[has_lhs], given)
    exposure = np.outer(draws.entries.lhs_exposure()[place], given.base / given.base.sum())
    replicates = []
    for shared, lifts in zip(draws.shared, draws.lifts, strict=False):
        pi = _empty_rule_pi(shard, rows.patient, shared)
        pi[has_lhs] = usual * _all_lifts(rng, draws.entries, lifts, place, exposure)
        replicates.append(rows.replicate(rng, pi, tau=np.where(has_lhs, given.tau, shared.tau)))
    return rows.checks(replicates)


def _empty_rule_pi(shard: Shard, patients: IntArray, rates: Rates) -> FloatArray:
    """[patient, condition]"""
    column = np.minimum(np.arange(len(rates.base)), rates.factor.shape[1] - 1)
    factor = rates.factor[shard.group[patients]][:, column]
    return rates.level[patients, None] * rates.base * factor


def _all_lifts(rng: Generator, entries: Entries, draw: LiftDraw, place: IntArray, exposure: FloatArray) -> FloatArray:
    """[row, condition]. The chain has no draw for a pair in a bin, so that one comes from the Gamma bulk."""
    lifts = rng.standard_gamma(draw.shape, exposure.shape) / (draw.shape / draw.lhs_lifts[place, None] + exposure)
    entry, row = run_items(entries.lhs_start, place)
    is_listed = entries.rhs[entry] != BINNED
    lifts[row[is_listed], entries.rhs[entry[is_listed]]] = draw.lifts[entry[is_listed]]
    return lifts
