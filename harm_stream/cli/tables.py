"""Writes a command's records as CSV, or as Parquet if the file's name ends so."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harm_stream.errors import MissingExtraError
from harm_stream.files import as_csv, not_a_formula, output


def write_table(records: list[dict[str, Any]], columns: Mapping[str, type], path: Path) -> None:
    """Each column's type is str, int, float or bool. Any cell may be None."""
    if path.suffix.lower() in (".parquet", ".pq"):
        _write_parquet(records, columns, path)
        return
    rows = ([_csv_cell(record[name]) for name in columns] for record in records)
    with output(path) as stream:
        stream.write(as_csv([columns, *rows]))


def _csv_cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return not_a_formula(value) if isinstance(value, str) else value


def _write_parquet(records: list[dict[str, Any]], columns: Mapping[str, type], path: Path) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise MissingExtraError("Parquet", "tables") from None
    types = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
    schema = pa.schema([(name, types[kind]) for name, kind in columns.items()])
    with output(path) as stream:
        pq.write_table(pa.Table.from_pylist(records, schema), stream)
