"""How far the second stage's two summaries of the data are from the exact Beta-Binomial likelihood of a lift."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import expon, gamma

from harm_offline.cohort.runs import run_items
from harm_offline.rules.pooled.lifts.entries import BINNED, RightHandSides, arrange
from harm_offline.rules.pooled.lifts.totals import pair_totals

LOG_LIFTS = np.arange(-16, 15, 0.1)  # the grid on which a lift is integrated out
LIFTS = np.exp(LOG_LIFTS)
_STEP = 0.1  # in log b, for a slope and a curvature


class Errors(NamedTuple):
    log_likelihood: list  # [listed pair]: the standard deviation of its error, over the lift's posterior
    lift: list  # [listed pair]: how far the posterior mean of log λ moves, in posterior standard deviations
    lhs_lift: list  # [lhs]: how far the bins move the peak of log b's likelihood, in standard errors


def summary_errors(shard, counts, levels, given, lhs_lifts, hyper):
    """`lhs_lifts` gives b for each left-hand side to measure, and `hyper` names δ's hyperparameters."""
    totals = pair_totals(shard, counts, levels, given)
    sides = RightHandSides(given, shard.outline.pairs)
    errors = Errors([], [], [])
    for lhs, lhs_lift in lhs_lifts.items():
        exact = _exact_log_likelihoods(shard, counts, levels, given, lhs)
        entries = arrange(totals, sides, np.array([lhs]))
        is_listed = entries.rhs != BINNED
        listed = exact[entries.rhs[is_listed]]
        summarised = _two_point_log_likelihoods(entries)[is_listed]

        log_prior = _log_prior(lhs_lift, hyper)
        posterior = softmax(listed + log_prior, axis=1)
        moved = softmax(summarised + log_prior, axis=1)
        errors.log_likelihood.extend(_sd(summarised - listed, posterior))
        errors.lift.extend(np.abs((moved - posterior) @ LOG_LIFTS) / _sd(LOG_LIFTS, posterior))

        with_bins = np.vstack([listed, -np.outer(entries.exposure[~is_listed], LIFTS)])
        pairs = np.concatenate([entries.pairs[is_listed], entries.pairs[~is_listed]])
        slope, curvature = _slope_and_curvature(exact, np.ones(len(exact)), lhs_lift, hyper)
        binned_slope, _ = _slope_and_curvature(with_bins, pairs, lhs_lift, hyper)
        errors.lhs_lift.append(abs(binned_slope - slope) / np.sqrt(curvature))
    return errors


def _exact_log_likelihoods(shard, counts, levels, given, lhs):
    """[rhs, lift], up to a constant for each rhs."""
    conditions = np.arange(len(given.base))
    rows = np.arange(counts.lhs_start[lhs], counts.lhs_start[lhs + 1])
    patient = counts.row_patient[rows]
    factor = given.factor[shard.group[patient]][:, np.minimum(conditions, given.factor.shape[1] - 1)]
    usual_pi = levels[patient, None] * given.base * factor

    n = counts.row_n[rows, None] * ~np.isin(conditions, counts.members[lhs])
    item, row = run_items(shard.counted.standing_start, patient)
    n[row, shard.counted.standing[item]] = 0
    y = np.zeros_like(n)
    cell, row = run_items(counts.row_start, rows)
    y[row, counts.cell_rhs[cell]] = counts.cell_y[cell]

    def log_rising(start, terms):
        return gammaln(start + terms) - gammaln(start)

    by_lift = [log_rising(lift * usual_pi, y) - log_rising(lift * usual_pi + given.tau, n) for lift in LIFTS]
    return np.sum(by_lift, axis=1).T


def _two_point_log_likelihoods(entries):
    """[entry, lift]"""

    def log_product(points):
        return np.einsum("ep,epl->el", points.counts, np.log1p(points.values[:, :, None] * LIFTS))

    return np.outer(entries.patients, LOG_LIFTS) + log_product(entries.repeats) - log_product(entries.trials)


def _log_prior(lhs_lift, hyper):
    """The log of each grid point's share of λ's prior."""
    variance = hyper["sigma_rule"] ** 2
    bulk = gamma(1 / variance, scale=lhs_lift * variance)
    means = 10.0 ** np.arange(1, 6)
    weights = softmax(-hyper["tail_decay"] * np.log(means))
    tail = weights @ expon.pdf(LIFTS, scale=lhs_lift * means[:, None])
    density = (1 - hyper["tail_share"]) * bulk.pdf(LIFTS) + hyper["tail_share"] * tail
    shares = density * LIFTS * (LOG_LIFTS[1] - LOG_LIFTS[0])
    shares[0] += bulk.cdf(LIFTS[0])
    return np.log(np.maximum(shares / shares.sum(), 1e-300))


def _sd(values, posterior):
    mean = (posterior * values).sum(axis=1, keepdims=True)
    return np.sqrt((posterior * (values - mean) ** 2).sum(axis=1))


def _slope_and_curvature(log_likelihoods, pairs, lhs_lift, hyper):
    """Of log b's likelihood, with every δ integrated out."""

    def marginal(step):
        return pairs @ logsumexp(log_likelihoods + _log_prior(lhs_lift * np.exp(step), hyper), axis=1)

    below, here, above = map(marginal, (-_STEP, 0.0, _STEP))
    return (above - below) / (2 * _STEP), (2 * here - above - below) / _STEP**2
