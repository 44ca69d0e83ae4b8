"""Fitting the diabetes training set."""

from benchmarks.harness import diabetes_snapshot, show
from harm_stream import load_snapshot


def run(folder):
    path, spent = diabetes_snapshot(folder.parent)
    estimates = load_snapshot(path).diagnostics.estimates
    show("fit: time, memory", f"{spent.seconds:.0f} s, {spent.gigabytes:.2f} GB")
    show(
        "worst R-hat, least bulk ESS",
        f"{max(e.r_hat for e in estimates):.3f}, {min(e.ess_bulk for e in estimates):.0f}",
    )
