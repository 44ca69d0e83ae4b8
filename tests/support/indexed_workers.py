"""Workers in memory, with a live worklist."""

from unittest.mock import Mock

from harm_stream.model.outcomes.checks import number_of
from harm_stream.model.outcomes.worklist import rank_patients
from harm_stream.stream.state.chunks import is_head
from harm_stream.stream.worklist.live import ListQuestion, LiveWorklist
from tests.support.cohorts import population_of
from tests.support.workers import Workers
from tests.support.worklists import DAY


class IndexedWorkers(Workers):
    """It is the index's table too, and counts the patients who are read."""

    def __init__(self, snapshot, events):
        self.served = frozenset(range(3))
        self.on_damage = Mock()
        self.lag = 0
        self.worklist = LiveWorklist(Table(self), 3, lambda: self.served, self.on_damage, lambda: self.lag)
        self.patients_read = 0
        self.sent = []
        super().__init__(snapshot)
        self.swap(snapshot)
        self.send(*events)

    def send(self, *events):
        self.sent += events
        super().send(*events)

    def swap(self, snapshot):
        super().swap(snapshot)
        self.worklist.swap(snapshot, self.recommender.forecaster)

    def _note_applied(self, event):
        self.worklist.note_applied(event)

    def _write(self, caused, writes):
        super()._write(caused, writes)
        self.worklist.note_written([one.write for one in writes])

    def question(self, day=DAY, days=200, top=10, outcome="heart"):
        forecaster = self.worklist.forecaster
        return ListQuestion(forecaster, number_of(forecaster.snapshot, outcome), day, days, top)

    async def ranking(self, patience=30, **asked):
        return await self.worklist.rank(self.question(**asked), with_patients=True, patience=patience)

    async def checked_ids(self, **asked):
        """The listed ids, once the list has been held to that of the command."""
        forecaster, number, day, days, top = self.question(**asked)
        expected = rank_patients(forecaster, population_of(self.sent).records(), number, day=day, days=days, top=top)
        found = await self.ranking(**asked)
        assert [one.answer for one in found.listed] == [one.answer for one in expected.listed]
        assert found.headcount == (expected.eligible, expected.excluded, 0)
        return [one.answer.patient_id for one in found.listed]


class Table:
    def __init__(self, workers):
        self._workers = workers

    def read(self, partition, key):
        self._workers.patients_read += is_head(key)
        return self._workers.tables[partition].get(key)

    def patient_ids(self, partition, after, most):
        ids = sorted(key.decode() for key in self._workers.tables[partition] if is_head(key))
        return [one for one in ids if after is None or one > after][:most]
