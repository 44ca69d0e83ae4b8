"""The steps of a fit of the risk model. Patients stay with the workers, who are asked for sums and a sample."""

import numpy as np
from threadpoolctl import threadpool_limits

from harm_offline.cohort import Cohort
from harm_offline.cohort.courses import LOTS, Courses, join_courses
from harm_offline.cohort.outline import Outline
from harm_offline.cohort.parts import Part
from harm_offline.risk import follow_up_summary
from harm_offline.risk.curves import Curves, fit_curves, refit_curves
from harm_offline.risk.landmarks import Examples, Sampler
from harm_offline.risk.panel import Frame, Panel
from harm_offline.risk.person_time import OnsetSums, RuleSums, onset_sums, rule_sums
from harm_offline.risk.tables import make_tables, stratum_rates
from harm_offline.risk.weights import LONGEST_DAYS, Span, fit_weights, interval_edges
from harm_offline.tasks import Executor, Task, total
from harm_stream.arrays import FloatArray
from harm_stream.errors import RefusedError
from harm_stream.model.risk.parameters import RiskModel, Tables
from harm_stream.records.times import date_of
from harm_stream.reporters import Reporter

_FOLDS = 4
_SAMPLE_PATIENTS = 40_000  # from whom the weights are learned
_LANDMARKS_PER_PATIENT = 8
_MOST_LANDMARKS = 80_000
_NOBODY = range(0)


def risk_model(cohort: Cohort, reporter: Reporter) -> RiskModel | None:
    """Fit one if the settings ask for it, or if they leave that open and the data will do."""
    executor = cohort.executor
    is_asked_for = cohort.outline.settings.risk
    pieces = [executor.submit(_courses, part) for part in cohort.parts]
    found = total(executor, [executor.submit(follow_up_summary.survey, piece) for piece in pieces]).result()
    if not (is_asked_for or found.patients):
        return None
    try:
        # The matrices are small. On a busy machine, the threads of BLAS would spend ten times as long waiting.
        with threadpool_limits(1):
            model = _fit(executor, pieces, cohort.outline, found)
    except RefusedError as refusal:
        if is_asked_for:
            raise
        reporter.step(f"No risks are fitted: {refusal}.")
        return None
    if found.assumed:
        reporter.left_out(
            f"{found.assumed:,} patients have no `observed` event. Each is assumed to have been observed from their "
            f"first dated condition until {date_of(model.last_day)}, or until they died. Risks are too low if "
            "patients left before then, and too high for those who have no condition yet."
        )
    if found.unobserved:
        reporter.step(f"{found.unobserved:,} patients have no observed period, and are left out of the risks.")
    return model


def _courses(part: Part) -> Courses:
    return part.courses


def _fit(
    executor: Executor, pieces: list[Task[Courses]], outline: Outline, found: follow_up_summary.Survey
) -> RiskModel:
    follow_up_summary.check_dated(found)
    last_day = follow_up_summary.end_of_data(found)
    extent = total(executor, [executor.submit(follow_up_summary.extent, piece, last_day) for piece in pieces]).result()
    follow_up_summary.check_enough(extent)
    longest_days = min(follow_up_summary.reached_by_enough(extent.longest_periods), LONGEST_DAYS)
    longest_observed = follow_up_summary.reached_by_enough(extent.longest_observed)
    edges = interval_edges(longest_days)

    frame = Frame(follow_up_summary.choose_coding(found, outline), outline.conditions, last_day)
    counter = _Counter(executor, pieces, frame)
    sums = counter.onset_sums(without=_NOBODY)
    curves = fit_curves(sums)
    tables = counter.tables(sums, curves, without=_NOBODY)

    folds = _folds(found.patients)
    sampled = found.patients * sum(map(len, folds)) / LOTS
    landmarks = min(_LANDMARKS_PER_PATIENT * sampled, _MOST_LANDMARKS)
    rng = np.random.default_rng(outline.settings.seed)
    drawn = []
    for fold in folds:
        fold_sums = counter.onset_sums(without=fold)
        fold_tables = counter.tables(fold_sums, refit_curves(fold_sums, curves), without=fold)
        sampler = Sampler(counter.panel_of(fold), int(landmarks / len(folds)), edges, longest_observed, rng)
        drawn.append(sampler.examples(fold_tables, fold_sums.onsets.sum(axis=0)))
    examples = {hazard: _joined([one[hazard] for one in drawn]) for hazard in drawn[0]}
    first_day = min(int(one.day.min(initial=last_day)) for one in examples.values())
    span = Span(first_day, last_day, repeats=max(1.0, landmarks / sampled / 2))
    return RiskModel(
        coding=frame.coding,
        tables=tables,
        weights=fit_weights(examples, edges, span),
        longest_days=longest_days,
        longest_observed=longest_observed,
        last_day=last_day,
        patients=found.patients,
        years=extent.years,
        deaths=extent.deaths,
        assumed_observation=found.assumed > 0,
    )


def _folds(patients: int) -> list[range]:
    """The lots of each fold. A cohort is covered by four, and a large one needs fewer, or a part of one."""
    share = min(1.0, _SAMPLE_PATIENTS / patients)
    count = max(1, round(share * _FOLDS))
    size = int(min(share / count, 1 / _FOLDS) * LOTS)
    return [range(fold * size, (fold + 1) * size) for fold in range(count)]


def _joined(parts: list[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


class _Counter:
    """Sums over all patients but those whose lots are left out."""

    def __init__(self, executor: Executor, pieces: list[Task[Courses]], frame: Frame) -> None:
        self._executor = executor
        self._pieces = pieces
        self._frame = frame
        self._shared_frame = executor.share(frame)

    def onset_sums(self, without: range) -> OnsetSums:
        tasks = [self._executor.submit(_onset_sums, piece, self._shared_frame, without) for piece in self._pieces]
        return total(self._executor, tasks).result()

    def tables(self, sums: OnsetSums, curves: Curves, without: range) -> Tables:
        executor = self._executor
        rates = executor.share(stratum_rates(sums, curves))
        tasks = [executor.submit(_rule_sums, piece, self._shared_frame, without, rates) for piece in self._pieces]
        return make_tables(sums, curves, total(executor, tasks).result())

    def panel_of(self, fold: range) -> Panel:
        tasks = [self._executor.submit(_within, piece, fold) for piece in self._pieces]
        return Panel(join_courses(*(task.result() for task in tasks)), self._frame)


def _within(courses: Courses, lots: range) -> Courses:
    return courses.select(np.flatnonzero((courses.lots >= lots.start) & (courses.lots < lots.stop)))


def _panel_without(courses: Courses, frame: Frame, lots: range) -> Panel:
    return Panel(courses.select(np.flatnonzero((courses.lots < lots.start) | (courses.lots >= lots.stop))), frame)


def _onset_sums(courses: Courses, frame: Frame, without: range) -> OnsetSums:
    return onset_sums(_panel_without(courses, frame, without))


def _rule_sums(courses: Courses, frame: Frame, without: range, rates: FloatArray) -> RuleSums:
    return rule_sums(_panel_without(courses, frame, without), rates)
