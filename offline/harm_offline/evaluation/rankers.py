"""Where each of a snapshot's rankers puts the condition that came."""

import math

import numpy as np

from harm_offline.evaluation.answers import TOP, Outcomes
from harm_offline.evaluation.holdout import Question
from harm_stream.arrays import BoolArray, FloatArray
from harm_stream.model.ranking.kernel import RankedLists, Request
from harm_stream.model.ranking.lists import ListRanker
from harm_stream.model.ranking.registry import RANKERS, supported_rankers
from harm_stream.model.rules.candidates import ABSENT
from harm_stream.model.rules.questions import Questions
from harm_stream.model.settings import Ranker, Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.counts import NONE


class Rankers:
    """Every ranker that a snapshot supports, scoring the same candidates as it does when it serves."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._ranking = ListRanker(snapshot)
        self._names = supported_rankers(snapshot)
        self._questions = self._ranking.questions()
        self._answered: list[tuple[list[Outcomes], BoolArray]] = []

    def add(self, question: Question) -> None:
        """Copy what the question needs of its record, which may change as soon as this returns."""
        if self._questions.is_full:
            self._answer()
        self._questions.add(question.record, question.opens, asked=question.key)

    def outcomes(self) -> tuple[dict[str, Outcomes], BoolArray]:
        """Each ranker's answers to the questions added since the last call, and whether each condition recurred."""
        self._answer()
        by_ranker, recurring = zip(*self._answered, strict=True)
        self._answered = []
        joined = (Outcomes(*map(np.concatenate, zip(*parts, strict=True))) for parts in zip(*by_ranker, strict=True))
        return dict(zip(self._names, joined, strict=True)), np.concatenate(recurring)

    def _answer(self) -> None:
        questions = self._questions
        self._questions = self._ranking.questions()
        outcomes = []
        for name in self._names:
            request = self._ranking.request(Serving(ranker=name, top=TOP))
            ranked = self._ranking.rank(questions, request)
            outcomes.append(self._outcomes_of(name, questions, request, ranked))
        self._answered.append((outcomes, ranked.answers["is_recurring"]))

    def _outcomes_of(self, name: Ranker, questions: Questions, request: Request, ranked: RankedLists) -> Outcomes:
        answers = ranked.answers
        probability = np.full(len(answers), math.nan)
        top_scores = np.full((len(answers), TOP), math.nan)
        coverage = RANKERS[name].coverage(self._ranking.snapshot)
        if coverage is not None:
            probability = self._probabilities(questions, request, ranked, coverage)
            top_scores[np.arange(TOP) < answers["entries"][:, None]] = ranked.entries["score"]
        return Outcomes(answers["rank"], answers["first_time_rank"], probability, top_scores)

    def _probabilities(
        self, questions: Questions, request: Request, ranked: RankedLists, coverage: float
    ) -> FloatArray:
        """A condition that was no candidate is scored once more as one. The list stays as it would be served."""
        is_unknown = questions.arrays().questions["asked"] == NONE
        probability: FloatArray = np.where(is_unknown, 1 - coverage, ranked.answers["score"])
        beyond = np.flatnonzero((ranked.answers["place"] == ABSENT) & ~is_unknown)
        again = self._ranking.rank(questions, request._replace(includes_asked=True), only=beyond)
        probability[beyond] = again.answers["score"]
        return probability
