"""A worker's observed and expected cases: what they add to an event, and what the daily sweep takes.

Two workers get the same events of meps in turns, and only one counts cases. Kafka is left out.
"""

import asyncio
import time
from datetime import date

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import show
from benchmarks.worklist import BATCH, DAY, TIMED_EVENTS, fill, fit_both, in_order_of_dates, load_both, worklist_in
from harm_stream.stream.worklist import live

SWEPT_PATIENTS = 10_000
TURN = 2000  # events
BEFORE_ANY_REPORT = date(2000, 1, 1).toordinal()


class _TimedWorker:
    def __init__(self, folder, recommender, counts_cases):
        self.seconds = 0
        self.counts_cases = counts_cases
        self.table, self.worklist = worklist_in(folder, recommender)
        hooks = {"on_apply": self.worklist.note_applied} if counts_cases else {}
        self.worker = BareWorker(recommender, **hooks)

    def commit(self, values):
        for value in values:
            self.worker.process(value)
        writes = self.worker.flush()
        self.table.write(0, writes, next_offset=0)
        if self.counts_cases:
            self.worklist.note_written(writes)

    async def take(self, values):
        start = time.process_time()
        background = asyncio.create_task(self.worklist.keep_current() if self.counts_cases else asyncio.sleep(0))
        for first in range(0, len(values), BATCH):
            self.commit(values[first : first + BATCH])
            await asyncio.sleep(0)
            await asyncio.sleep(0)  # a timer takes two turns of the loop to wake its task
        background.cancel()
        self.seconds += time.process_time() - start


async def _seconds_to_sweep(worklist):
    start = time.process_time()
    while await worklist.sweep_on():
        pass
    return time.process_time() - start


async def _event_cost(folder, recommender, values, what):
    plain = _TimedWorker(folder / "plain", recommender, counts_cases=False)
    counting = _TimedWorker(folder / "counting", recommender, counts_cases=True)
    pair = [plain, counting]
    for one in pair:
        one.commit(values[:-TIMED_EVENTS])
    await _seconds_to_sweep(counting.worklist)
    for first in range(len(values) - TIMED_EVENTS, len(values), TURN):
        for one in pair:
            await one.take(values[first : first + TURN])
        pair.reverse()
    caught_up = counting.seconds + await _seconds_to_sweep(counting.worklist)
    show(f"{what}: µs of CPU an event, without counts", f"{1e6 * plain.seconds / TIMED_EVENTS:.0f}")
    show(
        "with counts, over that: as events come, and once all is recounted",
        f"{counting.seconds / plain.seconds:.3f}, {caught_up / plain.seconds:.3f}",
    )


async def _sweep(folder, recommender, events, what):
    table, worklist = worklist_in(folder, recommender)
    fill(table, events, SWEPT_PATIENTS)
    seconds = await _seconds_to_sweep(worklist)
    show(f"the daily sweep {what}: ms of CPU a patient", f"{1000 * seconds / SWEPT_PATIENTS:.2f}")


def run(folder):
    measure(folder, fit_both(folder))


def measure(folder, files):
    plain, named = load_both(folder)
    events = list(harm_stream.read(*files))
    values = in_order_of_dates(events)
    live.today = lambda: DAY
    asyncio.run(_sweep(folder / "sweep", plain, events, "with no named outcome"))
    asyncio.run(_sweep(folder / "named-sweep", named, events, "with ten, and their worklists"))
    asyncio.run(_event_cost(folder / "history", plain, values, "old reports"))
    live.today = lambda: BEFORE_ANY_REPORT
    asyncio.run(_event_cost(folder / "recent", plain, values, "recent reports"))
