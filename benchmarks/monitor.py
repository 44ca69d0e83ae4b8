"""What the monitor finds in the last six months of MEPS, and its time against a fit's."""

from benchmarks.harness import cost, show
from benchmarks.risk import cohort_files, later_follow_up
from harm_offline.simulate.clinic import FIRST_DAY, Clinic
from harm_stream.errors import ExitCode
from harm_stream.records.events import encode_event
from testbed.command import harm
from testbed.feed_faults import day_of

PATIENTS = 100_000


def on_meps(folder):
    files, data = cohort_files("meps")
    harm("fit", *files, "--outcomes", data / "outcomes.toml", "--out", folder / "meps.harm")
    later = (data / "test.csv", later_follow_up(data, folder / "later.jsonl"))
    print(harm("monitor", *files, *later, "--snapshot", folder / "meps.harm", status=ExitCode.REFUSED).stdout)


def against_a_fit(folder, patients):
    """The fit reads two years, and the monitor those and one more."""
    with (folder / "earlier.jsonl").open("wb") as earlier, (folder / "later.jsonl").open("wb") as later:
        for event in Clinic(patients).events():
            days = day_of(event) - FIRST_DAY.toordinal()
            if days < 3 * 365:
                (earlier if days < 2 * 365 else later).write(encode_event(event) + b"\n")
    fit = cost("fit", earlier.name, "--out", folder / "clinic.harm")
    flags = ("--snapshot", folder / "clinic.harm")
    monitor = cost("monitor", earlier.name, later.name, *flags, statuses=(ExitCode.OK, ExitCode.REFUSED))
    show(f"{patients:,} patients: fit, and monitor", f"{fit}; {monitor}: {monitor.seconds / fit.seconds:.2f} times")


def run(folder):
    on_meps(folder)
    against_a_fit(folder, PATIENTS)
