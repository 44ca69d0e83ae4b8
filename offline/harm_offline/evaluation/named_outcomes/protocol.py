"""Scoring the worklists of one day against what came after it, beside lists that know only age and sex."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from harm_offline.evaluation.named_outcomes import metrics
from harm_offline.evaluation.named_outcomes.subgroups import subgroups
from harm_offline.evaluation.results import (
    TOP_PERCENTS,
    Figure,
    NetBenefit,
    OutcomeGroup,
    OutcomeResults,
    OutcomeScores,
    TopOfList,
)
from harm_offline.evaluation.risk_answers import Window, days_followed, find_answers_to_any
from harm_offline.evaluation.risk_metrics import FEWEST_TO_SCORE, ScoredPairs, risk_scores
from harm_offline.evaluation.risk_protocol import peer_groups
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.batching import PATIENTS_AT_ONCE, batched
from harm_stream.model.outcomes.checks import outcomes_of
from harm_stream.model.outcomes.definitions import NamedOutcome
from harm_stream.model.outcomes.eligibility import Exclusion
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk.assessor import check_horizon
from harm_stream.model.risk.parameters import PERSONAL, TYPICAL
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.record import Record

_THRESHOLDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_LEAST_RISK = 1e-7  # risks are rounded to this, and some cases must be expected


class Eligible(NamedTuple):
    """The patients on one outcome's whole list."""

    risks: FloatArray  # [personal or typical, patient]
    happened: BoolArray
    weight: FloatArray  # zero where the patient was lost before the answer was known
    peers: IntArray
    groups: list[tuple[str, BoolArray]]


def evaluate_outcomes(snapshot: Snapshot, everyone: list[Record], window: Window) -> list[OutcomeResults]:
    """The records hold the codes as they were sent. None is left out by sampling, since an outcome may be rare."""
    if not outcomes_of(snapshot):
        return []
    assume = check_horizon(snapshot, window.days).assumed_observation
    forecaster = Forecaster(snapshot)
    followed = [record for record in everyone if days_followed(record, window.day, assume)]
    risks, is_eligible = _forecast(forecaster, followed, window)
    records = [snapshot.matcher.read(record).record for record in followed]
    peers = peer_groups(records, window.day)
    groups = list(subgroups(records, window.day))
    results = []
    for number, outcome in enumerate(forecaster.outcomes):
        if number not in forecaster.with_risks:
            results.append(OutcomeResults(outcome.name, outcome.title, outcome.first_onset, has_risks=False))
            continue
        rows = np.flatnonzero(is_eligible[number])
        codes = snapshot.vocabulary.code_sets[number]
        answers = find_answers_to_any([records[row] for row in rows], codes, window, assume)
        eligible = Eligible(
            risks=risks[:, number, rows],
            happened=answers.happened[:, 0],
            weight=answers.weight[:, 0],
            peers=peers[rows],
            groups=[(name, members[rows]) for name, members in groups],
        )
        results.append(judge(outcome, eligible, window.days))
    return results


def _forecast(forecaster: Forecaster, records: list[Record], window: Window) -> tuple[FloatArray, BoolArray]:
    """The risks are [personal or typical, outcome, patient], and who is eligible is [outcome, patient]."""
    is_eligible = np.zeros((len(forecaster.outcomes), len(records)), bool)
    risks = np.zeros((2, *is_eligible.shape))
    for batch in batched(enumerate(records), PATIENTS_AT_ONCE):
        present = {}  # by row
        for row, record in batch:
            patient = forecaster.describe(record, window.day)
            if not isinstance(patient, Exclusion):
                is_eligible[:, row] = [exclusion is None for exclusion in patient.exclusions]
                present[row] = patient
        found = forecaster.risks(list(present.values()), [window.days], typical=True)
        risks[..., list(present)] = found[..., 0].swapaxes(1, 2)
    return np.maximum(risks, _LEAST_RISK), is_eligible


def judge(outcome: NamedOutcome, eligible: Eligible, days: int) -> OutcomeResults:
    """The figures for everyone, and then for each group that has any patients."""
    results = OutcomeResults(outcome.name, outcome.title, outcome.first_onset)
    risk = eligible.risks[PERSONAL]
    if not len(risk):
        return results
    alert = outcome.alert
    threshold = alert.risk if alert and alert.days == days else _usual_threshold(risk)
    highest = max(threshold, float(np.quantile(risk, 0.99)))
    thresholds = sorted({threshold, *(one for one in _THRESHOLDS if one <= highest)})
    groups = [("all", np.ones(len(risk), bool)), *eligible.groups]
    results.threshold = threshold
    results.groups = [_group(name, eligible, members, thresholds) for name, members in groups if members.any()]
    return results


def _usual_threshold(risk: FloatArray) -> float:
    """The round threshold that is nearest to twice the odds of the average risk."""
    doubled = 2 * risk.mean() / (1 + risk.mean())
    return min(_THRESHOLDS, key=lambda threshold: abs(threshold - doubled))


def _group(name: str, eligible: Eligible, members: BoolArray, thresholds: list[float]) -> OutcomeGroup:
    happened = eligible.happened[members]
    weight = eligible.weight[members]
    cases = int(happened.sum())
    others = int(np.count_nonzero(weight[~happened]))
    group = OutcomeGroup(name, patients=int(members.sum()), cases=cases)
    if min(cases, others) < FEWEST_TO_SCORE:
        return group
    group.rate = float(np.average(happened, weights=weight))
    group.model = _scores(eligible, PERSONAL, members, thresholds)
    group.baseline = _scores(eligible, TYPICAL, members, thresholds)
    personal = metrics.auc_influence(eligible.risks[PERSONAL, members], happened, weight)
    typical = metrics.auc_influence(eligible.risks[TYPICAL, members], happened, weight)
    assert group.model.auc is not None and group.baseline.auc is not None
    gain = group.model.auc - group.baseline.auc
    group.auc_gain = Figure(gain, metrics.normal_interval(gain, personal - typical))
    return group


def _scores(eligible: Eligible, method: int, members: BoolArray, thresholds: list[float]) -> OutcomeScores:
    risk = eligible.risks[method, members]
    happened = eligible.happened[members]
    weight = eligible.weight[members]
    scores = risk_scores(ScoredPairs.of(risk[:, None], happened[:, None], weight[:, None]), eligible.peers[members])
    assert scores.auc is not None
    low, high = metrics.normal_interval(scores.auc, metrics.auc_influence(risk, happened, weight))
    top = []
    for percent in TOP_PERCENTS:
        listed = metrics.on_list(eligible.risks[method], percent)[members]  # there is one list, for all groups
        top.append(_top_of_list(percent, listed, happened, weight))
    return OutcomeScores(
        **asdict(scores),
        auc_interval=(max(low, 0), min(high, 1)),
        observed_over_expected_interval=metrics.observed_over_expected_interval(risk, happened, weight),
        top=top,
        net_benefit=[_net_benefit(threshold, risk, happened, weight) for threshold in thresholds],
    )


def _top_of_list(percent: int, listed: FloatArray, happened: BoolArray, weight: FloatArray) -> TopOfList:
    found = (listed * weight) @ happened
    scored = listed @ weight
    return TopOfList(
        percent=percent,
        patients=round(float(listed.sum()), 6),
        cases=round(float(listed @ happened), 6),
        found=float(found / (weight @ happened)),
        rate=float(found / scored) if scored else None,
    )


def _net_benefit(threshold: float, risk: FloatArray, happened: BoolArray, weight: FloatArray) -> NetBenefit:
    reached = risk >= threshold
    return NetBenefit(
        threshold=threshold,
        patients=int(reached.sum()),
        value=metrics.net_benefit(reached, happened, weight, threshold),
        treat_all=metrics.net_benefit(np.ones_like(reached), happened, weight, threshold),
    )
