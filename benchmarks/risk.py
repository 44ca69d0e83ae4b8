"""Risk by a date: its scores on two real cohorts, and what it adds to a fit and to an event."""

import json
import time

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import cost, show
from benchmarks.speed.hospital import write_csv
from harm_offline.simulate.health_system import HealthSystem
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.records.events import encode_event
from testbed.command import SAMPLES, harm, write_events

HEALTH_SYSTEM_PATIENTS = 50_000
TIMED_EVENTS = 20_000


def cohort_files(name):
    """The files that are known on the question's day, and the later ones."""
    folder = SAMPLES / name
    known = [folder / file for file in ("patients.csv", "standing.csv", "observed.jsonl", "train.csv")]
    return [path for path in known if path.exists()], folder


def later_follow_up(folder, out):
    events = []
    for line in (folder / "followup.csv").read_text().splitlines()[1:]:
        patient, start, end, died = line.split(",")
        events.append({"type": "observed", "patient_id": patient, "start": start, "end": end})
        if died == "1":
            events.append({"type": "death", "patient_id": patient, "time": end})
    return write_events(out, events)


def _microseconds_an_event(snapshot, events, serving):
    """The worker's own time, with Kafka left out, which can only raise the ratio."""
    worker = BareWorker(Recommender(snapshot, serving))
    for number, value in enumerate(events):
        if number == len(events) - TIMED_EVENTS:
            start = time.perf_counter()
        worker.process(value)
        worker.flush()
    return 1e6 * (time.perf_counter() - start) / TIMED_EVENTS


def _costs(name, files, snapshot_file, days, flags=()):
    without = cost("fit", *files, "--no-risk", "--out", snapshot_file)
    with_risks = cost("fit", *files, *flags, "--out", snapshot_file)
    ratio = with_risks.seconds / without.seconds
    show(f"{name}: fit without risks, and with", f"{without}; {with_risks}: {ratio:.2f} times")

    snapshot = harm_stream.load_snapshot(snapshot_file)
    events = [encode_event(event) for event, _ in zip(harm_stream.read(*files), range(100_000), strict=False)]
    plain = _microseconds_an_event(snapshot, events, Serving())
    risky = _microseconds_an_event(snapshot, events, Serving(risk_days=days))
    show(f"{name}: µs an event without risks, and with", f"{plain:.0f}, {risky:.0f}: {risky / plain:.2f} times")


def run(folder):
    harm("fit", *cohort_files("nafld")[0], "--out", folder / "compiled.harm")  # compile the risks' kernels, untimed
    for name in ("meps", "nafld"):
        files, data = cohort_files(name)
        days = json.loads((data / "question.json").read_text())["days"]
        _costs(name, files, folder / name, days)
        later = ("--test", data / "test.csv", "--test", later_follow_up(data, folder / "later.jsonl"))
        printed = harm("evaluate", *files, *later, "--snapshot", folder / name, "--risk-days", days).stdout
        print(printed[printed.index("Risks in the") :], flush=True)
    system = HealthSystem(patients=HEALTH_SYSTEM_PATIENTS, encounters=9 * HEALTH_SYSTEM_PATIENTS)
    _costs("health system", write_csv(system, folder), folder / "system", days=365, flags=["--risk"])
