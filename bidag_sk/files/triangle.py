"""Complete the lower triangle of a matrix, as Tetrad, LISREL and papers write covariances."""

from collections.abc import Iterator
from typing import NamedTuple

from bidag_sk.files.limits import CELL_COST, MAX_COLUMNS, require_memory
from bidag_sk.files.spelling import is_number

# Two lines, of one number and of two, could as well be a title and a row.
_MIN_SIZE = 3
# Commas come last, because they may be decimal marks beside any of the others.
_SEPARATORS = ("\t", ";", ", ", " ", ",")
# How lines that say nothing of the table start, such as Tetrad's "/covariance".
_REMARKS = ("/", "#")


class Square(NamedTuple):
    """A matrix as text with tabs, and the number of cases that was written above it."""

    text: str
    n_rows: int | None


def complete_triangle(text: str, separator: str | None) -> Square | None:
    """The text with NA above the diagonal, or None unless it ends in lines of 1, 2, ... numbers.

    Each line may start with a label. Above them may stand the number of cases, and then the names.
    """
    lines = _lines_upwards(text)
    last = next(lines, "")
    separator = separator or next((mark for mark in _SEPARATORS if mark in last.strip()), " ")
    if last.count(separator) > MAX_COLUMNS or not (rows := [_cells(last, separator)])[0]:
        return None
    n_labels = int(not is_number(rows[0][0]))
    if (size := len(rows[0]) - n_labels) < _MIN_SIZE:
        return None
    for length in range(size - 1, 0, -1):
        rows.append(_cells(next(lines, ""), separator))
        if len(rows[-1]) != n_labels + length:
            return None
    require_memory(size**2 * CELL_COST, f"It is a matrix of {size:,} variables")
    if not all(is_number(cell) for row in rows for cell in row[n_labels:]):
        return None
    rows = [row + ["NA"] * (n_labels + size - len(row)) for row in reversed(rows)]

    line = next(lines, "")
    names = _cells(line, separator)
    if len(names) < size:
        names = line.split()
    if size <= len(names) <= size + n_labels:
        rows.insert(0, [""] * (size + n_labels - len(names)) + names)
        line = next(lines, "")
    elif n_labels:
        rows.insert(0, ["", *(row[0] for row in rows)])
    above = _cells(line, separator)
    n_rows = int(above[0]) if len(above) == 1 and above[0].isdecimal() else None
    # Anything else above it may be more rows of a table, which only ends like a triangle.
    if (above and n_rows is None) or not all(x.startswith(_REMARKS) for x in lines):
        return None
    return Square("".join("\t".join(row) + "\n" for row in rows), n_rows)


def _lines_upwards(text: str) -> Iterator[str]:
    """The lines that are not empty, from the last, without splitting a long text."""
    end = len(text)
    while end > 0:
        start = text.rfind("\n", 0, end) + 1
        if (line := text[start:end]).strip():
            yield line
        end = start - 1


def _cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    cells = [
        cell.strip() for cell in line.split(None if separator == " " else separator.strip(" "))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells
