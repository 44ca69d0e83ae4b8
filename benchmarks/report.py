"""The report on the diabetes training set."""

from benchmarks.harness import DIABETES_FILES, cost, diabetes_snapshot, show


def run(folder):
    snapshot, out = diabetes_snapshot(folder.parent)[0], folder / "report.html"
    spent = cost("report", *DIABETES_FILES[:2], "--snapshot", snapshot, "--out", out)
    show("time, size", f"{spent.seconds:.0f} s, {out.stat().st_size / 1e6:.1f} MB")
