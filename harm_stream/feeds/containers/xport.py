"""SAS transport files, version 5, which is what trials submit. The layout is in SAS's note TS-140."""

import math
import struct
from typing import NamedTuple

from harm_stream.errors import InputError
from harm_stream.feeds.containers.sources import ByteSource
from harm_stream.feeds.containers.table import Rows, Table

MAGIC = b"HEADER RECORD*******LIB"
_MEMBER_HEADER = b"HEADER RECORD*******MEMBER  HEADER RECORD"
_OBSERVATIONS_HEADER = b"HEADER RECORD*******OBS "

# A file is a series of 80-byte cards. It opens with eight, of which two say something that a reader needs.
_CARD_BYTES = 80
_OPENING_CARDS = 8
_MEMBER_CARD = 3
_NAMESTR_SIZE_FIELD = slice(74, 78)
_NAMESTR_CARD = 7
_VARIABLE_COUNT_FIELD = slice(54, 58)

# Then a NAMESTR describes each variable. These are its fields ntype, nlng, nname and npos, with the rest skipped.
_NAMESTR = struct.Struct(">h 2x h 2x 8s 68x i")
_NAMESTR_SIZES = (140, 136)  # the second is that of VAX/VMS
_CHARACTER_TYPE = 2

# A number is in IBM's hexadecimal floating point: a sign bit, a power of 16 in seven bits, and a fraction.
_SIGN_BIT = 0x80
_EXPONENT_BITS = 0x7F
_EXPONENT_BIAS = 64
_FRACTION_BYTES = 7
_FRACTION_HEX_DIGITS = 2 * _FRACTION_BYTES
_NUMBER_BYTES = 1 + _FRACTION_BYTES


class _Variable(NamedTuple):
    type: int
    length: int  # in bytes
    name: bytes
    position: int  # of its first byte in a row

    def fits(self, row_length: int) -> bool:
        if self.type != _CHARACTER_TYPE and self.length > _NUMBER_BYTES:
            return False
        return self.length > 0 and 0 <= self.position <= row_length - self.length


def xport_table(source: ByteSource, encoding: str | None) -> Table:
    """The file's one data set. `encoding` is for text that is not UTF-8."""
    cards = [source.read_exactly(_CARD_BYTES) for _ in range(_OPENING_CARDS)]
    try:
        variables = _read_variables(source, cards)
    except (ValueError, struct.error):
        raise _damaged(source) from None
    row_length = sum(variable.length for variable in variables)
    if not all(variable.fits(row_length) for variable in variables):
        raise _damaged(source)
    if not source.read_exactly(_CARD_BYTES).startswith(_OBSERVATIONS_HEADER):
        raise _damaged(source)
    header = [_text(variable.name, None) for variable in variables]
    return Table(header, _rows(source, variables, row_length, encoding))


def _damaged(source: ByteSource) -> InputError:
    return InputError(f"{source.name}: the XPT file is damaged, cut short, or not version 5")


def _read_variables(source: ByteSource, cards: list[bytes]) -> list[_Variable]:
    """Read the NAMESTRs that follow the opening cards."""
    namestr_size = int(cards[_MEMBER_CARD][_NAMESTR_SIZE_FIELD])
    count = int(cards[_NAMESTR_CARD][_VARIABLE_COUNT_FIELD])
    if namestr_size not in _NAMESTR_SIZES or count <= 0:
        raise _damaged(source)
    card_count = math.ceil(count * namestr_size / _CARD_BYTES)
    namestrs = source.read_exactly(card_count * _CARD_BYTES)
    return [_Variable(*_NAMESTR.unpack_from(namestrs, index * namestr_size)) for index in range(count)]


def _rows(source: ByteSource, variables: list[_Variable], row_length: int, encoding: str | None) -> Rows:
    number = 0
    while row := source.read_exactly(row_length):
        number += 1
        place = f"{source.name}, row {number}"
        if _MEMBER_HEADER in row + source.peek(len(_MEMBER_HEADER)):
            raise InputError(f"{place}: a second data set starts here. Save each to its own file")
        if not row.strip(b" "):  # padding to a whole card
            continue
        if len(row) < row_length:
            raise InputError(f"{place}: the file is cut short")
        cells = []
        for variable in variables:
            raw = row[variable.position : variable.position + variable.length]
            cells.append(_text(raw, encoding) if variable.type == _CHARACTER_TYPE else _number(raw))
        yield place, cells


def _text(raw: bytes, encoding: str | None) -> str:
    try:
        return raw.decode().strip(" \0")
    except UnicodeError:  # the format declares no encoding, and SAS on Windows writes this one
        return raw.decode(encoding or "cp1252", errors="replace").strip(" \0")


def _number(raw: bytes) -> str:
    """The number as text. A missing value, which is one letter or dot and then zeros, is blank.

    >>> _number(bytes.fromhex("4237000000000000")), _number(b"." + bytes(7))
    ('55', '')
    """
    sign = -1 if raw[0] & _SIGN_BIT else 1
    exponent = raw[0] & _EXPONENT_BITS
    fraction = int.from_bytes(raw[1:].ljust(_FRACTION_BYTES, b"\0"))  # a short variable drops the last bytes
    if fraction == 0:
        return "0" if exponent == 0 else ""
    value = sign * fraction * 16.0 ** (exponent - _EXPONENT_BIAS - _FRACTION_HEX_DIGITS)
    return f"{value:.15g}"
