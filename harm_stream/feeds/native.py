"""The project's own formats: events as JSON Lines, and conditions or patients as CSV."""

import csv
import io
from collections.abc import Iterator
from typing import IO, Any

from harm_stream.errors import InputError
from harm_stream.model import limits
from harm_stream.model.events import Event, decode_event, make_event

_CONDITION_FIELDS = ("patient_id", "encounter_id", "code", "system", "display", "time", "event_id", "type")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


def json_lines(name: str, stream: IO[bytes]) -> Iterator[tuple[str, Event]]:
    for number, line in enumerate(iter(lambda: stream.readline(limits.MESSAGE_BYTES + 2), b""), 1):
        if line.isspace():
            continue
        place = f"{name}, line {number}"
        try:
            event = decode_event(line)
        except InputError as error:
            raise error.at(place) from None
        yield place, event


def table(name: str, stream: IO[bytes]) -> Iterator[tuple[str, Event]]:
    reader = csv.reader(_decoded(stream), strict=True)
    try:
        header = [column.strip() for column in next(reader)]
        if "patient_id" not in header:
            raise InputError("there is no patient_id column, and this is not JSON Lines")
        if len(set(header)) < len(header):
            raise InputError("two columns have the same name")
        for row in reader:
            if not any(row):
                continue
            if len(row) != len(header):
                raise InputError(f"there are {len(row)} fields, and the header has {len(header)}")
            cells = {column: cell.strip() for column, cell in zip(header, row, strict=True)}
            fields = _condition(cells) if "code" in cells else _patient(cells)
            yield f"{name}, line {reader.line_num}", make_event(fields)
    except UnicodeDecodeError:
        raise InputError(f"{name}, line {reader.line_num + 1}: the text is not UTF-8") from None
    except (csv.Error, InputError) as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}") from None


def _decoded(stream: IO[bytes]) -> Iterator[str]:
    for line in iter(lambda: stream.readline(limits.MESSAGE_BYTES), b""):
        yield from io.StringIO(line.decode(), newline="")


def _condition(cells: dict[str, str]) -> dict[str, Any]:
    for required in ("patient_id", "code"):
        if not cells[required]:
            raise InputError(f"{required} is empty")
    standing = _TRUTH.get(cells.get("standing", "").lower())
    if standing is None:
        raise InputError("standing must be true or false")
    return {"type": "condition", "standing": standing} | {f: cells[f] for f in _CONDITION_FIELDS if cells.get(f)}


def _patient(cells: dict[str, str]) -> dict[str, Any]:
    if not (patient_id := cells.pop("patient_id")):
        raise InputError("patient_id is empty")
    return {
        "type": "patient",
        "patient_id": patient_id,
        "traits": {k: v for k, v in cells.items() if k and v},
    }
