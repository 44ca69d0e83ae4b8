"""The predictions that a batch has asked for. They are computed on another thread, while more events are applied."""

import asyncio
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from harm_stream.model.prediction import Prediction, Recommendation
from harm_stream.model.predictor import Recommender
from harm_stream.records.events import Event
from harm_stream.records.record import Record
from harm_stream.stream.kafka.producer import Outgoing
from harm_stream.stream.state.encoding import Offered

_SCORED_PLACES = 3  # the live hit rate is of the top three, however long the lists are
_FEW_PREDICTIONS = 8  # to compute so many takes less time than to wake a thread
_RUNS_AHEAD = 2  # of the computing, after which no more events are applied. So a batch ends soon after its last.


class _Run:
    """Predictions from one snapshot, which are computed in one call."""

    def __init__(self, recommender: Recommender) -> None:
        self.recommender = recommender
        self.batch = recommender.batch()
        self.places: list[tuple[Outgoing, Offered]] = []  # for each prediction
        self.computing: Future[None] | None = None


class PredictionQueue:
    """A message that is added has no value until `finish` or `drain` has returned."""

    def __init__(self) -> None:
        self._runs: deque[_Run] = deque()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="ranking")

    def add(self, recommender: Recommender, event: Event, record: Record, origin: str, message: Outgoing) -> Offered:
        """Ask for the prediction of a record as it is now. The result is filled in along with the message."""
        runs = self._runs
        is_open = runs and runs[-1].computing is None and runs[-1].recommender is recommender
        run = runs[-1] if is_open else _Run(recommender)
        run.batch.add(event, record, origin)  # if it raises, nothing has been asked for
        if not is_open:
            runs.append(run)
        offered = Offered()
        run.places.append((message, offered))
        return offered

    def start(self) -> None:
        """Begin to compute all that has been added."""
        for run in self._runs:
            if run.computing is None and len(run.places) > _FEW_PREDICTIONS:
                run.computing = self._thread.submit(run.batch.compute)

    async def keep_up(self) -> None:
        """Fill in what has been computed, and wait if much has not."""
        self.start()
        while self._runs and (len(self._runs) > _RUNS_AHEAD or _is_computed(self._runs[0])):
            await self._finish_first()

    async def drain(self) -> None:
        """Do as `finish` does, and let other tasks run meanwhile."""
        self.start()
        while self._runs:
            await self._finish_first()

    def finish(self) -> None:
        while self._runs:
            self._fill_in(self._runs.popleft())

    def forget(self) -> None:
        """Drop what a batch that failed had asked for."""
        self._runs.clear()

    async def _finish_first(self) -> None:
        run = self._runs.popleft()
        if run.computing and not run.computing.done():
            await asyncio.wrap_future(run.computing)
        self._fill_in(run)

    def _fill_in(self, run: _Run) -> None:
        if run.computing:
            run.computing.result()  # raises what the thread raised
        else:
            run.batch.compute()
        for prediction, (message, offered) in zip(run.batch.finish(), run.places, strict=True):
            message.value = prediction.to_json()
            note_offer(offered, prediction)


def note_offer(offered: Offered, prediction: Prediction) -> None:
    offered.this_encounter = _top_keys(prediction.this_encounter)
    offered.next_encounter = _top_keys(prediction.next_encounter)


def _top_keys(listed: list[Recommendation]) -> list[str]:
    return [entry.key if entry.system else entry.code for entry in listed[:_SCORED_PLACES]]


def _is_computed(run: _Run) -> bool:
    return run.computing is not None and run.computing.done()
