"""Replaying the encounters that were set aside, and noting where each method put the condition that came."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from harm_offline.evaluation.answers import TOP, Answer, ranks, top_places
from harm_offline.evaluation.baselines import Baselines
from harm_offline.evaluation.holdout import Question, Split, replay
from harm_stream.arrays import BoolArray, FloatArray, IntArray
from harm_stream.model.ranking.registry import RANKERS, supported_rankers
from harm_stream.model.ranking.scores import Scorer
from harm_stream.model.rules.evidence import Evidence, RuleBook
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.terminal import Progress


class Outcomes(NamedTuple):
    """One method's answers, with an entry for each later condition. NaN stands for a probability that it lacks."""

    rank: FloatArray
    first_time_rank: FloatArray
    probability: FloatArray
    top_scores: FloatArray  # [later condition, place in the list]

    def select(self, rows: BoolArray | slice) -> "Outcomes":
        return Outcomes(self.rank[rows], self.first_time_rank[rows], self.probability[rows], self.top_scores[rows])


class Replayed(NamedTuple):
    """What happened at each later condition."""

    patient: IntArray  # the index of its split
    recurring: BoolArray
    methods: dict[str, Outcomes]  # the default ranker, the other rankers, and then the baselines


class _Rankers:
    """Every ranker that a snapshot supports, scoring the same candidates as it does when it serves."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._book = RuleBook(snapshot)
        self._scorers = {name: RANKERS[name](snapshot, Serving(ranker=name)) for name in supported_rankers(snapshot)}

    def answer(self, question: Question) -> tuple[dict[str, Answer], bool]:
        """Say what each ranker makes of the condition that came, and whether the patient had had it."""
        evidence = self._book.evidence(question.record, question.opens)
        place = evidence.place(question.key)
        is_recurring = place is not None and evidence.y[0, place] > 0
        return {name: self._ask(scorer, question, evidence) for name, scorer in self._scorers.items()}, is_recurring

    def _ask(self, scorer: Scorer, question: Question, evidence: Evidence) -> Answer:
        scored = scorer(evidence)
        place = evidence.place(question.key)
        listed = Answer() if place is None else Answer(*ranks(scored.order, place, evidence.y[0]))
        if scorer.coverage is None:
            return listed
        if evidence.table.column(question.key) is None:
            probability = 1 - scorer.coverage
        elif place is None:
            probability = self._probability_beyond_candidates(scorer, question)
        else:
            probability = scored.scores.item(place)
        return Answer(listed.rank, listed.first_time_rank, probability, scored.scores[top_places(scored.order)])

    def _probability_beyond_candidates(self, scorer: Scorer, question: Question) -> float:
        """Score once more with the condition added. The list comes from the scores without it, as a served one does."""
        evidence = self._book.evidence(question.record, question.opens, also=question.key)
        return float(scorer(evidence).scores[evidence.place(question.key)])


def replay_all(
    snapshot: Snapshot, baselines: Baselines, splits: list[Split], progress: Progress | None = None
) -> Replayed:
    """Ask every ranker and every baseline for a list, just before each later condition."""
    rankers = _Rankers(snapshot)
    most_rows = sum(split.count_held_out() for split in splits)
    methods: dict[str, Outcomes] = defaultdict(lambda: _blank_outcomes(most_rows))
    patients: list[int] = []
    recurring = []
    for patient, split in enumerate(splits):
        if progress is not None:
            progress(patient + 1, len(splits))
        if not split.count_held_out():
            continue
        first_row = len(patients)
        for row, question in enumerate(replay(split), first_row):
            answers, is_recurring = rankers.answer(question)
            _note(methods, row, answers)
            patients.append(patient)
            recurring.append(is_recurring)
        # The baselines count differently, and a record keeps only one count table, so they get a replay of their own.
        for row, question in enumerate(replay(split), first_row):
            _note(methods, row, baselines.answer(question))

    filled = slice(len(patients))
    return Replayed(
        patient=np.array(patients, int),
        recurring=np.array(recurring, bool),
        methods={name: outcomes.select(filled) for name, outcomes in methods.items()},
    )


def _blank_outcomes(rows: int) -> Outcomes:
    return Outcomes(
        rank=np.full(rows, math.inf),
        first_time_rank=np.full(rows, math.inf),
        probability=np.full(rows, math.nan),
        top_scores=np.full((rows, TOP), math.nan),
    )


def _note(methods: dict[str, Outcomes], row: int, answers: dict[str, Answer]) -> None:
    """Fill one row of each method's outcomes."""
    for name, answer in answers.items():
        outcomes = methods[name]
        outcomes.rank[row] = answer.rank
        outcomes.first_time_rank[row] = answer.first_time_rank
        if answer.top_scores is not None:
            outcomes.probability[row] = answer.probability
            outcomes.top_scores[row, : len(answer.top_scores)] = answer.top_scores
