"""How a task's arguments and result travel through Dask.

Dask writes a failed task's arguments to its logs, and those hold patient data and Kafka's password. So arguments
travel sealed, and a task never fails as Dask sees it: its error comes back as its result.
"""

import pickle
import sys
import traceback
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dask.sizeof import sizeof

from harm_stream.errors import DaskError, HarmError
from harm_stream.records.record import Record

_SAMPLED_ITEMS = 20  # of a long list, to judge its size by
_BYTES_PER_ENCOUNTER = 1000


class Sealed:
    """A value that Dask neither looks into nor prints."""

    def __init__(self, value: object) -> None:
        self._data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def open(self) -> Any:
        return pickle.loads(self._data)

    def __repr__(self) -> str:
        return "<sealed>"


class Outcome:
    """A task's result, or the error that it or one of its arguments met."""

    def __init__(self, value: object = None, error: Exception | None = None) -> None:
        self._value = value
        self.error = error
        self._size = _size_of(value)

    def open(self) -> Any:
        if self.error:
            raise self.error
        return self._value

    def __sizeof__(self) -> int:
        """Dask decides by this what to spill, and which worker a task should go to."""
        return self._size

    def __repr__(self) -> str:
        return "<outcome>"


def run_task(expected_release: str, function: Sealed, *arguments: Sealed | Outcome) -> Outcome:
    for argument in arguments:
        if isinstance(argument, Outcome) and argument.error:
            return argument
    if release() != expected_release:  # this worker joined after the others were checked
        return Outcome(error=DaskError(f"a Dask worker has harm-stream {release()}, and this is {expected_release}"))
    task: Callable[..., object] = function.open()
    try:
        return Outcome(task(*(argument.open() for argument in arguments)))
    except (HarmError, OSError, MemoryError) as error:
        return Outcome(error=error)
    except Exception as error:  # its text could quote the data
        return Outcome(
            error=HarmError(f"a task failed on a Dask worker, with {type(error).__name__} in {_where(error)}")
        )


def _where(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{Path(frame.filename).name}, line {frame.lineno}"


@cache
def release() -> str:
    """The version, and a digest of the source. Two builds of one version may differ, and must not be mixed."""
    digest = sha256()
    for package in ("harm_stream", "harm_offline"):
        folder = Path(import_module(package).__path__[0])
        for path in sorted(folder.rglob("*.py"), key=lambda path: path.as_posix()):
            digest.update(path.read_text(encoding="utf-8").encode())
    return f"{version('harm-stream')} ({digest.hexdigest()[:8]})"


def _size_of(value: object) -> int:
    """About how many bytes a value holds. Dask's own guess stops at our classes."""
    if isinstance(value, dict):
        return sys.getsizeof(value) + _size_of(list(value.values()))
    if isinstance(value, list | tuple):
        sampled = value[:: max(1, len(value) // _SAMPLED_ITEMS)]
        return sys.getsizeof(value) + sum(map(_size_of, sampled)) * len(value) // max(1, len(sampled))
    if isinstance(value, Record):
        return _BYTES_PER_ENCOUNTER * (1 + len(value.encounters))
    if hasattr(value, "__dict__") and not isinstance(value, type):
        return _size_of(vars(value))
    return int(sizeof(value))
