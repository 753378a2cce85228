"""Read Parquet and Arrow files, which store their columns' types."""

import base64

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from bidag_sk.files.header import NO_ROWS, is_unnamed, refuse_duplicates
from bidag_sk.files.limits import in_units, require_few, require_memory
from bidag_sk.files.spelling import as_float, decorated_numbers
from bidag_sk.files.unpack import Format, Unreadable, parsing

# A cell that repeats takes no room in the file, and this many bytes once it is read.
_CELL_SIZE = 8
# The table is held by Arrow and by pandas, and Arrow's buffers grow by doubling.
_COPIES = 3
_WIDE_INTEGERS = (
    "It has a column of 128-bit integers, which only polars reads. Cast that column to Int64 or "
    "Float64, and save it again."
)


def read_columnar(kind: Format, data: bytes, most: float) -> pd.DataFrame:
    """The table with the types and the index that it stores."""
    name = f"{kind.capitalize()} file"
    with parsing(name):
        try:
            table, declared = (_read_parquet if kind == "parquet" else _read_arrow)(data, most)
        except pa.ArrowNotImplementedError as error:
            if "more than 64 bits" in str(error):
                raise Unreadable(_WIDE_INTEGERS) from None
            raise
        table.validate(full=True)  # Arrow trusts offsets and codes, and could crash on wrong ones.
        names = table.column_names
    refuse_duplicates(names)
    with parsing(name):
        frame = table.to_pandas(use_threads=False)
        _restore_categories(frame, table, declared)
        for column in polars_categoricals(declared):
            frame[column] = _without_chance_order(frame[column])
    if frame.empty:
        raise ValueError(NO_ROWS)
    if frame.shape[1] > 1 and is_unnamed(frame.columns[0]):
        return frame.set_index(frame.columns[0]).rename_axis(index=None)
    return frame


def polars_categoricals(schema: pa.Schema) -> set[str]:
    """The columns of polars' type ``Categorical``, whose categories come in any order."""
    keys = ((field.name, key) for field in schema for key in field.metadata or ())
    return {name for name, key in keys if key.startswith(b"_PL_CATEGORICAL")}


def _without_chance_order(column: pd.Series) -> pd.Series:
    """Words as text, whose order a fit decides. Codes as text would pass for measurements."""
    column = column.astype("category").cat.remove_unused_categories()
    labels = column.cat.categories.sort_values()
    found = decorated_numbers(list(labels))
    numbers = found.values if found else np.array([as_float(label, ".") for label in labels])
    if np.isnan(numbers).any():
        return column.astype(labels.dtype)
    return column.cat.reorder_categories(labels[np.argsort(numbers, kind="stable")])


def _read_parquet(data: bytes, most: float) -> tuple[pa.Table, pa.Schema]:
    """The table, and the types that it had when it was written."""
    file = parquet.ParquetFile(pa.BufferReader(data), pre_buffer=False)
    about = file.metadata
    require_few(about.num_columns, most)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    n_rows = sum(group.num_rows for group in groups)
    size = max(sum(g.total_byte_size for g in groups), n_rows * about.num_columns * _CELL_SIZE)
    require_memory(size * _COPIES, f"Its {n_rows:,} rows unpack to {in_units(size)}")
    table = file.read(use_threads=False)
    if stored := (about.metadata or {}).get(b"ARROW:schema"):
        return table, pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    return table, table.schema


def _read_arrow(data: bytes, most: float) -> tuple[pa.Table, pa.Schema]:
    """The table and its types. The file does not state its size, so the batches must show it."""
    file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
    require_few(len(file.schema), most)
    batches = []
    for i in range(file.num_record_batches):
        batches.append(batch := file.get_batch(i))
        size = batch.get_total_buffer_size() * (file.num_record_batches - i)
        require_memory(size * _COPIES, f"It unpacks to about {in_units(size)}")
    return pa.Table.from_batches(batches, file.schema), file.schema


def _restore_categories(frame: pd.DataFrame, table: pa.Table, declared: pa.Schema) -> None:
    """Make categories again of those that Parquet stores as plain values: all but text."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in declared if field.name not in index]
    if len(fields) != frame.shape[1]:
        return
    for position, field in enumerate(fields):
        column = table.column(field.name)
        if pa.types.is_dictionary(field.type) and not pa.types.is_dictionary(column.type):
            # Through Arrow, whole numbers stay whole beside a missing value.
            values = column.dictionary_encode().to_pandas().array
            levels = values.categories.sort_values()
            frame.isetitem(position, values.reorder_categories(levels, field.type.ordered))
