"""Where each of a snapshot's rankers puts the condition that came."""

import math

import numpy as np

from harm_offline.evaluation.answers import TOP, Answer, Outcomes, ranks, top_places
from harm_offline.evaluation.holdout import Question
from harm_stream.arrays import BoolArray
from harm_stream.model.ranking.registry import RANKERS, supported_rankers
from harm_stream.model.ranking.scores import Scorer
from harm_stream.model.rules.evidence import Evidence, RuleBook
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot


class Rankers:
    """Every ranker that a snapshot supports, scoring the same candidates as it does when it serves."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._book = RuleBook(snapshot)
        self._scorers = {name: RANKERS[name](snapshot, Serving(ranker=name)) for name in supported_rankers(snapshot)}
        self._answers: list[tuple[dict[str, Answer], bool]] = []

    def add(self, question: Question) -> None:
        self._answers.append(self._answer(question))

    def outcomes(self) -> tuple[dict[str, Outcomes], BoolArray]:
        """Each ranker's answers to the questions added since the last call, and whether each condition recurred."""
        taken = self._answers
        self._answers = []
        methods: dict[str, Outcomes] = {
            name: _stacked([answers[name] for answers, _ in taken]) for name in self._scorers
        }
        return methods, np.array([is_recurring for _, is_recurring in taken], bool)

    def _answer(self, question: Question) -> tuple[dict[str, Answer], bool]:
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


def _stacked(answers: list[Answer]) -> Outcomes:
    top_scores = np.full((len(answers), TOP), math.nan)
    for row, answer in enumerate(answers):
        if answer.top_scores is not None:
            top_scores[row, : len(answer.top_scores)] = answer.top_scores
    rank, first_time_rank, probability = np.array([answer[:3] for answer in answers], float).reshape(-1, 3).T
    return Outcomes(rank, first_time_rank, probability, top_scores)
