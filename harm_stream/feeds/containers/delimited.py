"""CSV (RFC 4180) and its relatives, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from harm_stream.errors import InputError
from harm_stream.feeds.containers.sources import ByteSource
from harm_stream.feeds.containers.table import HEADER_WITHIN, IsHeader, Rows, Table, checked_table
from harm_stream.records import limits

_SEPARATORS = ",;\t|^~$\x01\x1f"
_QUOTING_SEPARATORS = ",;"  # with any other, many programs write a quotation mark as it is
_KEPT_AS_TEXT = re.compile(r'="(?P<text>[^"]*)"')  # how a file asks a spreadsheet to keep leading zeros
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
# White space, a no-break space, a byte order mark, a zero-width space, DOS's end of file, and NUL.
_INVISIBLE = " \t\r\n\xa0\ufeff\u200b\x1a\0"


def delimited_table(source: ByteSource, encoding: str | None, is_header: IsHeader) -> Table | None:
    """The table under the first line that some separator splits into a known header, if there is such a line."""
    lines = enumerate(source.lines(limits.MESSAGE_BYTES), 1)
    for number, line in islice(lines, HEADER_WITHIN):
        separator = _header_separator(line.decode(errors="replace"), is_header)
        if separator is None:
            continue
        from_header_on = chain([(number, line)], lines)
        decoded = _decoded(source.name, from_header_on, encoding)
        if separator not in _QUOTING_SEPARATORS:
            decoded = _with_stray_quotes_kept(decoded, separator)
        rows = _rows(source.name, decoded, separator, lines_above=number - 1)
        place, header = next(rows)
        return checked_table(place, header, rows, is_live=source.is_live)
    return None


def _header_separator(line: str, is_header: IsHeader) -> str | None:
    """The separator that makes the line a known header. The commonest in the line is tried first."""
    for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
        reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
        try:
            cells = next(reader, [])
        except csv.Error:
            continue
        if is_header(cells):
            return separator
    return None


def _decoded(name: str, lines: Iterator[tuple[int, bytes]], encoding: str | None) -> Iterator[str]:
    """Each line as UTF-8, or failing that in the encoding that the user named."""
    for number, line in lines:
        try:
            text = line.decode()
        except UnicodeError:
            text = _in_named_encoding(f"{name}, line {number}", line, encoding)
        yield text


def _in_named_encoding(place: str, line: bytes, encoding: str | None) -> str:
    if not encoding:
        raise InputError(f"{place}: the text is not UTF-8. Pass --encoding, such as --encoding cp1252") from None
    try:
        return line.decode(encoding)
    except UnicodeError:
        raise InputError(f"{place}: the text is not {encoding}") from None


def _with_stray_quotes_kept(lines: Iterator[str], separator: str) -> Iterator[str]:
    """Quote each line that is a whole row as it stands, and that CSV's rules would refuse or join to the next."""
    header = next(lines)
    yield header
    separators = header.count(separator)
    line = next(lines, None)
    while line is not None:
        if '"' not in line or line.count(separator) != separators or _is_whole_row(line, separator):
            yield line
            line = next(lines, None)
            continue
        following = next(lines, None)
        goes_on = following is not None and following.count(separator) < separators
        if goes_on:  # a quoted cell with a line break in it
            yield line
        else:
            cells = line.rstrip("\r\n").replace('"', '""').split(separator)
            yield separator.join(f'"{cell}"' for cell in cells) + "\n"
        line = following


def _is_whole_row(line: str, separator: str) -> bool:
    try:
        cells = next(csv.reader([line], delimiter=separator, strict=True, skipinitialspace=True))
    except csv.Error:
        return False
    return len(cells) == line.count(separator) + 1


def _as_meant(cell: str, separator: str) -> str:
    """The cell without a spreadsheet's formula for text, and with a decimal comma made a point."""
    if cell.startswith("=") and (match := _KEPT_AS_TEXT.fullmatch(cell)):
        return match["text"]
    if separator == ";" and "," in cell and _DECIMAL_COMMA.fullmatch(cell):
        return cell.replace(",", ".")
    return cell


def _rows(name: str, lines: Iterator[str], separator: str, lines_above: int) -> Rows:
    reader = csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(_INVISIBLE) for cell in row]
            # Few rows need a look at each cell.
            if separator == ";" or "=" in "".join(cells):
                cells = [_as_meant(cell, separator) for cell in cells]
            yield f"{name}, line {lines_above + reader.line_num}", cells
    except csv.Error as error:
        raise InputError(f"{name}, line {lines_above + reader.line_num}: {error}") from None
