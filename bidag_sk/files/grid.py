"""Find the table among the rows of a text file or a sheet: skip titles, and line up the cells."""

from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bidag_sk.files.limits import require_few, require_width
from bidag_sk.files.spelling import MISSING, counts_from, is_number

HEAD = 100
_BATCH = 2000


class Row(NamedTuple):
    """A row that is not empty, with the line that it starts on and whether a quote opens it."""

    line: int
    cells: list[str]
    quoted: bool = False


class Grid(NamedTuple):
    """A table's top row, and the trimmed text below each of its cells.

    ``positions`` numbers the columns from 1, if empty ones between them were left out.
    """

    top: list[str]
    columns: list[pa.ChunkedArray]
    positions: list[int] | None = None


def find_top(rows: Iterator[Row], most: float, doubts: list[str]) -> tuple[Row, Iterator[Row]]:
    """The table's top row, with a cell for each column, and the rows below it.

    ``most`` is the number of columns beyond which the table is of no use.
    """
    head = []
    for row in islice(rows, HEAD):
        require_width(len(row.cells), row.line)
        head.append(row._replace(cells=[cell.strip() for cell in row.cells]))
    if not head:
        raise ValueError("It is empty. A table needs a header and at least one row.")
    start = 0
    while start + 1 < len(head) and _is_title(head[start], head[start + 1 :]):
        start += 1
    if length := _block_above(head[start:]):
        doubts.append(
            f"Lines {head[start].line} to {head[start + length - 1].line} stand apart above the "
            f"header in line {head[start + length].line}, and were skipped. If they are the table, "
            "delete what follows them."
        )
        start += length
    top, below = head[start], head[start + 1 :]
    require_few(_filled(top), most)
    if start and head[start - 1].line + 1 == top.line and _filled(head[start - 1]) > 1:
        doubts.append(
            f"Line {head[start - 1].line} has fewer values than the rows below, and was skipped "
            "as a title. If it is the header, give every column a name."
        )
    if _lacks_row_name_field(top, below):
        labels = [row.cells[0] for row in below]
        if not (below[0].quoted or counts_from(1, labels) or labels == top.cells[: HEAD - 1]):
            doubts.append(
                "The header is one field short, so the first column was taken as row names, as R "
                "writes them. If it is a variable, add its name to the header."
            )
        top = top._replace(cells=["", *top.cells])
    return top, chain(below, rows)


def line_up(top: Row, rows: Iterable[Row]) -> Grid:
    """The rows as columns. Only empty cells at the end of a row may be absent or extra."""
    width, named = len(top.cells), span(top.cells)

    def padded(row: Row) -> list[str]:
        count = len(row.cells)
        if count == width:
            return row.cells
        if count < named or span(row.cells) > width:
            raise ValueError(
                f"Line {row.line} has {count} field{'s' * (count > 1)}, but line {top.line}, the "
                f"top of the table, has {width}. Complete or delete that line, put quotes around "
                "values that hold the separator, or set separator."
            )
        return (row.cells + [""] * width)[:width]

    # Batches keep few Python strings alive at a time.
    cells = map(padded, rows)
    batches = []
    while batch := list(islice(cells, _BATCH)):
        batches.append([pa.array(column, pa.string()) for column in zip(*batch, strict=True)])
    columns = [pa.chunked_array([b[i] for b in batches], pa.string()) for i in range(width)]
    return Grid(top.cells, [pc.utf8_trim_whitespace(column) for column in columns])


def span(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1].strip()), 0)


def _filled(row: Row) -> int:
    """The number of cells that are not empty."""
    return sum(map(bool, row.cells))


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a row stands above the table, and is neither its header nor its first row."""
    # The upper quartile is moved neither by a few ragged rows nor by rows with missing values.
    full = sorted(map(_filled, below))[3 * len(below) // 4]
    filled, following = _filled(row), below[0]
    set_apart = following.line > row.line + 1
    if filled == 1 and span(row.cells) < span(following.cells) and full > 1:
        names_one_column = len(row.cells) == 1 and all(r.cells[0].isdecimal() for r in below)
        return not (names_one_column and _lacks_row_name_field(row, below))
    if _opens_preamble([row, *below], full):
        return True
    if _holds_data(following, below[1:]):
        return False
    if filled < full:
        return set_apart or span(row.cells) < max(span(r.cells) for r in below[:5])
    # A title with commas, or above one column, can be as wide as the table.
    table = list(dropwhile(_is_comment, below))
    return (set_apart or _is_comment(row)) and _heads_numbers(table)


def _is_comment(row: Row) -> bool:
    """Whether a row starts as the notes that programs put above their exports."""
    return row.cells[0].startswith("# ")


def _opens_preamble(rows: list[Row], full: int) -> bool:
    """Whether narrow rows, such as "Subjects,120", end in an empty line and then a header."""
    end = next((i for i, row in enumerate(rows) if span(row.cells) >= full), 0)
    if not end or rows[end].line == rows[end - 1].line + 1:
        return False
    return not _holds_data(rows[end], rows[end + 1 :])


def _block_above(rows: list[Row]) -> int:
    """The length of a small table of notes that an empty line parts from the real one, or 0."""
    for end in range(2, (len(rows) + 1) // 2):
        header, below = rows[end], rows[end + 1 :]
        width = span(header.cells)
        if header.line == rows[end - 1].line + 1 or header.cells == rows[0].cells:
            continue
        if _holds_data(header, below) or any(span(row.cells) > width + 1 for row in below):
            continue
        pairs = zip(header.cells, below[0].cells, strict=False)
        n_headed = sum(is_number(value) and name not in MISSING for name, value in pairs)
        names = header.cells[1:width]
        # As wide as the rows above, it could be one of them with a word for a missing number.
        stands_out = n_headed > 1 or (width != span(rows[0].cells) and width > 1)
        if stands_out and all(names) and _holds_data(below[0], below[1:]):
            return end * (len(set(names)) == len(names))
    return 0


def _holds_data(row: Row, below: list[Row]) -> bool:
    """Whether a row has a number, or a word that recurs in its column, as a header has not."""
    return any(
        is_number(cell) or (cell and any(other.cells[i : i + 1] == [cell] for other in below))
        for i, cell in enumerate(row.cells)
    )


def _heads_numbers(rows: list[Row]) -> bool:
    """Whether the first row names every column, and the second has numbers."""
    if len(rows) < 3 or _filled(rows[0]) < _filled(rows[1]):
        return False
    pairs = zip(rows[0].cells, rows[1].cells, strict=False)
    return any(is_number(value) and name not in MISSING for name, value in pairs)


def _lacks_row_name_field(top: Row, below: list[Row]) -> bool:
    """Whether every row has one more field than the header, a unique one, as from write.table."""
    width = len(top.cells) + 1
    return (
        all(len(row.cells) == width and row.cells[0] for row in below)
        and any(row.cells[-1] for row in below)
        and len({row.cells[0] for row in below}) == len(below)
    )
