"""Fitting the diabetes training set, and the choice of pairing."""

from benchmarks.harness import DIABETES_FILES, cost, show
from harm_stream import load_snapshot


def run(folder):
    spent = cost("fit", *DIABETES_FILES[:2], "--out", folder / "s.harm")
    estimates = load_snapshot(folder / "s.harm").diagnostics.estimates
    show("fit: time, memory", f"{spent.seconds:.0f} s, {spent.gigabytes:.2f} GB")
    show(
        "worst R-hat, least bulk ESS",
        f"{max(e.r_hat for e in estimates):.3f}, {min(e.ess_bulk for e in estimates):.0f}",
    )
