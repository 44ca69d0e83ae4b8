"""Other events: the risks that they give on two real cohorts, and what they add to a fit and to a condition event."""

import json
import time

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import cost, show
from benchmarks.risk import cohort_files, later_follow_up
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.records.events import Condition, encode_event
from testbed.command import harm

OTHER_EVENTS = "other-events.csv.gz"
TIMED_PATIENTS = 2000


def _microseconds_a_condition(snapshot_file, files, serving):
    """Some patients' events come in the order of their dates. Only the conditions are timed."""
    events = [event for event in harm_stream.read(*files) if int(event.patient_id) <= TIMED_PATIENTS]
    events.sort(key=lambda event: (getattr(event, "time", None) or "", isinstance(event, Condition)))
    worker = BareWorker(Recommender(harm_stream.load_snapshot(snapshot_file), serving))
    seconds = []
    for event in events:
        value = encode_event(event)
        start = time.process_time()
        worker.process(value)
        worker.flush()
        if isinstance(event, Condition):
            seconds.append(time.process_time() - start)
    warm = seconds[len(seconds) // 10 :]
    return 1e6 * sum(warm) / len(warm)


def _costs(folder):
    files, data = cohort_files("meps")
    inputs = {folder / "without.harm": files, folder / "with.harm": [*files, data / OTHER_EVENTS]}
    without, with_others = (cost("fit", *own, "--out", out) for out, own in inputs.items())
    ratio = with_others.seconds / without.seconds
    show("meps: fit without other events, and with", f"{without}; {with_others}: {ratio:.2f} times")
    for days in (None, 180):
        plain, full = (_microseconds_a_condition(out, own, Serving(risk_days=days)) for out, own in inputs.items())
        show(f"meps: µs a condition, with --risk-days {days}", f"{plain:.0f}, {full:.0f}: {full / plain:.2f} times")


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
