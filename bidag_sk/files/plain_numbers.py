"""Read a long file of plain numbers block by block, without ever holding its text.

The first block is read by the general rules. If the rest holds anything that those rules might
read in another way than Arrow does, this route gives up and leaves the file to them.
"""

import io
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bidag_sk.files.limits import in_units, require_memory
from bidag_sk.files.spelling import MISSING
from bidag_sk.files.unpack import BLOCK

# The numbers are held as blocks and, a column at a time, joined. The rest is for shorter rows.
_COPIES = 1.5
# With fewer rows to a block, the first one says too little about the columns.
_MIN_ROWS = 1000


def read_plain_numbers(
    stream: IO[bytes],
    na_values: frozenset[str],
    read_head: Callable[[bytes], tuple[pd.DataFrame, str] | None],
) -> pd.DataFrame | None:
    """The table in a seekable stream, or None if it is short or not plain numbers under a header.

    ``read_head`` gives the table in some lines and their separator, or None if it has doubts.
    """
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    header = stream.readline(BLOCK)
    start = next(_blocks(stream), b"") if size > 2 * BLOCK else b""
    if (n_lines := start.count(b"\n")) < _MIN_ROWS or not start.isascii():
        return None
    if (found := read_head(header + start)) is None:
        return None
    head, separator = found
    if len(head) != n_lines or not all(dtype.kind in "if" for dtype in head.dtypes):
        return None
    needed = head.memory_usage().sum() * size / len(start) * _COPIES
    require_memory(needed, f"It holds {in_units(size)} of numbers")
    pieces = [[column.to_numpy()] for _, column in head.items()]
    dtypes = list(head.dtypes)
    for block in _blocks(stream):
        if (columns := _parse(block, separator, dtypes, na_values)) is None:
            return None
        for piece, column in zip(pieces, columns, strict=True):
            piece.append(column)
    return pd.DataFrame({name: np.concatenate(pieces.pop(0)) for name in head}, copy=False)


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Runs of whole lines. A line longer than a block is cut, and marked so as not to parse."""
    while block := stream.read(BLOCK):
        rest = stream.readline(BLOCK)
        yield block + (rest + b"\0" * (len(rest) == BLOCK))


def _parse(
    block: bytes, separator: str, dtypes: list[np.dtype], na_values: frozenset[str]
) -> list[np.ndarray] | None:
    """The columns of a block, or None unless each cell is missing or a number of its type."""
    if b"x" in block or b"X" in block:  # Arrow reads 0x1F as a number.
        return None
    types = {str(position): pa.from_numpy_dtype(dtype) for position, dtype in enumerate(dtypes)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(
                column_names=list(types), block_size=len(block) + 1, use_threads=False
            ),
            arrow_csv.ParseOptions(delimiter=separator, quote_char=False),
            arrow_csv.ConvertOptions(column_types=types, null_values=sorted(MISSING | na_values)),
        )
    except pa.ArrowInvalid:
        return None
    columns = [np.array(column) for column in table.columns]
    # A row of empty cells is left out and a row of NA is kept, but here they look alike.
    if all(column.null_count for column in table.columns) and np.isnan(columns).all(axis=0).any():
        return None
    return columns
