"""Where the parts of a relational export meet, whatever order its files came in.

They wait in SQLite's private temporary database, which spills to a file that has no name, so memory stays flat.
"""

import sqlite3
from itertools import groupby
from operator import itemgetter

import msgspec

from harm_stream.feeds.chart import Chart
from harm_stream.feeds.context import Context, Placed
from harm_stream.feeds.facts import Fact
from harm_stream.feeds.notes import Notes

_CACHE_KIBIBYTES = 32_000
_FACTS_BY_PATIENT = """
    SELECT coalesce(notes.value, facts.patient) AS patient_id, facts.fact
    FROM facts LEFT JOIN notes ON notes.key = facts.alias
    ORDER BY patient_id, facts.rowid
"""
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Fact).decode


class Stage:
    """Readers add facts and notes in any order, and `drain` gives them back as events, patient by patient."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.row_factory = sqlite3.Row
        self._database.execute("PRAGMA journal_mode = OFF")
        self._database.execute(f"PRAGMA cache_size = -{_CACHE_KIBIBYTES}")  # a positive size would be in pages
        self._database.execute("CREATE TABLE facts (patient TEXT, alias TEXT, fact BLOB)")
        self.notes = Notes(self._database)

    def close(self) -> None:
        self._database.close()

    def add(self, patient_id: str, fact: Fact, alias: str | None = None) -> None:
        """Keep a fact. If `alias` is noted by the end, the fact belongs to the patient whom it stands for."""
        row = (patient_id, alias, _encode(fact))
        self._database.execute("INSERT INTO facts (patient, alias, fact) VALUES (?, ?, ?)", row)

    def drain(self, context: Context, today: str | None = None) -> Placed:
        """Each patient's events, after which the facts are gone. Notes are kept."""
        cursor = self._database.execute(_FACTS_BY_PATIENT)
        for patient_id, rows in groupby(cursor, key=itemgetter("patient_id")):
            facts = [_decode(row["fact"]) for row in rows]
            yield from Chart(patient_id, facts, self.notes, context).events(today)
        self.discard()

    def discard(self) -> None:
        """Forget the facts, and keep the notes."""
        self._database.execute("DELETE FROM facts")

    def limit_notes(self, count: int) -> None:
        """Forget all but the latest notes."""
        self.notes.keep_latest(count)
