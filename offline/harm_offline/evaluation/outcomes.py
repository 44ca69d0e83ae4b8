"""Replaying the encounters that were set aside, and noting where each method put the condition that came."""

import threading
from typing import NamedTuple

import numpy as np

from harm_offline.evaluation.answers import Outcomes
from harm_offline.evaluation.baselines import Baselines
from harm_offline.evaluation.holdout import Split, replay
from harm_offline.evaluation.rankers import Rankers
from harm_offline.tasks import Executor
from harm_stream.arrays import BoolArray, IntArray
from harm_stream.model.snapshot import Snapshot
from harm_stream.terminal import Progress

_TASK_PATIENTS = 500
_BATCH_REPORTS = 2_000_000  # each question copies its patient's, so a long record may fill a batch by itself


class Replayed(NamedTuple):
    """What happened at each later condition."""

    patient: IntArray  # the index of its split
    recurring: BoolArray
    methods: dict[str, Outcomes]  # the default ranker, the other rankers, and then the baselines


def replay_all(
    executor: Executor, snapshot: Snapshot, baselines: Baselines, splits: list[Split], progress: Progress | None = None
) -> Replayed:
    """Ask every ranker and every baseline for a list, just before each later condition.

    The executor must have threads of this process. While one replays records, another can answer its batch.
    """
    of_thread = threading.local()

    def replay_some(first: int) -> list[Replayed]:
        if not hasattr(of_thread, "rankers"):
            of_thread.rankers = Rankers(snapshot)
        return _replay(of_thread.rankers, baselines, splits[first : first + _TASK_PATIENTS], first)

    tasks = [executor.submit(replay_some, first) for first in range(0, len(splits), _TASK_PATIENTS)]
    batches = []
    for done, task in enumerate(tasks, 1):
        batches += task.result()
        if progress is not None:
            progress(min(done * _TASK_PATIENTS, len(splits)), len(splits))
    return Replayed(
        patient=np.concatenate([batch.patient for batch in batches]),
        recurring=np.concatenate([batch.recurring for batch in batches]),
        methods={
            name: Outcomes.joined([batch.methods.pop(name) for batch in batches]) for name in [*batches[0].methods]
        },
    )


def _replay(rankers: Rankers, baselines: Baselines, splits: list[Split], first_patient: int) -> list[Replayed]:
    """The answers, a batch at a time. The last batch may be empty."""
    batches = []
    batch = baselines.batch()
    patients: list[int] = []

    def answer() -> Replayed:
        ranked, recurring = rankers.outcomes()
        return Replayed(np.array(patients, np.int64), recurring, ranked | baselines.outcomes(batch))

    for patient, split in enumerate(splits, first_patient):
        for question in replay(split):
            rankers.add(question)
            batch.add(question)
            patients.append(patient)
            if batch.reports > _BATCH_REPORTS:
                batches.append(answer())
                batch = baselines.batch()
                patients = []
    return [*batches, answer()]
