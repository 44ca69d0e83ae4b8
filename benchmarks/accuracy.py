"""`evaluate` on the diabetes, MEPS and eICU splits, with default settings."""

from testbed.command import SAMPLES, harm


def run(folder):
    for name in ("diabetes", "eicu", "meps"):
        data = SAMPLES / name
        printed = harm("evaluate", data / "patients.csv", data / "train.csv", "--test", data / "test.csv").stdout
        print(f"{name}: {printed}", flush=True)
