"""Read the files of Stata, SAS and SPSS, with their codes and the labels of those."""

import codecs
import io
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd

from bidag_sk.files.header import NO_ROWS, refuse_duplicates
from bidag_sk.files.limits import CELL_COST, TEXT_COST, require_few, require_memory
from bidag_sk.files.unpack import Format, Unreadable, parsing

_CARD = 80  # A transport file is made of lines of this many bytes.
# pandas reads a transport file's 0 as the smallest number that the format has.
_FALSE_ZERO = 16.0**-65
_SAS_EPOCH = "1960-01-01"


class Stored(NamedTuple):
    """A table of codes. Unless ``is_decoded``, its text has one character for each byte."""

    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]]
    ordinal: Collection[str] = ()
    is_decoded: bool = False
    encoding: str | None = None  # If the file says.


def read_statistical(kind: Format, data: bytes, encoding: str | None, most: float) -> Stored:
    """The table, in which the values that the file declares missing are missing."""
    if kind == "spss":
        with parsing("SPSS file"):
            stored = _read_spss(data, encoding, most)
    elif kind == "stata":
        with parsing("Stata file"):
            stored = _read_stata(data, most)
    else:
        with parsing("SAS file"):
            stored = (_read_sas if kind == "sas" else _read_transport)(data, most)
    if stored.frame.empty:
        raise ValueError(NO_ROWS)
    refuse_duplicates(stored.frame.columns)
    return stored


def _check_shape(n_rows: int, n_columns: int, row_size: int, most: float) -> None:
    """Judge a table by its header. Compressed rows can be far larger than their file."""
    require_few(n_columns, most)
    needed = n_rows * (n_columns * CELL_COST + row_size * TEXT_COST // 2)
    require_memory(needed, f"It has {n_rows:,} rows of {n_columns:,} columns")


def _read_stata(data: bytes, most: float) -> Stored:
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        n_columns = len(reader.variable_labels())
        # pandas does not publish the number of rows, or which set of labels a column has. Its own
        # categories would refuse a label that two codes share, and mix numbers with labels.
        _check_shape(reader._nobs, n_columns, 0, most)
        if data.startswith(b"<") and b"</stata_dta>" not in data[-_CARD:]:
            raise EOFError  # The labels come last, and pandas would not miss them.
        frame, sets = reader.read(), reader.value_labels()
        labels = {name: sets.get(key, {}) for name, key in zip(frame, reader._lbllist, strict=True)}
        return Stored(frame, labels, is_decoded=reader._format_version >= 118)


def _read_sas(data: bytes, most: float) -> Stored:
    options: dict[str, Any] = {"format": "sas7bdat", "encoding": "latin-1", "iterator": True}
    with pd.read_sas(io.BytesIO(data), **options) as reader:
        _check_shape(reader.row_count, reader.column_count, reader.row_length, most)
        frame = reader.read() if reader.row_count else pd.DataFrame()
        if len(frame) != reader.row_count:
            raise EOFError
        try:
            return Stored(frame, {}, encoding=codecs.lookup(reader.inferred_encoding).name)
        except LookupError:
            return Stored(frame, {})


def _read_transport(data: bytes, most: float) -> Stored:
    from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

    if (n_tables := data.count(b"HEADER RECORD*******MEMBER  HEADER RECORD")) > 1:
        raise Unreadable(f"It holds {n_tables} SAS data sets. Save the one to read on its own.")
    if len(data) % _CARD:
        raise EOFError
    options: dict[str, Any] = {"format": "xport", "encoding": "latin-1", "iterator": True}
    with pd.read_sas(io.BytesIO(data), **options) as reader:
        # Spaces fill the last line. pandas takes blank text for those, and then loses rows.
        end = max(len(data.rstrip(b" ")), len(data) - _CARD + 1)
        reader.nobs = max(-((reader.record_start - end) // reader.record_length), 0)
        _check_shape(reader.nobs, len(reader.fields), 0, most)
        if not reader.nobs:
            return Stored(pd.DataFrame(), {})
        frame = reader.read()
        for name, about in zip(frame, reader.fields, strict=True):
            if about["ntype"] == "numeric":
                column = frame[name].mask(frame[name].abs() == _FALSE_ZERO, 0.0)
                form = about["nform"].decode("latin-1").upper()
                if form in sas_date_formats or form in sas_datetime_formats:
                    unit = "D" if form in sas_date_formats else "s"
                    column = pd.to_datetime(column, unit=unit, origin=_SAS_EPOCH)
                frame[name] = column
    return Stored(frame, {})


def _read_spss(data: bytes, encoding: str | None, most: float) -> Stored:
    try:
        from pyreadstat import read_sav
    except ImportError:
        raise Unreadable(
            "It is an SPSS file, which needs pyreadstat. Install it with pip install pyreadstat, "
            'or the extra: ".[spss]".'
        ) from None

    def read(**options: Any) -> tuple[Any, Any]:
        try:
            return read_sav(io.BytesIO(data), encoding=encoding, **options)
        except Exception as error:
            if any(word in str(error) for word in ("encoding", "character set")):
                raise Unreadable(
                    f"Its text is not valid {encoding or 'in the encoding that it states'}. Set "
                    "encoding, or save it again as Unicode."
                ) from None
            raise

    about = read(metadataonly=True)[1]
    row_size = sum(about.variable_storage_width.values())
    _check_shape(about.number_rows or 0, about.number_columns, row_size, most)
    frame, about = read(dates_as_pandas_datetime=True)
    ordinal = {name for name, scale in about.variable_measure.items() if scale == "ordinal"}
    return Stored(frame, about.variable_value_labels, ordinal, is_decoded=True)
