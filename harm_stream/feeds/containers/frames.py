"""pandas and Polars frames, with every cell as text.

Neither library is imported here. If the caller has a frame, its library is already loaded.
"""

import math
import sys
from collections.abc import Collection, Iterator
from datetime import date, datetime, time
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

from harm_stream.errors import InputError
from harm_stream.feeds.containers.numbers import codes_as_numbers, decimal_text
from harm_stream.feeds.containers.table import Rows, plain
from harm_stream.feeds.context import Context

_BATCH_ROWS = 10_000  # turned into Python objects at a time, so that a large frame is not held twice
_EXACT_DIGITS = {2: 3, 4: 6, 8: 15}  # the decimal digits that a float always keeps, by its size in bytes


class NamedFrame(NamedTuple):
    """A pandas or Polars frame, and what errors call it."""

    name: str
    data: Any


def is_frame(value: object) -> bool:
    return _is_a(value, "pandas", "DataFrame") or _is_a(value, "polars", "DataFrame", "LazyFrame")


def _is_a(value: object, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and any(isinstance(value, getattr(module, name)) for name in classes)


def header_and_rows(frame: NamedFrame, context: Context) -> tuple[list[str], Rows]:
    """Rows are numbered by position from 0, as `iloc` and Polars number them."""
    data = frame.data
    if _is_a(data, "pandas", "DataFrame"):
        data = _with_index_as_columns(data)
        batches = _pandas_batches(data)
    else:
        data = data.lazy().collect()
        batches = _polars_batches(data)
    header = [str(name).strip() for name in data.columns]
    columns = [_Column(name, frame.name, context) for name in header]
    return header, _rows(frame.name, columns, batches)


def _with_index_as_columns(data: Any) -> Any:
    """A named index, as `set_index("patient_id")` leaves, is data. An unnamed one only numbers the rows."""
    taken = {plain(str(name)) for name in data.columns}
    levels = []
    for level, name in enumerate(data.index.names):
        if name is not None and plain(str(name)) not in taken:
            levels.append(level)
    return data.reset_index(level=levels, allow_duplicates=True) if levels else data


def _pandas_batches(data: Any) -> Iterator[list[list[object]]]:
    for start in range(0, len(data), _BATCH_ROWS):
        batch = data.iloc[start : start + _BATCH_ROWS]
        yield [_pandas_values(series) for _, series in batch.items()]


def _pandas_values(series: Any) -> list[object]:
    """The values, with None for each of the ways in which pandas marks a missing one."""
    array = series.to_numpy()
    # A narrow float keeps its type. As a Python float, 428.1 would be 428.1000061035156.
    is_narrow_float = array.dtype.kind == "f" and array.itemsize < 8
    values = array if is_narrow_float else series.tolist()
    return [None if is_missing else value for value, is_missing in zip(values, series.isna(), strict=True)]


def _polars_batches(data: Any) -> Iterator[list[list[object]]]:
    for batch in data.iter_slices(_BATCH_ROWS):
        yield [_polars_values(series) for series in batch.get_columns()]


def _polars_values(series: Any) -> list[object]:
    # NumPy's floats keep their width, which says how many of their digits to trust.
    return list(series.to_numpy() if series.dtype.is_float() else series.to_list())


def _rows(name: str, columns: list["_Column"], batches: Iterator[list[list[object]]]) -> Rows:
    position = 0
    for batch in batches:
        for values in zip(*batch, strict=True):
            place = f"{name}, row {position}"
            try:
                cells = [column.text(value) for column, value in zip(columns, values, strict=True)]
            except InputError as error:
                raise error.at(place) from None
            yield place, cells
            position += 1


class _Column:
    """Writes one column's values as a CSV file would hold them. Ids and codes are treated as a spreadsheet's are."""

    def __init__(self, name: str, frame_name: str, context: Context) -> None:
        self._name = name
        self._frame_name = frame_name
        self._context = context
        self._holds_codes = plain(name).endswith("code")
        self._holds_identifiers = plain(name).endswith(("id", "code")) or plain(name) == "into"

    def text(self, value: object) -> str:
        if value is None:
            return ""
        if isinstance(value, str):
            return value.strip()
        if isinstance(value, bool):
            return "true" if value else "false"
        if isinstance(value, Real | Decimal):
            return self._number(value)
        if isinstance(value, date):
            return iso_text(value)
        if isinstance(value, bytes):
            return self._decoded(value)
        if isinstance(value, Collection):
            return self._nested()
        return str(value).strip()

    def _number(self, value: Real | Decimal) -> str:
        if math.isnan(value):
            return ""
        self._context.number_columns.add((self._frame_name, plain(self._name)))
        if self._holds_codes:
            self._context.warn(codes_as_numbers(self._frame_name))
        if isinstance(value, Integral):
            return str(value)
        if isinstance(value, Decimal):
            return decimal_text(value)
        shortest = float(str(value))
        exact_digits = _EXACT_DIGITS.get(getattr(value, "itemsize", 8), sys.float_info.dig)
        if self._holds_identifiers and abs(shortest) >= 10**exact_digits:
            raise InputError(f"{self._name} is a number too long for a float to keep. Load that column as text")
        return str(shortest).removesuffix(".0")

    def _decoded(self, value: bytes) -> str:
        """`pandas.read_sas`, for one, leaves text as bytes."""
        encoding = self._context.choices.encoding or "utf-8"
        try:
            return value.decode(encoding).strip()
        except UnicodeError:
            raise InputError(f"{self._name} is not {encoding} text. Pass encoding, such as 'cp1252'") from None

    def _nested(self) -> str:
        if self._holds_identifiers:
            raise InputError(f"{self._name} holds several values. Give each a row of its own, as `explode` does")
        self._context.warn(f"{self._frame_name} holds lists or structs in {self._name}, which are read as blank")
        return ""


def iso_text(value: date) -> str:
    """Midnight with no zone is how a frame or a spreadsheet holds a plain date.

    >>> iso_text(datetime(2024, 3, 1)), iso_text(datetime(2024, 3, 1, 14, 30))
    ('2024-03-01', '2024-03-01T14:30:00')
    """
    if isinstance(value, datetime) and value.tzinfo is None and value.time() == time():
        return value.date().isoformat()
    return value.isoformat()
