"""What `inspect` shows: how each file is read, and what comes of it."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from harm_stream.errors import InputError
from harm_stream.feeds.containers.members import Member
from harm_stream.feeds.containers.unread import UnknownFormatError
from harm_stream.feeds.context import Context
from harm_stream.feeds.feed import Feed, account
from harm_stream.feeds.formats import UnknownTableError, tables
from harm_stream.feeds.tabular.draft import could_be_header, draft_mapping
from harm_stream.records.events import Condition, Event, Replace, encode_event
from harm_stream.records.times import DATE_LENGTH

_EXAMPLES = 3
_SYSTEMS_SHOWN = 8


@dataclass
class _Outcome:
    """Of one file, or one sheet."""

    kinds: Counter[str] = field(default_factory=Counter)
    systems: Counter[str] = field(default_factory=Counter)
    days: set[str] = field(default_factory=set)
    undated: int = 0
    examples: list[Event] = field(default_factory=list)
    _seen: set[int] = field(default_factory=set)  # hashes of ids, which are smaller

    def add(self, event: Event) -> None:
        self.kinds[type(event).__name__.lower()] += 1
        self._seen.add(hash(event.patient_id))
        if len(self.examples) < _EXAMPLES:
            self.examples.append(event)
        if isinstance(event, Condition | Replace):
            for condition in event.conditions if isinstance(event, Replace) else [event]:
                self.systems[condition.system or "no system"] += 1
                if time := condition.time or event.time:
                    self.days.add(time[:DATE_LENGTH])
                else:
                    self.undated += 1

    def lines(self) -> list[str]:
        if not self.kinds:
            return ["It gives no events of its own."]
        lines = [f"{account(self.kinds, Counter())} Patients: {len(self._seen):,}."]
        if self.systems:
            span = f"{min(self.days)} to {max(self.days)}" if self.days else "none"
            lines.append(f"Dates: {span}. Conditions with no date: {self.undated:,}.")
            systems = [f"{system} ({count:,})" for system, count in self.systems.most_common(_SYSTEMS_SHOWN)]
            lines.append(f"Code systems: {', '.join(systems)}.")
        return lines + [encode_event(event).decode() for event in self.examples]


class Inspection:
    """Reads the whole feed, and goes on past a file that fails."""

    def __init__(self, feed: Feed) -> None:
        self.damage: list[InputError] = []  # what would stop any other command
        self._feed = feed
        self._outcomes: defaultdict[str, _Outcome] = defaultdict(_Outcome)
        self._failures: dict[str, list[str]] = {}
        feed.on_failure = self._failed
        try:
            for place, event in feed.placed():
                self._outcomes[self._file_of(place)].add(event)
        except InputError as error:  # while an export was joined
            self.damage.append(error)

    def text(self) -> str:
        sections = []
        for name, format_name in self._feed.formats.items():
            lines = self._outcomes[name].lines() + self._failures.get(name, [])
            sections.append("\n  ".join([f"{name}: {format_name}", *lines]))
        for name, lines in self._failures.items():
            if name not in self._feed.formats:
                sections.append("\n  ".join([f"{name}: not read", *lines]))
        return "\n\n".join([*sections, self._feed.summary()])

    def _file_of(self, place: str) -> str:
        """A place is a file's name, and then such parts as a line and an entry."""
        while place and place not in self._feed.formats:
            place, _, _ = place.rpartition(", ")
        return place

    def _failed(self, member: Member, error: InputError) -> None:
        if not isinstance(error, UnknownFormatError):
            self.damage.append(error)
        draft = self._draft(member) if isinstance(error, UnknownTableError) else []
        advice = ["Its columns are not known. Save this draft as a file, and pass that as --mapping:", *draft]
        self._failures[member.name] = advice if draft else [f"{error}."]

    def _draft(self, member: Member) -> list[str]:
        if member.path and not member.path.is_file():  # a pipe cannot be read again
            return []
        with suppress(InputError), member.open() as source:
            for table in tables(source, Context(self._feed.choices), could_be_header):
                return draft_mapping(table).splitlines()
        return []
