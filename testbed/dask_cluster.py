"""A Dask scheduler and its workers on loopback, started as an operator would start them."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

from harm_stream.stream.kafka.embedded import child_process, is_listening
from testbed.kafka import wait_for
from testbed.ports import spare_port

_ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class DaskCluster(ExitStack):
    """`flags` and `env` go to the scheduler and to every worker."""

    def __init__(self, folder, protocol="tcp", flags=(), env=None):
        super().__init__()
        self.folder = Path(folder)
        self.workers = []
        self._flags = [*_ON_LOOPBACK, "--protocol", protocol, *map(str, flags)]
        self._env = env or {}
        port = spare_port()
        self.address = f"{protocol}://127.0.0.1:{port}"
        self.scheduler = self._start("scheduler", ["scheduler", "--port", str(port)])
        wait_for(lambda: is_listening(port), "the Dask scheduler")

    def add_worker(self, *flags, env=None, cwd=None):
        """One process with one thread. Nothing starts it again if it dies."""
        name = f"dask-worker-{len(self.workers)}"
        own = ["--nthreads", "1", "--no-nanny", "--local-directory", str(self.folder / name), *flags]
        worker = self._start(name, ["worker", self.address, *own], env, cwd)
        self.workers.append(worker)
        wait_for(lambda: "Registered to" in worker.log(), "a Dask worker")
        return worker

    def logs(self):
        return "".join(process.log() for process in (self.scheduler, *self.workers))

    def _start(self, name, arguments, env=None, cwd=None):
        log = self.folder / f"{name}.log"
        # Dask's nanny would set these for a worker: one thread of arithmetic, and freed memory given back.
        usual = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}
        process = self.enter_context(
            child_process(
                [sys.executable, "-m", "dask", *arguments, *self._flags],
                stderr=self.enter_context(log.open("wb")),
                env=os.environ | usual | self._env | (env or {}),
                cwd=cwd or self.folder,
            )
        )
        process.log = log.read_text
        return process
