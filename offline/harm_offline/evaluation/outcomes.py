"""Replaying the encounters that were set aside, and noting where each method put the condition that came."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from harm_offline.evaluation.answers import TOP, Answer, Outcomes
from harm_offline.evaluation.baselines import Baselines
from harm_offline.evaluation.holdout import Split, replay
from harm_offline.evaluation.rankers import Rankers
from harm_stream.arrays import BoolArray, IntArray
from harm_stream.model.snapshot import Snapshot
from harm_stream.terminal import Progress


class Replayed(NamedTuple):
    """What happened at each later condition."""

    patient: IntArray  # the index of its split
    recurring: BoolArray
    methods: dict[str, Outcomes]  # the default ranker, the other rankers, and then the baselines


def replay_all(
    snapshot: Snapshot, baselines: Baselines, splits: list[Split], progress: Progress | None = None
) -> Replayed:
    """Ask every ranker and every baseline for a list, just before each later condition."""
    rankers = Rankers(snapshot)
    most_rows = sum(split.count_held_out() for split in splits)
    methods: dict[str, Outcomes] = defaultdict(lambda: _blank_outcomes(most_rows))
    patients: list[int] = []
    for patient, split in enumerate(splits):
        if progress is not None:
            progress(patient + 1, len(splits))
        if not split.count_held_out():
            continue
        first_row = len(patients)
        for question in replay(split):
            rankers.add(question)
            patients.append(patient)
        # The baselines count differently, and a record keeps only one count table, so they get a replay of their own.
        for row, question in enumerate(replay(split), first_row):
            _note(methods, row, baselines.answer(question))

    ranked, recurring = rankers.outcomes()
    filled = slice(len(patients))
    return Replayed(
        patient=np.array(patients, int),
        recurring=recurring,
        methods=ranked | {name: outcomes.select(filled) for name, outcomes in methods.items()},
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
