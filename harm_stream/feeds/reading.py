"""Files to events."""

import codecs
import io
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TypeVar, cast

from harm_stream.errors import InputError
from harm_stream.feeds import native
from harm_stream.model.events import Event

_Result = TypeVar("_Result")


class Feed:
    """The events of some files in the order given, read as a stream. `-` is standard input."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = list(paths) or [Path("-")]
        self.names = ["standard input" if str(path) == "-" else path.name for path in self._paths]
        self.read: Counter[str] = Counter()
        self.is_live = any(not path.is_file() for path in self._paths)  # so answers should not wait in a buffer
        self._place = ""
        for path in self._paths:
            if str(path) != "-" and not path.exists():
                raise InputError(f"{path}: no such file")

    def __iter__(self) -> Iterator[Event]:
        for path in self._paths:
            for self._place, event in _events(path):
                self.read[type(event).__name__.lower()] += 1
                yield event

    def through(self, apply: Callable[[Event], _Result]) -> Iterator[_Result]:
        """Apply each event. One that is refused is reported with its file and line."""
        for event in self:
            try:
                yield apply(event)
            except InputError as error:
                raise error.at(self._place) from None

    def summary(self) -> str:
        counts = ", ".join(f"{count:,} {kind}{'s' * (count != 1)}" for kind, count in self.read.most_common())
        return f"Read {counts or 'no events'}."


def _events(path: Path) -> Iterator[tuple[str, Event]]:
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    try:
        with nullcontext(cast(io.BufferedReader, sys.stdin.buffer)) if piped else path.open("rb") as stream:
            if stream.peek(3).startswith(codecs.BOM_UTF8):
                stream.read(3)
            if start := stream.peek(64):
                is_json = start.lstrip()[:1] in (b"{", b"[", b"")
                yield from (native.json_lines if is_json else native.table)(name, stream)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
