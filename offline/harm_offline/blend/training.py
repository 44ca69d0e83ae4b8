"""Training the blend's weights on encounters that neither π̂ nor the tables have seen.

Weights fitted to encounters that the rules were fitted on would learn to trust what the rules memorised. So each
fold of patients has its later encounters set aside, the model is fitted again without them, and they are replayed.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.random import Generator

from harm_offline.blend.calibration import Forecast, calibrate, forecast
from harm_offline.blend.tables import count_tables
from harm_offline.blend.weights import PRIOR, STAGES, Example, fit_weights
from harm_offline.cohort import Cohort
from harm_offline.evaluation import holdout
from harm_offline.evaluation.holdout import Cut, Question, Split
from harm_offline.rules.fit import refit_part
from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.parameters import Blend, Tables
from harm_stream.model.ranking.blend import Blended
from harm_stream.model.ranking.features import FEATURES, Features
from harm_stream.model.rules.evidence import RuleBook
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.terminal import Progress

ENOUGH_EXAMPLES = 15_000
_MOST_FOLDS = 2
_FORECAST_EVERY = 5  # reports, to calibrate the scores
_NEGATIVE_SAMPLES = 40  # about how many conditions are drawn to stand against the one reported
_FLATTENING = 0.7  # they are drawn by this power of their odds under the prior's weights

# A warm fit keeps the earlier weights until the cohort's size has changed by this factor since they were trained.
_MOST_GROWTH = 1.25
_COMMONEST_COMPARED = 20


def with_blend(
    snapshot: Snapshot, cohort: Cohort, warm: Snapshot | None = None, progress: Progress = lambda done, total: None
) -> Snapshot:
    """The snapshot with a blend, if its settings ask for one."""
    if not snapshot.settings.trains_blend:
        return snapshot
    tables_rng, examples_rng = np.random.default_rng(snapshot.settings.seed).spawn(2)
    if warm and warm.blend and _weights_still_serve(warm, warm.blend, snapshot):
        blend = msgspec.structs.replace(warm.blend, tables=count_tables(cohort, tables_rng).result())
        return msgspec.structs.replace(snapshot, blend=blend)
    folds = fit_folds(snapshot, cohort, examples_rng)
    tables = count_tables(cohort, tables_rng)  # the workers count these while this thread replays
    drawn = []
    for example in draw_examples(folds):
        drawn.append(example)
        progress(len(drawn), ENOUGH_EXAMPLES)
    examples = [example for example in drawn if example]
    coverage = (len(examples) + 1) / (len(drawn) + 2)
    blend = Blend(tables.result(), fit_weights(examples), coverage, trained_on=snapshot.source.encounters)
    sharpness, saturation = calibrate([one for fold in folds for one in _forecasts(fold, blend)], coverage)
    blend = msgspec.structs.replace(blend, weights=blend.weights * np.float32(sharpness), saturation=saturation)
    return msgspec.structs.replace(snapshot, blend=blend)


def _weights_still_serve(earlier: Snapshot, blend: Blend, later: Snapshot) -> bool:
    """Whether this is the same model of much the same cohort. The weights then barely move between fits."""
    same_model = earlier.settings.is_same_model(later.settings) and blend.weights.shape == (STAGES, FEATURES)
    same_size = blend.trained_on / _MOST_GROWTH <= later.source.encounters <= blend.trained_on * _MOST_GROWTH
    commonest = later.conditions[:_COMMONEST_COMPARED]
    same_conditions = set(commonest) <= set(earlier.conditions[: 2 * _COMMONEST_COMPARED])
    return same_model and same_size and same_conditions


class _Fold(NamedTuple):
    splits: list[Split]
    cuts: dict[str, Cut]  # up to where the fit may see each of these patients
    rng: Generator


class FittedFold(NamedTuple):
    """Some patients' later encounters, and a fit that has not seen them."""

    splits: list[Split]
    snapshot: Snapshot
    tables: Tables
    rng: Generator


def fit_folds(snapshot: Snapshot, cohort: Cohort, rng: Generator) -> list[FittedFold]:
    """Together they set aside about `ENOUGH_EXAMPLES` reports, or as many as there are."""
    fitted = []
    for fold in _folds(cohort, ENOUGH_EXAMPLES, rng):
        if _leaves_something(fold, snapshot):
            rest = cohort.earliest(fold.cuts)
            tables = count_tables(rest, fold.rng)
            fitted.append(FittedFold(fold.splits, refit_part(rest, snapshot), tables.result(), fold.rng))
    return fitted


def _folds(cohort: Cohort, wanted: int, rng: Generator) -> Iterator[_Fold]:
    """As many folds as it takes, of which none has over half of the cohort's patients."""
    records = cohort.examples()
    order = rng.permutation(len(records))
    fold_size = math.ceil(cohort.outline.source.patients / _MOST_FOLDS)
    for patients in np.split(order, range(fold_size, len(records), fold_size)):
        fold = _Fold([], {}, *rng.spawn(1))
        for record in (records[patient] for patient in patients.tolist()):
            if wanted <= 0:
                break
            cut = Cut.after(record, keep=int(rng.integers(len(record.with_reports()))))
            fold.cuts[record.patient_id] = cut
            fold.splits.append(Split(cut.past(record), record))
            wanted -= fold.splits[-1].count_held_out()
        if fold.splits:
            yield fold


def _leaves_something(fold: _Fold, snapshot: Snapshot) -> bool:
    return len(fold.cuts) < snapshot.source.patients or any(cut.encounters for cut in fold.cuts.values())


def _questions(fold: FittedFold) -> Iterator[Question]:
    return chain.from_iterable(map(holdout.replay, fold.splits))


def draw_examples(folds: list[FittedFold]) -> Iterator[Example | None]:
    """One for each report that was set aside. None stands for a condition that could not be offered."""
    for fold in folds:
        book = RuleBook(fold.snapshot)
        features = Features(fold.tables)
        for question in _questions(fold):
            evidence = book.evidence(question.record, question.opens, also=question.key)
            place = evidence.place(question.key)
            if place is None:
                yield None
                continue
            values = features.of(evidence)
            weight = evidence.candidates.weight
            chances = _chances(values, weight, evidence.excluded)
            rows, offsets = _sample_negatives(values, chances, weight, place, fold.rng.random(len(chances)))
            yield Example(min(len(evidence.reported), STAGES - 1), rows, offsets)


def _forecasts(fold: FittedFold, blend: Blend) -> Iterator[Forecast]:
    """Score some of the reports as a worker would. An example's sample of conditions is too rough for this."""
    book = RuleBook(fold.snapshot)
    own_blend = msgspec.structs.replace(blend, tables=fold.tables)
    scorer = Blended(msgspec.structs.replace(fold.snapshot, blend=own_blend), Serving())
    for question in islice(_questions(fold), 0, None, _FORECAST_EVERY):
        evidence = book.evidence(question.record, question.opens)
        yield forecast(scorer(evidence).scores, evidence.candidates.weight, evidence.place(question.key))


@jit
def _chances(values: FloatArray, weight: FloatArray, excluded: IntArray) -> FloatArray:
    """Each candidate's chance of being drawn to stand against the one reported."""
    log_odds = np.zeros(len(weight), np.float32)
    for feature in np.flatnonzero(PRIOR):
        log_odds += np.float32(_FLATTENING * PRIOR[feature]) * values[feature]
    odds = np.exp(log_odds - log_odds.max()) * weight + 1e-12
    odds[excluded] = 0
    chances: FloatArray = np.minimum(1.0, odds * (_NEGATIVE_SAMPLES / odds.sum()))
    return chances


@jit
def _sample_negatives(
    values: FloatArray, chances: FloatArray, weight: FloatArray, reported: int, uniform: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The features of the condition reported, and then of others that are drawn.

    Each one's offset is the log of how many conditions it stands for.
    """
    is_drawn = uniform < chances
    is_drawn[reported] = False
    places = np.concatenate((np.array([reported]), np.flatnonzero(is_drawn)))
    return np.ascontiguousarray(values[:, places].T), np.log(weight[places] / chances[places])
