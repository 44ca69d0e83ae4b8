"""Telling formats apart by their content. A new one is a line here, and a module beside this."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harm_stream.errors import InputError
from harm_stream.feeds import native
from harm_stream.feeds.containers import xport
from harm_stream.feeds.containers.delimited import delimited_table
from harm_stream.feeds.containers.frames import Frame, header_and_rows
from harm_stream.feeds.containers.parquet import parquet_header, parquet_table
from harm_stream.feeds.containers.sources import Source
from harm_stream.feeds.containers.table import IsHeader, Table, checked_table, has
from harm_stream.feeds.containers.workbook import sheets
from harm_stream.feeds.context import Context, Placed
from harm_stream.feeds.fhir.reader import read_file
from harm_stream.feeds.hl7.reader import START, Hl7Reader
from harm_stream.feeds.stage import Stage
from harm_stream.feeds.tabular import custom, meds, omop, sdtm
from harm_stream.records import limits

# A reader either yields events, or leaves facts on the stage to be joined with those of other files.
TableReader = Callable[[Table, Context, Stage], Placed | None]


def _native_conditions(table: Table, context: Context, stage: Stage) -> Placed:
    return native.conditions(table, context)


def _native_patients(table: Table, context: Context, stage: Stage) -> Placed:
    return native.patients(table, context)


def _other_table(table: Table, context: Context, stage: Stage) -> None:
    context.skipped["tables that hold no conditions"] += 1


# Each reader, after the columns that it needs. A table goes to the first whose columns it has.
_TABLES: list[tuple[str, TableReader]] = [
    ("patient_id code", _native_conditions),
    ("person_id condition_concept_id condition_era_id", _other_table),
    ("person_id condition_concept_id", omop.conditions),
    ("person_id visit_detail_id visit_detail_concept_id", _other_table),
    ("person_id visit_occurrence_id visit_start_date", omop.visits),
    ("person_id visit_occurrence_id visit_start_datetime", omop.visits),
    ("person_id year_of_birth", omop.people),
    ("person_id gender_concept_id", omop.people),
    ("person_id observation_period_start_date", omop.observation_periods),
    ("person_id death_date", omop.deaths),
    ("concept_id concept_name", omop.concepts),
    ("USUBJID AEDECOD", sdtm.adverse_events),
    ("USUBJID AETERM", sdtm.adverse_events),
    ("USUBJID MHDECOD", sdtm.history),
    ("USUBJID MHTERM", sdtm.history),
    ("USUBJID SVSTDTC", sdtm.visits),
    ("USUBJID SEX", sdtm.demographics),
    ("USUBJID ARM", sdtm.demographics),
    ("STUDYID DOMAIN", _other_table),
    ("subject_id time code", meds.data),
    ("code description parent_codes", meds.codes),
    ("subject_id split", _other_table),
    ("patient_id", _native_patients),
]
_START_BYTES = len(xport.MAGIC) + 200  # enough to know any format by
_ZIP_MAGIC = b"PK\x03\x04"
_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"
_PARQUET_MAGIC = b"PAR1"
_JSON_START = re.compile(rb"\s*(\{|\[\s*\{)")
_WHOLE_LINE = re.compile(rb"\A\s*+\S[^\r\n]*+[\r\n]")
_RESOURCE = re.compile(rb'"resourceType"')


class UnknownFormatError(InputError):
    """In a folder, such a file is skipped."""


class Formats:
    """Hands each file or frame to the reader of its format."""

    def __init__(self, context: Context, stage: Stage) -> None:
        self._context = context
        self._stage = stage
        self._hl7 = Hl7Reader(context, stage.notes)

    def read(self, source: Source) -> Iterator[Placed]:
        """The streams of events in a file. What is left on the stage is not among them."""
        start = source.peek(_START_BYTES, _WHOLE_LINE)
        is_empty = not start.strip() and len(start) < _START_BYTES
        if is_empty:
            return
        if START.match(start):
            yield self._hl7.read_file(source)
        elif _JSON_START.match(start):
            yield from self._read_json(source)
        else:
            yield from self._read_tables(source)

    def read_frame(self, frame: Frame) -> Iterator[Placed]:
        """The same for a frame, which is read as a file with its columns would be."""
        header, rows = header_and_rows(frame, self._context)
        if not header:  # like an empty file
            return
        reader = self._reader(header)
        if reader is None:
            raise InputError(
                f"{frame.name}: there is no patient_id column, and this is not OMOP, SDTM or MEDS. "
                "Rename the columns, or pass a mapping that names them"
            )
        if events := reader(checked_table(frame.name, header, rows), self._context, self._stage):
            yield events

    def is_native_parquet(self, path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            if file.read(len(_PARQUET_MAGIC)) != _PARQUET_MAGIC:
                return False
        return self._reader(parquet_header(path)) in (_native_conditions, _native_patients)

    def _read_json(self, source: Source) -> Iterator[Placed]:
        """Native events, or FHIR."""
        first_line, _, _ = source.peek(limits.MESSAGE_BYTES, _WHOLE_LINE).lstrip().partition(b"\n")
        # A pipe is judged by its first line, because looking further could wait for ever.
        is_piped_event = source.is_live and b'"type"' in first_line and not _RESOURCE.search(first_line)
        if b'"patient_id"' in first_line or is_piped_event:
            yield native.json_lines(source)
        elif _RESOURCE.search(source.peek(limits.MESSAGE_BYTES, _RESOURCE)):
            read_file(source, self._context, self._stage)
        elif b'"patient_id"' in source.peek(limits.MESSAGE_BYTES) or source.name.endswith((".jsonl", ".ndjson")):
            yield native.json_lines(source)  # which says what is wrong with it
        else:
            raise UnknownFormatError(f"{source.name}, line 1: this JSON has no patient_id, and no FHIR resourceType")

    def _read_tables(self, source: Source) -> Iterator[Placed]:
        known = False
        for table in tables(source, self._context, lambda header: self._reader(header) is not None):
            if reader := self._reader(table.header):
                known = True
                if events := reader(table, self._context, self._stage):
                    yield events
        if not known:
            raise UnknownFormatError(
                f"{source.name}, line 1: there is no patient_id column, and this is not HL7 v2, FHIR JSON, OMOP, SDTM "
                "or MEDS. To name your own columns, pass --mapping"
            )

    def _reader(self, header: list[str]) -> TableReader | None:
        for mapping in self._context.choices.mappings:
            if custom.matches(mapping, header):
                return partial(custom.read, mapping)
        # A title may say "Patient ID" too, but a header has other columns.
        names = [name for name in header if name]
        if len(names) < 2 and header != ["patient_id"]:
            return None
        if native.is_follow_up(names):
            return _native_conditions
        for columns, reader in _TABLES:
            if has(header, *columns.split()):
                return reader
        return None


def tables(source: Source, context: Context, is_header: IsHeader) -> Iterator[Table]:
    """The tables in a file, whichever container holds them."""
    start = source.peek(len(xport.MAGIC), _WHOLE_LINE)
    if start.startswith(_ZIP_MAGIC):
        yield from sheets(source, context, is_header)
    elif start.startswith(_OLD_OFFICE_MAGIC):
        raise UnknownFormatError(f"{source.name}: this is an old or encrypted Office file. Save it as xlsx or CSV")
    elif start.startswith(_PARQUET_MAGIC):
        yield parquet_table(source)
    elif start == xport.MAGIC:
        yield xport.xport_table(source, context.choices.encoding)
    elif table := delimited_table(source, context.choices.encoding, is_header):
        yield table
