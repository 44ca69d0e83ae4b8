"""From outcomes to figures. A figure is the mean over patients of their own means, so patients count alike."""

from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from harm_offline.evaluation.answers import Outcomes
from harm_offline.evaluation.results import Bin, Figure, Scores
from harm_stream.arrays import BoolArray, FloatArray, IntArray

_LIST_LENGTHS = (1, 3, 5, 10)
_LEAST_PROBABILITY = 1e-12  # keeps the log loss finite
_BINS = 10
_RESAMPLES = 200
_BLOCK = 20  # resamples
_NORMAL_95 = 1.96


def by_patient(patient: IntArray, values: FloatArray | BoolArray) -> FloatArray:
    """Return the mean of each patient's values, for the patients who have any.

    >>> by_patient(np.array([0, 0, 2]), np.array([True, False, True])).tolist()
    [0.5, 1.0]
    """
    counts = np.bincount(patient)
    totals = np.bincount(patient, weights=values)
    present = counts > 0
    return totals[present] / counts[present]


def mean_figure(values: FloatArray) -> Figure:
    """Return the mean, with Student's 95% t interval if there are two values or more."""
    mean = float(values.mean())
    size = len(values)
    if size < 2:
        return Figure(mean, interval=None)
    t_quantile = stdtrit(size - 1, 0.975)
    margin = float(t_quantile * values.std(ddof=1) / size**0.5)
    return Figure(mean, interval=(mean - margin, mean + margin))


def scores(method: str, patient: IntArray, outcomes: Outcomes, *, calibrate: bool) -> Scores:
    """Work out every figure that applies to one method."""

    def figure(values: FloatArray | BoolArray) -> Figure:
        return mean_figure(by_patient(patient, values))

    hit_rates = {k: figure(outcomes.rank <= k) for k in _LIST_LENGTHS}
    found = Scores(method, hit_rate=hit_rates, mrr=figure(1 / outcomes.rank))
    if np.isnan(outcomes.probability).any():
        return found

    found.log_loss = figure(-np.log(np.maximum(outcomes.probability, _LEAST_PROBABILITY)))
    listed_any = not np.isnan(outcomes.top_scores).all()
    if calibrate and listed_any:
        found.calibration_error, found.calibration = _calibration(patient, outcomes)
    return found


def _calibration(patient: IntArray, outcomes: Outcomes) -> tuple[Figure, list[Bin]]:
    """Return the expected calibration error of the top three's scores, and the curve that it summarises.

    The measure is that of Naeini, Cooper and Hauskrecht (2015), with bins of equal count.
    """
    # From here on, arrays have an entry for each recommendation that was listed.
    row, place = np.nonzero(~np.isnan(outcomes.top_scores))
    score = outcomes.top_scores[row, place]
    came_true = outcomes.rank[row] == place + 1
    edges = np.quantile(score, np.arange(1, _BINS) / _BINS)
    bins = np.searchsorted(edges, score)

    curve = []
    for number in np.flatnonzero(np.bincount(bins)):
        inside = bins == number
        mean_score = float(score[inside].mean())
        observed = float(came_true[inside].mean())
        curve.append(Bin(score=mean_score, observed=observed, count=int(inside.sum())))
    return _calibration_error(patient[row], bins, came_true - score), curve


def _calibration_error(patient: IntArray, bins: IntArray, residuals: FloatArray) -> Figure:
    """Average the bins' absolute gaps. The interval is from a bootstrap (Efron 1979) of whole patients."""
    _, patient_index, listed = np.unique(patient, return_inverse=True, return_counts=True)
    patients = len(listed)
    gaps = np.bincount(patient_index * _BINS + bins, residuals, patients * _BINS).reshape(patients, _BINS)

    def errors(times_drawn: FloatArray) -> FloatArray:
        found: FloatArray = np.abs(times_drawn @ gaps).sum(axis=1) / (times_drawn @ listed)
        return found

    value = errors(np.ones((1, patients))).item()
    if patients < 2:
        return Figure(value, interval=None)
    resampled = [errors(block.astype(np.float64)) for block in _resamples(patients)]
    margin = _NORMAL_95 * float(np.std(resampled))
    return Figure(value, interval=(max(0.0, value - margin), value + margin))


@lru_cache(maxsize=4)  # each method of a group asks for the same ones
def _resamples(patients: int) -> list[IntArray]:
    """[resample, patient]: how many times each patient is drawn. They come in blocks, to be widened one at a time."""
    rng = np.random.default_rng(0)
    equal_chances = np.full(patients, 1 / patients)
    return [rng.multinomial(patients, equal_chances, _BLOCK).astype(np.int8) for _ in range(_RESAMPLES // _BLOCK)]
