"""Read a table from a file, as people and their programs save it."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bidag_sk.files.decode import decode
from bidag_sk.files.unpack import Format, damaged, read_bytes, unpack

# The modules that need pyarrow or openpyxl are imported on first use, to keep the import quick.
if TYPE_CHECKING:
    from bidag_sk.files.header import Named


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    r"""Read a table from delimited text, an Excel workbook or a Parquet file.

    The format, compression, encoding, separator, decimal mark and header are found from the
    content. Titles, empty rows, empty columns without a name, and spaces around values are left
    out. The row names that R and pandas write become the index.

    Parameters
    ----------
    path : str or path-like
        The file, or ``"-"`` for standard input. It may be compressed with gzip, bzip2 or xz, or be
        the only file in a zip archive.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    separator : str, optional
        The character between the fields of a text file. A space stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may group thousands.
    header : bool, optional
        Whether the first row of the table holds the column names. If not, they are ``x0``,
        ``x1`` and so on.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0. The default is the first visible
        sheet that is not empty.

    Returns
    -------
    pandas.DataFrame
        A column is numeric or boolean if all of its values are, and otherwise text. Empty cells,
        ``NA``, ``NaN``, ``#N/A`` and the like are missing; ``None`` is a word like any other.
        A Parquet file keeps the types that it stores.

    Raises
    ------
    ValueError
        If the file does not hold one well-formed table. The message gives the cause and a remedy.
    OSError
        If the file is missing or cannot be opened.

    Warns
    -----
    UserWarning
        If the file can be read in more than one way. The warning says which way was taken.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Trial 7\n\ndose;disease\n0,5;None\n1,25;Mild\n")
    ...     read_table(path)
       dose disease
    0  0.50    None
    1  1.25    Mild
    """
    from bidag_sk.files.cell_types import row_index, type_columns

    _check_options(encoding, separator, decimal, header, sheet)
    with _reporting(path) as doubts:
        kind, data = unpack(read_bytes(path))
        if sheet is not None and kind != "workbook":
            raise ValueError("It is not a workbook, so it has no sheets. Leave sheet unset.")
        if kind == "parquet":
            return _read_parquet(data)
        table, separator = _split(kind, data, encoding, separator, header, sheet, doubts)
        frame = pd.DataFrame(type_columns(table.columns, decimal, separator, doubts))
        if table.row_names:
            frame.index = row_index(table.row_names, list(table.columns))
        if _ends_with_totals(frame):
            doubts.append(
                "Its last row is the sum of the rows above, and was kept as data. If it is a row "
                "of totals, delete it."
            )
        return frame


def read_names(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table with every cell as text, for edge lists, where "01", "NA" and "TRUE" are names."""
    with _reporting(path) as doubts:
        kind, data = unpack(read_bytes(path))
        if kind == "parquet":
            return _read_parquet(data).astype(str)
        table, _ = _split(kind, data, None, None, None, None, doubts)
        return pd.DataFrame({name: column.to_pandas() for name, column in table.columns.items()})


def _check_options(
    encoding: object, separator: object, decimal: object, header: object, sheet: object
) -> None:
    """Raise an error that names an option with a wrong value."""
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    for name, value, valid, allowed in (
        ("encoding", encoding, isinstance(encoding, str), "a name such as 'cp1252'"),
        ("separator", separator, one_character, "one character other than a quote or line end"),
        ("decimal", decimal, decimal in (".", ","), "'.' or ','"),
        ("header", header, isinstance(header, bool), "True or False"),
        ("sheet", sheet, isinstance(sheet, str | Integral), "a name or a position"),
    ):
        if value is not None and not valid:
            raise ValueError(f"{name} must be {allowed}, not {value!r}.")


@contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[list[str]]:
    """Collect doubts to give as warnings, and put the file's name in them and in errors."""
    name = "standard input" if path == "-" else repr(os.fspath(path))
    doubts: list[str] = []
    try:
        yield doubts
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from error.__cause__
    for doubt in doubts:
        warnings.warn(f"Check {name}. {doubt}", UserWarning, stacklevel=4)


def _split(
    kind: Format,
    data: bytes,
    encoding: str | None,
    separator: str | None,
    header: bool | None,
    sheet: str | int | None,
    doubts: list[str],
) -> tuple["Named", str | None]:
    """The text in each column of a workbook or text file, and the separator if there is one."""
    from bidag_sk.files.header import name_columns

    if kind == "workbook":
        from bidag_sk.files.workbook import split_workbook

        return name_columns(split_workbook(data, sheet, doubts), header, doubts), None
    from bidag_sk.files.delimited import split_text

    grid, separator = split_text(decode(data, encoding, doubts), separator, doubts)
    return name_columns(grid, header, doubts), separator


def _ends_with_totals(frame: pd.DataFrame) -> bool:
    """Whether the last row sums every number column, and two of them beyond any one value."""
    numbers = frame.select_dtypes("number").dropna(axis="columns", how="all")
    if len(numbers) < 4:
        return False
    telling = 0
    for _, column in numbers.items():
        above, last = column.iloc[:-1], column.iloc[-1]
        if np.isinf(column).any() or not (np.isnan(last) or np.isclose(above.sum(), last, atol=0)):
            return False
        telling += bool(abs(last) > above.abs().max())
    return telling > 1


def _read_parquet(data: bytes) -> pd.DataFrame:
    """A Parquet table with the types and the index that it stores."""
    import pyarrow as pa
    from pyarrow import parquet

    from bidag_sk.files.header import NO_ROWS, is_unnamed, refuse_duplicates

    try:
        table = parquet.ParquetFile(io.BytesIO(data)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise damaged("Parquet file") from error
    refuse_duplicates(table.column_names)
    frame = table.to_pandas()
    if frame.empty:
        raise ValueError(NO_ROWS)
    if frame.shape[1] > 1 and is_unnamed(frame.columns[0]):
        return frame.set_index(frame.columns[0]).rename_axis(index=None)
    return frame
