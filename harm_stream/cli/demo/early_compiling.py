"""Compiles the kernels that rank and that assess, on other cores, while the demo's fit compiles those that sample.

The fit and the worker then find them in Numba's cache. A kernel is compiled by calling it, and any snapshot will do.
"""

import os
import subprocess
import sys
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from harm_stream.cli import collect_rarely
from harm_stream.files import load_snapshot, output
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot, encode_snapshot
from harm_stream.records.record import Record
from harm_stream.stream.kafka.embedded import child_process

Kernels = Literal["ranking", "risks"]


def started(folder: Path, kernels: Kernels) -> AbstractContextManager[subprocess.Popen[bytes]]:
    """The process waits until a snapshot is left for it."""
    return child_process([sys.executable, "-m", __name__, str(folder / kernels)])


def leave(folder: Path, kernels: Kernels, snapshot: Snapshot) -> None:
    with output(folder / kernels) as stream:  # it appears only once it is whole
        stream.write(encode_snapshot(snapshot))


def _compile(file: Path) -> None:
    if file.name == "risks":
        os.nice(10)  # they are needed last
    while not file.exists():
        time.sleep(0.05)
    recommender = Recommender(load_snapshot(file), Serving())
    if file.name == "risks":
        recommender.risks(Record("anyone"), day=None, days=1)
    else:
        recommender.predict(Record("anyone"), "any")


if __name__ == "__main__":
    collect_rarely()
    _compile(Path(sys.argv[1]))
