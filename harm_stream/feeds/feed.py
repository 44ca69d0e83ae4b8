"""Files, folders, frames and events in memory, read as one stream of events."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import msgspec

from harm_stream.errors import InputError, UsageError
from harm_stream.feeds.code_map import CodeMap
from harm_stream.feeds.containers.frames import Frame
from harm_stream.feeds.containers.sources import files_in, opened
from harm_stream.feeds.containers.table import has
from harm_stream.feeds.context import Choices, Context, DateOrder, Placed
from harm_stream.feeds.formats import Formats, UnknownFormatError, tables
from harm_stream.feeds.identity import Identity
from harm_stream.feeds.native import required
from harm_stream.feeds.stage import Stage
from harm_stream.feeds.tabular.mapping import load_mapping, shipped_mappings
from harm_stream.files import STANDARD_STREAM
from harm_stream.messengers import Messenger
from harm_stream.records import limits
from harm_stream.records.events import Event, make_event

_Result = TypeVar("_Result")
_PROSE = (".md", ".rst", ".pdf", ".html", ".toml")
_UNREAD_FILES_NAMED = 10


class GivenEvents(NamedTuple):
    """Events that a Python caller holds, not yet checked, and what errors call them."""

    name: str
    items: Iterable[object]


Input = Path | Frame | GivenEvents


class Elsewhere(Protocol):
    """Another process that can read a Parquet file in a native layout, since that needs no other file."""

    def can_read(self, path: Path) -> bool: ...

    def read(self, path: Path) -> None:
        """Its events belong after those that the feed has given so far, and before the rest."""


class Tally(NamedTuple):
    read: Counter[str]  # by kind of event
    skipped: Counter[str]  # by reason
    warnings: list[str]


class Feed:
    """The events of some inputs, in the order given. The path `-` is standard input.

    Native files and HL7 v2 are a stream. The tables and resources of an export are joined first.
    """

    def __init__(self, inputs: Sequence[Input], choices: Choices | None = None) -> None:
        self._inputs = list(inputs)
        self._context = Context(choices or Choices(shipped_mappings()))
        self._read: Counter[str] = Counter()
        self._elsewhere: Elsewhere | None = None
        self.choices = self._context.choices
        paths = [given for given in inputs if isinstance(given, Path)]
        for path in paths:
            if path != STANDARD_STREAM and not path.exists():
                raise InputError(f"{path}: no such file")
        self.names = [_name(given) for given in inputs]
        # Answers to a pipe should not wait in a buffer.
        self.is_live = any(not (path.is_file() or path.is_dir()) for path in paths)

    def as_of(self, date: str) -> "Feed":
        """This feed, in which nothing that is dated later decides the day for which an age is worked out."""
        self.choices = replace(self.choices, as_of=date)
        self._context.choices = self.choices
        return self

    def __iter__(self) -> Iterator[Event]:
        for _, event in self.placed():
            yield event

    def placed(self, elsewhere: Elsewhere | None = None) -> Placed:
        """Each event, after the words that say where it was. Those of a file that is read `elsewhere` are left out."""
        self._elsewhere = elsewhere
        code_map = self.choices.code_map
        try:
            for place, event in self._read_inputs():
                self._read[type(event).__name__.lower()] += 1
                yield place, code_map.apply(event) if code_map else event
        except sqlite3.OperationalError as error:
            raise OSError(f"the temporary folder cannot hold this input while it is joined: {error}") from None

    def through(self, apply: Callable[[Event], _Result]) -> Iterator[_Result]:
        """Apply each event. One that is refused is reported with its file and line."""
        for place, event in self.placed():
            try:
                yield apply(event)
            except InputError as error:
                raise error.at(place) from None

    def tally(self) -> Tally:
        return Tally(self._read, self._context.skipped, self._context.warnings)

    def add(self, tally: Tally) -> None:
        """Count what was read elsewhere."""
        self._read.update(tally.read)
        self._context.skipped.update(tally.skipped)
        self._context.warnings += tally.warnings

    def summary(self) -> str:
        """The warnings, and then what was read and skipped, as a command prints them."""
        warnings = [f"warning: {warning}." for warning in self._context.warnings]
        return "\n".join([*warnings, account(self._read, self._context.skipped)])

    def tell(self, messenger: Messenger) -> None:
        """Pass on what `summary` holds, each part by its kind."""
        for warning in self._context.warnings:
            messenger.warn(warning)
        sentences = account(self._read, self._context.skipped)
        if self._context.skipped.total():
            messenger.left_out(sentences)
        else:
            messenger.step(sentences)

    def _read_inputs(self) -> Placed:
        with closing(Stage()) as stage:
            formats = Formats(self._context, stage)
            for given in self._inputs:
                yield from self._read_input(given, formats, stage)
            yield from stage.drain(self._context)

    def _read_input(self, given: Input, formats: Formats, stage: Stage) -> Placed:
        if isinstance(given, GivenEvents):
            yield from self._after_staged([_checked_events(given)], stage)
        elif isinstance(given, Frame):
            yield from self._after_staged(formats.read_frame(given), stage)
        elif given.is_dir():
            yield from self._read_folder(given, formats, stage)
        elif self._elsewhere and formats.is_native_parquet(given) and self._elsewhere.can_read(given):
            yield from stage.drain(self._context)
            self._elsewhere.read(given)
        else:
            with opened(given) as source:
                yield from self._after_staged(formats.read(source), stage)

    def _read_folder(self, folder: Path, formats: Formats, stage: Stage) -> Placed:
        paths = files_in(folder)
        unknown = []
        for path in paths:
            if path.suffix in _PROSE or not path.is_file():
                unknown.append(path)
                continue
            try:
                yield from self._read_input(path, formats, stage)
            except UnknownFormatError:
                unknown.append(path)
        if len(unknown) == len(paths):
            raise InputError(f"{folder}: no file in it has a known format. To name your own columns, pass --mapping")
        if unknown:
            self._pass_over(folder, unknown)

    def _pass_over(self, folder: Path, unknown: list[Path]) -> None:
        self._context.skipped["files of no known format"] += len(unknown)
        names = [str(path.relative_to(folder)) for path in unknown[:_UNREAD_FILES_NAMED]]
        if len(unknown) > len(names):
            names.append("…")
        self._context.warnings.append(f"in {folder}, these were not read: {', '.join(names)}")

    def _after_staged(self, streams: Iterable[Placed], stage: Stage) -> Placed:
        """An export that was given before a stream is joined and read first, which keeps the inputs in order."""
        for events in streams:
            yield from stage.drain(self._context)
            yield from events


def _name(given: Input) -> str:
    if given == STANDARD_STREAM:
        return "standard input"
    return given.resolve().name if isinstance(given, Path) else given.name


def _checked_events(given: GivenEvents) -> Placed:
    for position, item in enumerate(given.items):
        place = f"{given.name}, item {position}"
        try:
            event = _checked_event(item)
        except InputError as error:
            raise error.at(place) from None
        yield place, event


def _checked_event(item: object) -> Event:
    if isinstance(item, Mapping):
        return make_event(item)
    if not isinstance(item, Event):
        raise InputError(
            f"expected an event or a dict, got {type(item).__name__}. Give each path or frame as an argument of its own"
        )
    # A struct's constructor checks no types or limits.
    try:
        fields = msgspec.to_builtins(item)
    except TypeError as error:
        raise InputError(str(error)) from None
    return make_event(fields)


def account(read: Counter[str], skipped: Counter[str]) -> str:
    """Say how many events of each kind were read, and what was skipped and why.

    >>> account(Counter(condition=4506, patient=1), Counter({"refuted": 9, "without a code": 3}))
    'Read 4,506 conditions, 1 patient. Skipped 12: 9 refuted, 3 without a code.'
    """
    kinds = []
    for kind, count in read.most_common():
        noun = "observed period" if kind == "observed" else kind
        kinds.append(f"1 {noun}" if count == 1 else f"{count:,} {noun}s")
    reasons = [f"{count:,} {reason}" for reason, count in skipped.most_common() if count]
    sentences = f"Read {', '.join(kinds) or 'no events'}."
    if reasons:
        sentences += f" Skipped {skipped.total():,}: {', '.join(reasons)}."
    return sentences


def load_choices(
    *,
    mapping: Path | None,
    code_map: Path | None,
    prefer_system: tuple[str, ...],
    encoding: str | None,
    date_order: DateOrder | None,
    id_authority: tuple[str, ...],
    qualify_ids: bool,
) -> Choices:
    """The user's choices about reading, with the files that they name loaded."""
    try:
        b"a".decode(encoding or "utf-8", "ignore")  # unlike a look-up, this also refuses codecs that are not for text
    except (LookupError, ValueError):
        raise UsageError(f"--encoding: there is no encoding named {encoding!r}") from None
    mappings = shipped_mappings()
    if mapping:
        mappings = (load_mapping(mapping), *mappings)
    identity = Identity.of(id_authority, qualified=qualify_ids)
    choices = Choices(
        mappings, encoding=encoding, date_order=date_order, prefer_systems=prefer_system, identity=identity
    )
    if code_map:
        return replace(choices, code_map=_load_code_map(code_map, choices))
    return choices


def _load_code_map(path: Path, choices: Choices) -> CodeMap:
    code_map = CodeMap()
    found_table = False
    with opened(path) as source:
        for table in tables(source, Context(choices), lambda header: has(header, "code", "group")):
            found_table = True
            for place, (system, code, group, display) in table.select("system", "code", "group", "display"):
                code = required(place, "code", code)
                group = required(place, "group", group)[: limits.NAME_LENGTH]
                code_map.add(choices.system(system), code, group, display or None)
    if not found_table:
        raise InputError(f"{path}, line 1: a code map needs the columns code and group")
    return code_map
