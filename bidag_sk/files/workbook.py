"""Choose a sheet of an Excel workbook, and find the table on it."""

import io
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from openpyxl.utils import get_column_letter

from bidag_sk.files.grid import HEAD, Grid, Row, find_top, line_up, span
from bidag_sk.files.limits import CELL_COST, require_memory
from bidag_sk.files.spelling import is_number, listed, mostly_numbers
from bidag_sk.files.unpack import parsing
from bidag_sk.files.xlsx import Book, Sheet, SheetRow


def split_workbook(
    data: bytes, sheet: str | int | None, most: float, doubts: list[str], *, of_names: bool = False
) -> Grid:
    """The cells of the table on a sheet, by default the first visible one that is not empty.

    A table ``of_names``, such as an edge list, is never taken for a note.
    """
    with parsing("workbook"):
        book = Book(zipfile.ZipFile(io.BytesIO(data)))
    sheets = _filled_sheets(book) if sheet is None else [_named_sheet(book.sheets, sheet)]
    rows = []
    if sheets:
        with parsing("workbook"):
            book.check_length(sheets[0])
            rows = list(book.rows(sheets[0]))
    if len(sheets) > 1:
        names = [each.name for each in sheets]
        if not of_names and _is_note(rows, book, sheets[1:]):
            raise ValueError(
                f"Its first sheet, {names[0]!r}, looks like a note and not like data. The other "
                f"sheets are {names[1:]}. Set sheet to the one to read."
            )
        doubts.append(f"It has the sheets {names}. The first was read; set sheet to choose.")
    _restore_numbers(rows, doubts)
    return _as_grid(rows, most, doubts)


def _filled_sheets(book: Book) -> list[Sheet]:
    """The visible sheets with content."""
    return [sheet for sheet in book.sheets if sheet.visible and _first_rows(book, sheet, 1)]


def _first_rows(book: Book, sheet: Sheet, count: int) -> list[SheetRow]:
    """Some rows of a sheet."""
    with parsing("workbook"):
        return list(islice(book.rows(sheet), count))


def _named_sheet(sheets: list[Sheet], wanted: str | int) -> Sheet:
    """The sheet given by name or position."""
    for position, sheet in enumerate(sheets):
        if wanted in (sheet.name, position):
            return sheet
    raise ValueError(f"It has no sheet {wanted!r}. Set sheet to one of {[s.name for s in sheets]}.")


def _is_note(rows: list[SheetRow], book: Book, others: list[Sheet]) -> bool:
    """Whether a sheet is a cover or a list of the variables, and the data are on another."""
    if len(rows) > HEAD:
        return False
    heads = [_first_rows(book, other, len(rows) + 1) for other in others]
    columns: dict[int, list[str]] = {}
    for row in rows[1:]:
        for column, cell in row.cells.items():
            columns.setdefault(column, []).append(cell)
    for head in heads:
        names = set(head[0].cells.values())
        if len(names) > 1 and any(names <= set(cells) for cells in columns.values()):
            return not any(map(is_number, names))
    # A variable holds numbers or labels that recur, and a network needs two variables.
    n_variables = sum(
        len(cells) > 1 and (mostly_numbers(cells) or 2 * len(set(cells)) <= len(cells))
        for cells in columns.values()
    )
    is_prose = n_variables < 2 and n_variables < max(len(columns), 1)
    return is_prose and any(_size(head) > _size(rows) for head in heads)


def _size(rows: list[SheetRow]) -> int:
    """The number of filled cells."""
    return sum(len(row.cells) for row in rows)


def _restore_numbers(rows: list[SheetRow], doubts: list[str]) -> None:
    """Where most cells of a column are numbers, take those with a date format as numbers too."""
    dates = Counter(column for row in rows for column in row.serials)
    numbers = Counter(
        column
        for row in rows
        for column in row.cells.keys() & dates.keys()
        if is_number(row.cells[column])
    )
    restored = []
    for row in rows:
        for column, serial in row.serials.items():
            if numbers[column] >= dates[column]:
                row.cells[column] = serial
                restored.append(_address(row, column))
    if restored:
        doubts.append(
            f"Cells with a date format stand among numbers ({listed(restored)}), and were read as "
            "the numbers that they store. Check that Excel has not turned an entry into a date."
        )


def _as_grid(rows: list[SheetRow], most: float, doubts: list[str]) -> Grid:
    """The table in the rows. Empty columns take no room, so a far-off cell costs nothing."""
    used = sorted({column for row in rows for column in row.cells})
    top, _ = find_top(_dense(rows, used), most, doubts)
    rows = [row for row in rows if row.line > top.line]
    # Past the last name, the table ends at the first empty column.
    gaps = (i for i, (left, right) in enumerate(pairwise(used), 1) if right > left + 1)
    width = next((gap for gap in gaps if gap >= span(top.cells)), len(used))
    used = used[:width]
    if aside := [
        _address(row, column) for row in rows for column in row.cells if column > used[-1]
    ]:
        doubts.append(
            f"Cells beside the table ({listed(aside)}) were left out. If they are data, give "
            "their column a name."
        )
    require_memory(len(rows) * width * CELL_COST, f"It has {len(rows):,} rows of {width:,} columns")
    grid = line_up(top._replace(cells=top.cells[:width]), _dense(rows, used))
    return grid._replace(positions=used)


def _dense(rows: list[SheetRow], columns: list[int]) -> Iterator[Row]:
    """The rows that have something in these columns, with a cell for each."""
    for row in rows:
        if any(cells := [row.cells.get(column, "") for column in columns]):
            yield Row(row.line, cells)


def _address(row: SheetRow, column: int) -> str:
    """A cell's name, such as B7."""
    return f"{get_column_letter(column)}{row.line}"
