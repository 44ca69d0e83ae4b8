from pathlib import Path

from harm_stream.cli.deployment import KAFKA, KafkaOptions
from harm_stream.files import check_writable, output
from harm_stream.terminal import say


def export(*, out: Path, kafka: KafkaOptions = KAFKA) -> None:
    """Write every patient, every erasure and the served snapshot to one file, for `restore`.

    Example: `harm-stream export --out patients.export --broker 127.0.0.1:9092`

    Parameters
    ----------
    out
        The file to write. It holds patient data, and is not encrypted.
    """
    import asyncio

    from harm_stream.stream import backup
    from harm_stream.stream.audit import audited

    check_writable(out, ())
    cluster = kafka.cluster()
    with output(out) as stream:
        summary = asyncio.run(audited(cluster, "export", backup.export(cluster, stream), route="export"))
    say(f"Exported {summary.patients:,} patients, and {'the served' if summary.has_snapshot else 'no'} snapshot.")
    if summary.damaged:
        say(f"warning: {summary.damaged:,} more are damaged, and were exported as they are. `doctor` lists them.")
    if summary.waiting:
        say(
            f"warning: about {summary.waiting:,} events were still waiting, and are not in the file. To move a "
            "deployment, stop its producers and let the workers catch up first."
        )
