"""Today's worker, the last release's and their peers, each on topics of its own and with one snapshot."""

from contextlib import contextmanager

from benchmarks.harness import DIABETES_FILES
from benchmarks.speed.release import release_folder, released_snapshot
from testbed.command import COMMAND
from testbed.deployment import Deployment

PEER = [COMMAND[0], "-m", "benchmarks.peers"]


def shared_snapshot(scratch):
    return released_snapshot(scratch, *DIABETES_FILES[:2])


@contextmanager
def deployed(kafka, folder):
    """The release publishes the snapshot, so that it is in a form that both workers read."""
    with Deployment(kafka.address, folder, partitions=8, session_timeout=10) as deployment:
        snapshot = shared_snapshot(folder.parent)
        assert deployment.start("publish", "publish", snapshot, cwd=release_folder(folder.parent)).wait() == 0
        yield deployment


def start(deployment, name):
    scratch = deployment.folder.parent
    if name == "worker":
        return deployment.worker(name=deployment.prefix)
    if name == "released worker":
        return deployment.worker(name=deployment.prefix, cwd=release_folder(scratch))
    arguments = (shared_snapshot(scratch), deployment.folder / deployment.prefix) if name == "textbook" else ()
    return deployment.start(name, name, *arguments, command=PEER)
