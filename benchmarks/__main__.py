"""`make bench` runs them all, one at a time. `make bench ONLY="nuts fits"` runs some."""

import platform
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import psutil

from testbed.command import REFERENCE_FILES, harm

TIMED = (
    "nuts",
    "fits",
    "warm",
    "cluster",
    "senders",
    "population",
    "memory",
    "history",
    "busy_patient",
    "width",
    "matching",
    "alerts",
    "risk",
    "reading",
    "worklist",
    "case_counts",
    "compare",
    "monitor",
    "other_events",
    "speed",
)
UNTIMED = (
    "accuracy",
    "trees",
    "ablation",
    "samples",
    "paper",
    "pairing",
    "calibration",
    "coverage",
    "intervals",
    "backtests",
    "approximations",
    "traits",
    "snapshot_size",
    "kills",
    "monitor_alarms",
)

if __name__ == "__main__":
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        for prior in ("paper", "pooled"):  # compile the kernels, which an installation does once
            harm("fit", *REFERENCE_FILES, "--prior", prior, "--out", Path(scratch, "compiled.harm"))
        for name in sys.argv[1:] or TIMED + UNTIMED:
            module = import_module(f"benchmarks.{name}")
            print(f"\n== {name}: {module.__doc__.splitlines()[0]}", flush=True)
            (folder := Path(scratch, name)).mkdir()
            module.run(folder)
