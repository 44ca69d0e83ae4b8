"""`evaluate` on the diabetes, MEPS and eICU splits, with default settings, and on MEPS with its other events."""

from testbed.command import SAMPLES, harm


def run(folder):
    for name in ("diabetes", "eicu", "meps"):
        data = SAMPLES / name
        printed = harm("evaluate", data / "patients.csv", data / "train.csv", "--test", data / "test.csv").stdout
        print(f"{name}: {printed}", flush=True)
    meps = SAMPLES / "meps"
    training = [meps / name for name in ("patients.csv", "train.csv", "other-events.csv.gz")]
    printed = harm("evaluate", *training, "--test", meps / "later.csv.gz").stdout
    print(f"meps, with its other events: {printed}", flush=True)
