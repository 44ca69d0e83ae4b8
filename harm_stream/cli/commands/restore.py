from pathlib import Path

from harm_stream.cli.deployment import KAFKA, KEEP, KafkaOptions
from harm_stream.terminal import say


def restore(file: Path, /, *, kafka: KafkaOptions = KAFKA) -> None:
    """Fill an empty deployment from an export. It may be on another cluster, or have more partitions.

    Example: `harm-stream restore patients.export --prefix harm2 --partitions 16`

    Parameters
    ----------
    file
        What `export` wrote.
    """
    import asyncio

    from harm_stream.stream import backup
    from harm_stream.stream.audit import audited

    cluster = kafka.cluster()
    summary = asyncio.run(audited(cluster, "restore", backup.restore(cluster, file, KEEP), route="restore"))
    snapshot = "its snapshot" if summary.has_snapshot else "no snapshot"
    say(f"Restored {summary.patients:,} patient ids to {cluster.changelog}, and published {snapshot}.")
