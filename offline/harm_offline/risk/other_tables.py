"""From sums over patients to the tables of the other predictors: their rules, their signs, and their values' slopes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harm_offline.risk.other_sums import Cooccurrence, OtherSums, ValueSums, measures_of
from harm_offline.risk.person_time import OnsetSums, stratum_bases
from harm_offline.risk.tables import leaving_out, lift_variances, shrunk_lifts, shrunk_ratio, strongest, usual_lifts
from harm_stream.arrays import FloatArray
from harm_stream.model.other_events import OtherPredictor
from harm_stream.model.risk.other_parameters import (
    DRUGS,
    FURTHER,
    VALUE_FEATURES,
    VISITS,
    OtherErrors,
    OtherModel,
    SparseTable,
)
from harm_stream.model.risk.parameters import DEATH, FIRST_NAMED
from harm_stream.records.events.keys import type_of_key

_GROUPS = {"visit": VISITS, "drug": DRUGS}
_SIGN_PRIOR = 1.0  # it weighs as much as this many patients who are expected to have both
_SHARE_PRIOR = 2.0  # patients who have the predictor alone, added to those who were seen
_SLOPE_SD = 0.2  # of the prior on each slope's departure from the one that all outcomes share
_RIDGE = 1e-4  # settles the ages that nobody has


class _Slopes(NamedTuple):
    slopes: FloatArray  # [feature, outcome]
    usual: FloatArray  # [basis function, feature]: the features at an age and sex
    mean: FloatArray  # [feature]
    axes: FloatArray  # [feature, axis]
    variances: FloatArray  # [axis, outcome]


def make_other_model(
    predictors: Sequence[OtherPredictor], sums: OnsetSums, others: OtherSums, rates: FloatArray, first_condition: int
) -> OtherModel:
    """A measurement that has slopes has no rules or signs, since one of its slopes is for having been taken."""
    named = slice(FIRST_NAMED, first_condition)
    measure = measures_of(predictors)
    comorbidity, lifts = shrunk_lifts(sums, rates, others.after.rules, named, unused=measure >= 0)
    signs, sign_variances = _signs(others.together, named)
    signs[measure >= 0] = 0
    sign_variances[measure >= 0] = 0
    fitted = _slopes(sums, others.after.values, rates, named)
    errors = OtherErrors(
        lifts=_stored(lift_variances(others.after.rules, first_condition) * (measure < 0)),
        signs=_stored(sign_variances[:, named].T),
        slopes=_stored(fitted.variances[:, named].T),
        axes=_stored(fitted.axes),
        mean_features=_stored(fitted.mean),
    )
    return OtherModel(
        group=np.array([_GROUPS.get(type_of_key(one.key), FURTHER) for one in predictors], np.int32),
        comorbidity=_stored(comorbidity),
        lifts=SparseTable.of(lifts.toarray()),
        signs=SparseTable.of(strongest(signs, named).toarray()),
        measure=measure,
        slopes=_stored(fitted.slopes.reshape(measure.max() + 1, VALUE_FEATURES, rates.shape[1])),
        usual_values=_stored((fitted.usual @ fitted.slopes).T),
        usual_lifts=_stored(usual_lifts(sums, others.after.rules, lifts)),
        errors=errors,
    )


def _stored(values: FloatArray) -> FloatArray:
    return np.ascontiguousarray(values, np.float32)


def _signs(counts: Cooccurrence, named: slice) -> tuple[FloatArray, FloatArray]:
    """[predictor, outcome]: how strongly the one goes with having had the other, and the variance of that.

    It is the log of a shrunk lift, allowing for how many conditions the predictor's patients have. That is multiplied
    by the root of the share of them who had the outcome, so a sign is strong only if it is both specific and usual.
    """
    both = counts.both.toarray()
    shares = counts.with_outcome / max(leaving_out(named, counts.with_outcome).sum(), 1)
    expected = np.outer(leaving_out(named, both).sum(axis=1), shares)
    log_lifts = np.maximum(np.log(shrunk_ratio(both, expected, _SIGN_PRIOR)), 0)
    log_lifts[:, DEATH] = 0  # nobody who is alive has had it
    confidence = both / (counts.with_predictor[:, None] + _SHARE_PRIOR)
    return log_lifts * np.sqrt(confidence), confidence / (both + _SIGN_PRIOR)


def _slopes(sums: OnsetSums, values: ValueSums, rates: FloatArray, named: slice) -> _Slopes:
    """A Poisson regression of each outcome's first onsets on all the features, beside age and sex.

    It is one Newton step from no effect (Peto's method, in Yusuf et al. 1985), which needs only sums. The outcomes
    share one covariance of the features, so one eigendecomposition solves them all.
    """
    strata = np.flatnonzero(sums.days)
    basis = stratum_bases(strata)
    width = rates.shape[1]
    rates = rates[strata].astype(np.float64)
    total_rates = rates.sum(axis=1)
    weight = sums.days[strata] * total_rates
    days = values.days[:, strata]
    with_basis = (days * total_rates) @ basis / weight.sum()
    usual = np.linalg.solve((basis.T * weight) @ basis / weight.sum() + _RIDGE * np.eye(basis.shape[1]), with_basis.T)
    spreads, axes = np.linalg.eigh(values.products / weight.sum() - with_basis @ usual)

    expected = (sums.days[strata, None] - sums.not_at_risk[strata][:, :width].toarray()) * rates
    unexplained = basis.T @ (sums.onsets[strata][:, :width].toarray() - expected)
    score = axes.T @ (values.onsets - days @ rates - usual.T @ unexplained)
    information = np.outer(np.maximum(spreads, 0), expected.sum(axis=0))
    precision = 1 / _SLOPE_SD**2
    shared = leaving_out(named, score).sum(axis=1) / (leaving_out(named, information).sum(axis=1) + precision)
    variances = 1 / (information + precision)
    slopes = axes @ ((score + precision * shared[:, None]) * variances)
    return _Slopes(slopes, usual, days @ total_rates / weight.sum(), axes, variances)
