"""The simple methods that HARM is held against. They count co-occurrence, as in the paper, over every condition."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.counted import count_encounters, patients_with
from harm_offline.cohort.event_table import pack
from harm_offline.cohort.outline import commonest_first
from harm_offline.evaluation.answers import Answer, ranks
from harm_offline.evaluation.holdout import Question
from harm_offline.evaluation.popularity import PooledBaselines, Situation
from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.ranking.scores import NOT_OFFERED
from harm_stream.records.counts import NONE, Counting, CountTable
from harm_stream.records.record import Record


class _Confidence(NamedTuple):
    """Scores a condition by its best rule's y / (n + K), among the rules whose n is at least the support.

    Confidence and minimum support are from Agrawal, Imieliński and Swami (1993). With K above 0, this is the adjusted
    confidence of Rudin, Letham and Madigan (2013).
    """

    k: float = 0.0
    support: int = 1


CONFIDENCES = {
    "confidence": _Confidence(),
    "adjusted confidence, K = 0.25": _Confidence(k=0.25),
    "adjusted confidence, K = 0.5": _Confidence(k=0.5),
    "adjusted confidence, K = 1": _Confidence(k=1.0),
    "adjusted confidence, K = 2": _Confidence(k=2.0),
    "confidence, support 2": _Confidence(support=2),
    "confidence, support 3": _Confidence(support=3),
}
_K = np.array([[confidence.k] for confidence in CONFIDENCES.values()])
_SUPPORT = np.array([[confidence.support] for confidence in CONFIDENCES.values()])


class Baselines:
    """The baselines, trained on some records.

    Without `pooled` there are only the paper's, which see nothing but the patient's own record.
    """

    def __init__(self, records: list[Record], repeat_window: int, *, pooled: bool) -> None:
        table = pack(records, repeat_window=repeat_window)
        patients = patients_with(count_encounters(table), len(table.keys)).tolist()
        keys = commonest_first(Counter(dict(zip(table.keys, patients, strict=True))))
        columns = {key: column for column, key in enumerate(keys)}
        self._counting = Counting(columns, ordered=False, repeat_window=repeat_window)
        self._pooled = PooledBaselines(count_encounters(table, keys), known=len(keys)) if pooled else None

    def answer(self, question: Question) -> dict[str, Answer]:
        """Say what each baseline makes of the condition that came."""
        situation, y, n = self._count(question)
        answers = _confidence_answers(situation, y, n)
        if self._pooled is not None:
            answers |= self._pooled.answer(situation)
        return answers

    def _count(self, question: Question) -> tuple[Situation, IntArray, IntArray]:
        """Pick out the conditions that bear on the question, and count y[rule, condition] and n[rule] for them."""
        record = question.record
        table = record.counts(self._counting)
        current = None if question.opens else record.current()
        if current is None:
            reported = []
            history = table.history(table.encounters)
        else:
            reported = _columns(table, [report.key for report in record.timeline[current].reports])
            history = table.history(table.encounters_before(current))
        excluded = {*reported, *_columns(table, list(record.standing))}
        came = _columns(table, [question.key])

        columns = sorted({*history.reports.tolist(), *excluded, *came})
        column_array = np.array(columns, np.int64)
        place = np.empty(table.width, np.int32)  # only the entries that are set below are read
        place[column_array] = np.arange(len(columns))
        # The rules are the one with an empty lhs, and then one for each condition reported so far.
        lhs = np.array([(column, NONE) for column in (NONE, *reported)])
        y, n = table.tally(lhs, history, place, len(columns))
        situation = Situation(
            columns=column_array,
            times_had=y[0],
            is_excluded=np.array([column in excluded for column in columns], bool),
            came=columns.index(came[0]) if came else NONE,
            previous=reported[-1] if reported else NONE,
            width=table.width,
        )
        return situation, y, n


def confidences(y: IntArray, n: IntArray) -> dict[str, FloatArray]:
    """Score each condition by each kind of confidence, from y[rule, condition] and n[rule]."""
    is_supported = n >= _SUPPORT
    weight = is_supported / np.maximum(n + _K, 0.1)  # the floor only avoids 0 / 0
    best = (y * weight[:, :, None]).max(axis=1)
    return dict(zip(CONFIDENCES, np.where(best > 0, best, NOT_OFFERED), strict=True))


def _confidence_answers(situation: Situation, y: IntArray, n: IntArray) -> dict[str, Answer]:
    """These list only conditions that the patient has had."""
    if situation.came == NONE or situation.times_had[situation.came] == 0:
        return dict.fromkeys(CONFIDENCES, Answer())
    offered_y = np.where(situation.is_excluded, 0, y)
    orders = confidences(offered_y, n)
    return {name: Answer(*ranks(order, situation.came, situation.times_had)) for name, order in orders.items()}


def _columns(table: CountTable, keys: list[str]) -> list[int]:
    """List the columns of those conditions that have one."""
    columns = [table.column(key) for key in keys]
    return [column for column in columns if column is not None]
