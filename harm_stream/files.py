"""Files that are either whole or absent."""

import csv
import io
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from harm_stream.errors import SnapshotError, UsageError

if TYPE_CHECKING:
    from harm_stream.model.snapshot import Snapshot

STANDARD_STREAM = Path("-")  # standard input or standard output, in place of a file


@contextmanager
def output(path: Path | None) -> Iterator[IO[bytes]]:
    """Write to standard output, or replace `path` in one step once the block has finished.

    The file is readable by its owner alone, because it may hold patient data.
    """
    if path is None or path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    try:
        descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(descriptor, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(descriptor)
        Path(draft).replace(target)
    finally:
        Path(draft).unlink(missing_ok=True)


def check_writable(path: Path | None, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot or must not be written, before long work and not after it."""
    if path is None or path == STANDARD_STREAM:
        return
    if any(path.resolve() == other.resolve() for other in inputs):
        raise UsageError(f"{path} is also an input, and would be overwritten")
    can_be_made = path.exists() or os.access(path.resolve().parent, os.W_OK)
    if path.is_dir() or not can_be_made:
        raise OSError(0, "cannot write a file there", str(path))


def not_a_formula(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless a quote comes first."""
    looks_like_formula = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if looks_like_formula else cell


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue().encode()


def load_snapshot(path: str | os.PathLike[str]) -> "Snapshot":
    """Read a snapshot that `harm-stream fit` wrote. Raises `SnapshotError` with the cause."""
    from harm_stream.model.snapshot import decode_snapshot

    try:
        return decode_snapshot(Path(path).read_bytes())
    except OSError as error:
        raise SnapshotError(f"{path}: {error.strerror}") from None
    except SnapshotError as error:
        raise SnapshotError(f"{path}: {error}") from None
