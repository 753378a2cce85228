"""Read the cells of one sheet of an Excel workbook as text."""

import datetime
import io
import unicodedata
import warnings
from typing import Any

import openpyxl

from bidag_sk.files.grid import Grid, Row, find_top, line_up, span
from bidag_sk.files.spelling import NUMBER
from bidag_sk.files.unpack import damaged


def split_workbook(data: bytes, sheet: str | int | None, doubts: list[str]) -> Grid:
    """The cells of the table on a sheet, by default the first visible one that is not empty."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            name = _default_sheet(book, doubts) if sheet is None else _named_sheet(names, sheet)
            rows = [] if name is None else _rows(book[name])
    except MemoryError:
        raise
    except Exception as error:  # Damage surfaces as any error of the zip, XML or cell parsers.
        raise damaged("workbook") from error
    if name is None and sheet is not None:
        raise ValueError(f"It has no sheet {sheet!r}. Set sheet to one of {names}.")
    width = max((len(row.cells) for row in rows), default=0)
    padded = (row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows)
    return line_up(*find_top(padded, doubts))


def _default_sheet(book: Any, doubts: list[str]) -> str | None:
    """The name of the first visible sheet with content."""
    names = []
    for page in book.worksheets:
        page.reset_dimensions()
        if page.sheet_state == "visible" and any(v is not None for r in page.values for v in r):
            names.append(page.title)
    if len(names) > 1:
        doubts.append(f"It has the sheets {names}. The first was read; set sheet to choose.")
    return names[0] if names else None


def _named_sheet(names: list[str], sheet: str | int) -> str | None:
    """The name of a sheet given by name or position."""
    if isinstance(sheet, str):
        return sheet if sheet in names else None
    return names[sheet] if 0 <= sheet < len(names) else None


def _rows(page: Any) -> list[Row]:
    """The rows of a sheet that are not empty."""
    page.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    rows = []
    for line, values in enumerate(page.values, 1):
        cells = [_as_text(value) for value in values]
        if width := span(cells):
            rows.append(Row(line, cells[:width]))
    return rows


def _as_text(value: Any) -> str:
    """A cell as CSV would hold it, so that both formats are typed by the same rules."""
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = unicodedata.normalize("NFC", str(value))
    # The extra zero keeps a stored 1.234 from ever being read as a thousand and more.
    return (
        text + "0" if isinstance(value, float) and "." in text and NUMBER[","].match(text) else text
    )
