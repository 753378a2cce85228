"""Decide whether a table's top row is a header, and which of its columns name the rows."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bidag_sk.files.grid import HEAD, Grid
from bidag_sk.files.spelling import MISSING, counts_from, is_number, mostly_numbers
from bidag_sk.graphs.variables import default_names

# What pandas and readr call a column whose name was empty when they read it.
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.1")
NO_ROWS = "It has a header but no rows. Check that the whole table was saved."


class Named(NamedTuple):
    """The text of a table's columns by name, and of the columns that name its rows."""

    columns: dict[Hashable, pa.ChunkedArray]
    row_names: list[pa.ChunkedArray]
    n_rows: int | None = None  # The number of cases, if it stands above a covariance matrix.


def name_columns(grid: Grid, header: bool | None, doubts: list[str]) -> Named:
    """Split a grid into named columns and row names, leaving out columns with nothing in them."""
    if not len(grid.columns[0]) and header is not False and not all(map(is_number, grid.top)):
        raise ValueError(NO_ROWS)
    used = [
        i
        for i, (name, column) in enumerate(zip(grid.top, grid.columns, strict=True))
        if not is_unnamed(name) or pc.any(pc.not_equal(column, "")).as_py()
    ]
    if not used:
        raise ValueError(NO_ROWS)
    top, columns = [grid.top[i] for i in used], [grid.columns[i] for i in used]
    if not (_has_header(top, columns, doubts) if header is None else header):
        whole = [
            pa.chunked_array([[cell], *c.chunks]) for cell, c in zip(top, columns, strict=True)
        ]
        return Named(dict(zip(default_names(len(top)), whole, strict=True)), [])
    if not len(columns[0]):
        raise ValueError(NO_ROWS)
    n_labels = len(list(takewhile(is_unnamed, top[:-1])))
    if "" in top[n_labels:]:
        unnamed = used[top.index("", n_labels)]
        raise ValueError(
            f"Column {grid.positions[unnamed] if grid.positions else unnamed + 1} has values but "
            "no name. Name it in the header, or delete it."
        )
    refuse_duplicates(top[n_labels:])
    if top.count("") > 1 or (n_labels and not _could_name_rows(columns[0])):
        doubts.append(
            "The columns without a name at its left were taken as row names. If one is a "
            "variable, name it in the header."
        )
    _refuse_second_header(top[n_labels:], columns[n_labels:])
    return Named(dict(zip(top[n_labels:], columns[n_labels:], strict=True)), columns[:n_labels])


def is_unnamed(name: Hashable) -> bool:
    """Whether a column's name is empty, or stands in for an empty one."""
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def refuse_duplicates(names: Iterable[Hashable]) -> None:
    """Raise an error that lists the names that occur more than once."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"It has duplicate column names: {', '.join(map(repr, repeated[:10]))}. Give each "
            "column a name of its own."
        )


def _has_header(top: list[str], columns: list[pa.ChunkedArray], doubts: list[str]) -> bool:
    """Whether the top row holds names. It does unless it looks like the rows below it."""
    if len(top) > 1 and not top[0] and _heads_row_names(top[1:], columns[0]):
        return True
    shown = ", ".join(top[:4]) + ", ..." * (len(top) > 4)
    pairs = list(zip(top, columns, strict=True))
    taken_as_header = (
        f"Its first row ({shown}) was taken as the header, but could be data. Set header to say "
        "which it is."
    )
    if counts_from(0, top):  # The names that pandas gives to the columns of an array.
        if len(top) == 1 or all(_occurs(cell, column) for cell, column in pairs):
            doubts.append(taken_as_header)
        return True
    if all(_fits(cell, column) for cell, column in pairs) and not _repeats(top, columns):
        doubts.append(
            f"Its first row ({shown}) looks like data, so it was kept as data and the columns "
            "were named x0, x1 and so on. Set header to say which it is."
        )
        return False
    # Beside a column of identifiers, only the numbers can show that the row is data.
    above_numbers = [cell for cell, column in pairs if mostly_numbers(column[:HEAD].to_pylist())]
    if above_numbers and all(map(is_number, above_numbers)):
        doubts.append(taken_as_header)
    return True


def _heads_row_names(names: list[str], first: pa.ChunkedArray) -> bool:
    """Whether an empty first cell stands above row names, and is not a missing value."""
    if counts_from(0, names) or counts_from(1, names) or first[:HEAD].to_pylist() == names[:HEAD]:
        return True
    return _could_name_rows(first) and not any(map(is_number, names))


def _fits(cell: str, column: pa.ChunkedArray) -> bool:
    """Whether a cell could be one more value of a column."""
    if is_number(cell):
        values = column[:HEAD].to_pylist()
        if mostly_numbers(values) or MISSING.issuperset(values):
            return True
    return cell in MISSING or _occurs(cell, column)


def _occurs(cell: str, column: pa.ChunkedArray) -> bool:
    """Whether a column holds this very text."""
    return pc.index(column, cell).as_py() >= 0


def _could_name_rows(column: pa.ChunkedArray) -> bool:
    """Whether a column starts with distinct labels, and not with measurements."""
    labels = column[:HEAD].to_pylist()
    measured = any(is_number(label) and not label.isdecimal() for label in labels)
    return len(set(labels)) == len(labels) and not measured


def _repeats(top: list[str], columns: list[pa.ChunkedArray]) -> bool:
    """Whether the top row is words that come again only as a whole row, as in joined files."""
    if len(top) < 2 or len(set(top)) < len(top) or any(map(is_number, top)):
        return False
    first = pc.equal(columns[0], top[0])
    return bool(pc.any(first).as_py()) and all(
        pc.equal(column, cell).equals(first) for cell, column in zip(top, columns, strict=True)
    )


def _refuse_second_header(names: list[str], columns: list[pa.ChunkedArray]) -> None:
    """Raise an error if the header comes again, since its names would pass for levels."""
    if _repeats(names, columns):
        raise ValueError(
            f"The header comes again as row {pc.index(columns[0], names[0]).as_py() + 1} of the "
            "data. Delete that row, or set header to false if the file has no header."
        )
