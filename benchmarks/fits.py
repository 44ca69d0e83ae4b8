"""Default fits of three real cohorts and a simulated trial, and a replay, each beside the latest release's."""

from benchmarks.harness import TRIAL, cost, diagnostics_of, show
from testbed.command import REFERENCE_FILES, SAMPLES, harm
from testbed.released import LATEST, unpack_release

MEPS = [SAMPLES / "meps" / name for name in ("patients.csv", "observed.jsonl", "train.csv")]


def run(folder):
    release = unpack_release(LATEST, folder / "release")

    def compare(name, *arguments, out):
        then = cost(*arguments, "--out", folder / f"then.{out}", cwd=release)
        now = cost(*arguments, "--out", folder / f"now.{out}")
        ratio = then.seconds / now.seconds
        show(f"{name}: time and memory, now and at {LATEST}", f"{now}; {then}: {ratio:.2f} times as fast")

    harm("simulate", "--kind", "clinic", "--out", folder / "clinic.jsonl")
    for checkout in (release, None):  # compile the kernels
        cost("fit", *REFERENCE_FILES, "--out", folder / "compiled.harm", cwd=checkout)
        cost("fit", folder / "clinic.jsonl", "--out", folder / "compiled.harm", cwd=checkout)
        given = (folder / "clinic.jsonl", "--snapshot", folder / "compiled.harm", "--risk-days", 180)
        cost("predict", *given, cwd=checkout)

    harm("simulate", *TRIAL, "--out", folder / "trial.jsonl")
    cohorts = {name: [SAMPLES / name / "patients.csv", SAMPLES / name / "train.csv"] for name in ("diabetes", "eicu")}
    cohorts |= {"the trial": [folder / "trial.jsonl"], "meps, with risks": MEPS}
    for name, files in cohorts.items():
        compare(name, "fit", *files, out="harm")
        show(f"{name}: draws a chain, worst R-hat, least bulk ESS", diagnostics_of(folder / "now.harm"))
    replay = ("predict", *MEPS, "--snapshot", folder / "then.harm")
    compare("meps's events", *replay, out="jsonl")
    compare("meps's events, with risks", *replay, "--risk-days", 180, out="jsonl")
