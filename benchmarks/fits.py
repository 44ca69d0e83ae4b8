"""Default fits of three real cohorts and a simulated trial, each beside the latest release's."""

from benchmarks.harness import TRIAL, cost, diagnostics_of, show
from testbed.command import REFERENCE_FILES, SAMPLES, harm
from testbed.released import LATEST, unpack_release


def run(folder):
    release = unpack_release(LATEST, folder / "release")
    cost("fit", *REFERENCE_FILES, "--out", folder / "compiled.harm", cwd=release)
    harm("simulate", *TRIAL, "--out", folder / "trial.jsonl")
    cohorts = {
        name: [SAMPLES / name / "patients.csv", SAMPLES / name / "train.csv"] for name in ("diabetes", "meps", "eicu")
    }
    cohorts["the trial"] = [folder / "trial.jsonl"]
    for name, files in cohorts.items():
        then = cost("fit", *files, "--out", folder / "then.harm", cwd=release)
        now = cost("fit", *files, "--out", folder / "now.harm")
        show(f"{name}: time and memory, now and at {LATEST}", f"{now}; {then}: {then.seconds / now.seconds:.1f} times")
        show(f"{name}: draws a chain, worst R-hat, least bulk ESS", diagnostics_of(folder / "now.harm"))
