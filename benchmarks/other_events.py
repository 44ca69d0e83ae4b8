"""Other events: the risks that they give on two real cohorts, and what they add to a fit and to a condition event."""

import json
import time

import numpy as np

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import cost, show
from benchmarks.risk import cohort_files, later_follow_up
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.records.events import Condition, OtherEvent, encode_event
from testbed.command import harm

OTHER_EVENTS = "other-events.csv.gz"
TIMED_PATIENTS = 2000


def _seconds(worker, value):
    start = time.process_time()
    worker.process(value)
    worker.flush()
    return time.process_time() - start


def _event_costs(snapshots, events, days):
    """Two workers take each condition in turn, and only the second is sent other events."""
    plain, full = (BareWorker(Recommender(snapshot, Serving(risk_days=days))) for snapshot in snapshots)
    seconds = []
    for event in events:
        value = encode_event(event)
        if isinstance(event, OtherEvent):
            _seconds(full, value)
            continue
        in_turn = (plain, full) if len(seconds) % 2 else (full, plain)  # the second finds the caches warm
        taken = {worker: _seconds(worker, value) for worker in in_turn}
        if isinstance(event, Condition):
            seconds.append((taken[plain], taken[full]))
    without, with_others = 1e6 * np.mean(seconds[len(seconds) // 10 :], axis=0)
    label = f"meps: µs a condition {'with' if days else 'and no'} risks, without other events and with"
    show(label, f"{without:.0f}, {with_others:.0f}: {with_others / without:.2f} times")


def _costs(folder):
    files, data = cohort_files("meps")
    without = cost("fit", *files, "--out", folder / "without.harm")
    with_others = cost("fit", *files, data / OTHER_EVENTS, "--out", folder / "with.harm")
    ratio = with_others.seconds / without.seconds
    show("meps: fit without other events, and with", f"{without}; {with_others}: {ratio:.2f} times")
    snapshots = [harm_stream.load_snapshot(folder / f"{name}.harm") for name in ("without", "with")]
    events = [one for one in harm_stream.read(*files, data / OTHER_EVENTS) if int(one.patient_id) <= TIMED_PATIENTS]
    events.sort(key=lambda event: (getattr(event, "time", None) or "", isinstance(event, Condition)))
    for days in (None, 180):
        _event_costs(snapshots, events, days)


def _scores(folder, name, outcomes, later):
    files, data = cohort_files(name)
    files.append(data / OTHER_EVENTS)
    days = json.loads((data / "question.json").read_text())["days"]
    harm("fit", *files, "--outcomes", data / outcomes, "--out", folder / name)
    tests = ("--test", data / later, "--test", later_follow_up(data, folder / "later.jsonl"))
    printed = harm("evaluate", *files, *tests, "--snapshot", folder / name, "--risk-days", days).stdout
    print(printed[printed.index("Risks in the") :], flush=True)


def run(folder):
    _scores(folder, "nafld", "outcomes.toml", "test.csv")
    _scores(folder, "meps", "acute-care.toml", "later.csv.gz")
    _costs(folder)  # last, when the kernels have been compiled
